"""The general search: the queries of one leaf walk the binary tree together, one in each lane."""

from typing import Any

from ...._jit.compile import Array, inline, int64, kernel
from ...._jit.simd import at, lanes, load, maximum, select, splat
from ..morton import LEAF, RIGHT, START, STOP, Tree
from .frontier import push_children
from .ranking import (
    Ranking,
    clear_lists,
    collect,
    cut_lists,
    distances_to,
    take_queries,
    wanting_lanes,
    write_lists,
)

_LANES = lanes(LEAF)
_WORK = 2**24  # The coordinates that a call compares before Ctrl-C gets its chance.


@inline
def _box_distances(queries: Array, boxes: Array, node: int, dims: int) -> Any:
    """Compute each query's squared distance to a node's box."""
    corner = node * (2 * dims + 1)
    total = splat(0.0, queries, _LANES)
    for d in range(dims):
        query = load(queries, d * LEAF, _LANES)
        below = at(boxes, corner + d) - query
        above = query - at(boxes, corner + dims + d)
        gap = maximum(maximum(below, above), 0.0)
        total = total + gap * gap
    return total


@inline
def _by_rule(distance: Any, tag: int, tied_below: float) -> Any:
    """Replace the distances below ``tied_below`` by a negative number that ranks as the index."""
    return select(distance < tied_below, float((tag >> 32) - 2**31), distance)


@kernel
def search_by_walk(
    first: int, last: int, groups: Array, targets: Array, points: Array, tree: Tree,
    skip_self: bool, limit: float, by_index: bool, neighbors: Array, ranking: Ranking,
    frontier: Array,
) -> int:  # fmt: skip
    """Answer groups of queries until the work is spent; return the number of queries."""
    roots, nodes, boxes, least, tags, _ = tree
    dims, k, queries = points.shape[1], neighbors.shape[1], ranking.queries
    tied_below = limit if by_index else 0.0
    answered = work = 0
    for group in range(first, last):
        start, stop, cloud = groups[group, 0], groups[group, 1], groups[group, 2]
        take_queries(ranking, targets, start, stop, skip_self)
        clear_lists(ranking, stop - start, limit)
        frontier[0] = at(roots, max(cloud, 0))
        size = int64(cloud >= 0)
        while size:
            size -= 1
            node = at(frontier, size)
            gap = _by_rule(_box_distances(queries, boxes, node, dims), at(least, node), tied_below)
            if not wanting_lanes(ranking, gap, at(least, node)):
                continue
            if at(nodes, 4 * node + RIGHT):
                push_children(frontier, size, tree, node, targets, (start + stop) >> 1, by_index)
                size += 2
                continue
            for row in range(at(nodes, 4 * node + START), at(nodes, 4 * node + STOP)):
                tag = at(tags, row)
                distance = _by_rule(distances_to(ranking, points, row), tag, tied_below)
                wanting = wanting_lanes(ranking, distance, tag)
                if wanting:
                    full = collect(ranking, k, wanting, distance, tag)
                    cut_lists(ranking, k, full)
            work += LEAF * (dims + k)
        write_lists(ranking, start, stop, neighbors)
        groups[group, 0] = stop
        answered += stop - start
        if work > _WORK:
            break
    return answered
