"""The package's padded search, with the extensions' radii and without a wait."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.ops import indices_like, operation
from .._kernels import fused_kernels_for
from .._kernels.fused_interface import Rule, Spans
from ..dense.searches import search_spans
from ..graph.neighbors import distance_type
from ._arguments import without_waiting

_MAX_RADIUS = 1e19  # Its square fits in float32.


def search(x: Spans, y: Spans, rule: Rule, *names: str, **options: Any) -> tuple[Tensor, Tensor]:
    """Run :func:`search_spans`, and let a GPU check the values by itself."""
    with without_waiting(x.points):
        return search_spans(x, y, rule, *names, **options)


def find_nearest(points: Tensor, queries: Tensor, k: int, **options: bool) -> tuple[Tensor, Tensor]:
    """Return indices and squared distances (B, M, k) in full clouds, with no gradient."""
    return search(Spans(points, None), Spans(queries, None), Rule(k), measure=True, **options)


def checked_radius(radius: float | Tensor, name: str) -> float:
    if isinstance(radius, Tensor):
        radius = radius.item()
    if radius != math.inf:
        checks.check_number(radius, name, zero=True)
    return min(float(radius), _MAX_RADIUS)


def squared_radius(radius: float | Tensor, name: str, points: Tensor, queries: Tensor) -> float:
    """Return the bound on exact squared distances that ``d² < r²`` means for these positions.

    Unless they are float64, a square that rounds up to r² in float32 is outside. So the bound lies
    halfway to the number before r².
    """
    radius = checked_radius(radius, name)
    if torch.float64 in (points.dtype, queries.dtype):
        return radius * radius
    square = np.square(np.float32(radius))  # In NumPy 1, a power would be float64.
    return (float(square) + float(np.nextafter(square, np.float32(0)))) / 2


def find_in_ball(x: Spans, y: Spans, radius: float, k: int, *names: str) -> Tensor:
    """Return the ``k`` lowest indices within ``radius``. A short row ends in negative ones."""
    limit = squared_radius(radius, "radius", x.points, y.points)
    return search(x, y, Rule(k, "first", limit), *names)[0]


def _fake_table(xyz: Tensor, new_xyz: Tensor, rotation: Tensor, k: int, *_: Any) -> Tensor:
    return indices_like(new_xyz, *new_xyz.shape[:2], k)


@operation("cylinder_table", fake=_fake_table)
def find_in_cylinder(
    xyz: Tensor, new_xyz: Tensor, rotation: Tensor, k: int, radius: float, low: float, high: float
) -> Tensor:
    """Check the positions, and run the kernel ``scan_cylinders``."""
    if xyz.numel() == 0 or new_xyz.numel() == 0:
        return _fake_table(xyz, new_xyz, rotation, k).fill_(-1)
    with without_waiting(xyz):
        checks.check_cloud_values(xyz.flatten(0, 1), None, names=("xyz", ""))
        checks.check_cloud_values(new_xyz.flatten(0, 1), None, names=("new_xyz", ""))
    dtype = distance_type(xyz, new_xyz)
    limit = float(torch.tensor(radius, dtype=dtype, device="cpu").square())
    x, y, rotation = (tensor.to(dtype) for tensor in (xyz, new_xyz, rotation))
    return fused_kernels_for(x).scan_cylinders(x, y, rotation, k, low, high, limit)


def repeat_first(index: Tensor) -> Tensor:
    """Pad each row with its first hit as PointNet++ does, or with 0, and return it as int32."""
    index = index.int()
    return index.where(index >= 0, index[..., :1].clamp(min=0))
