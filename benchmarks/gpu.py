"""Check the Triton kernels on a GPU, and time them beside what users have without this package.

It needs only torch, Triton, numba, NumPy and SciPy. Each row is printed and saved as it is taken.
The work runs in a second process, which is replaced after an error, so no failure ends the run. A
call in which plain torch or the CPU stands in for a Triton kernel is a failure, and gets no time.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It runs in a bare clone.

import gpu_timed
import gpu_work
from common import DOCS, publish, table
from gpu_timed import Work
from gpu_work import LAYERS, Check, Clouds, make_surfaces, run_layer

import torchsample as ts
from torchsample._kernels.fallbacks import record_fallbacks

PARTS = ("checks", "stand-ins", "training", "mesh", "samplers", "layers", "graphs", "scenes")
CHECKED_POINTS = {"checks": 4096, "scenes": 100_000}  # Large clouds have kernels of their own.
BATCHES = [[1024] * 32, [4096] * 16, list(range(500, 8001, 500)), [16_384] * 8, [100_000]]
SECONDS_PER_CELL = 0.3
MOST_SECONDS_PER_CELL = 90
HEADER = ["Part", "Work", "Ours, ms", "Without us", "Theirs, ms", "Speed-up"]

Job = Callable[[str], float | str]  # It takes the device. Another process has to unpickle it.


class Row(NamedTuple):
    name: str
    ours: Job
    peer: str = ""
    theirs: Job | None = None


class Outcome(NamedTuple):
    cell: float | str
    fault: str = ""
    lingers: bool = False  # An error of CUDA can spoil all later work of its process.


def measure_distance(found: Tensor, expected: Tensor) -> float:
    found = found.detach().cpu().double()
    expected = expected.detach().cpu().double()
    return float((found - expected).norm() / expected.norm())


def check_agreement(
    check: Check, tolerance: float, clouds: Clouds, device: str, repeats: int
) -> None:
    """The device must agree with the CPU, and with itself, which a race would not."""
    expected = check(clouds)
    first, *others = (check(clouds.to(device)) for _ in range(repeats))
    if not measure_distance(first, expected) <= tolerance:
        raise AssertionError(f"differs from the CPU by {measure_distance(first, expected):.1e}")
    if not all(measure_distance(other, first) <= min(tolerance, 1e-5) for other in others):
        raise AssertionError("differs from run to run")


def run_check(name: str, points: int, device: str, repeats: int = 3) -> str:
    clouds = make_surfaces([points, points * 2 // 3], 16)
    check_agreement(*gpu_work.list_checks(points)[name], clouds, device, repeats)
    return "right"


def check_replay(kind: str, device: str) -> str:
    clouds = make_surfaces([2048] * 4, 16).to(device)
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
    return "right"


def measure_milliseconds(prepare: Callable[..., Work], arguments: tuple, device: str) -> float:
    """The median of up to 20 runs, after one that compiles."""
    work, repeats = prepare(*arguments, device)
    times: list[float] = []
    while len(times) < 2 or (len(times) < 21 and sum(times[1:]) < SECONDS_PER_CELL):
        start = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * repeats * statistics.median(times[1:])


def compare(name: str, prepare: Callable[..., Work], shape: object, ours: str, peer: str) -> Row:
    """Make a row that times two of the ways that ``prepare`` knows."""
    own, theirs = (partial(measure_milliseconds, prepare, (shape, way)) for way in (ours, peer))
    return Row(name, own, peer, theirs)


def describe(sizes: Sequence[int]) -> str:
    points = f"{sizes[0]:,}" if len(set(sizes)) == 1 else f"({min(sizes):,} to {max(sizes):,})"
    return f"{len(sizes)} x {points}"


def list_rows(part: str, batches: Sequence[list[int]] = BATCHES) -> Iterator[Row]:
    if part in CHECKED_POINTS:
        points = CHECKED_POINTS[part]
        for name in gpu_work.list_checks(points):
            yield Row(f"{name}, {points:,} points", partial(run_check, name, points))
    elif part == "graphs":
        yield from (Row(f"replay of {kind}", partial(check_replay, kind)) for kind in LAYERS)
    elif part == "stand-ins":
        for sizes in batches[:2]:
            for name, peer in gpu_timed.STAND_INS.items():
                label = f"{name}, {describe(sizes)}"
                yield compare(label, partial(gpu_timed.prepare_stand_in, name), sizes, "ours", peer)
    elif part == "training":
        for sampler in ("fps", "coverage"):
            label = f"PointNet++ with {sampler}, {describe(batches[0])}"
            yield compare(label, gpu_timed.prepare_step, batches[0], sampler, gpu_timed.FPS_3NN)
    elif part == "mesh":
        nodes = batches[-1][0]
        for way, peer in (("table", "stored 3NN"), ("solve", gpu_timed.FPS_3NN)):
            label = f"a level by its {way}, {nodes:,} nodes"
            yield compare(label, gpu_timed.prepare_mesh_level, nodes, way, peer)
    elif part == "samplers":
        for sizes in [*batches, [10 * batches[-1][0]]]:
            for name in ("fps", "coverage_sample"):
                label = f"{name}, {describe(sizes)}"
                yield compare(label, gpu_timed.prepare_sampler, sizes, name, gpu_timed.RESCAN)
    else:
        for sizes in batches:
            for kind in LAYERS:
                label = f"{kind}, {describe(sizes)}"
                yield compare(label, gpu_timed.prepare_layer, sizes, kind, gpu_timed.LAYER_PEER)


def attempt(job: Job, device: str) -> Outcome:
    try:
        with record_fallbacks() as fallbacks, warnings.catch_warnings():
            warnings.filterwarnings("error", ".*copied to the CPU")
            cell = job(device)
    except Exception as error:
        is_harmless = isinstance(error, (AssertionError, Warning))
        return Outcome("failed", f"{type(error).__name__}: {error}", not is_harmless)
    return Outcome("fell back", fallbacks[0]) if fallbacks else Outcome(cell)


def serve(connection: Connection, device: str) -> None:
    while True:
        connection.send(attempt(connection.recv(), device))


class Worker:
    """Runs jobs in another process until a deadline, and replaces that process when it must."""

    def __init__(self, device: str, seconds: float) -> None:
        self.device = device
        self.deadline = time.monotonic() + seconds
        self.process = None

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, self.device), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.process = None

    def run(self, job: Job) -> Outcome:
        seconds = min(self.deadline - time.monotonic(), MOST_SECONDS_PER_CELL)
        if seconds <= 0:
            return Outcome("not run", "out of time; raise --minutes, or name this part alone")
        if self.process is None:
            self.start()
        try:
            self.connection.send(job)
            is_late = not self.connection.poll(seconds)
            late = Outcome("stopped", f"no result after {seconds:.0f} s", True)
            outcome = late if is_late else self.connection.recv()
        except (EOFError, OSError):
            outcome = Outcome("failed", "its process has ended", True)
        if outcome.lingers:
            self.stop()
        return outcome


def take_rows(
    rows: Iterable[tuple[str, Row]], run: Callable[[Job], Outcome], output: Path
) -> list[str]:
    """Print each row, and add it to the file ``output``. Return the faults."""

    def emit(line: str) -> None:
        print(line, flush=True)
        with output.open("a") as file:
            file.write(f"{line}\n")

    emit(table(HEADER, []))
    faults = []
    for part, row in rows:
        ours = run(row.ours)
        theirs = Outcome("") if row.theirs is None else run(row.theirs)
        has_times = isinstance(ours.cell, float) and isinstance(theirs.cell, float)
        ratio = theirs.cell / ours.cell if has_times else ""
        cells = [part, row.name, ours.cell, row.peer, theirs.cell, ratio]
        emit(table(HEADER, [cells]).splitlines()[-1])
        for name, outcome in ((row.name, ours), (f"the peer of {row.name}", theirs)):
            if outcome.fault:
                faults.append(f"{name}: {outcome.fault.splitlines()[0]}")
                print(f"{name}: {outcome.fault}", file=sys.stderr, flush=True)
    emit("\n" + ("\n".join(f"- {fault}" for fault in faults) or "All passed."))
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (all)")
    parser.add_argument("--minutes", type=float, default=5, help="stop after so long (5)")
    parser.add_argument("--output", type=Path, default=DOCS.with_name("build") / "gpu.md")
    parser.add_argument("--docs", type=Path, help="the folder of a page gpu.md to update too")
    args = parser.parse_args()
    if unknown := [part for part in args.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]}")
    if not torch.cuda.is_available():
        parser.error("there is no GPU; `make test-triton` checks the kernels without one")
    worker = Worker("cuda", 60 * args.minutes - 10)  # Starting and ending take some seconds.
    args.output.parent.mkdir(parents=True, exist_ok=True)
    about = f"Measured on {torch.cuda.get_device_name()}, with torch {torch.__version__}."
    with args.output.open("a") as file:
        file.write(f"\n{about}\n\n")
    rows = ((part, row) for part in args.parts or PARTS for row in list_rows(part))
    faults = take_rows(rows, worker.run, args.output)
    worker.stop()
    print(f"Saved in {args.output}")
    if args.docs is not None:
        publish(args.docs / "gpu.md", "gpu", args.output.read_text().strip())
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
