"""Check the Triton kernels on a GPU and time the layers; writes docs/training.md.

It needs only torch, Triton, numba, NumPy and SciPy, and reports every failure before it ends.
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It runs in a bare clone.

from common import DOCS, publish, table

import torchsample as ts

SHAPES = [(32, 1024, 64), (16, 4096, 64), (16, 4096, 256), (8, 16384, 64), (2, 100_000, 64)]
SECONDS_PER_CELL = 1.5
Check = Callable[[Tensor, Tensor], Tensor]


def surfaces(clouds: int, points: int, channels: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    flat = torch.rand(clouds, points, 2, generator=generator)
    height = 0.1 * (6 * flat[..., :1]).sin() * (5 * flat[..., 1:]).cos()
    pos = torch.cat([flat, height], 2)
    return pos, (pos @ (5 * torch.randn(3, channels, generator=generator))).sin()


def layer(pos: Tensor, x: Tensor, kind: str) -> Tensor:
    """Down to a quarter, up and backward; gives the gradient."""
    x = x.detach().requires_grad_()
    graph = None if kind == "fps" else ts.dense.build_graph(pos)
    index = ts.dense.coverage_sample(pos, graph=graph) if graph else ts.dense.fps(pos)
    values, kept = (t.take_along_dim(index[..., None], 1) for t in (x, pos))
    if kind == "fps":
        out = ts.dense.upsample(values, kept, pos, 3, weights="inverse_distance")
    elif kind == "upsample":
        out = ts.dense.upsample(values, kept, pos)
    else:
        out = ts.dense.reconstruct(values, index, graph, order=int(kind[-1]))
    return torch.autograd.grad(out, x, out.detach())[0]


def plain_layer(pos: Tensor, x: Tensor) -> Tensor:
    with ts.use_kernels("torch"):
        return layer(pos, x, "upsample")


def cluster_layer(pos: Tensor, x: Tensor) -> Tensor:
    import torch_cluster

    batch = torch.arange(len(pos), device=pos.device).repeat_interleave(pos.shape[1])
    pos = pos.flatten(0, 1)
    x = x.detach().flatten(0, 1).requires_grad_()
    index = torch_cluster.fps(pos, batch, 0.25)
    near = index[torch_cluster.knn(pos[index], pos, 3, batch[index], batch)[1].view(-1, 3)]
    weight = 1 / (pos[near] - pos[:, None]).square().sum(2, keepdim=True).clamp(min=1e-16)
    out = (x[near] * weight).sum(1) / weight.sum(1)
    return torch.autograd.grad(out, x, out.detach())[0]


def flat_checks(points: int) -> Iterator[tuple[str, Check, float]]:
    """A name, a function of flat positions and features, and its relative tolerance."""

    def batch(pos: Tensor) -> Tensor:
        return torch.arange(len(pos), device=pos.device) // points

    def rebuilt(pos: Tensor, x: Tensor, wrt: str = "", **options: object) -> Tensor:
        pos = pos.detach().requires_grad_(wrt == "pos")
        x = x.detach().requires_grad_()
        index = torch.arange(0, len(pos), 4, device=pos.device)
        ids = batch(pos)
        if options:
            out = ts.reconstruct(x[index], index, ts.build_graph(pos, ids), **options)
        else:
            out = ts.upsample(x[index], pos[index], pos, ids[index], ids)
        return (
            torch.autograd.grad(out.square().sum(), pos if wrt == "pos" else x)[0] if wrt else out
        )

    def covered(pos: Tensor, _: Tensor, ratio: float) -> Tensor:
        """The back ends pick other points, so this compares the mean distance to a sample."""
        ids = batch(pos)
        index = ts.coverage_sample(pos, ids, ratio)
        return (
            (ts.upsample(pos[index], pos[index], pos, ids[index], ids, 1) - pos).norm(dim=1).mean()
        )

    yield "graph", lambda p, _: ts.build_graph(p, batch(p)).edge_index, 0
    yield "weights", lambda p, _: ts.build_graph(p, batch(p)).edge_weight, 1e-5
    yield "knn", lambda p, _: ts.knn(p[::4], p, 16, batch(p)[::4], batch(p)), 0
    yield "ball", lambda p, _: ts.radius(p, p[::4], 0.1, batch(p), batch(p)[::4]), 0
    yield "fps", lambda p, _: ts.fps(p, batch(p)), 0
    yield "rabs", lambda p, _: ts.rabs(p.double(), batch(p), 0.1), 0
    for ratio in (0.25, 0.03):
        yield f"coverage at {ratio}", partial(covered, ratio=ratio), 0.1 + 20 / points
    for wrt in ("", "x"):
        yield f"upsample {wrt and 'backward'}", partial(rebuilt, wrt=wrt), 1e-4
        for order in (1, 2):
            yield (
                f"order {order} {wrt and 'backward'}",
                partial(rebuilt, wrt=wrt, order=order),
                2e-3,
            )
    yield "confidence", partial(rebuilt, confidence=2.0), 2e-3
    yield "gradient of the weights", partial(rebuilt, wrt="pos", order=1, tol=1e-6), 1e-2
    yield "half features", lambda p, x: rebuilt(p, x.half(), "x").float(), 1e-2


def distance(found: Tensor, expected: Tensor) -> float:
    found = found.detach().cpu().double()
    expected = expected.detach().cpu().double()
    return float((found - expected).norm() / expected.norm())


def agrees(
    check: Check, tolerance: float, pos: Tensor, x: Tensor, device: str, repeats: int
) -> None:
    """With the CPU; and with itself, which a race would not."""
    expected = check(pos, x)
    with ts.use_kernels("triton"):
        first, *others = (check(pos.to(device), x.to(device)) for _ in range(repeats))
    if not distance(first, expected) <= tolerance:
        raise AssertionError(f"differs from the CPU by {distance(first, expected):.1e}")
    if not all(distance(other, first) <= min(tolerance, 1e-5) for other in others):
        raise AssertionError("differs from run to run")


def replays(kind: str) -> None:
    pos, x = (t.cuda() for t in surfaces(4, 2048, 16))
    stream = torch.cuda.Stream()
    graph = torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with ts.asynchronous():
        with torch.cuda.stream(stream):
            layer(pos, x, kind)
        torch.cuda.synchronize()
        with torch.cuda.graph(graph):
            out = layer(pos, x, kind)
        pos.copy_(pos.flip(0, 1))
        graph.replay()
        if not distance(out, layer(pos, x, kind)) <= 1e-4:
            raise AssertionError("the replay differs")


def milliseconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 21 and sum(times[1:]) < SECONDS_PER_CELL):
        start = time.perf_counter()
        work()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])


def attempt(name: str, work: Callable[[], object], failures: list[str]) -> object:
    try:
        result = work()
    except Exception as error:
        failures.append(name)
        print(f"FAILED {name}: {type(error).__name__}: {error}", flush=True)
        return "failed"
    print(f"ok     {name}", flush=True)
    return result


def timings(failures: list[str]) -> str:
    works = {kind: partial(layer, kind=kind) for kind in ("upsample", "order 1", "order 2", "fps")}
    works["upsample in plain torch"] = plain_layer
    if find_spec("torch_cluster"):
        works["torch-cluster FPS+3NN"] = cluster_layer
    rows = []
    for shape in [*SHAPES, (1, 1_000_000, 3)]:
        given = [t.cuda() for t in surfaces(*shape)]
        row = [" x ".join(f"{n:,}" for n in shape)]
        for name, work in works.items():
            quadratic = work is cluster_layer and shape[1] > 100_000
            timing = partial(milliseconds, partial(work, *given))
            row.append("" if quadratic else attempt(f"{name} at {row[0]}", timing, failures))
        rows.append(row)
    about = f"Measured on {torch.cuda.get_device_name()}, with torch {torch.__version__}."
    return f"{table(['Clouds x points x channels, ms', *works], rows)}\n\n{about}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of the page to update")
    parser.add_argument("--interpret", action="store_true", help="only check, on small CPU tensors")
    args = parser.parse_args()
    if not args.interpret and not torch.cuda.is_available():
        parser.error("there is no GPU")
    warnings.filterwarnings("error", "the Triton kernel")
    points, device, repeats = (48, "cpu", 1) if args.interpret else (4096, "cuda", 10)
    pos, x = (t.flatten(0, 1) for t in surfaces(2, points, 16))
    failures: list[str] = []
    for name, check, tolerance in flat_checks(points):
        attempt(name, partial(agrees, check, tolerance, pos, x, device, repeats), failures)
    if not args.interpret:
        publish(args.docs / "training.md", "gpu", timings(failures))
        for kind in ("upsample", "fps", "order 1", "order 2"):  # Last: a failed capture lingers.
            attempt(f"CUDA graph of {kind}", partial(replays, kind), failures)
    print(f"Failed: {', '.join(failures)}" if failures else "All passed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
