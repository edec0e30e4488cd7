"""The quality of every method on each cloud; writes the tables of docs/methods.md."""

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
    one_thread,
    publish,
    rebuild_by_coverage_and_upsample,
    rebuild_by_our_fps_and_3nn,
    seconds,
    table,
)
from torch import Tensor

import torchsample as ts

RATES, LOW_RATES = (0.1, 0.25), (0.01, 0.03)
GEOMETRY, ATTRIBUTES = "From geometry alone", "Looking at the attributes"
BASELINE = "`fps` and 3NN"
RECOMMENDED = "coverage, `upsample`", "coverage, order auto"


def quality(y: Tensor, index: Tensor, graph: ts.Graph, order: int | str = 1) -> float:
    return float(ts.psnr(ts.reconstruct(y[index], index, graph, order=order), y))


def best(y: Tensor, index: Tensor, graph: ts.Graph) -> tuple[float, int]:
    return max((quality(y, index, graph, order), order) for order in (1, 2))


def voxel_means(pos: Tensor, y: Tensor, count: int) -> Tensor:
    """Each point gets the mean of its cell, on the finest grid of at most ``count`` cells."""
    extent = float((pos.amax(0) - pos.amin(0)).max())
    low = extent / 1e5
    high = extent
    for _ in range(12):
        side = (low * high) ** 0.5
        low, high = (low, side) if len(ts.voxel_grid(pos, side).unique()) <= count else (side, high)
    cell = ts.voxel_grid(pos, high).unique(return_inverse=True)[1]
    return (torch.bincount(cell, y) / torch.bincount(cell))[cell]


def figures(pos: Tensor, y: Tensor, ratio: float) -> Iterator[tuple[str, str, float]]:
    graph = ts.build_graph(pos)
    paper = ts.build_graph(pos, weights="paper")
    index = ts.coverage_sample(pos, ratio=ratio, graph=graph)
    order = best(y, index, graph)[1]
    for name, rebuild in (
        (BASELINE, rebuild_by_our_fps_and_3nn),
        ("QuickFPS and 3NN", fps_and_three_neighbours),
        (RECOMMENDED[0], rebuild_by_coverage_and_upsample),
    ):
        yield GEOMETRY, name, float(ts.psnr(rebuild(pos, y, ratio), y))
    upsampled = ts.upsample(y[index], pos[index], pos)
    yield GEOMETRY, "coverage on the graph, `upsample`", float(ts.psnr(upsampled, y))
    without_graph = ts.coverage_sample(pos, ratio=ratio)
    yield GEOMETRY, RECOMMENDED[1], quality(y, without_graph, graph, "auto")
    yield ATTRIBUTES, "voxel grid, means", float(ts.psnr(voxel_means(pos, y, len(index)), y))
    for each in ("auto", 1, 2):
        yield GEOMETRY, f"coverage on the graph, order {each}", quality(y, index, graph, each)
    for name in ("fps", "random"):
        yield (
            GEOMETRY,
            f"{name}, order auto",
            quality(y, getattr(ts.baselines, name)(pos, ratio=ratio), graph, "auto"),
        )
    for name in ("rags", "rabs", "uniform", "gfpr"):
        sampler = getattr(ts, name, None) or getattr(ts.baselines, name)
        yield GEOMETRY, name, quality(y, sampler(pos, ratio=ratio, graph=paper), paper)

    def fitted(index: Tensor, order: int | str) -> float:
        values = ts.fit_values(y, index, graph, order=order)
        return float(ts.psnr(ts.reconstruct(values, index, graph, order=order), y))

    chosen = ts.adaptive_sample(y, pos, ratio=ratio, graph=graph, order=order)
    yield ATTRIBUTES, "coverage on the graph, order auto, fitted", fitted(index, "auto")
    yield ATTRIBUTES, "adaptive", quality(y, chosen, graph, order)
    yield ATTRIBUTES, "adaptive, fitted", fitted(chosen, order)


@one_thread()
def low_rates(pos: Tensor, y: Tensor) -> list[str]:
    graph = ts.build_graph(pos)
    gains = []
    for ratio in LOW_RATES:
        sets = ts.coverage_sample(pos, ratio=ratio), ts.baselines.fps(pos, ratio=ratio)
        gains.append(quality(y, sets[0], graph) - quality(y, sets[1], graph))
    usual, *times = (
        seconds(lambda r=r: ts.coverage_sample(pos, ratio=r), 2) for r in (0.1, *LOW_RATES)
    )
    return [
        " / ".join(f"{gain:+.2f}" for gain in gains),
        " / ".join(f"{t / usual:.1f}" for t in times),
    ]


def summarise_gains(psnr: dict[str, list[list[float]]]) -> str:
    """Give the median and the range over the clouds of each gain over the baseline."""
    rows = []
    for name in (*RECOMMENDED, "random, order auto"):
        gains = torch.tensor(psnr[name]) - torch.tensor(psnr[BASELINE])
        cells = [
            f"{statistics.median(at_rate):+.2f} ({min(at_rate):+.2f} to {max(at_rate):+.2f})"
            for at_rate in gains.T.tolist()
        ]
        rows.append([name, *cells])
    titles = [f"Keeping {rate:.0%}" for rate in RATES]
    return table([f"dB above {BASELINE}: median (range)", *titles], rows)


def write_quality(paths: list[Path], page: Path) -> None:
    # By group and method: for each cloud, the PSNR at each rate.
    psnr: dict[str, dict[str, list[list[float]]]] = {GEOMETRY: {}, ATTRIBUTES: {}}
    for path in paths:
        pos, values = load(path)
        by_rate = [list(figures(pos, luma(values), ratio)) for ratio in RATES]
        for rows in zip(*by_rate, strict=True):
            group, name, _ = rows[0]
            psnr[group].setdefault(name, []).append([row[2] for row in rows])
    lines = []
    for group, methods in psnr.items():
        lines.append([f"**{group}**", *[""] * len(paths)])
        for name, clouds in methods.items():
            lines.append([name, *(f"{low:.2f} / {high:.2f}" for low, high in clouds)])
    publish(page, "gains", summarise_gains(psnr[GEOMETRY]))
    publish(page, "quality", table(["dB at 10% / 25%", *(path.stem for path in paths)], lines))


def write_low_rates(paths: list[Path], page: Path) -> None:
    columns = [low_rates(pos, luma(values)) for pos, values in map(load, paths)]
    rows = zip(("dB above FPS", "time over that at 10%"), *columns, strict=True)
    publish(page, "low rates", table(["At 1% / 3%", *(path.stem for path in paths)], rows))


def main() -> None:
    writers = {"quality": write_quality, "low-rates": write_low_rates}
    args = arguments(__doc__, "clouds with colour, or with intensity on 0..255", list(writers))
    warnings.filterwarnings("ignore", "the paper's weights")
    for name in args.tables:
        writers[name](args.clouds, args.docs / "methods.md")


if __name__ == "__main__":
    main()
