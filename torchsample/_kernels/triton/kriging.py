"""The weights of local interpolation: Gauss-Jordan elimination on a block of small systems."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import FADE_RADIUS, MIN_SQUARED_DISTANCE
from ..._core.layout import SortedPoints, Variogram
from .. import aten
from .helpers import INF, own_items, position
from .launch import Value, falls_back_on, launch
from .small_systems import eliminate, plan_systems
from .splines import spline_pullback, spline_tables

__all__ = ["interpolation_weights", "spline_pullback", "spline_tables"]

_ENTRIES = 2048  # Of the matrices of one program.
_FADE_RADIUS = tl.constexpr(FADE_RADIUS)
_MIN_SQUARE = tl.constexpr(MIN_SQUARED_DISTANCE)


@triton.jit
def _variogram(distance: Value, power: tl.constexpr) -> Value:
    return distance if power == 1 else distance * tl.sqrt(distance)


@triton.jit
def _fade_to_sources(weight: Value, distance: Value, present: Value, rank: Value) -> Value:
    """Apply ``formulas._fade_to_sources`` to weights that do not yet sum to 1."""
    step = tl.minimum(distance / tl.full((), _FADE_RADIUS, distance.dtype), 1.0)
    closeness = tl.where(present, (1 - step) * (1 - step) * (1 + 2 * step), 0.0)
    nearest = tl.sum(tl.where(rank == 0, distance, 0.0), 1)[:, None]
    fade = tl.sum(tl.where(rank == 0, closeness, 0.0), 1)[:, None]
    farther = distance > nearest
    ratio = tl.where(farther, nearest / tl.where(farther, distance, 1.0), 1.0)
    pull = closeness * ratio * ratio
    total = tl.sum(pull, 1)[:, None]
    pull *= tl.sum(weight, 1)[:, None] / tl.where(total > 0, total, 1.0)
    return (1 - fade) * weight + fade * pull


@triton.jit
def _krige(
    x: Value,
    y: Value,
    z: Value,
    present: Value,
    power: tl.constexpr,
    nugget: tl.constexpr,
    exact: tl.constexpr,
    ranks: tl.constexpr,
) -> Value:
    length = tl.sqrt(x * x + y * y + z * z)
    unit = (tl.sum(length, 1) / tl.maximum(tl.sum(present.to(x.dtype), 1), 1.0))[:, None]
    unit = tl.where(unit > 0, unit, 1.0)
    x, y, z, own = x / unit, y / unit, z / unit, _variogram(length / unit, power)
    dx, dy, dz = (
        x[:, :, None] - x[:, None, :],
        y[:, :, None] - y[:, None, :],
        z[:, :, None] - z[:, None, :],
    )
    matrix = (
        own[:, :, None] + own[:, None, :] - _variogram(tl.sqrt(dx * dx + dy * dy + dz * dz), power)
    )
    rank = tl.arange(0, ranks)[None, :]
    matrix = tl.where(present[:, :, None] & present[:, None, :], matrix, 0.0)
    matrix += tl.where(rank[:, :, None] == rank[:, None, :], tl.full((), nugget, x.dtype), 0.0)
    weight = present.to(x.dtype)
    weight = eliminate(matrix, tl.full(x.shape, nugget, x.dtype), weight, weight, ranks)[0]
    if exact:
        weight = _fade_to_sources(weight, length / unit, present, rank)
    return weight


@triton.jit(do_not_specialize=["count"])
def _weights(
    sources: Value,
    source_perm: Value,
    targets: Value,
    target_perm: Value,
    lists: Value,
    index: Value,
    out: Value,
    count: Value,
    k: Value,
    power: tl.constexpr,
    nugget: tl.constexpr,
    exact: tl.constexpr,
    ranks: tl.constexpr,
    size: tl.constexpr,
) -> None:
    row, rank = own_items(size)[:, None], tl.arange(0, ranks)[None, :]
    inside = (row < count) & (rank < k)
    source = tl.load(lists + row * k + rank, inside, other=-1)
    present = source >= 0
    source = tl.where(
        present, source, tl.maximum(tl.load(lists + row * k, row < count, other=0), 0)
    )
    a, b, c = position(targets, row, row < count)
    x, y, z = position(sources, source, present)
    x, y, z = (
        tl.where(present, x - a, 0.0),
        tl.where(present, y - b, 0.0),
        tl.where(present, z - c, 0.0),
    )
    dtype = out.dtype.element_ty
    if power == 0:
        square = tl.maximum(x * x + y * y + z * z, tl.full((), _MIN_SQUARE, tl.float64))
        nearest = tl.min(tl.where(present, square, INF), 1)[:, None]
        weight = tl.where(present, nearest / square, 0.0).to(dtype)
    else:
        largest = tl.max(tl.maximum(tl.maximum(tl.abs(x), tl.abs(y)), tl.abs(z)), 1)[:, None]
        shrink = 1 / tl.maximum(largest, tl.full((), 1e-300, tl.float64))
        x, y, z = (x * shrink).to(dtype), (y * shrink).to(dtype), (z * shrink).to(dtype)
        weight = _krige(x, y, z, present, power, nugget, exact, ranks)
    total = tl.sum(weight, 1)[:, None]
    place = tl.load(target_perm + row, row < count, other=0) * k + rank
    tl.store(index + place, tl.load(source_perm + source, inside, other=0), inside)
    tl.store(out + place, weight / tl.where(total == 0, 1.0, total), inside)


@falls_back_on(aten.interpolation_weights)
def interpolation_weights(
    x: SortedPoints, y: SortedPoints, neighbors: Tensor, variogram: Variogram, dtype: torch.dtype
) -> Any:
    count, k = neighbors.shape
    plan = plan_systems(x.points, k, _ENTRIES)
    index = x.perm.new_empty(count, k)
    weight = x.perm.new_empty(count, k, dtype=dtype)
    launch(
        _weights, (triton.cdiv(count, plan["size"]),), x.points, x.perm, y.points, y.perm,
        neighbors.contiguous(), index, weight, count, k, **variogram._asdict(), **plan,
    )  # fmt: skip
    return index, weight
