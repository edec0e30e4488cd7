"""BS-GDA on one connected graph.

It raises a lower bound on the smallest eigenvalue of diag(sampled) + mu L. A sample *covers* the
points whose Gershgorin discs can be scaled to start at that bound. Bisection finds the highest
bound at which a greedy cover still fits the budget.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.layout import Array
from .._jit.compile import helper, int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle
from .parts import Poll

# The defaults of the authors' code.
_MU = 0.01
_PRECISION = 1e-5  # Of the bisection.
_HOPS = 12

_VISITS = 2**20  # A kernel returns after covering so many points, to give Ctrl-C its chance.


class Search(NamedTuple):
    """A graph, and the working memory of a breadth-first search on it."""

    rowptr: Array
    col: Array
    weight: Array
    degree: Array
    shrink: Array  # One over each point's scale; 1 between searches.
    depth: Array  # -1 between searches.
    queue: Array
    members: Array  # The result.


def make_search(matrix: Any) -> Search:
    size = matrix.shape[0]
    return Search(
        rowptr=matrix.indptr.astype(np.uint32),
        col=matrix.indices.astype(np.uint32),
        weight=matrix.data,
        degree=matrix.sum(1),
        shrink=np.ones(size),
        depth=np.full(size, -1),
        queue=np.empty(size, np.uint32),
        members=np.empty(size, np.uint32),
    )


@helper
def cover_set(search: Search, source: int, bound: float) -> int:
    """List in ``members`` the points that a sample covers, itself always; return their number."""
    rowptr, col, weight, degree, shrink, depth, queue, members = search
    queue[0] = source
    depth[source] = 0
    head = 0
    tail = 1
    size = 0
    while head < tail:
        point = queue[head]
        is_source = head == 0
        radius = 0.0
        for edge in range(rowptr[point], rowptr[point + 1]):
            radius += weight[edge] * shrink[col[edge]]
        centre = (1.0 if is_source else 0.0) + _MU * degree[point]
        scale = (centre - bound) / (_MU * radius)
        if is_source or (scale >= 1 and depth[point] <= _HOPS):
            shrink[point] = 1 / scale if scale >= 1 else 1.0
            members[size] = point
            size += 1
            for edge in range(rowptr[point], rowptr[point + 1]):
                if depth[col[edge]] < 0:
                    queue[tail] = col[edge]
                    depth[col[edge]] = depth[point] + 1
                    tail += 1
        head += 1
    for point in queue[:tail]:
        shrink[point] = 1.0
        depth[point] = -1
    return size


@kernel
def _score(search: Search, bound: float, point: int, scores: Array) -> int:
    """Score the points from ``point`` on by the size of their sets; return the first one left."""
    visits = 0
    while point < len(search.members) and visits < _VISITS:
        size = cover_set(search, point, bound)
        scores[point] = size
        visits += size
        point += 1
    return point


@kernel
def _cover(
    search: Search, bound: float, budget: int, scores: Array, tags: Array, heap: Heap, bare: Array
) -> int:
    """Pick for a while the points that cover most ``bare`` ones; return the budget that is left.

    A score is renewed only when it leads, since it can only fall.
    """
    start = int64(0)
    stop = len(bare)
    groups = fill(heap, scores, tags, start, stop)
    uncovered = 0
    for is_bare in bare:
        uncovered += is_bare
    visits = 0
    while budget and uncovered and visits < _VISITS:
        leader = settle(heap, groups, scores, tags, start, stop)
        members = search.members[: cover_set(search, leader, bound)]
        visits += len(members)
        gain = 0
        for point in members:
            gain += bare[point]
        if gain < scores[leader]:
            scores[leader] = gain
            continue
        for point in members:
            bare[point] = False
        scores[leader] = -np.inf
        budget -= 1
        uncovered -= gain
    return budget


def greedy_cover(
    search: Search, bound: float, count: int, ranks: Array, poll: Poll = lambda: None
) -> tuple[Array, bool]:
    """Pick up to ``count`` points, ties to the lower rank: a mask, and whether they cover all."""
    size = len(ranks)
    scores = np.zeros(size + GROUP)
    scored = 0
    while scored < size:
        poll()
        scored = _score(search, bound, scored, scores)
    tags = np.pad(ranks << 32 | np.arange(size), (0, GROUP))
    heap = make_heap(size // GROUP + 1)
    bare = np.ones(size, bool)
    while count and bare.any():
        poll()
        count = _cover(search, bound, count, scores, tags, heap, bare)
    return scores[:size] == -np.inf, not bare.any()


def align_discs(
    matrix: Any, count: int, ranks: Array, poll: Poll = lambda: None
) -> tuple[Array, float]:
    """Bisect the bound, and return a mask of ``count`` picks with the highest feasible bound.

    The picks are those of the lowest infeasible bound, since only they spend the whole budget.
    """
    search = make_search(matrix)
    low = 0.0
    high = 1.0
    picks = None
    while high - low > _PRECISION:
        middle = (low + high) / 2
        tried, feasible = greedy_cover(search, middle, count, ranks, poll)
        if feasible:
            low = middle
        else:
            high = middle
            picks = tried
    if picks is None:  # Heavy weights can make every bound feasible.
        picks, _ = greedy_cover(search, high, count, ranks, poll)
        spare = np.flatnonzero(~picks)
        spare = spare[np.argsort(ranks[spare])]
        picks[spare[: count - picks.sum()]] = True
    return picks, low
