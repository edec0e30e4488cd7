"""Layers beside their peers, and plain torch's work; writes docs/performance.md and gpu.md."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import fpsample
import numpy as np
import torch
from common import arguments, in_turns, load, machine, one_thread, publish, seconds, table
from counting import count
from torch import Tensor
from torch.nn.functional import embedding_bag

import torchsample as ts

SHAPES = (32, 1024, 64), (16, 4096, 64), (16, 4096, 256), (8, 16384, 64), (2, 100_000, 64)


def random_batch(pos: Tensor, clouds: int, points: int) -> tuple[Tensor, Tensor]:
    rows = torch.cat([torch.randperm(len(pos))[:points] for _ in range(clouds)])
    return pos[rows], torch.arange(clouds).repeat_interleave(points)


def tuned_quick_fps(pos: Tensor, clouds: int) -> Callable[[], Tensor]:
    """QuickFPS at 25%, with the height of tree that is fastest on this batch."""
    parts = pos.view(clouds, -1, 3).numpy()
    size = parts.shape[1]

    def sample(height: int) -> Tensor:
        picks = [fpsample.bucket_fps_kdline_sampling(part, size // 4, height, 0) for part in parts]
        return torch.from_numpy(
            np.stack(picks).astype(int) + np.arange(clouds)[:, None] * size
        ).flatten()

    heights = [height for height in range(3, 10) if 16 <= size >> height <= 1024]
    return min((partial(sample, height) for height in heights), key=partial(seconds, runs=1))


def layers(pos: Tensor, batch: Tensor, channels: int) -> dict[str, Callable[[], Tensor]]:
    """Each gives all points features from those of a quarter of them, and takes the gradient."""
    x = torch.randn(len(pos) // 4, channels, requires_grad=True)
    quick = tuned_quick_fps(pos, int(batch[-1]) + 1)
    gradient = torch.randn(len(pos), channels)
    sides = torch.logspace(-2.5, 0, 30).tolist()
    side = next(s for s in sides if len(ts.voxel_grid(pos, s, batch).unique()) <= len(x))

    def usual() -> Tensor:
        index = quick()
        three = ts.knn(pos[index], pos, 3, batch[index], batch)[1].view(-1, 3)
        weight = 1 / (pos[index][three] - pos[:, None]).square().sum(2).clamp(min=1e-16)
        return embedding_bag(
            three, x, per_sample_weights=weight / weight.sum(1, keepdim=True), mode="sum"
        )

    def local(sampler: Callable[..., Tensor], **options: object) -> Tensor:
        index = sampler(pos, batch)
        return ts.upsample(x, pos[index], pos, batch[index], batch, **options)

    pool = ts.nn.SamplePool(ts.nn.CoverageSample())
    unpool = ts.nn.KNNUnpool()

    def solved() -> Tensor:
        graph = ts.build_graph(pos, batch)
        return ts.reconstruct(x, ts.coverage_sample(pos, graph=graph), graph)

    ways = {
        "QuickFPS + 3NN, ms": usual,
        "Coverage + `upsample`": partial(local, ts.coverage_sample),
        "`SamplePool` + `KNNUnpool`": lambda: unpool(x, pool(pos, pos, batch)),
        "Graph + coverage + order 1": solved,
        "`fps` + 3NN": partial(local, ts.fps, k=3, weights="inverse_distance"),
        "Voxel grid": lambda: x.index_select(
            0, ts.voxel_grid(pos, side, batch).unique(return_inverse=True)[1]
        ),
    }
    steps = {
        name: lambda way=way: torch.autograd.grad(way(), x, gradient)[0]
        for name, way in ways.items()
    }
    return {**steps, "quick": quick, "fps": partial(ts.fps, pos, batch)}


def speed_table(cloud: Tensor) -> str:
    rows = []
    for clouds, points, channels in SHAPES:
        jobs = layers(*random_batch(cloud, clouds, points), channels)
        theirs, *ours, quick, own = in_turns(*jobs.values(), runs=7)
        rows.append(
            [
                f"{clouds} clouds of {points:,} points, {channels} channels",
                round(1000 * theirs),
                *(t / theirs for t in ours),
                own / quick,
            ]
        )
    return table(
        ["Batch", *list(jobs)[:-2], "`fps` alone, relative to QuickFPS alone"],
        rows,
    )


def compiled_line(cloud: Tensor) -> str:
    """Time the pair of modules as they are, and under both ways of compiling."""
    pos, batch = random_batch(cloud, 16, 4096)
    x = torch.randn(len(pos), 64, requires_grad=True)
    pool = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")
    unpool = ts.nn.KNNUnpool()

    def layer(x: Tensor) -> Tensor:
        level = pool(x, pos, batch)
        return unpool(level.x, level)

    # Each needs a function of its own, as the compiler keeps its work with the code.
    ways = (
        layer,
        torch.compile(lambda x: layer(x)),
        torch.compile(lambda x: layer(x), fullgraph=True),
    )
    steps = [lambda way=way: torch.autograd.grad(way(x), x, x.detach()) for way in ways]
    eager, plain, whole = in_turns(*steps, runs=7)
    return (
        f"With `torch.compile`, the two modules take {plain / eager:.2f} of their usual time on 16 "
        f"clouds of 4,096 points, and {whole / eager:.2f} with `fullgraph=True`."
    )


def device_table(cloud: Tensor) -> str:
    def backward(values: Tensor, index: Tensor, graph: ts.Graph) -> None:
        ts.reconstruct(values.requires_grad_(), index, graph).sum().backward()

    columns = []
    for clouds in (2, 16):
        pos, batch = random_batch(cloud, clouds, 2048)
        graph = ts.build_graph(pos, batch)
        index = ts.coverage_sample(pos, graph=graph)
        values = pos[index]
        calls = {
            "`build_graph`": count(partial(ts.build_graph, batch_size=clouds), pos, batch),
            "`coverage_sample` without a graph": count(ts.coverage_sample, pos, batch),
            **{
                f"`{f.__name__}`": count(lambda p, g, f=f: f(p, graph=g), pos, graph)
                for f in (ts.coverage_sample, ts.rags, ts.rabs)
            },
            "`adaptive_sample`": count(lambda p, g: ts.adaptive_sample(p, p, graph=g), pos, graph),
            "`assign`": count(ts.assign, index, graph),
            "`reconstruct`": count(ts.reconstruct, values, index, graph),
            "The same with `tol=0, max_iter=8`": count(
                partial(ts.reconstruct, tol=0, max_iter=8), values, index, graph
            ),
            "`reconstruct` and backward": count(backward, values, index, graph),
        }
        columns.append([f"{operations:,} ({waits})" for operations, waits in calls.values()])
    return table(
        ["Operations (waits)", "2 clouds of 2,048 points", "16 clouds"],
        zip(calls, *columns, strict=True),
    )


def resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 // 10**6


def leak_line(cloud: Tensor) -> str:
    build = ts.nn.KNNGraph(learn_width=True)
    sizes = []
    for step in range(1101):
        pos, batch = random_batch(cloud[:20_000], 2, 1024)
        graph = build(pos, batch)
        index = ts.coverage_sample(pos, graph=graph)
        ts.reconstruct(pos[index], index, graph).square().sum().backward()
        sizes += [resident()] * (step in (100, 1100))
    return "The process holds {} MB after 100 training steps, and {} MB a thousand later.".format(
        *sizes
    )


@one_thread()
def main() -> None:
    args = arguments(__doc__, "one cloud to draw the batches from")
    warnings.filterwarnings("ignore", "the paper's weights")
    torch.manual_seed(0)
    cloud = load(args.clouds[0])[0]
    notes = f"{compiled_line(cloud)}\n{leak_line(cloud)}\nMeasured on {machine()}."
    publish(args.docs / "performance.md", "layers", f"{speed_table(cloud)}\n\n{notes}")
    publish(args.docs / "gpu.md", "device", device_table(cloud))


if __name__ == "__main__":
    main()
