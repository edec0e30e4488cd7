"""The search in many dimensions, where boxes rule out too little: a scan of the whole cloud.

Sixteen queries take their distances to all points in float32, one query in each lane. A query then
lists the points that may be among its nearest. Where two of those are as near as rounding can
tell, they get their exact distances. A group with too many ties is left to the general search.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._core.layout import SortedPoints, split_ranges
from ...._jit.compile import Array, aligned, array, helper, inline, kernel
from ...._jit.simd import (
    at,
    convert,
    lane_bits,
    lanes,
    load,
    maximum,
    minimum,
    muladd,
    put,
    splat,
    store,
)
from ...._jit.threads import Scratch, spans
from ..morton import LEAF
from .progress import Progress
from .ranking import Ranking, clear_lists, collect, make_ranking, write_lists

_LANES = lanes(LEAF)
_MIN_DIMENSIONS = 16
_MAX_NEIGHBORS = 128
# In a larger cloud, even poor boxes may save more than a scan does.
_MAX_CLOUD = 2**15
_MAX_CLOUD_PER_DIMENSION = 256
_MAX_COORDINATE = 1e15  # No sum of squares overflows float32.
_UNDERFLOW = 1e-30  # More than a sum of squares can lose near zero.


class _Memory(NamedTuple):
    """One thread's working memory, in float32. Each row has the 16 lanes."""

    queries: Array  # [D]
    distances: Array  # [the largest cloud]
    least: Array  # [k + 1]: the least distances so far, ascending.


@inline
def _capacity(k: int) -> int:
    """Return half the number of points that a query may list."""
    return 2 * k + 8


@inline
def _add_square(total: Any, offset: Any) -> Any:
    return muladd(offset, offset, total)


@inline
def _note_distance(least: Array, count: int, distance: Any) -> None:
    """Insert a distance into each lane's ``count`` least."""
    for rank in range(count):
        held = load(least, rank * LEAF, _LANES)
        store(least, rank * LEAF, minimum(held, distance))
        distance = maximum(held, distance)


@helper
def _measure(memory: _Memory, narrow: Array, low: int, high: int, count: int) -> None:
    """Take the distances to the rows ``low`` to ``high``, and a bound on the ``count``-th least.

    Four rows go together, and only their least counts for the bound. They lie far apart in the
    cloud, so that seldom more than one is near.
    """
    queries, distances, least = memory
    dims, quarter = narrow.shape[1], (high - low + 3) // 4
    zero = splat(0.0, narrow, _LANES)
    for rank in range(count):
        store(least, rank * LEAF, splat(np.inf, narrow, _LANES))
    for a in range(low, low + quarter):
        # Beyond the end of the cloud, the first of the four stands in.
        b = a + quarter if a + quarter < high else a
        c = a + 2 * quarter if a + 2 * quarter < high else a
        d = a + 3 * quarter if a + 3 * quarter < high else a
        to_a, to_b, to_c, to_d = zero, zero, zero, zero
        for axis in range(dims):
            query = load(queries, axis * LEAF, _LANES)
            to_a = _add_square(to_a, query - at(narrow, a * dims + axis))
            to_b = _add_square(to_b, query - at(narrow, b * dims + axis))
            to_c = _add_square(to_c, query - at(narrow, c * dims + axis))
            to_d = _add_square(to_d, query - at(narrow, d * dims + axis))
        store(distances, (a - low) * LEAF, to_a)
        store(distances, (b - low) * LEAF, to_b)
        store(distances, (c - low) * LEAF, to_c)
        store(distances, (d - low) * LEAF, to_d)
        _note_distance(least, count, minimum(minimum(to_a, to_b), minimum(to_c, to_d)))


@helper
def _settle(ranking: Ranking, lane: int, target: Array, points: Array, margin: float) -> None:
    """Give its exact distance to each entry of a lane's list that has another within rounding."""
    distances, dims = ranking.distances, points.shape[1]
    first = lane * distances.shape[1]
    entries = range(first, first + at(ranking.counts, lane))
    for entry in entries:
        rough = at(distances, entry)
        close = 0
        for other in entries:
            close += abs(at(distances, other) - rough) <= margin * rough + _UNDERFLOW
        if close > 1:
            row = at(ranking.tags, entry) & 0xFFFFFFFF
            total = 0.0
            for axis in range(dims):
                offset = at(target, axis) - at(points, row * dims + axis)
                total += offset * offset
            put(distances, entry, total)


