"""Sort points along a Morton curve, check them on the way, and put boxes around runs of rows."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import checks
from ..._core.constants import MAX_COORDINATE, MAX_POINTS
from ..._core.layout import SortedPoints
from ..._core.sync import is_asynchronous
from .. import aten
from .helpers import INF, LAST, lower_bound, own_items
from .launch import Value, falls_back_on, launch

TILE, FAN = 16, 16  # Rows in a box, and boxes in a box of the next level.
_BITS = tl.constexpr(14)  # For each axis.
_LAST_CELL = tl.constexpr(2**_BITS.value - 1)
_MAX_CLOUDS = 2**20
_LIMIT = tl.constexpr(MAX_COORDINATE)


class Boxes(NamedTuple):
    """The corners [M, 6] of each tile and of each group of tiles, and a tile's lowest index."""

    tiles: Tensor
    least: Tensor
    groups: Tensor
    row_of_point: Tensor


@triton.jit
def _coordinate(
    pos: Value, point: Value, on: Value, axis: tl.constexpr, dims: tl.constexpr
) -> Value:
    return tl.load(pos + point * dims + axis, on & (axis < dims), other=0).to(tl.float64)


@triton.jit
def _cloud(
    batch: Value, point: Value, on: Value, clouds: Value, batched: tl.constexpr
) -> tuple[Value, Value]:
    """Each point's cloud, kept in range, and whether it was."""
    given = tl.load(batch + point, on, other=0) if batched else point * 0
    cloud = tl.minimum(tl.maximum(given, 0), clouds - 1)
    return cloud, cloud == given


