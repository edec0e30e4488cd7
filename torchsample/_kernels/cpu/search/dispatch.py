"""The kernel ``knn``, which hands each group of queries to the search that suits it.

A group is a leaf of the queries' tree, as a row of three numbers: its first query that has no
answer yet, the end of its queries, and the cloud to search or -1. A search moves the first number
on as it answers, and may return early, so that Ctrl-C gets its chance.
"""

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._jit.compile import Array, array
from ...._jit.heap import make_heap
from ...._jit.threads import Scratch, spans
from ..morton import LEAF, RIGHT, START, STOP, Tree, sort_with_ties
from ..wide_tree import by_axis, widen
from . import packets
from .frontier import make_frontier
from .heap import search_by_heap
from .progress import Progress
from .ranking import make_ranking
from .scan import scan, suits_scan
from .walk import search_by_walk

_MAX_LISTED = 128  # Beyond this, a heap for each query is quicker than lists.
_MIN_MEAN_CLOUD = 16  # For smaller clouds, a wide tree would take more memory than the points.


def _list_groups(x: Tree, y: Tree, cloud_map: Array) -> Array:
    """List the groups of the queries ``y``."""
    leaves = np.flatnonzero(y.nodes[:, RIGHT] == 0)
    is_empty = x.roots[cloud_map] == x.roots[cloud_map + 1]
    partner = np.where(is_empty, -1, cloud_map)
    groups = np.empty((len(leaves), 3), np.int64)
    groups[:, 0] = y.nodes[leaves, START]
    groups[:, 1] = y.nodes[leaves, STOP]
    groups[:, 2] = partner[y.roots.searchsorted(leaves, "right") - 1]
    return groups


def _unanswered(groups: Array) -> Array:
    return groups[groups[:, 0] < groups[:, 1]]


def _find_repeats(groups: Array, targets: Array) -> Array:
    """Mark the groups whose queries all equal the first of the group before, as padding does."""
    firsts = targets[groups[:, 0]]
    repeats = np.zeros(len(groups), bool)
    repeats[1:] = (firsts[1:] == firsts[:-1]).all(1) & (groups[1:, 2] == groups[:-1, 2])
    if repeats.any():
        rows = _list_rows(groups[repeats])
        repeats[repeats] = (targets[rows] == firsts[repeats, None]).all((1, 2))
    return repeats


def _list_rows(groups: Array) -> Array:
    """Return [G, LEAF]: the queries of each group, of which the last fills its row up."""
    return np.minimum(groups[:, :1] + np.arange(LEAF), groups[:, 1:2] - 1)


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
    points = array(x.points)
    targets = array(y.points)
    count, dims = points.shape
    groups = _list_groups(x.tree, y.tree, array(cloud_map))
    neighbors = np.empty((len(targets), k), np.int32)
    progress = Progress("neighbours", len(targets))

    is_plain = dims == 3 and limit == np.inf and not by_index
    has_room = count >= _MIN_MEAN_CLOUD * (len(x.ptr) - 1)
    if is_plain and has_room and k <= packets.MAX_NEIGHBORS:
        wide = widen(x.tree, by_axis(points))
        rankings = Scratch(lambda: make_ranking(dims, packets.MAX_NEIGHBORS))
        progress.run(
            packets.search_by_packets, spans(len(groups), 256, 4096), groups, targets, points,
            x.tree, wide, skip_self, neighbors, rankings, Scratch(lambda: packets.make_packet(k)),
        )  # fmt: skip
        groups = _unanswered(groups)

    if limit == np.inf and not by_index and suits_scan(x, y, k):
        groups = _unanswered(scan(x, y, array(cloud_map), skip_self, neighbors, progress))

    # Far from all points, a query has to look at many. Its copies need not.
    repeats = np.zeros(len(groups), bool) if skip_self else _find_repeats(groups, targets)
    copies = _list_rows(groups[repeats])
    groups = groups[~repeats]
    originals = groups[(~repeats).cumsum()[repeats] - 1, :1]

    if k > _MAX_LISTED:
        search = search_by_heap
        lists = Scratch(lambda: make_heap(k))
    else:
        search = search_by_walk
        lists = Scratch(lambda: make_ranking(dims, k))
    frontiers = Scratch(lambda: make_frontier(x.tree, dims, by_index))
    min_groups = 4 if k > _MAX_LISTED or dims > 3 else 128
    while len(groups):
        progress.run(
            search, spans(len(groups), min_groups, 1024), groups, targets, points, x.tree,
            skip_self, float(limit), by_index, neighbors, lists, frontiers,
        )  # fmt: skip
        groups = _unanswered(groups)
    neighbors[copies] = neighbors[originals]
    progress.finish()
    return torch.from_numpy(neighbors)


def _sort_on_host(ordered: SortedPoints) -> tuple[SortedPoints, Tensor]:
    """Sort the rows again, with a tree. That drops empty clouds, so also mark the others."""
    sizes = ordered.ptr.cpu().diff()
    cloud = torch.repeat_interleave(sizes)
    return sort_with_ties(ordered.points.cpu(), cloud, ordered.perm.cpu()), sizes > 0


def _search_without_trees(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool,
    limit: float,
    by_index: bool,
) -> Tensor:
    """Search points that another back end has sorted, through a copy on the host."""
    host_x, filled_x = _sort_on_host(x)
    host_y, filled_y = _sort_on_host(y)
    nobody = torch.tensor([-1])  # Appended to a table, it maps -1 to -1.
    host_cloud = torch.where(filled_x, filled_x.cumsum(0) - 1, -1)
    host_map = torch.cat([host_cloud, nobody])[cloud_map.cpu()][filled_y]
    if len(host_map) == 0:
        host_map = nobody
    neighbors = knn(host_x, host_y, host_map, k, skip_self, limit, by_index)
    row_of_host_row = torch.cat([host_x.perm, nobody]).int()
    result = torch.empty_like(neighbors)
    result[host_y.perm] = row_of_host_row[neighbors.long()]
    return result.to(x.perm.device)