@kernel
def _search_by_scan(
    first: int, last: int, groups: Array, targets: Array, points: Array, narrow: Array, ptr: Array,
    tags: Array, skip_self: bool, neighbors: Array, ranking: Ranking, memory: _Memory,
) -> int:  # fmt: skip
    """Answer the groups of queries that have few ties; return the number of queries."""
    dims, k = points.shape[1], neighbors.shape[1]
    count = k + skip_self
    margin = (dims + 4) * 2.0**-22  # Four times the relative error of a distance in float32.
    answered = 0
    for group in range(first, last):
        start, stop, cloud = groups[group, 0], groups[group, 1], groups[group, 2]
        low, high = (at(ptr, cloud), at(ptr, cloud + 1)) if cloud >= 0 else (0, 0)
        for lane in range(LEAF):
            for axis in range(dims):
                memory.queries[axis * LEAF + lane] = targets[min(start + lane, stop - 1), axis]
        _measure(memory, narrow, low, high, count)
        bound = convert(load(memory.least, (count - 1) * LEAF, _LANES), points)
        bound = bound * (1 + margin) + _UNDERFLOW
        clear_lists(ranking, stop - start, np.inf)
        full = 0
        for row in range(low, high):
            distance = convert(load(memory.distances, (row - low) * LEAF, _LANES), points)
            wanting = lane_bits(distance <= bound) & ((1 << (stop - start)) - 1)
            if skip_self and start <= row < stop:
                wanting &= ~(1 << (row - start))
            if wanting and not full:
                full = collect(ranking, _capacity(k), wanting, distance, at(tags, row))
        if full:
            continue
        for lane in range(stop - start):
            _settle(ranking, lane, targets[start + lane], points, margin)
        write_lists(ranking, start, stop, neighbors)
        groups[group, 0] = stop
        answered += stop - start
    return answered


def suits_scan(x: SortedPoints, y: SortedPoints, k: int) -> bool:
    """Return whether a search for the nearest, with no limit, should begin with :func:`scan`."""
    dims = x.points.shape[1]
    return (
        dims >= _MIN_DIMENSIONS
        and k <= _MAX_NEIGHBORS
        and 0 < np.diff(array(x.ptr)).max() <= min(_MAX_CLOUD, _MAX_CLOUD_PER_DIMENSION * dims)
        and all(_fits_float32(ordered) for ordered in (x, y))
    )


def _fits_float32(ordered: SortedPoints) -> bool:
    tree = ordered.tree
    has_points = np.diff(tree.roots) > 0
    roots = tree.roots[:-1][has_points]
    corners = tree.boxes[roots, :-1]  # The box of a root holds its whole cloud.
    return tree.single and np.abs(corners).max(initial=0) <= _MAX_COORDINATE


def scan(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Array,
    skip_self: bool,
    neighbors: Array,
    progress: Progress,
) -> Array:
    """Fill most rows of ``neighbors``. Return the groups of the queries, as ``dispatch`` has them.

    They are not the leaves of a tree, which would fill only two thirds of the lanes.
    """
    points = array(x.points)
    ptr = array(x.ptr)
    dims = points.shape[1]
    k = neighbors.shape[1]
    bounds, cloud = split_ranges(array(y.ptr), LEAF)
    groups = np.stack([bounds[:-1], bounds[1:], cloud_map[cloud]], 1)
    rows = dims, np.diff(ptr).max(), k + 1
    memories = Scratch(lambda: _Memory(*(aligned(size * LEAF, np.float32) for size in rows)))
    rankings = Scratch(lambda: make_ranking(dims, _capacity.py_func(k)))
    progress.run(
        _search_by_scan, spans(len(groups), 4, 64), groups, array(y.points), points,
        points.astype(np.float32), ptr, x.tree.tags, skip_self, neighbors, rankings, memories,
    )  # fmt: skip
    return groups
