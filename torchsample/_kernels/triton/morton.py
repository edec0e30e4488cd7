"""Sort points along a Morton curve, and check them on the way."""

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
from .cells import BAND, FIRST_BAND, compute_key, load_point, longest_side, sort_crowds
from .helpers import INF, highest_bit, lower_bound, own_items
from .launch import Unsupported, Value, falls_back_on, launch

_BITS = tl.constexpr(14)  # For each axis. The cloud takes the rest of a key.
_MAX_CLOUDS = 2**20
_MAX_KEY = tl.constexpr(2**63 - 1)
_LIMIT = tl.constexpr(MAX_COORDINATE)
_BLOCK = 256
_CROWD_BLOCK = 1024
_FEW = 16384  # So many points and clouds take one program before torch's sort, and one after it.
_FEW_BLOCK = 1024
_FEW_REGISTERS = 128  # All that a thread of 16 warps can have. The program runs alone.


class Splits(NamedTuple):
    """The ``tree`` of this back end."""

    heights: Tensor  # uint8 [N + 1], in the order of ``aten.morton.split_heights``.
    boxes: list[Any] | None = None  # The first search puts its ``tree.Tree`` here, for the others.


@triton.jit
def _cloud(
    batch: Value, point: Value, on: Value, clouds: Value, batched: tl.constexpr
) -> tuple[Value, Value]:
    """Each point's cloud, kept in range, and whether it was."""
    given = tl.load(batch + point, on, other=0) if batched else point * 0
    cloud = tl.minimum(tl.maximum(given, 0), clouds - 1)
    return cloud, cloud == given


@triton.jit
def _widen_extents(
    pos: Value, batch: Value, extent: Value, point: Value, count: Value, clouds: Value,
    dims: tl.constexpr, batched: tl.constexpr,
) -> None:  # fmt: skip
    """``extent`` holds each cloud's least coordinates and their negatives, then a 0 for a fault."""
    on = point < count
    cloud, sound = _cloud(batch, point, on, clouds, batched)
    first = tl.min(tl.where(on, cloud, clouds), 0)
    usual = on & (cloud == first)  # These share one atomic operation.
    place = load_point(pos, point, on, dims)
    for axis in tl.static_range(3):
        sound = sound & (tl.abs(place[axis]) <= tl.full((), _LIMIT, tl.float64))
    is_mixed = tl.max((on & ~(usual & sound)).to(tl.int32), 0) > 0
    for axis in tl.static_range(3):
        for side in tl.static_range(2):
            signed = place[axis] * (1 - 2 * side) + 0.0
            at = extent + axis + 3 * side
            tl.atomic_min(at + first * 6, tl.min(tl.where(usual, signed, INF), 0), sem="relaxed")
            if is_mixed:
                tl.atomic_min(at + cloud * 6, signed, on & ~usual, sem="relaxed")
    if is_mixed:
        fault = extent + clouds * 6 + cloud * 0
        tl.atomic_min(fault, tl.zeros(point.shape, tl.float64), ~sound, sem="relaxed")


@triton.jit
def _load_corner(at: Value) -> tuple[Value, Value, Value]:
    """Read past the first cache, which atomic operations do not update."""
    return (
        tl.load(at, cache_modifier=".cg"),
        tl.load(at + 1, cache_modifier=".cg"),
        tl.load(at + 2, cache_modifier=".cg"),
    )


@triton.jit
def _store_keys(
    pos: Value, batch: Value, extent: Value, keys: Value, heights: Value, point: Value,
    count: Value, clouds: Value, dims: tl.constexpr, batched: tl.constexpr,
) -> None:  # fmt: skip
    on = point < count
    cloud = _cloud(batch, point, on, clouds, batched)[0]
    low = _load_corner(extent + cloud * 6)
    negated = _load_corner(extent + cloud * 6 + 3)
    high = -negated[0], -negated[1], -negated[2]
    key = compute_key(load_point(pos, point, on, dims), low, longest_side(low, high), _BITS)
    tl.store(keys + point, cloud << 3 * _BITS | key, on)
    tl.store(heights + point, 0, on)


