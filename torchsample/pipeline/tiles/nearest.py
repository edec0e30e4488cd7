"""The exact nearest sources of a tile's targets, although some lie in other tiles."""

from typing import NamedTuple

import numpy as np
import torch

from ...io.table import Array
from ..fields.interpolation import NEIGHBORS, Neighbors, find_neighbors
from .disk import DiskTiles
from .partition import bounding_box, squared_box_distances


class Search(NamedTuple):
    """Each target's neighbours, and its ``distance`` to the nearest.

    Another source would become a neighbour only within the squared distance ``squared_reach``.
    """

    neighbors: Neighbors
    distance: Array
    squared_reach: Array


def search(sources: Array, targets: Array) -> Search:
    """Find the neighbours of the positions ``targets`` among the positions ``sources``."""
    sources = np.array(sources, np.float64, order="C")
    targets = np.array(targets, np.float64, order="C")
    neighbors = find_neighbors(torch.from_numpy(sources), torch.from_numpy(targets))

    def squared_distance(rank: int) -> Array:
        offsets = sources.take(neighbors.sources[:, rank], 0) - targets
        return np.asarray(np.einsum("nc,nc->n", offsets, offsets))

    if len(sources) < NEIGHBORS:
        squared_reach = np.full(len(targets), np.inf)
    else:
        squared_reach = squared_distance(-1) * (1 + 1e-9)
    return Search(neighbors, np.sqrt(squared_distance(0)), squared_reach)


def find_border_targets(targets: Array, squared_reach: Array, boxes: Array) -> Array:
    """Return the targets that have one of ``boxes`` within their reach."""
    reach = np.sqrt(squared_reach)
    coordinates = targets.T.copy()
    own_box = bounding_box(coordinates.T)
    centre = own_box.mean(0)
    is_border = np.zeros(len(targets), bool)
    box_distances = squared_box_distances(boxes[:, 0], boxes[:, 1], own_box)
    for box in boxes[box_distances <= squared_reach.max()]:
        low, high = box
        # One axis rules out most targets: that along which the box is farthest.
        axis = np.maximum(low - centre, centre - high).argmax()
        along_axis = np.maximum(low[axis] - coordinates[axis], coordinates[axis] - high[axis])
        rows = np.flatnonzero(along_axis <= reach)
        distances = squared_box_distances(targets[rows], targets[rows], box)
        is_border[rows[distances <= squared_reach[rows]]] = True
    return np.flatnonzero(is_border)


def add_sources_of_other_tiles(
    pool: Array, sources: DiskTiles, tile: int, targets: Array, squared_reach: Array
) -> Array:
    """Add to the records ``pool`` those of other tiles that may be neighbours of ``targets``.

    The result is in the order of the cloud, so that ties are broken as they are in one piece.
    """
    squared_reach = squared_reach.copy()
    boxes = sources.boxes
    box_distances = squared_box_distances(boxes[:, 0], boxes[:, 1], bounding_box(targets))
    for other in sorted(set(sources.occupied) - {tile}, key=lambda other: box_distances[other]):
        if box_distances[other] > squared_reach.max():
            break
        rows = np.flatnonzero(
            squared_box_distances(targets, targets, boxes[other]) <= squared_reach
        )
        if len(rows) == 0:
            continue
        reach = np.sqrt(squared_reach[rows, None])
        low = (targets[rows] - reach).min(0)
        high = (targets[rows] + reach).max(0)
        candidates = sources[other]
        for axis in range(3):
            coordinate = candidates["pos"][:, axis]
            candidates = candidates[(coordinate >= low[axis]) & (coordinate <= high[axis])]
        if len(candidates):
            found = search(candidates["pos"], targets[rows])
            pool = np.concatenate([pool, candidates[np.unique(found.neighbors.sources)]])
            squared_reach[rows] = np.minimum(squared_reach[rows], found.squared_reach)
    return pool[np.argsort(pool["row"])]
