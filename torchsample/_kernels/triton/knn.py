"""Exact nearest neighbours: one warp walks the tree for a run of queries, nearest box first.

Float32 rules out nearly all boxes and points. Each query then takes its remaining points of a leaf
one by one, measures them in float64, and swaps the worst of its unsorted list for a better one.

A *key* orders the 16 children of a node for one query. It has the child in its low four bits, under
the squared distance in float32 or, in a search by index, under the lowest index.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.layout import SortedPoints
from .. import aten
from .helpers import (
    LAST,
    as_bits,
    box_distance,
    edge_range,
    float_bits,
    lower_bound,
    own_items,
    position,
    squared_distance,
)
from .launch import ALL_REGISTERS, Value, block, falls_back_on, launch
from .morton import Splits
from .tree import (
    FAN,
    GROUP,
    Tree,
    ascend,
    begin_walk,
    build_tree,
    children_within,
    descend,
    enter_frame,
    get_height,
    get_place,
    is_left,
    leave_only,
    measure_boxes,
    measure_points,
    radius_in_frame,
    widen,
)

_LONGEST_LIST = 128  # More neighbours take more launches, each of which goes on after the last.
_LIST_ENTRIES = 1024  # Of all the queries of a warp. More would not fit its registers.
_NO_INDEX = tl.constexpr(2**30)  # The tags of empty entries in a search by index begin here.


@triton.jit
def find_worst(distances: Value, tags: Value, limit: Value, by_index: tl.constexpr) -> Value:
    """The distance and the tag that a point has to beat."""
    if by_index:
        tag = tl.max(tags, 0)
        distance = limit + tl.zeros(tag.shape, tl.int64)
    else:
        distance = tl.max(distances, 0)
        tag = tl.max(tl.where(distances == distance[None, :], tags, -LAST), 0)
    return distance, tag


@triton.jit
def _is_better(distance: Value, tag: Value, worst: Value, by_index: tl.constexpr) -> Value:
    if by_index:
        better = (distance < worst[0]) & (tag < worst[1])
    else:
        better = (distance < worst[0]) | ((distance == worst[0]) & (tag < worst[1]))
    return better


@triton.jit
def _make_keys(
    squares: Value, least: Value, bound: Value, worst: Value, by_index: tl.constexpr
) -> Value:
    """Keys [16, queries], with LAST for what is ruled out. ``least`` points to 16 indices."""
    child = tl.arange(0, FAN)[:, None]
    index = tl.load(least + child)
    if by_index:
        keys = tl.where(squares <= bound[None, :], index & -FAN | child, LAST)
    else:  # Among repeated positions, only a lower index can still be better.
        wanted = index < tl.where(worst[0] == 0, worst[1], LAST)[None, :]
        keys = tl.where(wanted, squares.to(tl.int32, bitcast=True) & -FAN | child, LAST)
    return keys


@triton.jit
def _last_key(bound: Value, worst: Value, by_index: tl.constexpr) -> Value:
    """The highest key that can still hold a better point."""
    return worst[1] | FAN - 1 if by_index else bound.to(tl.int32, bitcast=True)


@triton.jit
def _choose_child(keys: Value, last_key: Value) -> Value:
    """The lowest key that any query needs, or LAST."""
    lowest = tl.min(keys, 0)
    return tl.min(tl.where(lowest <= last_key, lowest, LAST), 0)


@triton.jit
def _is_needed(
    corners: Value, place: Value, index: Value, query: Value, worst: Value, by_index: tl.constexpr
) -> Value:
    """Test a node in float64, for the queries so far away that float32 cannot rule it out."""
    low, high = position(corners, 2 * place, True), position(corners, 2 * place + 1, True)
    return _is_better(as_bits(box_distance(low, high, query, query)), index, worst, by_index)


@triton.jit(
    do_not_specialize=["cloud_map", "limit", "groups", "queries", "clouds", "k", "done", "skip"]
)
def _search(
    points: Value, ptr: Value, frames: Value, corners: Value, boxes: Value, least: Value,
    rounded: Value, indices: Value, row_of_point: Value, targets: Value, target_ptr: Value,
    cloud_map: Value, out: Value, limit: tl.int64, groups: Value, queries: Value, clouds: Value,
    k: Value, done: Value, skip: Value, goes_on: tl.constexpr, by_index: tl.constexpr,
    ranks: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    """``worst`` is, for each query, the distance and the tag of the entry to replace next.

    ``out`` has ``k`` columns. A launch that ``goes_on`` fills the next ones after those that are
    ``done``.
    """
    me = own_items(size)
    own = tl.minimum(me, queries - 1)
    query = position(targets, own, True)
    cloud = tl.load(cloud_map + lower_bound(target_ptr + 1, clouds, own + 1))
    if goes_on:
        latest = tl.load(out + own * k + done - 1)
        cloud = tl.where(latest >= 0, cloud, -1)
        floor_tag = tl.load(indices + latest, latest >= 0, other=0)
        floor = as_bits(squared_distance(points, latest, latest >= 0, query[0], query[1], query[2]))
    start, stop = edge_range(ptr, cloud, cloud >= 0)
    start, stop = start.to(tl.int32), tl.where(start < stop, stop, 0).to(tl.int32)
    skipped = tl.where(skip > 0, own, -1).to(tl.int32)

    # A list has each neighbour's distance and its index as a tag. An empty entry is at the limit,
    # with a tag that makes the limit exclusive. The entries beyond its length are never the worst.
    rank = tl.arange(0, ranks)[:, None] + tl.zeros((ranks, size), tl.int32)
    length = tl.minimum(k - done, ranks)
    distances = tl.where(rank < length, limit.to(tl.int64), -1)
    tags = tl.where(rank < length, _NO_INDEX + rank, -1) if by_index else -1 - rank
    worst = find_worst(distances, tags, limit, by_index)

    last = tl.maximum(tl.max(stop, 0) - 1, 0)
    first = tl.min(tl.where(start < stop, start, last), 0)
    walk = begin_walk(first // GROUP, last // GROUP, groups)
    top = get_height(walk)
    child = tl.arange(0, FAN)[:, None]
    while get_height(walk) <= top:
        place = get_place(walk)
        local, scale, slack = enter_frame(frames, place, query)
        bound = widen(radius_in_frame(worst[0], scale), slack)
        squares = measure_boxes(boxes, place, local)
        keys = _make_keys(squares, least + place * FAN, bound, worst, by_index)
        left = children_within(walk, start[None, :], stop[None, :]) & is_left(walk, child)
        keys = tl.where(left, keys, LAST)
        chosen = _choose_child(keys, _last_key(bound, worst, by_index))
        while (get_height(walk) == 0) & (chosen < LAST):
            leaf = place * FAN + chosen % FAN
            squares = measure_points(rounded, leaf, local)
            waiting = _make_keys(squares, indices + leaf * FAN, bound, worst, by_index)
            key = tl.min(waiting, 0)
            while tl.max((key <= _last_key(bound, worst, by_index)).to(tl.int32), 0) > 0:
                row = leaf * FAN + (key & FAN - 1)
                on = (key < LAST) & (row >= start) & (row < stop) & (row != skipped)
                distance = as_bits(squared_distance(points, row, on, query[0], query[1], query[2]))
                tag = tl.load(indices + row)
                if goes_on:
                    if by_index:
                        on &= tag > floor_tag
                    else:
                        on &= _is_better(floor, floor_tag, (distance, tag), False)
                replaced = tl.where(on & _is_better(distance, tag, worst, by_index), worst[1], LAST)
                swap = tags == replaced[None, :]
                tags = tl.where(swap, tag[None, :], tags)
                if not by_index:
                    distances = tl.where(swap, distance[None, :], distances)
                worst = find_worst(distances, tags, limit, by_index)
                bound = widen(radius_in_frame(worst[0], scale), slack)
                key = tl.min(tl.where(waiting > key[None, :], waiting, LAST), 0)
            keys = tl.where(child == chosen % FAN, LAST, keys)
            chosen = _choose_child(keys, _last_key(bound, worst, by_index))
        if chosen < LAST:
            below = descend(walk, chosen % FAN, groups)
            index = tl.load(least + place * FAN + chosen % FAN)
            needed = _is_needed(corners, get_place(below), index, query, worst, by_index)
            if tl.max(needed.to(tl.int32), 0) > 0:
                walk = below
            else:
                walk = leave_only(walk, ~(1 << chosen % FAN))
        else:
            walk = ascend(walk, groups)

    # Empty the lists from the worst entry to the best, which sorts them.
    column = length
    while column > 0:
        column -= 1
        tag = find_worst(distances, tags, limit, by_index)[1]
        found = tl.load(row_of_point + tag, (tag >= 0) & (tag < _NO_INDEX), other=-1)
        tl.store(out + me * k + done + column, found, me < queries)
        if by_index:
            tags = tl.where(tags == tag[None, :], -1, tags)
        else:
            distances = tl.where(tags == tag[None, :], -1, distances)


def _get_tree(x: SortedPoints) -> Tree:
    """Build the tree of sorted points, once for all the searches that share their sort."""
    kept = x.tree.boxes if isinstance(x.tree, Splits) and x.tree.boxes is not None else []
    if not kept:
        kept.append(build_tree(x.points, x.perm, len(x.perm)))
    return kept[0]


@falls_back_on(aten.knn)
def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = math.inf,
    by_index: bool = False,
) -> Tensor:
    queries = len(y.perm)
    if queries == 0 or len(x.perm) == 0:
        return aten.knn(x, y, cloud_map, k)
    tree = _get_tree(x)
    ranks = max(triton.next_power_of_2(min(k, _LONGEST_LIST)), 4)
    size = block(min(_LIST_ENTRIES // ranks, 32))
    out = x.perm.new_empty(queries, k, dtype=torch.int32)
    for done in range(0, k, _LONGEST_LIST):
        launch(
            _search, (triton.cdiv(queries, size),), x.points, x.ptr, *tree, y.points, y.ptr,
            cloud_map.contiguous(), out, float_bits(limit), len(tree.rounded), queries,
            len(y.ptr) - 1, k, done, int(skip_self), goes_on=done > 0, by_index=by_index,
            ranks=ranks, size=size, warps=1, maxnreg=ALL_REGISTERS,
        )  # fmt: skip
    return out
