"""Check the Triton kernels on a GPU, and time samplers and layers; writes docs/performance.md.

It needs only torch, Triton, numba, NumPy and SciPy, and reports every failure before it ends. A
call in which plain torch or the CPU stands in for a Triton kernel is a failure, and gets no time.
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It runs in a bare clone.

import gpu_work
from common import DOCS, publish, table
from gpu_work import LAYERS, RATIO, Check, Clouds, make_surfaces, run_layer
from rescanning_fps import RescanningFps

import torchsample as ts
from torchsample._kernels.fallbacks import record_fallbacks

Shape = tuple[list[int], int]  # The size of each cloud, and the channels.
SHAPES: list[Shape] = [
    ([1024] * 32, 64),
    ([4096] * 16, 64),
    ([4096] * 16, 256),
    (list(range(500, 8001, 500)), 64),
    ([16_384] * 8, 64),
    ([5000, 80_000, 20_000, 45_000], 64),
    ([100_000], 64),
    ([100_000] * 4, 64),
    ([1_000_000], 16),
]
SCENE = 100_000  # Kernels for large clouds are checked at this size.
SECONDS_PER_CELL = 1.5
PEER = "Rescanning FPS"


def measure_distance(found: Tensor, expected: Tensor) -> float:
    found = found.detach().cpu().double()
    expected = expected.detach().cpu().double()
    return float((found - expected).norm() / expected.norm())


def check_agreement(
    check: Check, tolerance: float, clouds: Clouds, device: str, repeats: int
) -> None:
    """The device must agree with the CPU, and with itself, which a race would not."""
    expected = check(clouds)
    with ts.use_kernels("triton"):
        first, *others = (check(clouds.to(device)) for _ in range(repeats))
    if not measure_distance(first, expected) <= tolerance:
        raise AssertionError(f"differs from the CPU by {measure_distance(first, expected):.1e}")
    if not all(measure_distance(other, first) <= min(tolerance, 1e-5) for other in others):
        raise AssertionError("differs from run to run")


def check_replay(kind: str) -> None:
    clouds = make_surfaces([2048] * 4, 16).to("cuda")
    stream = torch.cuda.Stream()
    graph = torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with ts.asynchronous():
        with torch.cuda.stream(stream):
            run_layer(clouds, kind)
        torch.cuda.synchronize()
        with torch.cuda.graph(graph):
            out = run_layer(clouds, kind)
        clouds.pos.copy_(clouds.pos.flip(0))
        graph.replay()
        if not measure_distance(out, run_layer(clouds, kind)) <= 1e-4:
            raise AssertionError("the replay differs")


def measure_milliseconds(work: Callable[[], object], device: torch.device) -> float:
    """The median of up to 20 runs, after one that compiles."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 21 and sum(times[1:]) < SECONDS_PER_CELL):
        start = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])


def attempt(name: str, work: Callable[[], object], failures: list[str]) -> object:
    """Return the result of ``work``, or else a word for the table, and note the failure."""
    try:
        with record_fallbacks() as fallbacks, warnings.catch_warnings():
            warnings.filterwarnings("error", ".*copied to the CPU")
            result = work()
    except Exception as error:
        word, reason = "failed", f"{type(error).__name__}: {error}"
    else:
        if not fallbacks:
            print(f"ok     {name}", flush=True)
            return result
        word, reason = "fell back", fallbacks[0]
    failures.append(name)
    print(f"FAILED {name}: {reason}", flush=True)
    return word


def run_checks(points: int, device: str, repeats: int, failures: list[str]) -> None:
    clouds = make_surfaces([points, points * 2 // 3], 16)
    for name, check, tolerance in gpu_work.list_checks(points):
        work = partial(check_agreement, check, tolerance, clouds, device, repeats)
        attempt(f"{name} on {points:,} points", work, failures)


def describe_shape(sizes: Sequence[int], channels: int) -> str:
    points = f"{sizes[0]:,}" if len(set(sizes)) == 1 else f"({min(sizes):,} to {max(sizes):,})"
    return f"{len(sizes)} x {points} x {channels}"


def list_samplers(clouds: Clouds) -> dict[str, Callable[[], object]]:
    pos, _, batch, sizes = clouds
    counts = [int(RATIO * size) for size in sizes]
    return {
        PEER: partial(RescanningFps(sizes, counts, pos.device), pos),
        "`fps`": partial(ts.fps, pos, batch, RATIO, sizes=sizes),
        "`coverage_sample`": partial(ts.coverage_sample, pos, batch, RATIO, sizes=sizes),
        "Random": lambda: torch.randperm(len(pos), device=pos.device)[: sum(counts)],
    }


def list_layers(clouds: Clouds) -> dict[str, Callable[[], object]]:
    works = {kind: partial(run_layer, clouds, kind) for kind in LAYERS}
    works["upsample in plain torch"] = partial(gpu_work.run_plain_layer, clouds)
    if find_spec("torch_cluster") and max(clouds.sizes) <= SCENE:  # Its time is quadratic.
        works["torch-cluster FPS+3NN"] = partial(gpu_work.run_cluster_layer, clouds)
    return works


def tabulate(title: str, rows: dict[str, dict[str, object]]) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = ([label, *(row.get(column, "") for column in columns)] for label, row in rows.items())
    return table([f"{title} in ms, by clouds x points x channels", *columns], lines)


def time_shapes(shapes: Sequence[Shape], device: str, failures: list[str]) -> str:
    """Return one table for the samplers, and one for whole layers with their backward pass."""
    samplers: dict[str, dict[str, object]] = {}
    layers: dict[str, dict[str, object]] = {}
    for shape in shapes:
        clouds = make_surfaces(*shape).to(device)
        label = describe_shape(*shape)
        for rows, works in ((samplers, list_samplers(clouds)), (layers, list_layers(clouds))):
            rows[label] = {}
            for name, work in works.items():
                timing = partial(measure_milliseconds, work, clouds.pos.device)
                rows[label][name] = attempt(f"{name} at {label}", timing, failures)
        theirs, ours = samplers[label][PEER], samplers[label]["`fps`"]
        if isinstance(theirs, float) and isinstance(ours, float):
            samplers[label]["Speed-up of `fps`"] = theirs / ours
    return f"{tabulate('Samplers', samplers)}\n\n{tabulate('Layers', layers)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of the page to update")
    args = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("there is no GPU; `make test-triton` checks the kernels without one")
    failures: list[str] = []
    run_checks(4096, "cuda", 10, failures)
    run_checks(SCENE, "cuda", 2, failures)
    tables = time_shapes(SHAPES, "cuda", failures)
    about = f"Measured on {torch.cuda.get_device_name()}, with torch {torch.__version__}."
    publish(args.docs / "performance.md", "gpu", f"{tables}\n\n{about}")
    for kind in LAYERS:  # These come last, since a failed capture lingers.
        attempt(f"CUDA graph of {kind}", partial(check_replay, kind), failures)
    print(f"Failed: {', '.join(failures)}" if failures else "All passed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
