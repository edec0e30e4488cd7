"""Exact lists of neighbours, one query in each lane: by float64 distance, and then by tag."""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, inline
from ...._jit.simd import any_lane, at, lanes, load, select, splat, store
from ..morton import LEAF

_LANES = lanes(LEAF)
_NOBODY = -1  # The tag of an empty place. It wins ties, which makes a limit exclusive.


class Ranking(NamedTuple):
    queries: Array  # [D, 16]
    own: Array  # [16]: the row that each query skips, or -1.
    distances: Array  # [k, 16]
    tags: Array


def make_ranking(dims: int, k: int) -> Ranking:
    return Ranking(
        aligned(dims * LEAF, np.float64),
        aligned(LEAF, np.int32),
        aligned(k * LEAF, np.float64),
        aligned(k * LEAF, np.int64),
    )


@inline
def take_queries(ranking: Ranking, targets: Array, start: int, stop: int, skip_self: bool) -> None:
    """Spare lanes repeat the last query."""
    dims = targets.shape[1]
    for lane in range(LEAF):
        row = min(start + lane, stop - 1)
        ranking.own[lane] = row if skip_self else -1
        for d in range(3):
            ranking.queries[d * LEAF + lane] = at(targets, row * dims + d)
        for d in range(3, dims):
            ranking.queries[d * LEAF + lane] = at(targets, row * dims + d)


@inline
def clear_lists(ranking: Ranking, k: int, limit: float) -> None:
    for rank in range(k):
        store(ranking.distances, rank * LEAF, splat(limit, ranking.distances, _LANES))
        store(ranking.tags, rank * LEAF, splat(_NOBODY, ranking.tags, _LANES))


@inline
def precedes(distance: Any, tag: Any, other_distance: Any, other_tag: Any) -> Any:
    return (distance < other_distance) | ((distance == other_distance) & (tag < other_tag))


@inline
def distances_to(ranking: Ranking, points: Array, row: int) -> Any:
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
def is_wanted(ranking: Ranking, k: int, distance: Any, tag: Any) -> bool:
    """Whether any lane would put this before its last."""
    last = (k - 1) * LEAF
    bound, bound_tag = load(ranking.distances, last, _LANES), load(ranking.tags, last, _LANES)
    return any_lane(precedes(distance, tag, bound, bound_tag))


@inline
def insert(ranking: Ranking, k: int, distance: Any, tag: Any) -> None:
    """Shift one candidate into every lane's sorted list, without a branch."""
    best, best_tags = ranking.distances, ranking.tags
    carried, carried_tag = distance, tag
    for rank in range(k):
        held, held_tag = load(best, rank * LEAF, _LANES), load(best_tags, rank * LEAF, _LANES)
        moves = precedes(distance, tag, held, held_tag)
        store(best, rank * LEAF, select(moves, carried, held))
        store(best_tags, rank * LEAF, select(moves, carried_tag, held_tag))
        carried, carried_tag = select(moves, held, distance), select(moves, held_tag, tag)


@inline
def write_lists(ranking: Ranking, start: int, stop: int, neighbors: Array) -> None:
    for lane in range(stop - start):
        for rank in range(neighbors.shape[1]):  # The low word of a tag is the row.
            neighbors[np.uint64(start + lane), rank] = at(ranking.tags, rank * LEAF + lane)
