"""Nearest neighbours in more than three dimensions, for calls that may not wait.

Plain torch is the usual search there, but it reads how many boxes are open. Here a program has a
run of queries, tests the box of every run of their cloud, and opens those that can matter.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._core.segment import arange_like
from ..._core.sync import is_asynchronous
from .. import aten
from .helpers import INF, LAST, edge_range, lower_bound, own_items
from .knn import knn as search_tree
from .launch import Value, block, falls_back_on, launch

_MAX_NEIGHBORS = 64
_RUN = 16
_NO_TAG = tl.constexpr(2**63 - 1)


@triton.jit
def _find_worst(distances: Value, tags: Value) -> tuple[Value, Value]:
    worst = tl.max(distances, 0)
    return worst, tl.max(tl.where(distances == worst[None, :], tags, -1), 0)


@triton.jit
def _measure_gap(low: Value, high: Value, query: Value, dims: Value) -> Value:
    """Return the squared distance to a box, which is a point if both corners are the same."""
    total, axis = tl.zeros((low + tl.zeros(query.shape, tl.int32)).shape, tl.float64), 0
    while axis < dims:
        value = tl.load(query + axis)
        gap = tl.maximum(tl.maximum(tl.load(low + axis) - value, value - tl.load(high + axis)), 0.0)
        total += gap * gap
        axis += 1
    return total


@triton.jit
def _insert(distances: Value, tags: Value, new: Value, new_tags: Value) -> tuple[Value, Value]:
    """Let each query swap its worst neighbour for its best candidate, for as long as that helps."""
    swapping = 1
    while swapping > 0:
        worst, worst_tag = _find_worst(distances, tags)
        best = tl.min(new, 0)
        tag = tl.min(tl.where(new == best[None, :], new_tags, _NO_TAG), 0)
        better = (best < worst) | ((best == worst) & (best < INF) & (tag < worst_tag))
        swap = better[None, :] & (tags == worst_tag[None, :]) & (distances == worst[None, :])
        distances = tl.where(swap, best[None, :], distances)
        tags = tl.where(swap, tag[None, :], tags)
        new = tl.where(new_tags == tag[None, :], INF, new)
        swapping = tl.max(better.to(tl.int32), 0)
    return distances, tags


@triton.jit(do_not_specialize=["count", "queries", "clouds", "dims"])
def _search_runs(
    points: Value, perm: Value, ptr: Value, low: Value, high: Value, targets: Value,
    target_ptr: Value, cloud_map: Value, out: Value, count: Value, queries: Value, clouds: Value,
    dims: Value, k: Value, skip_self: tl.constexpr, ranks: tl.constexpr, size: tl.constexpr,
    run_size: tl.constexpr,
) -> None:  # fmt: skip
    """A tag holds a point's index, which breaks ties, and below that its row."""
    item = own_items(size)
    own = tl.minimum(item, queries - 1)
    query = targets + own * dims
    cloud = tl.load(cloud_map + lower_bound(target_ptr + 1, clouds, own + 1))
    start, stop = edge_range(ptr, cloud, cloud >= 0)
    rank = tl.arange(0, ranks)[:, None]
    tags = rank + tl.zeros((ranks, size), tl.int64)
    distances = tl.where(tags < k, INF, -1.0).to(tl.float64)
    first = tl.min(tl.where(start < stop, start, count), 0) // run_size
    runs = (tl.max(stop, 0) + run_size - 1) // run_size - first
    # The search begins where the queries lie on the curve, and so finds good neighbours early.
    home = tl.maximum(tl.min(own, 0) * count // queries // run_size - first - 1, 0)
    done = 0
    while done < runs:
        run = first + (home + done) % runs
        gap = _measure_gap(low + run * dims, high + run * dims, query, dims)
        if tl.max((gap <= tl.max(distances, 0)).to(tl.int32), 0) > 0:
            row = run * run_size + tl.arange(0, run_size)[:, None]
            usable = (row >= start[None, :]) & (row < stop[None, :])
            if skip_self:
                usable &= row != own[None, :]
            point = points + tl.minimum(row, count - 1) * dims
            new = tl.where(usable, _measure_gap(point, point, query[None, :], dims), INF)
            new_tags = tl.load(perm + row, row < count, other=0) << 32 | row
            distances, tags = _insert(distances, tags, new, new_tags)
        done += 1
    left = k + tl.zeros((), tl.int32)
    while left > 0:
        left -= 1
        worst, tag = _find_worst(distances, tags)
        tl.store(out + item * k + left, tl.where(worst < INF, tag & LAST, -1), item < queries)
        listed = (tags == tag[None, :]) & (distances == worst[None, :])
        distances = tl.where(listed, -1.0, distances)


@falls_back_on(aten.knn)
def wide_knn(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, k: int, skip_self: bool
) -> Tensor:
    count, dims = x.points.shape
    queries = len(y.perm)
    rows = arange_like(triton.cdiv(count, _RUN) * _RUN, x.perm).clamp(max=count - 1)
    low, high = x.points[rows].view(-1, _RUN, dims).aminmax(dim=1)
    out = x.perm.new_empty(queries, k, dtype=torch.int32)
    size = block(32)
    ranks = max(triton.next_power_of_2(k), 2)
    launch(
        _search_runs, (triton.cdiv(queries, size),), x.points.contiguous(), x.perm, x.ptr, low,
        high, y.points.contiguous(), y.ptr, cloud_map.contiguous(), out, count, queries,
        len(y.ptr) - 1, dims, k, skip_self=skip_self, ranks=ranks, size=size, run_size=_RUN,
    )  # fmt: skip
    return out


def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = math.inf,
    by_index: bool = False,
) -> Tensor:
    """Search here if that saves a wait, and otherwise in the tree."""
    count, dims = x.points.shape
    is_plain = limit == math.inf and not by_index and k <= _MAX_NEIGHBORS
    if dims > 3 and count and is_plain and is_asynchronous():
        return wide_knn(x, y, cloud_map, k, skip_self)
    return search_tree(x, y, cloud_map, k, skip_self, limit, by_index)
