"""Redo the paper's tables and figures on the frames given; writes docs/reproduction.md."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import published
import torch
from common import arguments, load, luma, machine, publish, save, table, timed
from curves import STEPS, bd_psnr, measure, saving
from matplotlib.figure import Figure
from published import RATES, SAMPLERS

import torchsample as ts

SWEEP = (0.1, 0.15, 0.2, 0.25, 1 / 3, 0.4)
VARIANTS = {
    "RAGS": ("rags", {}),
    "RABS": ("rabs", {}),
    "RABS, no self-loops": ("rabs", {"self_loops": False}),
}


class Run(NamedTuple):
    psnr: float  # Of luma.
    seconds: float  # Of sampling, without the graph.
    rate: float  # The one that was achieved.


class Frame:
    """A cloud with the paper's graph. It remembers its runs, since the figures share many."""

    def __init__(self, path: Path) -> None:
        self.name = path.stem
        self.pos, self.color = load(path)
        self.y = luma(self.color)
        self.graph = ts.build_graph(self.pos, weights="paper")
        self._runs: dict[Any, Run] = {}

    def run(self, name: str, ratio: float, **options: Any) -> Run:
        """Sample with the paper's settings, and rebuild the luma."""
        if name in ("rags", "rabs"):
            options = {"p": ts.hops(ratio), **options}
        if name in ("rabs", "avm", "bs_gda"):
            options["block_size"] = 64
        key = name, ratio, *sorted(options.items())
        if key not in self._runs:
            module = ts if name in ("rags", "rabs") else ts.baselines
            sampler = partial(getattr(module, name), ratio=ratio, **options)
            sampler(self.pos[:2000])  # Loads the kernels.
            index, time = timed(partial(sampler, self.pos, graph=self.graph))
            rebuilt = ts.reconstruct(self.y[index], index, self.graph)
            quality = float(ts.psnr(rebuilt, self.y))
            self._runs[key] = Run(quality, time, len(index) / len(self.pos))
        return self._runs[key]


def join_numbers(values: Iterable[float], form: str) -> str:
    return " / ".join(format(value, form) for value in values)


def sampler_tables(frame: Frame) -> str:
    """Set every sampler's quality and time beside the published ones."""
    runs = np.array([[frame.run(name, ratio) for ratio in RATES] for name in SAMPLERS])
    psnr, seconds, rate = np.moveaxis(runs, 2, 0)  # Each by sampler and rate; uniform is first.
    columns = {
        "PSNR, dB": [join_numbers(row, ".2f") for row in psnr],
        "Gain over uniform, dB": [join_numbers(row, "+.2f") for row in psnr - psnr[0]],
        "Seconds": [join_numbers(row, ".2f") for row in seconds],
    }
    if frame.name in published.PSNR:
        theirs = np.array(published.PSNR[frame.name])
        minutes = np.array(published.MINUTES[frame.name])
        columns["Published PSNR"] = [join_numbers(row, ".2f") for row in theirs]
        columns["Published gain"] = [join_numbers(row, "+.2f") for row in theirs - theirs[0]]
        columns["Published seconds"] = [join_numbers(row, ".4g") for row in (60 * minutes).round(3)]
    rows = zip(SAMPLERS, *columns.values(), strict=True)
    text = table([f"{frame.name}, keeping 10 / 25 / 33%", *columns], rows)
    achieved = (
        f"Uniform sampling keeps {join_numbers(rate[0], '.2%')} of {len(frame.pos):,} points."
    )
    return f"{text}\n\n{achieved}"


def draw(
    axes: Any, title: str, label: str, xs: Sequence[float], curves: dict[str, list[Run]]
) -> None:
    """Plot PSNR on the first of two axes, and time on the second."""
    quality_axes, time_axes = axes
    for name, runs in curves.items():
        # Uniform sampling cannot meet a rate, so it is drawn at the one that it achieved.
        x = [100 * run.rate for run in runs] if name == "uniform" else xs
        quality_axes.plot(x, [run.psnr for run in runs], "o-", label=name, markersize=4)
        time_axes.plot(x, [run.seconds for run in runs], "o-", label=name, markersize=4)
    quality_axes.set(title=title, xlabel=label, ylabel="PSNR_Y (dB)")
    time_axes.set(title=title, xlabel=label, ylabel="seconds", yscale="log")
    quality_axes.grid(alpha=0.3)
    time_axes.grid(alpha=0.3)
    quality_axes.legend(fontsize=8)


