"""Exact lists of neighbours for the 16 queries of a leaf: by float64 distance, and then by tag.

A query appends each candidate that beats its bound to an unsorted list. When the list holds 2 k,
it is sorted and cut to k, and its last entry becomes the bound.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, helper, inline
from ...._jit.simd import at, first_bit, lane_bits, lanes, load, minimum, put, select, splat, store
from ..morton import LEAF

_LANES = lanes(LEAF)
_LANE = np.arange(LEAF, dtype=np.int32)
_NOBODY = -1  # The tag of the first bound. It wins ties, which makes a limit exclusive.


class Ranking(NamedTuple):
    """One thread's working memory."""

    queries: Array  # [D, 16]
    own: Array  # [16]: the row that each query skips, or -1.
    counts: Array  # [16]: the length of each list.
    # [19, 2 k + 16]: the 16 lists, and then the rows _BOUNDS, _OFFERED and _SORTED.
    distances: Array
    tags: Array


_BOUNDS = LEAF  # The entry that a candidate must beat, for each query.
_OFFERED = LEAF + 1  # A candidate's distance to each query; or the ranks of a list's entries.
_SORTED = LEAF + 2  # A list while it is sorted.


def make_ranking(dims: int, k: int) -> Ranking:
    shape = LEAF + 3, 2 * k + LEAF
    return Ranking(
        queries=aligned(dims * LEAF, np.float64),
        own=aligned(LEAF, np.int32),
        counts=np.zeros(LEAF, np.int64),
        distances=np.zeros(shape),
        tags=np.zeros(shape, np.int64),
    )


@inline
def take_queries(ranking: Ranking, targets: Array, start: int, stop: int, skip_self: bool) -> None:
    """Put the rows ``start`` to ``stop`` in the lanes. Spare lanes repeat the last."""
    dims = targets.shape[1]
    rows = minimum(load(_LANE, 0, _LANES) + start, stop - 1)
    store(ranking.own, 0, rows)
    for d in range(dims):
        for lane in range(LEAF):
            put(ranking.queries, d * LEAF + lane, at(targets, at(ranking.own, lane) * dims + d))
    if not skip_self:
        store(ranking.own, 0, splat(-1, ranking.own, _LANES))


@inline
def clear_lists(ranking: Ranking, queries: int, limit: float) -> None:
    """Empty the lists. The first ``queries`` lanes accept distances below ``limit``."""
    bounds = _BOUNDS * ranking.distances.shape[1]
    limits = splat(limit, ranking.distances, _LANES)
    store(ranking.counts, 0, splat(0, ranking.counts, _LANES))
    store(ranking.distances, bounds, select(load(_LANE, 0, _LANES) < queries, limits, -np.inf))
    store(ranking.tags, bounds, splat(_NOBODY, ranking.tags, _LANES))


@inline
def distances_to(ranking: Ranking, points: Array, row: int) -> Any:
    """Compute each query's squared distance to a row, which is infinite for its own."""
    queries, dims = ranking.queries, points.shape[1]
    x = load(queries, 0, _LANES) - at(points, row * dims)
    y = load(queries, LEAF, _LANES) - at(points, row * dims + 1)
    z = load(queries, 2 * LEAF, _LANES) - at(points, row * dims + 2)
    total = x * x + y * y + z * z
    for d in range(3, dims):
        x = load(queries, d * LEAF, _LANES) - at(points, row * dims + d)
        total = total + x * x
    return select(load(ranking.own, 0, _LANES) == row, np.inf, total)


@inline
def wanting_lanes(ranking: Ranking, distance: Any, tag: int) -> int:
    """Return one bit for each query whose bound a candidate beats."""
    bounds = _BOUNDS * ranking.distances.shape[1]
    bound = load(ranking.distances, bounds, _LANES)
    wins_tie = load(ranking.tags, bounds, _LANES) > tag
    return lane_bits((distance < bound) | ((distance == bound) & wins_tie))


@helper
def _sort_list(distances: Array, tags: Array, lane: int, count: int) -> None:
    """Sort a lane's list into the row _SORTED.

    An entry's rank is the number of nearer entries, and counting them takes no branch. Equally
    near entries share a rank, and take the places from there on in the order of their tags.
    """
    width = distances.shape[1]
    first, ranks, target = lane * width, _OFFERED * width, _SORTED * width
    for block in range(0, count, len(_LANES)):
        distance = load(distances, first + block, _LANES)
        rank = splat(0, tags, _LANES)
        for entry in range(first, first + count):
            rank = select(distance > at(distances, entry), rank + 1, rank)
        store(tags, ranks + block, rank)
        store(tags, target + block, splat(_NOBODY, tags, _LANES))
    for entry in range(count):
        place = target + at(tags, ranks + entry)
        tag = at(tags, first + entry)
        while at(tags, place) != _NOBODY:
            held = at(tags, place)
            put(tags, place, min(held, tag))
            tag = max(held, tag)
            place += 1
        put(distances, place, at(distances, first + entry))
        put(tags, place, tag)


@inline
def collect(ranking: Ranking, k: int, wanting: int, distance: Any, tag: int) -> int:
    """Append a candidate to the lists whose bits are set in ``wanting``.

    Return the bits of the lists that are now full, which need :func:`cut_lists`.
    """
    distances, width = ranking.distances, ranking.distances.shape[1]
    store(distances, _OFFERED * width, distance)
    full = 0
    while wanting:
        lane = first_bit(wanting)
        wanting &= wanting - 1
        count = at(ranking.counts, lane)
        put(distances, lane * width + count, at(distances, _OFFERED * width + lane))
        put(ranking.tags, lane * width + count, tag)
        put(ranking.counts, lane, count + 1)
        full |= (count + 1 == 2 * k) << lane
    return full


@inline
def cut_lists(ranking: Ranking, k: int, full: int) -> None:
    """Keep the first ``k`` of each list whose bit is set in ``full``, and tighten its bound."""
    distances, tags, width = ranking.distances, ranking.tags, ranking.tags.shape[1]
    while full:
        lane = first_bit(full)
        full &= full - 1
        _sort_list(distances, tags, lane, 2 * k)
        for block in range(0, k, LEAF):
            store(distances, lane * width + block, load(distances, _SORTED * width + block, _LANES))
            store(tags, lane * width + block, load(tags, _SORTED * width + block, _LANES))
        put(distances, _BOUNDS * width + lane, at(distances, _SORTED * width + k - 1))
        put(tags, _BOUNDS * width + lane, at(tags, _SORTED * width + k - 1))
        put(ranking.counts, lane, k)


@inline
def write_lists(ranking: Ranking, start: int, stop: int, neighbors: Array) -> None:
    """Sort the lists into the rows ``start`` to ``stop`` of ``neighbors``."""
    k, tags = neighbors.shape[1], ranking.tags
    for lane in range(stop - start):
        count = at(ranking.counts, lane)
        _sort_list(ranking.distances, tags, lane, count)
        for rank in range(k):  # The low word of a tag is the row.
            tag = at(tags, _SORTED * tags.shape[1] + rank)
            put(neighbors, (start + lane) * k + rank, tag if rank < count else -1)
