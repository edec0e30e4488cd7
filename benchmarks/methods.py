"""The quality of every method on each cloud; writes docs/performance.md."""

import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from common import (
    arguments,
    fps_and_three_neighbours,
    load,
    luma,
    publish,
    rebuild_by_coverage_and_upsample,
    rebuild_by_our_fps_and_3nn,
    table,
)
from torch import Tensor

import torchsample as ts

RATES = (0.25, 0.1)
LOW_RATES = (0.03, 0.01)
BASELINE = "`fps` + 3NN, the baseline"
UPSAMPLED = "Coverage + `upsample`"
SOLVED = 'Coverage + order `"auto"`'
CONTROL = 'Random samples + order `"auto"`, the control'

Rebuilt = Iterator[tuple[str, Tensor]]  # The name of each method, and the signal that it rebuilds.


def solve(y: Tensor, index: Tensor, graph: ts.Graph, order: int | str = 1) -> Tensor:
    return ts.reconstruct(y[index], index, graph, order=order)


def fit_and_solve(y: Tensor, index: Tensor, graph: ts.Graph, order: int | str) -> Tensor:
    values = ts.fit_values(y, index, graph, order=order)
    return ts.reconstruct(values, index, graph, order=order)


def average_in_voxels(pos: Tensor, y: Tensor, count: int) -> Tensor:
    """Give each point the mean of its cell, on the finest grid of at most ``count`` cells."""
    high = float((pos.amax(0) - pos.amin(0)).max())
    low = high / 1e5
    for _ in range(12):
        side = (low * high) ** 0.5
        if len(ts.voxel_grid(pos, side).unique()) <= count:
            high = side
        else:
            low = side
    cell = ts.voxel_grid(pos, high).unique(return_inverse=True)[1]
    return (torch.bincount(cell, y) / torch.bincount(cell))[cell]


def rebuild_from_geometry(pos: Tensor, y: Tensor, ratio: float, graph: ts.Graph) -> Rebuilt:
    yield BASELINE, rebuild_by_our_fps_and_3nn(pos, y, ratio)
    yield "QuickFPS + 3NN", fps_and_three_neighbours(pos, y, ratio)
    yield CONTROL, solve(y, ts.baselines.random(pos, ratio=ratio), graph, "auto")
    yield '`fps` + order `"auto"`', solve(y, ts.fps(pos, ratio=ratio), graph, "auto")

    yield UPSAMPLED, rebuild_by_coverage_and_upsample(pos, y, ratio)
    index = ts.coverage_sample(pos, ratio=ratio)
    yield "Coverage + order 1", solve(y, index, graph, 1)
    yield "Coverage + order 2", solve(y, index, graph, 2)
    yield SOLVED, solve(y, index, graph, "auto")
    on_graph = ts.coverage_sample(pos, ratio=ratio, graph=graph)
    yield 'Coverage on the graph + order `"auto"`', solve(y, on_graph, graph, "auto")

    paper = ts.build_graph(pos, weights="paper")
    for sampler in (ts.rags, ts.rabs):
        index = sampler(pos, ratio=ratio, graph=paper)
        yield f"{sampler.__name__.upper()}, as in the paper", solve(y, index, paper)


def rebuild_from_attributes(pos: Tensor, y: Tensor, ratio: float, graph: ts.Graph) -> Rebuilt:
    index = ts.coverage_sample(pos, ratio=ratio)
    yield "Means of a voxel grid *", average_in_voxels(pos, y, len(index))
    yield f"{SOLVED}, with `fit_values` *", fit_and_solve(y, index, graph, "auto")
    order = max((1, 2), key=lambda order: ts.psnr(solve(y, index, graph, order), y))
    chosen = ts.adaptive_sample(y, pos, ratio=ratio, graph=graph, order=order)
    yield "`adaptive_sample`, with `fit_values` *", fit_and_solve(y, chosen, graph, order)


def measure_psnr(paths: list[Path]) -> dict[float, dict[str, list[float]]]:
    """Return the PSNR by rate and method, on each cloud."""
    psnr: dict[float, dict[str, list[float]]] = {ratio: {} for ratio in RATES}
    for pos, values in map(load, paths):
        y = luma(values)
        graph = ts.build_graph(pos)
        for ratio in RATES:
            for methods in (rebuild_from_geometry, rebuild_from_attributes):
                for name, rebuilt in methods(pos, y, ratio, graph):
                    psnr[ratio].setdefault(name, []).append(float(ts.psnr(rebuilt, y)))
    return psnr


def summarise_gain(psnr: dict[str, list[float]], name: str) -> str:
    gains = [ours - theirs for ours, theirs in zip(psnr[name], psnr[BASELINE], strict=True)]
    return f"{statistics.median(gains):+.2f} ({min(gains):+.2f} to {max(gains):+.2f})"


def write_quality(paths: list[Path], page: Path) -> None:
    psnr = measure_psnr(paths)
    titles = ["Gain over the baseline, dB", *(f"Keeping {ratio:.0%}" for ratio in RATES)]
    rows = [
        [name, *(summarise_gain(psnr[ratio], name) for ratio in RATES)]
        for name in (UPSAMPLED, SOLVED, CONTROL)
    ]
    publish(page, "gains", table(titles, rows))
    tables = [
        table(
            [f"PSNR in dB, keeping {ratio:.0%}", *(path.stem for path in paths)],
            [[name, *by_cloud] for name, by_cloud in psnr[ratio].items()],
        )
        for ratio in RATES
    ]
    publish(page, "quality", "\n\n".join(tables))


def write_low_rates(paths: list[Path], page: Path) -> None:
    rows = {ratio: [f"Keeping {ratio:.0%}"] for ratio in LOW_RATES}
    for pos, values in map(load, paths):
        y = luma(values)
        graph = ts.build_graph(pos)
        for ratio, row in rows.items():
            ours = ts.psnr(solve(y, ts.coverage_sample(pos, ratio=ratio), graph), y)
            theirs = ts.psnr(solve(y, ts.fps(pos, ratio=ratio), graph), y)
            row.append(f"{ours - theirs:+.2f}")
    titles = ["Gain of coverage over `fps`, dB", *(path.stem for path in paths)]
    publish(page, "low rates", table(titles, rows.values()))


def main() -> None:
    writers = {"quality": write_quality, "low-rates": write_low_rates}
    args = arguments(__doc__, "clouds with colour, or with intensity on 0..255", list(writers))
    warnings.filterwarnings("ignore", "the paper's weights")
    for name in args.tables:
        writers[name](args.clouds, args.docs / "performance.md")


if __name__ == "__main__":
    main()
