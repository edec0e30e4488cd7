"""Exact nearest neighbours, by descending a tree of boxes with all queries at once.

A node is a run of rows. On each level, the points around the best node so far bound
a query's k-th distance, and only the nodes within that bound are opened.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.formulas import squared_norms
from ..._core.layout import SortedPoints
from ..._core.progress import report
from ..._core.segment import arange_like, invert_perm, lexsort, ptr2index
from .products import by_products

_FAN = 8
_MANY_DIMENSIONS = 6  # From here on, boxes rule out too little.
_BUDGET = 2**24  # Numbers in one intermediate array.
_LAST = 2**62  # After every index.


class _Level(NamedTuple):
    size: int  # Rows in a node.
    low: Tensor
    high: Tensor
    least: Tensor  # The lowest index of the caller.


class _Queries(NamedTuple):
    points: Tensor
    start: Tensor  # The rows to search.
    stop: Tensor
    own: Tensor  # The row to skip, or -1.

    def select(self, rows: slice | Tensor) -> "_Queries":
        return _Queries(*(field[rows] for field in self))


def _build_levels(x: SortedPoints) -> list[_Level]:
    """List the levels of the tree, from the children of the root down to single points."""
    levels = [_Level(1, x.points, x.points, x.perm)]
    while len(levels[0].least) > _FAN:
        size, low, high, least = levels[0]
        parents = -(-len(least) // _FAN)
        # The last parent repeats its last child.
        children = arange_like(parents * _FAN, least).clamp(max=len(least) - 1).view(-1, _FAN)
        low = low[children].amin(1)
        high = high[children].amax(1)
        levels.insert(0, _Level(size * _FAN, low, high, least[children].amin(1)))
    return levels


def _find_bound(
    x: SortedPoints, queries: _Queries, centre: Tensor, k: int, tied_below: float
) -> tuple[Tensor, Tensor]:
    """Find the k-th distance and index among the rows around ``centre``."""
    first = torch.maximum(torch.minimum(centre - k, queries.stop - 2 * k - 1), queries.start)
    rows = first[:, None] + arange_like(2 * k + 1, centre)
    absent = (rows >= queries.stop[:, None]) | (rows == queries.own[:, None])
    rows = rows.clamp(max=len(x.perm) - 1)
    distance = squared_norms(queries.points[:, None] - x.points[rows]).masked_fill(
        absent, torch.inf
    )
    distance = distance.masked_fill(distance < tied_below, 0.0)
    worst = distance.topk(k, largest=False).values[:, -1:]
    rank = x.perm[rows].masked_fill(distance < worst, -1).masked_fill(distance > worst, _LAST)
    return worst[:, 0], rank.topk(k, largest=False).values[:, -1]


def _within(distance: Tensor, index: Tensor, bound: Tensor, last: Tensor) -> Tensor:
    """Mark the candidates that come no later than the distance ``bound`` and index ``last``."""
    return (distance < bound) | ((distance == bound) & (index <= last))


def _best_rows(queries: _Queries, query: Tensor, rows: Tensor, score: Tensor) -> Tensor:
    """Find each query's row of the lowest score. ``rows`` and ``score`` are [pairs, _FAN]."""
    lowest, place = score.min(1)
    best = score.new_full(queries.stop.shape, torch.inf).scatter_reduce(0, query, lowest, "amin")
    row = rows.gather(1, place[:, None])[:, 0].masked_fill(lowest > best[query], _LAST)
    return queries.stop.scatter_reduce(0, query, row, "amin")


