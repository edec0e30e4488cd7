"""Exact nearest neighbours. The queries of one leaf walk the tree together, one per lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._jit.compile import Array, aligned, array, inline, kernel
from ..._jit.simd import any_lane, at, lanes, load, select, splat, store
from ..._jit.threads import Scratch, run, spans
from .morton import AXIS, LEAF, RIGHT, START, STOP, Tree, deepest, sort_with_ties

_LANES = lanes(LEAF)
_NOBODY = -1  # The tag of an empty place. It wins ties, which makes `limit` exclusive.


@inline
def _precedes(distance: Any, tag: Any, other_distance: Any, other_tag: Any) -> Any:
    return (distance < other_distance) | ((distance == other_distance) & (tag < other_tag))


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


@inline
def _distance(queries: Array, points: Array, point: int, dims: int) -> Any:
    row = point * dims
    x = load(queries, 0, _LANES) - at(points, row)
    y = load(queries, LEAF, _LANES) - at(points, row + 1)
    z = load(queries, 2 * LEAF, _LANES) - at(points, row + 2)
    total = x * x + y * y + z * z
    for d in range(3, dims):
        x = load(queries, d * LEAF, _LANES) - at(points, row + d)
        total = total + x * x
    return total


@inline
def _insert(best: Array, best_tags: Array, k: int, distance: Any, tag: Any) -> None:
    """Shift one candidate into every lane's sorted list, without a branch."""
    carried, carried_tag = distance, tag
    for rank in range(k):
        held, held_tag = load(best, rank * LEAF, _LANES), load(best_tags, rank * LEAF, _LANES)
        moves = _precedes(distance, tag, held, held_tag)
        store(best, rank * LEAF, select(moves, carried, held))
        store(best_tags, rank * LEAF, select(moves, carried_tag, held_tag))
        carried, carried_tag = select(moves, held, distance), select(moves, held_tag, tag)


@kernel
def _search(
    first: int,
    last: int,
    groups: Array,
    targets: Array,
    points: Array,
    tree: Tree,
    skip_self: bool,
    limit: float,
    neighbors: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
) -> None:
    _, nodes, boxes, least, tags = tree
    queries, own, best, best_tags, stack = scratch
    dims, k = points.shape[1], neighbors.shape[1]
    worst = (k - 1) * LEAF
    for group in range(first, last):
        start, stop, root = groups[group, 0], groups[group, 1], groups[group, 2]
        for lane in range(LEAF):
            row = min(start + lane, stop - 1)
            own[lane] = row if skip_self else -1
            for d in range(dims):
                queries[d * LEAF + lane] = at(targets, row * dims + d)
        for rank in range(k):
            store(best, rank * LEAF, splat(limit, best, _LANES))
            store(best_tags, rank * LEAF, splat(_NOBODY, best_tags, _LANES))
        stack[0], top, centre = root, (1 if root >= 0 else 0), (stop - start) // 2
        while top:
            top -= 1
            node = at(stack, top)
            bound, bound_tag = load(best, worst, _LANES), load(best_tags, worst, _LANES)
            gap = _box_distance(queries, boxes, node, dims)
            if not any_lane(_precedes(gap, at(least, node), bound, bound_tag)):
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
                distance = _distance(queries, points, row, dims)
                distance = select(load(own, 0, _LANES) == row, np.inf, distance)
                tag = splat(at(tags, row), tags, _LANES)
                bound, bound_tag = load(best, worst, _LANES), load(best_tags, worst, _LANES)
                if any_lane(_precedes(distance, tag, bound, bound_tag)):
                    _insert(best, best_tags, k, distance, tag)
        for lane in range(stop - start):
            for rank in range(k):
                neighbors[start + lane, rank] = at(best_tags, rank * LEAF + lane)  # The low word.


def knn(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    limit: float = np.inf,
) -> Tensor:
    if x.tree is None or y.tree is None:
        return _search_without_trees(x, y, cloud_map, k, skip_self, limit)
    roots = np.where(np.diff(x.tree.roots) > 0, x.tree.roots[:-1], -1)
    root_of_cloud = np.append(roots, -1)[array(cloud_map)]
    leaves = np.flatnonzero(y.tree.nodes[:, RIGHT] == 0)
    groups = np.empty((len(leaves), 3), np.int64)
    groups[:, :2] = y.tree.nodes[leaves, :2]
    groups[:, 2] = np.repeat(root_of_cloud, np.diff(np.searchsorted(leaves, y.tree.roots)))
    dims = x.points.shape[1]
    scratch = Scratch(
        lambda: (
            aligned(dims * LEAF, np.float64),
            aligned(LEAF, np.int64),
            aligned(k * LEAF, np.float64),
            aligned(k * LEAF, np.int64),
            np.empty(deepest(len(x.perm), dims), np.int64),
        )
    )
    neighbors = np.empty((len(y.perm), k), np.int32)
    args = groups, array(y.points), array(x.points), x.tree, skip_self, float(limit), neighbors
    run(_search, spans(len(groups), 128, 4096), *args, scratch, stage="neighbours")
    return torch.from_numpy(neighbors)


def _search_without_trees(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, k: int, skip_self: bool, limit: float
) -> Tensor:
    """Search curves that the device path made, through a copy on the host."""

    def on_host(ordered: SortedPoints) -> tuple[SortedPoints, Tensor]:
        sizes = ordered.ptr.cpu().diff()
        cloud = torch.repeat_interleave(sizes)
        return sort_with_ties(ordered.points.cpu(), cloud, ordered.perm.cpu()), sizes > 0

    (host_x, filled_x), (host_y, filled_y) = on_host(x), on_host(y)
    renumbered = torch.where(filled_x, filled_x.cumsum(0) - 1, -1)
    nobody = torch.tensor([-1])
    cloud_map = torch.cat([renumbered, nobody])[cloud_map.cpu()][filled_y]
    neighbors = knn(host_x, host_y, cloud_map if len(cloud_map) else nobody, k, skip_self, limit)
    result = torch.empty_like(neighbors)
    result[host_y.perm] = torch.cat([host_x.perm, nobody]).int()[neighbors.long()]
    return result.to(x.perm.device)
