"""The quality of every method on each cloud; writes the tables of docs/methods.md."""

import warnings
from collections.abc import Iterator

import torch
from common import arguments, fps_and_three_neighbours, load, luma, publish, seconds, table
from torch import Tensor

import torchsample as ts

RATES, LOW_RATES = (0.1, 0.25), (0.01, 0.03)
GEOMETRY, ATTRIBUTES = "From geometry alone", "Looking at the attributes"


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
    yield GEOMETRY, "FPS+3NN", float(ts.psnr(fps_and_three_neighbours(pos, y, ratio), y))
    yield ATTRIBUTES, "voxel grid, means", float(ts.psnr(voxel_means(pos, y, len(index)), y))
    yield (
        GEOMETRY,
        "coverage, `upsample`",
        float(ts.psnr(ts.upsample(y[index], pos[index], pos), y)),
    )
    for each in ("auto", 1, 2):
        yield GEOMETRY, f"coverage, order {each}", quality(y, index, graph, each)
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
    yield ATTRIBUTES, "coverage, order auto, fitted", fitted(index, "auto")
    yield ATTRIBUTES, "adaptive", quality(y, chosen, graph, order)
    yield ATTRIBUTES, "adaptive, fitted", fitted(chosen, order)


def low_rates(pos: Tensor, y: Tensor) -> list[str]:
    graph = ts.build_graph(pos)
    gains = []
    for ratio in LOW_RATES:
        sets = ts.coverage_sample(pos, ratio=ratio, graph=graph), ts.baselines.fps(pos, ratio=ratio)
        gains.append(quality(y, sets[0], graph) - quality(y, sets[1], graph))
    usual, *times = (
        seconds(lambda r=r: ts.coverage_sample(pos, ratio=r), 2) for r in (0.1, *LOW_RATES)
    )
    return [
        " / ".join(f"{gain:+.2f}" for gain in gains),
        " / ".join(f"{t / usual:.1f}" for t in times),
    ]


def main() -> None:
    args = arguments(__doc__, "clouds with colour, or with intensity on 0..255")
    warnings.filterwarnings("ignore", "the paper's weights")
    cells: dict[str, dict[str, list[str]]] = {GEOMETRY: {}, ATTRIBUTES: {}}
    low = []
    for path in args.clouds:
        pos, values = load(path)
        for rows in zip(*(list(figures(pos, luma(values), ratio)) for ratio in RATES), strict=True):
            group, name, _ = rows[0]
            cells[group].setdefault(name, []).append(" / ".join(f"{row[2]:.2f}" for row in rows))
        low.append(low_rates(pos, luma(values)))
    names = [path.stem for path in args.clouds]
    lines = []
    for group, methods in cells.items():
        lines += [[f"**{group}**", *[""] * len(names)], *([m, *c] for m, c in methods.items())]
    publish(args.docs / "methods.md", "quality", table(["dB at 10% / 25%", *names], lines))
    rows = zip(("dB above FPS", "time over that at 10%"), *low, strict=True)
    publish(args.docs / "methods.md", "low rates", table(["At 1% / 3%", *names], rows))


if __name__ == "__main__":
    main()