def _descend(
    x: SortedPoints,
    levels: list[_Level],
    queries: _Queries,
    k: int,
    limit: float,
    tied_below: float,
) -> Tensor | None:
    """Find the neighbours of some queries, or return None if they are too many for the budget.

    ``query`` and ``node`` list the pairs that are still open. Distances below ``tied_below``
    count as 0.
    """
    count, dims = queries.points.shape
    query = arange_like(count, x.perm)
    node = torch.zeros_like(query)
    fan = arange_like(_FAN, query)
    bound = x.points.new_full((count,), limit)
    last = torch.full_like(query, -1)
    for size, low, high, least in levels:
        if len(query) * _FAN * dims > _BUDGET and count > 1:
            return None
        child = node[:, None] * _FAN + fan
        first = torch.maximum(child * size, queries.start[query, None])
        usable = first < torch.minimum((child + 1) * size, queries.stop[query, None])
        child = child.clamp(max=len(least) - 1)
        first = first.clamp(max=len(x.perm) - 1)
        points = queries.points[query, None]
        gap = squared_norms(points - x.points[first])
        if size == 1:
            usable &= child != queries.own[query, None]
        else:
            # Among tied points, the lowest index promises the tightest bound.
            score = gap.where(gap >= tied_below, x.perm[first] - len(x.perm)) if tied_below else gap
            centre = _best_rows(queries, query, first, score.masked_fill(~usable, torch.inf))
            distance, index = _find_bound(x, queries, centre, k, tied_below)
            tighter = _within(distance, index, bound, last)
            bound = distance.where(tighter, bound)
            last = index.where(tighter, last)
            gap = squared_norms(torch.maximum(low[child] - points, points - high[child]).relu())
        gap = gap.masked_fill(gap < tied_below, 0.0)
        usable &= _within(gap, least[child], bound[query, None], last[query, None])
        pair, place = usable.nonzero().unbind(1)
        query = query[pair]
        node = child[pair, place]
        gap = gap[pair, place]
    ranked = node[lexsort(query, gap, x.perm[node])]
    ranked = pad(ranked, (0, 1), value=-1)  # For the places beyond the end of a list.
    ptr = torch.searchsorted(query, arange_like(count + 1, query))
    places = ptr[:-1, None] + arange_like(k, query)
    return ranked[places.masked_fill(places >= ptr[1:, None], -1)].int()


def _walk(x: SortedPoints, queries: _Queries, k: int, limit: float, tied_below: float) -> Tensor:
    """Descend with as many queries at a time as the budget allows."""
    count, dims = queries.points.shape
    levels = _build_levels(x)
    parts = []
    done = 0
    step = max(_BUDGET // (dims * max(2 * k + 1, 8 * _FAN)), 1)
    while done < count:
        report("neighbours", done / count)
        neighbors = _descend(
            x, levels, queries.select(slice(done, done + step)), k, limit, tied_below
        )
        if neighbors is None:
            step = (min(step, count - done) + 1) // 2
        else:
            parts.append(neighbors)
            done += len(neighbors)
    return torch.cat(parts)


def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = torch.inf,
    by_index: bool = False,
) -> Tensor:
    count, dims = y.points.shape
    if count == 0 or len(x.perm) == 0:
        return x.perm.new_full((count, k), -1, dtype=torch.int32)
    cloud = cloud_map[ptr2index(y.ptr, count)]
    stop = x.ptr[cloud + 1]  # Zero for a cloud without a partner.
    own = arange_like(count, cloud) if skip_self else torch.full_like(cloud, -1)
    queries = _Queries(y.points, x.ptr[cloud], stop, own)
    if dims < _MANY_DIMENSIONS or by_index:
        return _walk(x, queries, k, limit, limit if by_index else 0.0)
    neighbors, settled = by_products(x, y, cloud_map, queries.own, k, limit)
    waiting = (~settled).nonzero()[:, 0]
    if len(waiting):
        neighbors[waiting] = _walk(x, queries.select(waiting), k, limit, 0.0)
    return neighbors


def list_pairs(x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
    neighbors = neighbors.index_select(0, invert_perm(y.perm))
    query, rank = (neighbors >= 0).nonzero().unbind(1)
    return torch.stack([query, x.perm[neighbors[query, rank].long()]])
