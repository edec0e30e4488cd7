"""The generated cloud and mesh of the demo."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...io import PointCloud


class Mesh(NamedTuple):
    pos: Tensor  # [N, 2]: the place along the wall, and the distance from it.
    face: Tensor  # [3, F]
    temperature: Tensor  # [N]


def make_vase(points: int) -> PointCloud:
    """Generate a painted vase, with points spread at random over its surface."""
    rng = np.random.default_rng(0)
    profile = np.linspace(0, 1, 1000)
    radii = 0.2 + 0.11 * np.sin(7.2 * profile - 0.7) - 0.04 * profile
    area = np.cumsum(radii * np.hypot(1, np.gradient(radii, profile)))
    height = np.interp(rng.uniform(0, area[-1], points), area, profile)
    angle = rng.uniform(0, 2 * np.pi, points)
    radius = np.interp(height, profile, radii)
    pos = np.stack([radius * np.cos(angle), height, radius * np.sin(angle)], 1)
    glaze = np.array([238, 228, 205]) + np.outer(height, [-20, -45, -95])
    petals = np.sin(9 * angle) * np.sin(34 * height) + 0.45 * np.sin(27 * angle + 60 * height)
    waves = np.sin(110 * height + 2 * np.sin(12 * angle))
    # A paint covers the glaze where its pattern is positive.
    blue_pattern = np.minimum(petals - 0.35, 20 * (0.21 - abs(height - 0.33)))
    red_pattern = np.minimum(waves, 20 * (height - 0.62))
    color = glaze
    for paint, pattern in (([28, 72, 150], blue_pattern), ([178, 58, 44], red_pattern)):
        color = color + (np.array(paint) - color) * (0.5 + 0.5 * np.tanh(5 * pattern))[:, None]
    color *= (0.72 + 0.28 * np.cos(angle - 1.9))[:, None]  # Light from one side.
    return PointCloud(torch.from_numpy(pos).float(), torch.from_numpy(color.round()))


def make_boundary_layer(columns: int = 160, rows: int = 60) -> Mesh:
    """Generate a solver's mesh beside an unevenly heated wall, with its thinnest cells there."""
    rng = np.random.default_rng(0)
    lattice = np.indices((columns, rows)).reshape(2, -1).T
    along, away = (lattice + rng.uniform(-0.2, 0.2, lattice.shape) * [1, 0.5]).T
    x = 4 * (along + 1) / columns
    y = 1e-5 * 1e5 ** (away / rows)
    node = np.arange(columns * rows).reshape(columns, rows)
    corners = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]]).reshape(4, -1)
    face = np.concatenate([corners[[0, 1, 2]], corners[[0, 2, 3]]], 1)
    # The wall's waves fade with the height, and drift downstream, in a layer that thickens.
    depth = np.sqrt(y / (0.002 * np.sqrt(x)))
    temperature = np.exp(-(depth**2) / 8) + np.exp(-depth) * np.sin(7 * x - 3 * depth)
    pos = torch.from_numpy(np.stack([x, y], 1)).float()
    return Mesh(pos, torch.from_numpy(face), torch.from_numpy(temperature).float())
