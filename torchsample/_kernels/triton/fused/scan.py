"""Search small clouds in one launch: each lane has a query, and reads all the points of its cloud.

Distances in the points' own type decide wherever their rounding cannot matter, and float64 decides
the rest. A list holds a few neighbours, so more take several passes over the cloud.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...aten import fused as plain
from ...fused_interface import Rule, Scanned, Spans
from ..helpers import INF, LAST, as_bits, float_bits, from_bits, own_items
from ..knn import find_worst
from ..launch import ALL_REGISTERS, Value, falls_back_on, launch
from .spans import ENDS, Layout, check_share, describe, find_cloud, find_rows

_LANES = tl.constexpr(32)
_SLAB = tl.constexpr(8)  # The points that a lane measures at a time.
_SHORT_LIST, _LONG_LIST = 4, 16
_EMPTY = tl.constexpr(float_bits(float("inf")))  # The key of an entry without a neighbour.
_UNDERFLOW = tl.constexpr(1e-33)  # Far more than the squares of float32 can lose that way.
_HUGE = tl.constexpr(1e38)  # No sum below this has overflowed.
_RUNTIME = ["bounds", "kind", "count", "query_bounds", "query_kind", "query_count", "clouds", "k"]


class Lanes(NamedTuple):
    """The queries of a program."""

    me: Value
    on: Value  # Whether the query has a row in the result.
    query: Value  # Points to its coordinates.
    points: Value  # Points to its cloud.
    rows: Value  # Of its cloud, or 0 if the query is padding.
    origin: Value  # The index that the first of them has in the result.
    skipped: Value  # A row that is no hit, or -1.


@triton.jit
def _find_lanes(x: Layout, y: Layout, sound: Value, skips_same: Value, dims: tl.constexpr) -> Lanes:
    tl.store(sound + tl.program_id(0), check_share(x, dims, _LANES) & check_share(y, dims, _LANES))
    me = own_items(_LANES)
    cloud, is_real = find_cloud(y, me)
    start, rows, _ = find_rows(x, cloud)
    query = y.points + tl.minimum(me, y.count - 1) * dims
    origin = tl.where(x.kind == ENDS, start, 0)
    skipped = tl.where(skips_same > 0, me - start, -1).to(tl.int32)
    return Lanes(me, me < y.count, query, x.points + start * dims, rows * is_real, origin, skipped)


@triton.jit
def _measure(lanes: Lanes, row: Value, on: Value, dims: tl.constexpr, exact: tl.constexpr) -> Value:
    """The squared distances to one row for each lane, or to a slab of them."""
    dtype: tl.constexpr = tl.float64 if exact else lanes.query.dtype.element_ty
    at = lanes.points + row.to(tl.int64) * dims
    total = tl.zeros(at.shape, dtype)
    for axis in range(dims):
        offset = tl.load(at + axis, on, other=0).to(dtype) - tl.load(lanes.query + axis).to(dtype)
        total += offset * offset
    return total


@triton.jit
def _above(square: Value, like: Value, dims: tl.constexpr) -> Value:
    """A number that no rounding to the type of ``like`` takes a lesser square beyond."""
    return square.to(like.dtype) * (1 + (dims + 4) * 2.0**-22) + _UNDERFLOW


@triton.jit
def _below(square: Value, like: Value, dims: tl.constexpr) -> Value:
    return tl.minimum(square.to(like.dtype), _HUGE) * (1 - (dims + 4) * 2.0**-22) - _UNDERFLOW


@triton.jit
def _is_hit(squares: Value, low: Value, high: Value, limit: Value) -> Value:
    return (squares < limit) & ((squares <= low) | (squares >= high))


@triton.jit
def _may_be_hit(squares: Value, shell: Value, dims: tl.constexpr) -> Value:
    outside = squares <= _above(shell[0], squares, dims)
    outside |= squares >= _below(shell[1], squares, dims)
    return outside & (squares <= _above(shell[2], squares, dims))


@triton.jit
def _find_hits(lanes: Lanes, row: Value, on: Value, shell: Value, dims: tl.constexpr) -> Value:
    """``shell`` has the two ends of the hole, and the limit."""
    on &= row != lanes.skipped
    squares = _measure(lanes, row, on, dims, False)
    low, high = _below(shell[0], squares, dims), _above(shell[1], squares, dims)
    hit = on & _is_hit(squares, low, high, _below(shell[2], squares, dims))
    if tl.max((on & ~hit & _may_be_hit(squares, shell, dims)).to(tl.int32)) > 0:
        hit = on & _is_hit(_measure(lanes, row, on, dims, True), shell[0], shell[1], shell[2])
    return hit


@triton.jit
def _find_in_cylinder(lanes: Lanes, row: Value, on: Value, rotation: Value, shell: Value) -> Value:
    """Here ``shell`` has the two ends of the axis, and the squared radius."""
    at = lanes.points + row * 3
    x = tl.load(at, on, other=0) - tl.load(lanes.query)
    y = tl.load(at + 1, on, other=0) - tl.load(lanes.query + 1)
    z = tl.load(at + 2, on, other=0) - tl.load(lanes.query + 2)
    matrix = rotation + tl.where(lanes.on, lanes.me, 0) * 9
    height = x * tl.load(matrix) + y * tl.load(matrix + 3) + z * tl.load(matrix + 6)
    u = x * tl.load(matrix + 1) + y * tl.load(matrix + 4) + z * tl.load(matrix + 7)
    v = x * tl.load(matrix + 2) + y * tl.load(matrix + 5) + z * tl.load(matrix + 8)
    within = (height > shell[0].to(x.dtype)) & (height < shell[1].to(x.dtype))
    return on & within & (u * u + v * v < shell[2].to(x.dtype))


@triton.jit
def _list_slab(first: Value) -> Value:
    return first + tl.arange(0, _SLAB)[:, None] + tl.zeros((_SLAB, _LANES), tl.int32)


@triton.jit(do_not_specialize=[*_RUNTIME, "low", "high", "limit", "skips_same"])
def _keep_first(
    points: Value, bounds: Value, kind: Value, count: Value, queries: Value, query_bounds: Value,
    query_kind: Value, query_count: Value, clouds: Value, out: Value, sound: Value, k: Value,
    low: tl.int64, high: tl.int64, limit: tl.int64, skips_same: Value, rotation: Value,
    dims: tl.constexpr,
) -> None:  # fmt: skip
    x = Layout(points, bounds, kind, count, clouds)
    y = Layout(queries, query_bounds, query_kind, query_count, clouds)
    lanes = _find_lanes(x, y, sound, skips_same, dims)
    shell = from_bits(low), from_bits(high), from_bits(limit)
    out += lanes.me * k
    found = tl.zeros((_LANES,), tl.int32)
    first = 0
    while first < tl.max(tl.where(found < k, lanes.rows, 0), 0):
        row = _list_slab(first)
        on = (row < lanes.rows) & (found < k)
        if rotation is None:
            hit = _find_hits(lanes, row, on, shell, dims)
        else:
            hit = _find_in_cylinder(lanes, row, on, rotation, shell)
        column = found + tl.cumsum(hit.to(tl.int32), 0) - 1
        tl.store(out + column, lanes.origin + row, hit & (column < k))
        found += tl.sum(hit.to(tl.int32), 0)
        first += _SLAB
    first = 0
    while first < k:
        column = _list_slab(first)
        tl.store(out + column, -1 - lanes.origin, lanes.on & (column >= found) & (column < k))
        first += _SLAB


@triton.jit
def _count_hits(lanes: Lanes, shell: Value, dims: tl.constexpr) -> Value:
    hits = tl.zeros((_LANES,), tl.int32)
    first, longest = 0, tl.max(lanes.rows, 0)
    while first < longest:
        row = _list_slab(first)
        hits += tl.sum(_find_hits(lanes, row, row < lanes.rows, shell, dims).to(tl.int32), 0)
        first += _SLAB
    return hits


@triton.jit
def _list_next(
    lanes: Lanes, shell: Value, priority: Value, floor_key: Value, floor_row: Value, length: Value,
    dims: tl.constexpr, ranks: tl.constexpr,
) -> tuple[Value, Value]:  # fmt: skip
    """The keys and the rows of the next ``length`` hits after the floor, in no order.

    A *key* is a point's priority, or else the bits of its squared distance.
    """
    rank = tl.arange(0, ranks)[:, None] + tl.zeros((ranks, _LANES), tl.int32)
    keys = tl.where(rank < length, _EMPTY, -1).to(tl.int64)
    listed = LAST - rank
    worst_key, worst_row = find_worst(keys, listed, 0, False)
    rows = tl.where(floor_key < _EMPTY, lanes.rows, 0)
    first, longest = 0, tl.max(rows, 0)
    while first < longest:
        slab = _list_slab(first)
        may_enter = (slab < rows) & (slab != lanes.skipped) & (worst_key > 0)
        squares = _measure(lanes, slab, may_enter, dims, False)
        may_enter &= _may_be_hit(squares, shell, dims)
        if priority is None:
            may_enter &= squares <= _above(from_bits(worst_key), squares, dims)
            may_enter &= squares >= _below(from_bits(floor_key), squares, dims)
        waiting = tl.where(may_enter, slab, LAST)
        row = tl.min(waiting, 0)
        while tl.min(row, 0) < LAST:
            square = _measure(lanes, row, row < LAST, dims, True)
            enters = (row < LAST) & _is_hit(square, shell[0], shell[1], shell[2])
            if priority is None:
                key = as_bits(square)
            else:
                key = tl.load(priority + lanes.origin + row, enters, other=0)
            enters &= (key > floor_key) | ((key == floor_key) & (row > floor_row))
            swap = enters & (key < worst_key) & (listed == worst_row)
            keys, listed = tl.where(swap, key, keys), tl.where(swap, row, listed)
            worst_key, worst_row = find_worst(keys, listed, 0, False)
            row = tl.min(tl.where(waiting > row, waiting, LAST), 0)
        first += _SLAB
    return keys, listed


@triton.jit(do_not_specialize=[*_RUNTIME, "low", "high", "limit", "skips_same"])
def _keep_ranked(
    points: Value, bounds: Value, kind: Value, count: Value, queries: Value, query_bounds: Value,
    query_kind: Value, query_count: Value, clouds: Value, out: Value, sound: Value, k: Value,
    low: tl.int64, high: tl.int64, limit: tl.int64, skips_same: Value, priority: Value,
    squares: Value, spread: tl.constexpr, dims: tl.constexpr, ranks: tl.constexpr,
) -> None:  # fmt: skip
    """A query ranks ``wanted`` hits, and column i gets the one at the place i * wanted // k."""
    x = Layout(points, bounds, kind, count, clouds)
    y = Layout(queries, query_bounds, query_kind, query_count, clouds)
    lanes = _find_lanes(x, y, sound, skips_same, dims)
    shell = from_bits(low), from_bits(high), from_bits(limit)
    wanted = k + tl.zeros((_LANES,), tl.int32)
    if spread:
        wanted = tl.maximum(wanted, _count_hits(lanes, shell, dims))
    floor_key, floor_row = tl.zeros((_LANES,), tl.int64), tl.full((_LANES,), -1, tl.int32)
    done, most = 0, tl.max(wanted, 0)
    while done < most:
        length = tl.minimum(most - done, ranks)
        keys, listed = _list_next(lanes, shell, priority, floor_key, floor_row, length, dims, ranks)
        floor_key, floor_row = find_worst(keys, listed, 0, False)
        place = (done + length).to(tl.int64)
        while place > done:
            place -= 1
            key, row = find_worst(keys, listed, 0, False)
            keys = tl.where(listed == row, -1, keys)
            column, is_kept = place, lanes.on
            if spread:
                column = (place * k + wanted - 1) // wanted
                is_kept &= (column < k) & (column * wanted // k == place)
            at, exists = lanes.me * k + column, key < _EMPTY
            square = from_bits(key)
            if priority is not None:
                square = tl.where(exists, _measure(lanes, row, exists, dims, True), INF)
            tl.store(out + at, tl.where(exists, lanes.origin + row, -1 - lanes.origin), is_kept)
            tl.store(squares + at, square, is_kept)
        done += length


def _launch(
    kernel: Any, x: Spans, y: Spans, k: int, shell: tuple[float, ...], *more: Any, **constants: Any
) -> tuple[Tensor, Tensor]:
    """Run one of the two kernels, and return its indices and its flags."""
    out = x.points.new_empty(*y.points.shape[:-1], k, dtype=torch.int64)
    programs = triton.cdiv(out.numel() // k, _LANES.value)
    sound = out.new_empty(programs, dtype=torch.bool)
    launch(
        kernel, (programs,), *describe(x, out), *describe(y, out), x.clouds, out, sound, k,
        *map(float_bits, shell), *more, **constants, dims=x.points.shape[-1], warps=1,
        maxnreg=ALL_REGISTERS,
    )  # fmt: skip
    return out, sound


@falls_back_on(plain.scan)
def scan(x: Spans, y: Spans, rule: Rule, skips_same: bool) -> Scanned | None:
    k, keep, limit, hole, priority = rule
    if keep == "first" and priority is None:
        index, sound = _launch(_keep_first, x, y, k, (*hole, limit), int(skips_same), None)
        return Scanned(index, None, sound)
    squares = x.points.new_empty(*y.points.shape[:-1], k)
    ranks = _SHORT_LIST if keep == "nearest" and k <= _SHORT_LIST else _LONG_LIST
    index, sound = _launch(
        _keep_ranked, x, y, k, (*hole, limit), int(skips_same), priority, squares,
        spread=keep == "spread", ranks=ranks,
    )  # fmt: skip
    return Scanned(index, squares, sound)


@falls_back_on(plain.scan_cylinders)
def scan_cylinders(
    x: Tensor, y: Tensor, rotation: Tensor, k: int, low: float, high: float, limit: float
) -> Tensor:
    shell = low, high, limit
    clouds = Spans(x, None), Spans(y, None)
    return _launch(_keep_first, *clouds, k, shell, 0, rotation.contiguous())[0]