@triton.jit(do_not_specialize=["pos", "batch", "count", "clouds"])
def _measure(
    pos: Value, batch: Value, extent: Value, count: Value, clouds: Value,
    dims: tl.constexpr, batched: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    _widen_extents(pos, batch, extent, own_items(size), count, clouds, dims, batched)


@triton.jit(do_not_specialize=["pos", "batch", "count", "clouds"])
def _keys(
    pos: Value, batch: Value, extent: Value, keys: Value, heights: Value, count: Value,
    clouds: Value, dims: tl.constexpr, batched: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    _store_keys(pos, batch, extent, keys, heights, own_items(size), count, clouds, dims, batched)


@triton.jit(do_not_specialize=["pos", "batch", "count", "clouds"])
def _keys_of_few(
    pos: Value, batch: Value, extent: Value, keys: Value, heights: Value, count: Value,
    clouds: Value, dims: tl.constexpr, batched: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    """One program fills ``extent``, and then does the work of ``_measure`` and ``_keys``."""
    lane = own_items(size)
    first = 0
    while first <= clouds * 6:
        tl.store(extent + first + lane, INF, first + lane <= clouds * 6)
        first += size
    tl.debug_barrier()
    first = 0
    while first < count:
        _widen_extents(pos, batch, extent, first + lane, count, clouds, dims, batched)
        first += size
    tl.debug_barrier()
    first = 0
    while first < count:
        _store_keys(pos, batch, extent, keys, heights, first + lane, count, clouds, dims, batched)
        first += size


@triton.jit
def _store_rows(
    pos: Value, keys: Value, perm: Value, ptr: Value, points: Value, heights: Value, first: Value,
    count: Value, clouds: Value, dims: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    """Store some rows from ``first`` on, and as many entries of ``ptr``."""
    row = first.to(tl.int64) + tl.arange(0, size)
    if first <= clouds:
        tl.store(ptr + row, lower_bound(keys, count, row << 3 * _BITS), row <= clouds)
    on = row < count
    place = load_point(pos, tl.load(perm + row, on, other=0), on, dims)
    for axis in tl.static_range(3):
        tl.store(points + row * 3 + axis, place[axis], on)

    key = tl.load(keys + row, on, other=_MAX_KEY)
    change = key ^ tl.load(keys + row - 1, (row > 0) & (row <= count), other=_MAX_KEY)
    height = tl.load(heights + row, on, other=0).to(tl.int32)
    height = tl.where(change == 0, height, FIRST_BAND * BAND + highest_bit(change))
    height = tl.where(change >> 3 * _BITS == 0, height, 255)
    if tl.min(height, 0) == 0:  # Rows that nothing tells apart are halved by their place.
        within = row - lower_bound(keys, count, key >> 3 * _BITS << 3 * _BITS)
        height = tl.where(height == 0, 1 + highest_bit(within & -within), height)
    tl.store(heights + row, height.to(tl.uint8), row <= count)


@triton.jit(do_not_specialize=["pos", "count"])
def _sort_crowds(
    pos: Value, keys: Value, perm: Value, finer: Value, heights: Value, count: Value,
    dims: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    sort_crowds(pos, keys, perm, finer, heights, own_items(size), count, dims, size)


@triton.jit(do_not_specialize=["pos", "count", "clouds"])
def _place(
    pos: Value, keys: Value, perm: Value, ptr: Value, points: Value, heights: Value, count: Value,
    clouds: Value, dims: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    first = tl.program_id(0).to(tl.int64) * size
    _store_rows(pos, keys, perm, ptr, points, heights, first, count, clouds, dims, size)


@triton.jit(do_not_specialize=["pos", "count", "clouds"])
def _place_few(
    pos: Value, keys: Value, perm: Value, ptr: Value, points: Value, heights: Value, count: Value,
    clouds: Value, finer: Value, dims: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    """One program does the work of ``_sort_crowds`` and ``_place``."""
    first = 0
    while first < count:
        sort_crowds(pos, keys, perm, finer, heights, first + own_items(size), count, dims, size)
        first += size
    tl.debug_barrier()
    first = 0
    while first <= tl.maximum(count, clouds):
        _store_rows(pos, keys, perm, ptr, points, heights, first, count, clouds, dims, size)
        first += size


def _compute_keys(pos: Tensor, batch: Tensor | None, clouds: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each point's key, zeros for the heights, and a scalar that is 0 for bad input."""
    count, dims = pos.shape
    ids = pos if batch is None else batch.contiguous()
    extent = pos.new_empty(clouds * 6 + 1, dtype=torch.float64)
    keys = pos.new_empty(count, dtype=torch.int64)
    heights = pos.new_empty(count + 1, dtype=torch.uint8)
    arguments = pos, ids, extent, keys, heights, count, clouds
    options: dict[str, Any] = {"dims": dims, "batched": batch is not None}
    if max(count, clouds) <= _FEW:
        launch(_keys_of_few, (1,), *arguments, **options, size=_FEW_BLOCK, warps=8)
    else:
        extent.fill_(torch.inf)
        grid = (triton.cdiv(count, _BLOCK),)
        launch(_measure, grid, pos, ids, extent, count, clouds, **options, size=_BLOCK)
        launch(_keys, grid, *arguments, **options, size=_BLOCK)
    return keys, heights, extent[-1]


def _sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str] | None
) -> SortedPoints:
    count, dims = pos.shape
    if dims > 3:
        raise Unsupported("the points have more than three dimensions")
    if count > MAX_POINTS:
        raise Unsupported(f"there are more than {MAX_POINTS:,} points")
    clouds = 1 if batch is None else batch_size or max(int(batch.max()) + 1, 1)
    if clouds > _MAX_CLOUDS:
        raise Unsupported(f"the cloud ids go beyond {_MAX_CLOUDS:,}")
    pos = (pos.float() if pos.dtype == torch.bfloat16 else pos).contiguous()
    unsorted, heights, sound = _compute_keys(pos, batch, clouds)
    if names is not None and is_asynchronous():
        checks.require(sound, f"{names[0]} must be finite, and {names[1]} within batch_size")
    elif names is not None and (pos.element_size() == 8 or not sound):  # These have more limits.
        checks.check_cloud_values(pos, batch, batch_size, names)

    keys, perm = unsorted.sort(stable=True)
    ptr = keys.new_empty(clouds + 1)
    points = pos.new_empty(count, 3, dtype=torch.float64)
    arguments = pos, keys, perm, ptr, points, heights, count, clouds
    if max(count, clouds) <= _FEW:
        launch(
            _place_few, (1,), *arguments, unsorted, dims=dims, size=_FEW_BLOCK, warps=16,
            maxnreg=_FEW_REGISTERS,
        )  # fmt: skip
    else:
        launch(
            _sort_crowds, (triton.cdiv(count, _CROWD_BLOCK),), pos, keys, perm, unsorted, heights,
            count, dims=dims, size=_CROWD_BLOCK, warps=8,
        )  # fmt: skip
        grid = (triton.cdiv(max(count, clouds) + 1, _BLOCK),)
        launch(_place, grid, *arguments, dims=dims, size=_BLOCK)
    return SortedPoints(perm, ptr, points, Splits(heights, []))


@falls_back_on(aten.morton_sort)
def morton_sort(pos: Tensor, batch: Tensor | None, batch_size: int | None = None) -> SortedPoints:
    if len(pos) == 0:
        return aten.morton_sort(pos, batch, batch_size)
    return _sort(pos, batch, batch_size, None)


@falls_back_on(aten.checked_sort)
def checked_sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    if len(pos) == 0:
        return aten.checked_sort(pos, batch, batch_size, names)
    return _sort(pos, batch, batch_size, names)
