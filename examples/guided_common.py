"""What label_scenes.py and learn_weights.py share: training, the controls and the table."""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

import torchsample as ts
from torchsample.nn import GuidedReconstruction


@dataclass(eq=False)
class Cloud:
    values: Tensor  # The truth at every point.
    guide: Tensor
    graph: ts.Graph
    geometry: Tensor  # From GuidedReconstruction.describe, computed once.


Method = Callable[[Cloud, Tensor], Tensor]  # Rebuilds a cloud's values from those at an index.


def make_controls(guide_scale: Callable[[Cloud], float]) -> dict[str, Method]:
    """Return methods that learn nothing. ``guide_scale`` turns the guide into a length."""

    def upsample(cloud: Cloud, index: Tensor, **options: object) -> Tensor:
        pos = cloud.graph.pos
        return ts.upsample(cloud.values[index], pos[index], pos, **options)

    @cache
    def build_guided_graph(cloud: Cloud) -> ts.Graph:
        return ts.build_graph(torch.cat([cloud.graph.pos, guide_scale(cloud) * cloud.guide], 1))

    def solve_with_guide(cloud: Cloud, index: Tensor) -> Tensor:
        return ts.reconstruct(cloud.values[index], index, build_guided_graph(cloud))

    return {
        "3NN": lambda cloud, index: upsample(cloud, index, k=3, weights="inverse_distance"),
        "`upsample`": upsample,
        "Fixed solve, with the guide as coordinates": solve_with_guide,
    }


def train(
    layer: GuidedReconstruction, measure_loss: Callable[[Method, int], Tensor], steps: int
) -> Method:
    """Train the layer on the loss of each step, and return it as a method."""

    def rebuild(cloud: Cloud, index: Tensor) -> Tensor:
        return layer(cloud.values[index], index, cloud.graph, cloud.guide, geometry=cloud.geometry)

    optimiser = torch.optim.Adam(layer.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
    for step in range(steps):
        optimiser.zero_grad()
        measure_loss(rebuild, step).backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    layer.requires_grad_(False)
    return rebuild


def print_table(header: list[str], scores: dict[str, list[list[float]]], digits: int) -> None:
    """Print each method's mean over the seeds, with the largest deviation from it."""
    print(f"| {' | '.join(header)} |")
    print("| --- |" + " ---: |" * (len(header) - 1))
    for name, seeds in scores.items():
        cells = [name]
        for column in zip(*seeds, strict=True):
            mean = statistics.mean(column)
            deviation = max(abs(score - mean) for score in column)
            cells.append(f"{mean:.{digits}f} ± {deviation:.{digits}f}")
        print(f"| {' | '.join(cells)} |")


def make_parser(about: str, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, clouds are generated")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--picture", type=Path, default=Path(picture))
    return parser
