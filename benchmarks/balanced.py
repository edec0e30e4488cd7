"""RAGS and RABS on each kind of graph, beside random samples; writes docs/reproduction.md."""

import statistics
from pathlib import Path

import torch
from common import arguments, load, luma, publish, table
from torch import Tensor

import torchsample as ts

POINTS = 40_000
RATES = (0.1, 0.25)
GRAPHS = ("paper", "adaptive", "balanced")
DRAWS = 3


def crop(path: Path) -> tuple[Tensor, Tensor]:
    """Return the points nearest to the middle one of the file, and their luma."""
    pos, values = load(path)
    pos = pos - pos[len(pos) // 2]
    kept = pos.norm(dim=1).argsort(stable=True)[:POINTS].sort().values
    return pos[kept], luma(values[kept])


def measure_gains(pos: Tensor, y: Tensor, ratio: float) -> dict[str, float]:
    """Return by how many dB each sampler beats random samples."""
    adaptive = ts.build_graph(pos)

    def measure(index: Tensor) -> float:
        return float(ts.psnr(ts.reconstruct(y[index], index, adaptive), y))

    generator = torch.Generator().manual_seed(0)
    draws = [ts.baselines.random(pos, ratio=ratio, generator=generator) for _ in range(DRAWS)]
    control = statistics.mean(map(measure, draws))
    sets = {}
    for weights in GRAPHS:
        graph = ts.build_graph(pos, weights=weights)
        for sampler in (ts.rags, ts.rabs):
            sets[f'`{sampler.__name__}`, `"{weights}"`'] = sampler(pos, ratio=ratio, graph=graph)
    sets["`fps`"] = ts.fps(pos, ratio=ratio)
    sets["`coverage_sample`"] = ts.coverage_sample(pos, ratio=ratio)
    return {name: measure(index) - control for name, index in sets.items()}


def main() -> None:
    args = arguments(__doc__, "clouds with colour or intensity")
    cases = [measure_gains(*cloud, ratio) for cloud in map(crop, args.clouds) for ratio in RATES]
    rows = []
    for name in cases[0]:
        gains = [case[name] for case in cases]
        losses = f"{sum(gain < 0 for gain in gains)} of {len(gains)}"
        rows.append([name, f"{statistics.mean(gains):+.2f}", f"{min(gains):+.2f}", losses])
    header = ["dB above random samples", "Mean", "Worst case", "Cases below random"]
    publish(args.docs / "reproduction.md", "balanced", table(header, rows))


if __name__ == "__main__":
    main()
