"""Exact nearest neighbours. The queries of one leaf walk the tree together, one per lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._jit.compile import Array, array, inline, kernel
from ...._jit.heap import make_heap
from ...._jit.simd import at, lanes, load, select, splat
from ...._jit.threads import Scratch, run, spans
from ..morton import AXIS, LEAF, RIGHT, START, STOP, Tree, deepest, sort_with_ties
from ..wide_tree import WideTree, widen
from .heap import search_by_heap
from .packets import MAX_NEIGHBORS, Packet, make_packet, search_packet
from .ranking import (
    Ranking,
    clear_lists,
    distances_to,
    insert,
    is_wanted,
    make_ranking,
    take_queries,
    write_lists,
)

_LANES = lanes(LEAF)
_MAX_LISTED = 128  # Beyond this, a heap for each query is quicker than sorted lists.


@inline
def _box_term(queries: Array, boxes: Array, row: int, d: int, dims: int) -> Any:
    query = load(queries, d * LEAF, _LANES)
    below, above = at(boxes, row + d) - query, query - at(boxes, row + dims + d)
    gap = select(below > above, below, above)
    gap = select(gap > 0.0, gap, 0.0)
    return gap * gap


@inline
def _box_distance(queries: Array, boxes: Array, node: int, dims: int) -> Any:
    row = node * (2 * dims + 1)
    total = _box_term(queries, boxes, row, 0, dims) + _box_term(queries, boxes, row, 1, dims)
    total = total + _box_term(queries, boxes, row, 2, dims)
    for d in range(3, dims):
        total = total + _box_term(queries, boxes, row, d, dims)
    return total


@kernel
def _search_quickly(
    first: int, last: int, groups: Array, targets: Array, points: Array, tree: Tree,
    wide: WideTree, skip_self: bool, neighbors: Array, done: Array, ranking: Ranking,
    packet: Packet,
) -> None:  # fmt: skip
    for group in range(first, last):
        start, stop, cloud = groups[group, 0], groups[group, 1], groups[group, 2]
        done[group] = cloud >= 0 and search_packet(
            start, stop, cloud, targets, points, tree, wide, skip_self, neighbors, ranking, packet
        )


@kernel
def _search(
    first: int, last: int, groups: Array, targets: Array, points: Array, tree: Tree,
    skip_self: bool, limit: float, by_index: bool, neighbors: Array, ranking: Ranking,
    stack: Array,
) -> None:  # fmt: skip
    roots, nodes, boxes, least, tags, _ = tree
    dims, k, queries = points.shape[1], neighbors.shape[1], ranking.queries
    flat = limit if by_index else 0.0
    for group in range(first, last):
        start, stop, cloud = groups[group, 0], groups[group, 1], groups[group, 2]
        take_queries(ranking, targets, start, stop, skip_self)
        clear_lists(ranking, k, limit)
        stack[0], top, centre = roots[cloud], (1 if cloud >= 0 else 0), (stop - start) // 2
        while top:
            top -= 1
            node = at(stack, top)
            gap = _box_distance(queries, boxes, node, dims)
            gap = select(gap < flat, 0.0, gap)
            if not is_wanted(ranking, k, gap, at(least, node)):
                continue
            right = at(nodes, 4 * node + RIGHT)
            if right:
                split = at(boxes, node * (2 * dims + 1) + 2 * dims)
                left_first = at(queries, at(nodes, 4 * node + AXIS) * LEAF + centre) <= split
                stack[top] = node + (right if left_first else 1)
                stack[top + 1] = node + (1 if left_first else right)
                top += 2
                continue
            for row in range(at(nodes, 4 * node + START), at(nodes, 4 * node + STOP)):
                distance, tag = (
                    distances_to(ranking, points, row),
                    splat(at(tags, row), tags, _LANES),
                )
                distance = select(distance < flat, 0.0, distance)
                if is_wanted(ranking, k, distance, tag):
                    insert(ranking, k, distance, tag)
        write_lists(ranking, start, stop, neighbors)


@kernel
def _list_leaves(queries: Tree, roots: Array, cloud_map: Array, groups: Array) -> int:
    """For each leaf of the queries: its rows, and the cloud to search or -1."""
    count = 0
    for cloud in range(len(queries.roots) - 1):
        other = cloud_map[cloud]
        other = other if other >= 0 and roots[other + 1] > roots[other] else -1
        for node in range(queries.roots[cloud], queries.roots[cloud + 1]):
            groups[count, 0], groups[count, 1] = (
                queries.nodes[node, START],
                queries.nodes[node, STOP],
            )
            groups[count, 2] = other
            count += queries.nodes[node, RIGHT] == 0
    return count


def query_groups(x: SortedPoints, y: SortedPoints, cloud_map: Tensor) -> Array:
    groups = np.empty((len(y.tree.nodes) + 1, 3), np.int64)
    return groups[: _list_leaves(y.tree, x.tree.roots, array(cloud_map), groups)]


def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = np.inf,
    by_index: bool = False,
) -> Tensor:
    if not (isinstance(x.tree, Tree) and isinstance(y.tree, Tree)):
        return _search_without_trees(x, y, cloud_map, k, skip_self, limit, by_index)
    groups = query_groups(x, y, cloud_map)
    dims = x.points.shape[1]
    neighbors = np.empty((len(y.perm), k), np.int32)
    sets = array(y.points), array(x.points), x.tree
    rankings = Scratch(lambda: make_ranking(dims, k))
    if dims == 3 and k <= MAX_NEIGHBORS and limit == np.inf and not by_index:
        done = np.empty(len(groups), bool)
        packets = Scratch(lambda: make_packet(k))
        wide = widen(x.tree, array(x.points))
        quick = groups, *sets, wide, skip_self, neighbors, done, rankings, packets
        run(_search_quickly, spans(len(groups), 256, 8192), *quick, stage="neighbours")
        groups = groups[~done]
    stacks = Scratch(lambda: np.empty(deepest(len(x.perm), dims), np.int64))
    args = groups, *sets, skip_self, float(limit), by_index, neighbors
    if k > _MAX_LISTED:
        pieces = spans(len(groups), 4, 2**16 // k + 1)
        heaps = Scratch(lambda: make_heap(k))
        run(search_by_heap, pieces, *args, heaps, stacks, stage="neighbours")
    else:
        run(_search, spans(len(groups), 128, 4096), *args, rankings, stacks, stage="neighbours")
    return torch.from_numpy(neighbors)


def _search_without_trees(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool,
    limit: float,
    by_index: bool,
) -> Tensor:
    """Search curves that the device path made, through a copy on the host."""

    def on_host(ordered: SortedPoints) -> tuple[SortedPoints, Tensor]:
        sizes = ordered.ptr.cpu().diff()
        cloud = torch.repeat_interleave(sizes)
        return sort_with_ties(ordered.points.cpu(), cloud, ordered.perm.cpu()), sizes > 0

    host_x, filled_x = on_host(x)
    host_y, filled_y = on_host(y)
    renumbered = torch.where(filled_x, filled_x.cumsum(0) - 1, -1)
    nobody = torch.tensor([-1])
    cloud_map = torch.cat([renumbered, nobody])[cloud_map.cpu()][filled_y]
    neighbors = knn(
        host_x, host_y, cloud_map if len(cloud_map) else nobody, k, skip_self, limit, by_index
    )
    result = torch.empty_like(neighbors)
    result[host_y.perm] = torch.cat([host_x.perm, nobody]).int()[neighbors.long()]
    return result.to(x.perm.device)
