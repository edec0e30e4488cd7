"""Batches beside torch-cluster, and the device path's work; writes into docs/training.md."""

import warnings
from functools import partial
from pathlib import Path

import torch
import torch_cluster
from common import arguments, in_turns, load, machine, publish, sample_and_rebuild, table
from counting import count
from torch import Tensor

import torchsample as ts


def random_batch(pos: Tensor, clouds: int, points: int) -> tuple[Tensor, Tensor]:
    rows = torch.cat([torch.randperm(len(pos))[:points] for _ in range(clouds)])
    return pos[rows], torch.arange(clouds).repeat_interleave(points)


def usual_step(pos: Tensor, x: Tensor, batch: Tensor) -> None:
    index = torch_cluster.fps(pos, batch, 0.25)
    three = torch_cluster.knn(pos[index], pos, 3, batch[index], batch)[1].view(-1, 3)
    weight = 1 / (pos[index][three] - pos[:, None]).square().sum(2, keepdim=True).clamp(min=1e-16)
    ((x[index][three] * weight).sum(1) / weight.sum(1)).square().sum().backward()


def our_step(pos: Tensor, x: Tensor, batch: Tensor) -> None:
    sample_and_rebuild(pos, x, batch).square().sum().backward()


def speed_table(cloud: Tensor) -> str:
    jobs = []
    for shape in ((32, 1024), (16, 4096), (8, 16384)):
        arguments = *random_batch(cloud, *shape), 0.25
        jobs.append(
            ("coverage, {} x {:,}".format(*shape), ts.coverage_sample, torch_cluster.fps, arguments)
        )
    pos, batch = random_batch(cloud, 16, 4096)
    arguments = pos, torch.randn(len(pos), 64, requires_grad=True), batch
    jobs.append(("down, up and backward, 16 x 4,096 x 64", our_step, usual_step, arguments))
    times = ((name, *in_turns(*(partial(f, *given) for f in pair))) for name, *pair, given in jobs)
    rows = ([name, round(1000 * a), round(1000 * b), a / b] for name, a, b in times)
    return table(["On the CPU, graph included", "ms", "torch-cluster, ms", "ratio"], rows)


def device_table(cloud: Tensor) -> str:
    def backward(values: Tensor, index: Tensor, graph: ts.Graph) -> None:
        ts.reconstruct(values.requires_grad_(), index, graph).sum().backward()

    columns = []
    for clouds in (2, 16):
        pos, batch = random_batch(cloud, clouds, 2048)
        graph = ts.build_graph(pos, batch)
        index = ts.coverage_sample(pos, graph=graph)
        solve = pos[index], index, graph
        calls = {
            "`build_graph`": count(partial(ts.build_graph, batch_size=clouds), pos, batch),
            **{
                f"`{f.__name__}`": count(lambda p, g, f=f: f(p, graph=g), pos, graph)
                for f in (ts.coverage_sample, ts.rags, ts.rabs)
            },
            "`adaptive_sample`": count(lambda p, g: ts.adaptive_sample(p, p, graph=g), pos, graph),
            "`assign`": count(ts.assign, index, graph),
            "`reconstruct`": count(ts.reconstruct, *solve),
            "the same, `tol=0, max_iter=8`": count(
                partial(ts.reconstruct, tol=0, max_iter=8), *solve
            ),
            "`reconstruct` and backward": count(backward, *solve),
        }
        columns.append([f"{operations:,} / {waits}" for operations, waits in calls.values()])
    return table(
        ["Operations / waits", "2 x 2,048", "16 x 2,048"], zip(calls, *columns, strict=True)
    )


def resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 // 10**6


def leak_line(cloud: Tensor) -> str:
    build, sizes = ts.nn.KNNGraph(learn_width=True), []
    for step in range(1101):
        pos, batch = random_batch(cloud[:20_000], 2, 1024)
        graph = build(pos, batch)
        index = ts.coverage_sample(pos, graph=graph)
        ts.reconstruct(pos[index], index, graph).square().sum().backward()
        sizes += [resident()] * (step in (100, 1100))
    return "The process holds {} MB after 100 training steps, and {} MB a thousand later.".format(
        *sizes
    )


def main() -> None:
    args = arguments(__doc__, "one cloud to draw the batches from")
    warnings.filterwarnings("ignore", "torch.searchsorted")
    torch.manual_seed(0)
    cloud, write = load(args.clouds[0])[0], partial(publish, args.docs / "training.md")
    write("speed", f"{speed_table(cloud)}\n\n{leak_line(cloud)}\nMeasured on {machine()}.")
    write("device", device_table(cloud))


if __name__ == "__main__":
    main()
