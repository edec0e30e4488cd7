"""The tiles of a cloud in memory, each with the points around it."""

import math

import numpy as np

from ...io.table import Array
from .partition import Partition, bounding_box, squared_box_distances

OVERLAP = 0.3  # The points around a tile, as a fraction of its own.


class Tiles:
    """Tiles of at most ``size`` points. ``cores`` has the rows of each, without the overlap."""

    def __init__(self, pos: Array, size: int) -> None:
        self.pos = pos
        rows = np.arange(len(pos), dtype=np.int32 if len(pos) < 2**31 else np.int64)
        self.cores = Partition(pos, rows, math.ceil(len(pos) / size)).members_by_tile(pos, rows)
        self._boxes = np.stack([bounding_box(pos[core]) for core in self.cores])
        self._overlaps: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.cores)

    def _nearest_outside(self, tile: int, count: int, among: Array | None = None) -> Array:
        """Return the ``count`` points of other tiles that are nearest to this one's box."""
        box = self._boxes[tile]
        tile_distances = squared_box_distances(self._boxes[:, 0], self._boxes[:, 1], box)
        rows = self.cores[tile][:0]
        distances = np.empty(0)
        for other in np.argsort(tile_distances, kind="stable"):
            if len(rows) == count and tile_distances[other] > distances[-1]:
                break
            if other == tile:
                continue
            candidates = self.cores[other]
            if among is not None:
                candidates = candidates[among[candidates]]
            pos = self.pos[candidates]
            rows = np.concatenate([rows, candidates])
            distances = np.concatenate([distances, squared_box_distances(pos, pos, box)])
            nearest = np.argsort(distances, kind="stable")[:count]
            rows = rows[nearest]
            distances = distances[nearest]
        return rows

    def window(self, tile: int, is_sample: Array) -> Array:
        """Return the rows of a tile and then of its overlap, with at least one sample in them."""
        core = self.cores[tile]
        if tile not in self._overlaps:
            count = int(OVERLAP * len(core)) + 1
            self._overlaps[tile] = np.sort(self._nearest_outside(tile, count))
        rows = np.concatenate([core, self._overlaps[tile]])
        if is_sample[rows].any():
            return rows
        return np.append(rows, self._nearest_outside(tile, 1, among=is_sample))
