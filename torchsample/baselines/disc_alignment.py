"""BS-GDA on one connected graph."""

from typing import Any, NamedTuple

import numpy as np

from .._core.layout import Array
from .._jit.compile import int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle

_MU, _PRECISION, _HOPS = 0.01, 1e-5, 12


class Search(NamedTuple):
    rowptr: Array
    col: Array
    weight: Array
    degree: Array
    shrink: Array  # One over each point's scale; 1 between searches.
    depth: Array  # -1 between searches.
    queue: Array
    members: Array


def make_search(matrix: Any) -> Search:
    size = matrix.shape[0]
    rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
    lists = np.empty(size, np.uint32), np.empty(size, np.uint32)
    return Search(*rows, matrix.sum(1), np.ones(size), np.full(size, -1), *lists)


@kernel
def cover_set(search: Search, source: int, bound: float) -> int:
    """List in ``members`` the points that a sample covers, itself always; return their number."""
    rowptr, col, weight, degree, shrink, depth, queue, members = search
    queue[0], depth[source], place, end, size = source, 0, 0, 1, 0
    while place < end:
        v, radius = queue[place], 0.0
        for edge in range(rowptr[v], rowptr[v + 1]):
            radius += weight[edge] * shrink[col[edge]]
        scale = ((place == 0) + _MU * degree[v] - bound) / (_MU * radius)
        if (scale >= 1 and depth[v] <= _HOPS) or place == 0:
            shrink[v], members[size] = 1 / scale if scale >= 1 else 1.0, v
            size += 1
            for edge in range(rowptr[v], rowptr[v + 1]):
                if depth[col[edge]] < 0:
                    queue[end], depth[col[edge]] = col[edge], depth[v] + 1
                    end += 1
        place += 1
    for v in queue[:end]:
        shrink[v], depth[v] = 1.0, -1
    return size


@kernel
def _cover(
    search: Search, bound: float, count: int, scores: Array, tags: Array, heap: Heap, bare: Array
) -> bool:
    """Pick greedily, and say whether all is covered. A score is renewed when it leads."""
    start, stop, left = int64(0), len(bare), len(bare)
    for i in range(stop):
        scores[i] = cover_set(search, i, bound)
    groups = fill(heap, scores, tags, start, stop)
    while count and left:
        i = settle(heap, groups, scores, tags, start, stop)
        members, gain = search.members[: cover_set(search, i, bound)], 0
        for v in members:
            gain += bare[v]
        if gain < scores[i]:
            scores[i] = gain
            continue
        for v in members:
            bare[v] = False
        scores[i], count, left = -np.inf, count - 1, left - gain
    return left == 0


def greedy_cover(search: Search, bound: float, count: int, ranks: Array) -> tuple[Array, bool]:
    """A mask of up to ``count`` picks, ties to the lower rank, and whether they cover all."""
    size = len(ranks)
    scores = np.zeros(size + GROUP)
    tags = np.pad(ranks << 32 | np.arange(size), (0, GROUP))
    heap = make_heap(size // GROUP + 1)
    feasible = _cover(search, bound, count, scores, tags, heap, np.ones(size, bool))
    return scores[:size] == -np.inf, feasible


def aligned_discs(matrix: Any, count: int, ranks: Array) -> tuple[Array, float]:
    """The picks at the infeasible end, which spend the budget, and the feasible bound."""
    search = make_search(matrix)
    low = 0.0
    high = 1.0
    picks = None
    while high - low > _PRECISION:
        middle = (low + high) / 2
        tried, feasible = greedy_cover(search, middle, count, ranks)
        low, high, picks = (middle, high, picks) if feasible else (low, middle, tried)
    if picks is None:  # Heavy weights can make every bound feasible.
        picks = greedy_cover(search, high, count, ranks)[0]
        spare = np.flatnonzero(~picks)
        picks[spare[np.argsort(ranks[spare])[: count - picks.sum()]]] = True
    return picks, low