def hop_figures() -> Figure:
    """Draw the two rules for p, and what self-loops do at the border of a block."""
    figure = Figure(figsize=(13, 3), layout="constrained")
    rule, *panels = figure.subplots(1, 4)
    rates = np.linspace(0.05, 0.6, 200).tolist()
    for name in ("uniform", "random"):
        rule.plot([100 * r for r in rates], [ts.hops(r, name) for r in rates], label=name)
    rule.set(title="Fig. 5: the two rules", xlabel="rate (%)", ylabel="p")
    rule.legend()
    pos = torch.cartesian_prod(torch.arange(10.0), torch.arange(5.0))
    edges = (torch.cdist(pos, pos, p=1) == 1).nonzero().T
    options = {
        "num_samples": 12,
        "p": 3,
        "graph": ts.Graph(edges, torch.ones(edges.shape[1]), 50, pos),
    }
    sets = {
        "Fig. 6: global": ts.rags(pos, **options),
        "halves, self-loops": ts.rabs(pos, block_size=5, **options),
        "halves, no self-loops": ts.rabs(pos, block_size=5, self_loops=False, **options),
    }
    for axes, (title, index) in zip(panels, sets.items(), strict=True):
        axes.plot(*pos.T, ".", color="0.7")
        axes.plot(*pos[index].T, "o", color="C3")
        axes.axvline(4.5, color="0.5", linestyle=":")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return figure


def sweep_figures(frame: Frame) -> Figure:
    """Draw quality and time against the rate and against p."""
    figure = Figure(figsize=(11, 21), layout="constrained")
    rows = iter(figure.subplots(6, 2))
    percent = [100 * r for r in SWEEP]
    ps = range(1, 6)
    curves = {f"p = {p}": [frame.run("rabs", r, p=p) for r in SWEEP] for p in ps}
    draw(next(rows), "Fig. 7: RABS by p", "rate (%)", percent, curves)
    rates = (0.12, 0.16, 0.23, 0.3, 0.4, 0.45)
    rules = {
        "uniform rule": ts.hops,
        "random rule": partial(ts.hops, rule="random"),
        "p = 5": lambda _: 5,
    }
    curves = {
        name: [frame.run("rabs", r, p=rule(r)) for r in rates] for name, rule in rules.items()
    }
    draw(next(rows), "Fig. 8: the rules for p", "rate (%)", [100 * r for r in rates], curves)
    curves = {
        label: [frame.run(name, r, **options) for r in SWEEP]
        for label, (name, options) in VARIANTS.items()
    }
    draw(next(rows), "Fig. 9: blocks and self-loops", "rate (%)", percent, curves)
    for ratio in (0.1, 0.2):
        curves = {
            label: [frame.run(name, ratio, p=p, **options) for p in ps]
            for label, (name, options) in VARIANTS.items()
        }
        draw(next(rows), f"Fig. 10: at {ratio:.0%}", "p", ps, curves)
    curves = {name: [frame.run(name, r) for r in SWEEP] for name in SAMPLERS}
    draw(next(rows), "Figs. 11 and 12: all samplers", "rate (%)", percent, curves)
    return figure


def codec_results(frames: list[Frame]) -> tuple[str, Figure]:
    """Tabulate what sampling the chroma gains over mode "full", and draw the curves."""
    figure = Figure(figsize=(5.5 * len(frames), 4), layout="constrained")
    rows = []
    for frame, axes in zip(frames, figure.subplots(1, len(frames), squeeze=False)[0], strict=True):
        steps = (1, 2, 4, *STEPS)
        curves = {
            mode: measure(frame.pos, frame.color, mode, steps)
            for mode in ("full", "uniform", "paper")
        }
        for mode in ("uniform", "paper"):
            row = [f"{frame.name}, {mode}"]
            for num_steps in (len(STEPS), len(steps)):  # The coarse steps, and then all.
                anchor = curves["full"][-num_steps:]
                test = curves[mode][-num_steps:]
                row.append(join_numbers([bd_psnr(anchor, test), saving(anchor, test)], ".2f"))
            theirs = published.CODEC.get(frame.name, {}).get(mode, ())
            rows.append([*row, join_numbers(theirs, ".2f")])
        curves["best"] = measure(frame.pos, frame.color, "best", (4, *STEPS))
        if frame.name in published.GPCC:
            curves["G-PCC"] = published.GPCC[frame.name]
        for mode, curve in curves.items():
            axes.semilogx(*zip(*curve, strict=True), "o-", label=mode, markersize=4)
        axes.set(title=f"Fig. 13: {frame.name}", xlabel="bits per point", ylabel="PSNR_rgb (dB)")
        axes.grid(alpha=0.3)
        axes.legend()
    titles = ["dB gained / % of bits saved", "Steps 8 to 64", "Steps 1 to 64", "Published"]
    return table(titles, rows), figure


def main() -> None:
    args = arguments(__doc__, "voxelised coloured frames; the sweeps run on the first")
    frames = list(map(Frame, args.clouds))
    write = partial(publish, args.docs / "reproduction.md")
    write("samplers", "\n\n".join([*map(sampler_tables, frames), f"Measured on {machine()}."]))
    save(hop_figures(), args.docs, "paper-hops")
    save(sweep_figures(frames[0]), args.docs, "paper-sweeps")
    text, figure = codec_results(frames)
    save(figure, args.docs, "paper-codec")
    write("paper codec", text)


if __name__ == "__main__":
    main()
