"""Compile the CPU kernels ahead of their first use."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed

from ._core import checks
from ._core.torch_private import hide_from_compiler

# The functions of `_warmup_jobs`, the slowest first. Those of one stage run side by side. The first
# stage compiles what the others share, which they would otherwise each compile for themselves.
_STAGES = (
    ("search", "solve_once"),
    (
        "solve_order_1", "solve_order_2", "sample", "follow_edges", "fit_splines", "code_colour",
        "run_commands",
    ),
)  # fmt: skip


def _count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _run_job(name: str) -> None:
    """Run a job in a new interpreter, since numba compiles on one thread of a process."""
    code = f"from torchsample._warmup_jobs import {name}; {name}()"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise ChildProcessError(f"warmup could not compile the kernels:\n{done.stderr}")


@hide_from_compiler
def warmup(*, processes: int | None = None, progress: bool = True) -> None:
    """Compile the CPU kernels now, so that no later call has to wait for them.

    Each kernel otherwise compiles at its first use. They are cached on disk, so this is needed once
    for each installation and kind of processor. It is quick when there is nothing to compile.

    Args:
        processes: How many processes compile at once. The default is one for each core.
        progress: Whether to show a progress bar on standard error.

    Raises:
        ChildProcessError: If one of the processes fails.

    Example:
        >>> warmup(progress=False)  # doctest: +SKIP
    """
    from tqdm import tqdm

    processes = checks.checked_optional_count(processes, "processes") or _count_cores()
    total = sum(map(len, _STAGES))
    bar = tqdm(total=total, desc="compiling kernels", unit="part", disable=not progress)
    pool = ThreadPoolExecutor(processes)
    try:
        for stage in _STAGES:
            for job in as_completed([pool.submit(_run_job, name) for name in stage]):
                job.result()
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()
