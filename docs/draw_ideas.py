"""Draw the two pictures of methods.md: ``python docs/draw_ideas.py``."""

from pathlib import Path

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import torchsample as ts

IMAGES = Path(__file__).with_name("images")


def draw_samplers() -> Figure:
    """Draw the graph of a flat cloud that is denser on its left, and three sets of samples."""
    pos = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(480)
    pos[:, 0] = (pos[:, 0] + pos[:, 0] ** 3) / 2
    graph = ts.build_graph(pos)
    samples = {
        "FPS: even in space": ts.fps(pos, ratio=0.1),
        "RAGS: even on the graph": ts.rags(pos, ratio=0.1, graph=graph),
        "Coverage: follows the density": ts.coverage_sample(pos, ratio=0.1),
    }
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    first, *others = figure.subplots(1, 4)
    first.add_collection(LineCollection(pos[graph.edge_index.T], colors="C0", linewidths=0.3))
    first.set_title("The graph")
    for axes, (title, index) in zip(others, samples.items(), strict=True):
        axes.plot(*pos[index].T, "o", color="C3", markersize=5, zorder=3)
        axes.set_title(title)
    for axes in figure.axes:
        axes.plot(*pos.T, ".", color="0.55", markersize=3)
        axes.set(aspect="equal", xticks=[], yticks=[])
    return figure


def draw_reconstructions() -> Figure:
    """Draw a wave on a line of points, as four methods rebuild it from the same samples."""
    pos = torch.linspace(0, 1, 121)[:, None]
    wave = torch.sin(8 * pos[:, 0])
    index = torch.tensor([0, 14, 34, 46, 62, 80, 98, 108, 120])
    graph = ts.build_graph(pos, k=2)
    values = wave[index]
    rebuilt = {
        "3NN": ts.upsample(values, pos[index], pos, k=3, weights="inverse_distance"),
        "Kriging (upsample)": ts.upsample(values, pos[index], pos),
        "The solve, order 1": ts.reconstruct(values, index, graph, order=1),
        "The solve, order 2": ts.reconstruct(values, index, graph, order=2),
    }
    figure = Figure(figsize=(12, 2.6), layout="constrained")
    for axes, (title, signal) in zip(figure.subplots(1, 4), rebuilt.items(), strict=True):
        axes.plot(pos, wave, color="0.75", linewidth=3)
        axes.plot(pos, signal, color="C0")
        axes.plot(pos[index], values, "o", color="C3", markersize=5)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    draw_samplers().savefig(IMAGES / "ideas-samplers.png", dpi=80)
    draw_reconstructions().savefig(IMAGES / "ideas-reconstruction.png", dpi=80)
