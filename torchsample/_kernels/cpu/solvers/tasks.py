"""Run a quick solver for each cloud and group of channels, which is one task.

A solver's loop is written once and runs in two ways. For a small cloud it is compiled, so a task
stays in one core's cache and the threads take whole tasks. For a large cloud the same source runs
in Python, where the threads share each pass over the rows and Ctrl-C gets its turn between two.
Both ways give the same numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...._core.progress import report
from ...._jit.compile import Array
from ...._jit.threads import Scratch, run, spans, weighted_spans

# The columns of a task's outcome.
ITERATIONS, RESIDUAL, NOT_FINITE = range(3)
OUTCOME_COLUMNS = 3

_compiled_as: Any = overload
_WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


def shared(serial: Any, min_size: int, max_size: int = 2**18) -> Callable[..., None]:
    """Wrap the kernel ``serial(first, last, *args)`` so that the threads share a call from Python.

    Each takes ``min_size`` to ``max_size`` items at a time. Compiled code calls it directly.
    """

    def on_threads(first: int, last: int, *args: Any) -> None:
        pieces = [(first + a, first + b) for a, b in spans(last - first, min_size, max_size)]
        run(serial, pieces, *args)

    def directly(first: int, last: int, *args: Any) -> None:
        serial(first, last, *args)

    register = _compiled_as(on_threads, jit_options=_WITHOUT_REFERENCE_COUNTS, strict=False)
    register(lambda first, last, *args: directly)
    return on_threads


def report_step(step: int) -> None:
    """Report the progress of a loop of unknown length. Compiled code skips this."""
    report("solve", step / (step + 10))


_compiled_as(report_step, jit_options=_WITHOUT_REFERENCE_COUNTS)(lambda step: lambda step: None)


class Solver(NamedTuple):
    one: Any  # The helper (cloud, channel, outcome, state, *args), which solves a task.
    many: Any  # The kernel (first, last, tasks, outcomes, state, *args), which loops over it.
    make_state: Callable[[int], Any]  # Working memory for a cloud of that many rows.
    max_small: int  # The most rows of a cloud that is solved in compiled code.
    stage: str = "solve"


def run_tasks(solver: Solver, ptr: Array, clouds: Array, channels: range, *args: Any) -> Array:
    """Solve the groups that begin at ``channels``, and return each cloud's worst outcome."""
    tasks = np.stack([np.repeat(clouds, len(channels)), np.tile(channels, len(clouds))], 1)
    sizes = np.diff(ptr)[tasks[:, 0]]
    small = sizes <= solver.max_small
    outcomes = np.zeros((len(tasks), OUTCOME_COLUMNS))
    if small.any():
        results = outcomes[small]
        states = Scratch(lambda: solver.make_state(int(sizes[small].max())))
        pieces = weighted_spans(sizes[small], max_size=solver.max_small)
        run(solver.many, pieces, tasks[small], results, states, *args, stage=solver.stage)
        outcomes[small] = results
    if not small.all():
        state = solver.make_state(int(sizes.max()))
        for task in np.flatnonzero(~small):
            cloud, channel = tasks[task].tolist()
            solver.one.py_func(cloud, channel, outcomes[task], state, *args)
            if solver.stage:
                report(solver.stage, 1.0)
    return outcomes.reshape(len(clouds), len(channels), OUTCOME_COLUMNS).max(1)
