"""The searches beside their peers, on one thread; writes docs/performance.md."""

import time
from collections.abc import Iterator
from functools import partial

import napf
import numpy as np
import torch
from common import arguments, in_turns, load, machine, one_thread, publish, table
from scipy.spatial import cKDTree
from torch import Tensor

import torchsample as ts

LIMIT = 32  # The most neighbours in a ball, which is the default of `radius`.
RUNS = 7

Row = list[object]


def draw_clouds(pos: Tensor, clouds: int, points: int) -> Tensor:
    """Draw ``clouds`` random subsets, as (clouds, points, 3)."""
    perm = torch.randperm(len(pos))[: clouds * points]
    return pos[perm].view(clouds, points, 3)


def flatten(padded: Tensor) -> tuple[Tensor, Tensor]:
    clouds, points, _ = padded.shape
    return padded.flatten(0, 1), torch.arange(clouds).repeat_interleave(points)


def make_row(name: str, ours: float, peer: str, theirs: float) -> Row:
    return [name, round(1000 * ours), peer, ours / theirs]


def nanoflann_nearest(padded: Tensor, r: float) -> list[object]:
    return [napf.KDT(cloud).rknn_search(cloud, r * r, LIMIT) for cloud in padded.numpy()]


def nanoflann_all(padded: Tensor, r: float) -> list[object]:
    return [napf.KDT(cloud).radius_search(cloud, r * r, False) for cloud in padded.numpy()]


def cdist_and_topk(padded: Tensor, k: int) -> object:
    return torch.cdist(padded, padded).topk(k, largest=False)


def ball_rows(cloud: Tensor) -> Iterator[Row]:
    """Every point is a query. Both sides build trees, and the peer takes its faster search."""
    for clouds, points in ((32, 1024), (8, 4096)):
        padded = draw_clouds(cloud, clouds, points)
        pos, batch = flatten(padded)
        for in_range in (16, 64):
            _, squares = ts.knn_table(padded[0], padded[0], in_range)
            r = float(squares[:, -1].median().sqrt())
            search = partial(ts.radius, pos, pos, r, batch, batch, LIMIT)
            nearest, first, *theirs = in_turns(
                search,
                partial(search, keep="first"),
                partial(nanoflann_nearest, padded, r),
                partial(nanoflann_all, padded, r),
                runs=RUNS,
            )
            name = f"`radius`: {clouds} clouds of {points:,}, about {in_range} points in range"
            yield make_row(name, nearest, "nanoflann", min(theirs))
            yield make_row('The same with `keep="first"`', first, "nanoflann", min(theirs))


def tiny_cloud_rows(cloud: Tensor) -> Iterator[Row]:
    padded = draw_clouds(cloud, 1216, 32)
    pos, batch = flatten(padded)
    for k in (8, 16):
        edges, dense, theirs = in_turns(
            partial(ts.knn, pos, pos, k, batch, batch),
            partial(ts.dense.knn, padded, padded, k),
            partial(cdist_and_topk, padded, k),
            runs=RUNS,
        )
        yield make_row(f"`knn`: 1,216 clouds of 32, k = {k}", edges, "`cdist` and `topk`", theirs)
        yield make_row("The same with `dense.knn`", dense, "`cdist` and `topk`", theirs)


def large_rows(cloud: Tensor) -> Iterator[Row]:
    points = draw_clouds(cloud, 1, 50_000)[0]
    queries = points[:500]
    ours, theirs = in_turns(
        partial(ts.knn, points, queries, 4096),
        lambda: cKDTree(points).query(queries, 4096),
        runs=RUNS,
    )
    yield make_row(
        "`knn`: 500 queries in 50,000 points, k = 4,096", ours, "SciPy's k-d tree", theirs
    )

    padded = torch.randn(8, 1024, 64)
    features, batch = flatten(padded)
    search = partial(ts.knn_graph, features, 20, batch, loop=True)
    ours, in_torch, theirs = in_turns(
        search, ts.use_kernels("torch")(search), partial(cdist_and_topk, padded, 20), runs=RUNS
    )
    yield make_row("k = 20 in 64 dimensions, 8 x 1,024", ours, "`cdist` and `topk`", theirs)
    yield make_row("The same, in plain torch", in_torch, "`cdist` and `topk`", theirs)


def hard_rows() -> Iterator[Row]:
    """Padding at the centre of a sphere is equally far from all points, so no box is skipped."""
    shell = torch.nn.functional.normalize(torch.randn(60_000, 3))
    equal, distinct = in_turns(
        partial(ts.knn_table, shell, torch.zeros(20_000, 3), 8),
        partial(ts.knn_table, shell, 1.01 * shell[:20_000], 8),
        runs=RUNS,
    )
    name = "`knn_table`: 20,000 equal queries at the centre of a sphere of 60,000"
    yield make_row(name, equal, "As many queries near it", distinct)


def describe_longest_silence() -> str:
    """Time the gaps between reports of progress, which are the chances of Ctrl-C."""
    sources = torch.rand(2000, 3)
    ts.upsample(sources, sources, torch.rand(16, 3), k=512)
    marks = [time.perf_counter()]
    with ts.progress(lambda *_: marks.append(time.perf_counter())):
        ts.upsample(sources, sources, torch.rand(200, 3), k=512)
    gaps = np.diff([*marks, time.perf_counter()])
    return (
        f"Kriging from the most sources that it takes, 512, ran for {gaps.sum():.1f} s on 200 "
        f"targets. Ctrl-C would have waited {gaps.max():.2f} s at most."
    )


@one_thread()
def main() -> None:
    args = arguments(__doc__, "one cloud of at least 50,000 points to draw the batches from")
    torch.manual_seed(0)
    cloud, _ = load(args.clouds[0])
    cloud = (cloud - cloud.mean(0)).float()
    rows = [*ball_rows(cloud), *tiny_cloud_rows(cloud), *large_rows(cloud), *hard_rows()]
    text = table(["Search", "Our time, ms", "Rival", "Relative to the rival"], rows)
    notes = f"{describe_longest_silence()}\nMeasured on {machine()}."
    publish(args.docs / "performance.md", "searches", f"{text}\n\n{notes}")


if __name__ == "__main__":
    main()