@triton.jit
def _measure(
    pos: Value,
    batch: Value,
    extent: Value,
    count: Value,
    clouds: Value,
    dims: tl.constexpr,
    batched: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """``extent`` holds each cloud's least coordinates and their negatives, then a 0 for a fault."""
    point = own_items(size)
    on = point < count
    cloud, sound = _cloud(batch, point, on, clouds, batched)
    first = tl.min(tl.where(on, cloud, clouds), 0)
    usual = on & (cloud == first)  # These share one atomic operation.
    for axis in tl.static_range(3):
        value = _coordinate(pos, point, on, axis, dims)
        sound = sound & (tl.abs(value) <= tl.full((), _LIMIT, tl.float64))
        for side in tl.static_range(2):
            signed = value * (1 - 2 * side) + 0.0
            at = extent + axis + 3 * side
            tl.atomic_min(at + first * 6, tl.min(tl.where(usual, signed, INF), 0), sem="relaxed")
            tl.atomic_min(at + cloud * 6, signed, on & ~usual, sem="relaxed")
    tl.atomic_min(
        extent + clouds * 6 + cloud * 0, tl.zeros((size,), tl.float64), ~sound, sem="relaxed"
    )


@triton.jit
def _keys(
    pos: Value,
    batch: Value,
    extent: Value,
    keys: Value,
    count: Value,
    clouds: Value,
    dims: tl.constexpr,
    batched: tl.constexpr,
    size: tl.constexpr,
) -> None:
    point = own_items(size)
    on = point < count
    key = _cloud(batch, point, on, clouds, batched)[0]
    box = extent + key * 6
    side = tl.full((size,), 1e-290, tl.float64)
    for axis in tl.static_range(3):
        side = tl.maximum(side, -tl.load(box + 3 + axis) - tl.load(box + axis))
    key = key << 3 * _BITS
    for axis in tl.static_range(3):
        share = (_coordinate(pos, point, on, axis, dims) - tl.load(box + axis)) / side
        cell = (tl.where(share > 0, tl.minimum(share, 1.0), 0.0) * _LAST_CELL).to(tl.int64)
        for bit in tl.static_range(_BITS):
            key |= (cell >> bit & 1) << (3 * bit + axis)
    tl.store(keys + point, key, on)


@triton.jit
def _place(
    pos: Value,
    keys: Value,
    perm: Value,
    ptr: Value,
    points: Value,
    tiles: Value,
    least: Value,
    groups: Value,
    row_of_point: Value,
    count: Value,
    clouds: Value,
    dims: tl.constexpr,
    tile: tl.constexpr,
    fan: tl.constexpr,
) -> None:
    """A program has one group of rows, and as many entries of ``ptr``."""
    cloud = own_items(tile * fan)
    tl.store(ptr + cloud, lower_bound(keys, count, cloud << 3 * _BITS), cloud <= clouds)
    box = own_items(fan)
    row = box[:, None] * tile + tl.arange(0, tile)[None, :]
    on = row < count
    point = tl.load(perm + row, on, other=LAST)
    tl.store(row_of_point + point, row.to(tl.int32), on)
    used = box * tile < count
    tl.store(least + box, tl.min(point, 1).to(tl.int32), used)
    group = tl.program_id(0).to(tl.int64)
    for axis in tl.static_range(3):
        value = _coordinate(pos, point, on, axis, dims)
        tl.store(points + row * 3 + axis, value, on)
        low, high = tl.min(tl.where(on, value, INF), 1), tl.max(tl.where(on, value, -INF), 1)
        tl.store(tiles + box * 6 + axis, low, used)
        tl.store(tiles + box * 6 + 3 + axis, high, used)
        tl.store(groups + group * 6 + axis, tl.min(low, 0), group * tile * fan < count)
        tl.store(groups + group * 6 + 3 + axis, tl.max(high, 0), group * tile * fan < count)


def _sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str] | None
) -> Any:
    count, dims = pos.shape
    if not 0 < count <= MAX_POINTS or dims > 3:
        return NotImplemented
    clouds = 1 if batch is None else batch_size or max(int(batch.max()) + 1, 1)
    if clouds > _MAX_CLOUDS:
        return NotImplemented
    pos = (pos.float() if pos.dtype == torch.bfloat16 else pos).contiguous()
    ids = pos if batch is None else batch.contiguous()
    extent = pos.new_full((clouds * 6 + 1,), torch.inf, dtype=torch.float64)
    keys = pos.new_empty(count, dtype=torch.int64)
    grid = (triton.cdiv(count, 256),)
    options = {"dims": dims, "batched": batch is not None, "size": 256}
    launch(_measure, grid, pos, ids, extent, count, clouds, **options)
    if names is not None and is_asynchronous():
        checks.require(extent[-1], f"{names[0]} must be finite, and {names[1]} within batch_size")
    elif names is not None and not extent[-1]:
        checks.check_cloud_values(pos, batch, batch_size, names)
    launch(_keys, grid, pos, ids, extent, keys, count, clouds, **options)
    keys, perm = keys.sort(stable=True)
    tiles = triton.cdiv(count, TILE)
    groups = triton.cdiv(count, TILE * FAN)
    least, row_of_point = (keys.new_empty(size, dtype=torch.int32) for size in (tiles, count))
    boxes = Boxes(extent.new_empty(tiles, 6), least, extent.new_empty(groups, 6), row_of_point)
    ptr = keys.new_empty(clouds + 1)
    points = extent.new_empty(count, 3)
    grid = (triton.cdiv(max(count, clouds + 1), TILE * FAN),)
    launch(
        _place,
        grid,
        pos,
        keys,
        perm,
        ptr,
        points,
        *boxes,
        count,
        clouds,
        dims=dims,
        tile=TILE,
        fan=FAN,
    )
    return SortedPoints(perm, ptr, points, boxes)


@falls_back_on(aten.morton_sort)
def morton_sort(pos: Tensor, batch: Tensor | None, batch_size: int | None = None) -> Any:
    return _sort(pos, batch, batch_size, None)


@falls_back_on(aten.checked_sort)
def checked_sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> Any:
    return _sort(pos, batch, batch_size, names)
