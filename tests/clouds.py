"""Seeded clouds for the tests, and the way to the real ones."""

import os
from pathlib import Path

import pytest
import torch

import torchsample as ts

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHSAMPLE_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="no real clouds; set TORCHSAMPLE_DATA")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def scatter(count, dims=3, seed=0, dtype=torch.float64):
    return torch.rand(count, dims, generator=seeded(seed), dtype=dtype)


def sheet(count, seed=0, dtype=torch.float32):
    """Points at random on a wavy surface."""
    flat = scatter(count, 2, seed, dtype)
    return torch.cat([flat, 0.1 * torch.sin(6 * flat[:, :1]) * torch.cos(5 * flat[:, 1:])], 1)


def grid(*sides):
    """A full lattice in shuffled order."""
    points = torch.cartesian_prod(*(torch.arange(side) for side in sides)).double()
    return points[torch.randperm(len(points), generator=seeded())]


def shell(radius):
    """The voxels on a sphere."""
    points = grid(*[2 * radius + 3] * 3)
    return points[((points - radius - 1).norm(dim=1) - radius).abs() < 0.6].float()


def paint(pos, frequency=9.0):
    """Smooth colours with one sharp edge, on 0..255."""
    unit = ((pos - pos.amin(0)) / (pos.amax(0) - pos.amin(0)).amax().clamp(min=1e-9)).float()
    x, y = unit[:, 0], unit[:, 1]
    waves = torch.stack(
        [(frequency * x).sin(), (frequency * y).cos(), (frequency * x * y).sin()], 1
    )
    return (100 + 70 * waves + 60 * (x + 0.5 * y > 0.7)[:, None]).round()


def scene(count=3000, seed=0):
    """A cloud with every kind of field."""
    pos = sheet(count, seed)
    attributes = {
        "label": (pos[:, 0] > 0.5).to(torch.uint8) * 7 + 2,
        "intensity": (pos[:, 1] * 4000).to(torch.int32),
        "height": pos[:, 2].clone(),
        "gps_time": 3e8 + pos[:, 0].double(),
    }
    return ts.PointCloud(pos, paint(pos), attributes)


def ragged(sizes, ids=None, seed=0):
    """Clouds of different scales, shuffled together."""
    batch = torch.tensor(ids or range(len(sizes))).repeat_interleave(torch.tensor(sizes))
    batch = batch[torch.randperm(len(batch), generator=seeded(seed))]
    return scatter(len(batch), 3, seed) * (1 + batch[:, None]), batch


AWKWARD = {
    "duplicates": lambda: scatter(20).repeat(6, 1),
    "crowd": lambda: torch.cat([scatter(40), scatter(1).expand(200, 3)]),
    "all equal": lambda: torch.ones(50, 3),
    "fewer than k": lambda: scatter(3),
    "one point": lambda: scatter(1),
    "far outliers": lambda: torch.cat([scatter(100), torch.tensor([[1e12, 0, 0], [0, -1e9, 0]])]),
    "map coordinates": lambda: scatter(100) + 1e7,
    "tiny": lambda: scatter(100, dtype=torch.float32) * 1e-20,
    "integers": lambda: grid(5, 5, 4).int(),
    "half": lambda: scatter(100).half(),
    "bfloat16": lambda: scatter(100).bfloat16(),
    "non-contiguous": lambda: scatter(200, 6)[::2, ::2],
    "line": lambda: scatter(80, 1),
    "plane": lambda: scatter(80, 2),
    "forty dimensions": lambda: scatter(80, 40),
}
