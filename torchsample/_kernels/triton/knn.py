"""Exact nearest neighbours: one warp for a run of queries, one query in each lane.

A list is unsorted while it is filled: each lane swaps its worst for its best new candidate.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._core.sync import uploaded
from .. import aten
from .helpers import (
    INF,
    LAST,
    edge_range,
    lower_bound,
    own_items,
    position,
    squared_distance,
    squared_gap,
)
from .launch import Value, block, falls_back_on, launch
from .morton import FAN, TILE, Boxes

_MAX_NEIGHBORS = 64
_GROUPS = tl.constexpr(64)  # Tested at once.


@triton.jit
def _worst(distances: Value, tags: Value) -> tuple[Value, Value]:
    worst = tl.max(distances, 0)
    return worst, tl.max(tl.where(distances == worst[None, :], tags, -LAST), 0)


@triton.jit
def _box_gap(boxes: Value, box: Value, on: Value, low: Value, high: Value) -> Value:
    """``low`` and ``high`` are tuples of three corners."""
    total = squared_gap(
        tl.load(boxes + box * 6, on, other=0.0),
        tl.load(boxes + box * 6 + 3, on, other=0.0),
        low[0],
        high[0],
    )
    for axis in tl.static_range(1, 3):
        at = boxes + box * 6 + axis
        total += squared_gap(
            tl.load(at, on, other=0.0), tl.load(at + 3, on, other=0.0), low[axis], high[axis]
        )
    return total


@triton.jit
def _search_group(
    group: Value,
    points: Value,
    perm: Value,
    tiles: Value,
    least: Value,
    count: Value,
    query: Value,
    start: Value,
    stop: Value,
    own: Value,
    flat: Value,
    distances: Value,
    tags: Value,
    tile: tl.constexpr,
    fan: tl.constexpr,
) -> tuple[Value, Value]:
    box = group * fan + tl.arange(0, fan)[:, None]
    exists = box * tile < count
    gap = _box_gap(tiles, box, exists, query, query)
    # Rounding keeps the order, so float32 can rule a box out, and takes half the registers.
    gap = tl.where(gap < flat, 0.0, gap).to(tl.float32)
    gap = tl.where(exists & (box * tile < stop) & (box * tile + tile > start), gap, -1.0)
    lowest, lane = tl.load(least + box, exists, other=0), tl.arange(0, fan)
    worst, worst_tag = _worst(distances, tags)
    going = 1
    while going > 0:
        tied = (worst > 0)[None, :] | (lowest < worst_tag[None, :])
        needed = (gap >= 0) & (gap <= worst.to(tl.float32)[None, :]) & tied
        order = tl.min(tl.where(needed, tl.minimum(gap, 1e38), INF), 1).to(tl.int32, bitcast=True)
        nearest = tl.min(order & -fan | lane, 0)
        going = (nearest < 0x7F800000).to(tl.int32)
        if going > 0:
            gap = tl.where((lane == (nearest & (fan - 1)))[:, None], -1.0, gap)
            row = (group * fan + (nearest & (fan - 1))) * tile + tl.arange(0, tile)[:, None]
            new = squared_distance(points, row, row < count, query[0], query[1], query[2])
            new = tl.where(
                (row >= start) & (row < stop) & (row != own), tl.where(new < flat, 0.0, new), INF
            )
            new_tags = tl.load(perm + row, row < count, other=LAST).to(tl.int32)
            swapping = 1
            while swapping > 0:
                best = tl.min(new, 0)
                tag = tl.min(tl.where(new == best[None, :], new_tags, LAST), 0)
                better = (best < worst) | ((best == worst) & (tag < worst_tag))
                swapping = tl.max(better.to(tl.int32), 0)
                if swapping > 0:
                    swap = better[None, :] & (tags == worst_tag[None, :])
                    distances = tl.where(swap, best[None, :], distances)
                    tags = tl.where(swap, tag[None, :], tags)
                    new = tl.where(new_tags == tag[None, :], INF, new)
                    worst, worst_tag = _worst(distances, tags)
    return distances, tags


@triton.jit
def _search(
    points: Value,
    perm: Value,
    ptr: Value,
    tiles: Value,
    least: Value,
    groups: Value,
    row_of_point: Value,
    targets: Value,
    target_ptr: Value,
    cloud_map: Value,
    out: Value,
    limit_bits: Value,
    count: Value,
    queries: Value,
    clouds: Value,
    k: Value,
    skip_self: tl.constexpr,
    by_index: tl.constexpr,
    ranks: tl.constexpr,
    size: tl.constexpr,
    tile: tl.constexpr,
    fan: tl.constexpr,
) -> None:
    me = own_items(size)
    row = tl.minimum(me, queries - 1)
    x, y, z = position(targets, row, row >= 0)
    cloud = tl.load(cloud_map + lower_bound(target_ptr + 1, clouds, row + 1))
    start, stop = edge_range(ptr, cloud, cloud >= 0)
    limit = tl.load(limit_bits).to(tl.float64, bitcast=True)
    flat = limit if by_index else tl.zeros((), tl.float64)
    rank = tl.arange(0, ranks)[:, None]
    # An empty place has a tag below all others, which makes the limit exclusive.
    distances = tl.where((rank < k) & (start < stop)[None, :], limit, -1.0)
    tags = -1 - rank + tl.zeros((ranks, size), tl.int32)
    low, high = (
        (tl.min(x, 0), tl.min(y, 0), tl.min(z, 0)),
        (tl.max(x, 0), tl.max(y, 0), tl.max(z, 0)),
    )
    centre = ((low[0] + high[0]) / 2, (low[1] + high[1]) / 2, (low[2] + high[2]) / 2)
    first = tl.min(tl.where(start < stop, start, count), 0) // (tile * fan)
    last = (tl.max(stop, 0) + tile * fan - 1) // (tile * fan)

    # The nearest group comes first, and then each that the bounds still allow.
    home = tl.program_id(0).to(tl.int64) * size // (tile * fan)
    if not skip_self:
        closest, begin = tl.full((), INF, tl.float64), first
        while begin < last:
            group = begin + tl.arange(0, _GROUPS)
            gap = tl.where(group < last, _box_gap(groups, group, group < last, centre, centre), INF)
            nearest = tl.min(gap, 0)
            home = tl.where(
                nearest < closest, tl.min(tl.where(gap == nearest, group, last), 0), home
            )
            closest, begin = tl.minimum(closest, nearest), begin + _GROUPS
    query, own = (
        (x[None, :], y[None, :], z[None, :]),
        row[None, :] if skip_self else row[None, :] * 0 - 1,
    )
    begin, chosen = first - _GROUPS, home
    gaps = tl.full((_GROUPS,), -1.0, tl.float64)
    while begin < last:
        if chosen >= 0:
            distances, tags = _search_group(
                chosen,
                points,
                perm,
                tiles,
                least,
                count,
                query,
                start[None, :],
                stop[None, :],
                own,
                flat,
                distances,
                tags,
                tile,
                fan,
            )
        else:
            begin += _GROUPS
            group = begin + tl.arange(0, _GROUPS)
            gaps = _box_gap(groups, group, group < last, low, high)
            gaps = tl.where(
                (group < last) & (group != home), tl.where(gaps < flat, 0.0, gaps), -1.0
            )
        group = begin + tl.arange(0, _GROUPS)
        wanted = (gaps >= 0) & (gaps <= tl.max(tl.max(distances, 0), 0))
        chosen = tl.max(tl.where(wanted, group, -1), 0)
        gaps = tl.where(group == chosen, -1.0, gaps)

    left = k + tl.zeros((), tl.int32)
    while left > 0:
        left -= 1
        tag = _worst(distances, tags)[1]
        tl.store(out + me * k + left, tl.load(row_of_point + tag, tag >= 0, other=-1), me < queries)
        distances = tl.where(tags == tag[None, :], -2.0, distances)


@falls_back_on(aten.knn)
def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = math.inf,
    by_index: bool = False,
) -> Any:
    if not isinstance(x.tree, Boxes) or k > _MAX_NEIGHBORS:
        return NotImplemented
    queries = len(y.perm)
    size = block(32)
    ranks = max(triton.next_power_of_2(k), 2)
    out = x.perm.new_empty(queries, k, dtype=torch.int32)
    # A float argument would be rounded to float32, so the limit goes as its bits.
    exact_limit = torch.tensor([limit], dtype=torch.float64, device="cpu")
    limit_bits = uploaded(exact_limit.view(torch.int64), out.device)
    grid = (triton.cdiv(queries, size),)
    launch(
        _search, grid, x.points, x.perm, x.ptr, *x.tree, y.points, y.ptr, cloud_map.contiguous(),
        out, limit_bits, len(x.perm), queries, len(y.ptr) - 1, k,
        skip_self=skip_self, by_index=by_index, ranks=ranks, size=size, tile=TILE, fan=FAN,
        warps=max(ranks // 8, 2),
    )  # fmt: skip
    return out
