"""The tiles of a cloud in memory, each with the points around it."""

import math

import numpy as np
from torch import Tensor

from ...io.table import Array
from ..fields.stack import rows_by_id
from .partition import Partition, bounding_box, squared_box_distances

OVERLAP = 0.3  # The points around a tile, as a fraction of its own.


class Tiles:
    """Tiles of at most ``size`` points. ``cores`` has the rows of each, without the overlap.

    With a ``batch``, a tile and its overlap lie in one cloud. ``clouds`` has the tiles of each.
    """

    def __init__(self, pos: Array, size: int, batch: Tensor | None = None) -> None:
        self.pos = pos
        self.cores: list[Array] = []
        self.clouds: list[range] = []
        if batch is None:
            self._add_cloud(pos, size)
        else:
            for rows in rows_by_id(batch.numpy()).values():
                self._add_cloud(pos[rows], size, rows)
        self._cloud_of_tile = [cloud for cloud in self.clouds for _ in cloud]
        self._boxes = np.stack([bounding_box(pos[core]) for core in self.cores])
        self._overlaps: dict[int, Array] = {}

    def _add_cloud(self, pos: Array, size: int, rows: Array | None = None) -> None:
        """Cut one cloud into tiles. In a stack, its points have these ``rows``."""
        places = np.arange(len(pos), dtype=np.int32 if len(pos) < 2**31 else np.int64)
        cores = Partition(pos, places, math.ceil(len(pos) / size)).members_by_tile(pos, places)
        self.clouds.append(range(len(self), len(self) + len(cores)))
        self.cores += cores if rows is None else [rows[core] for core in cores]

    def sizes(self, cloud: range) -> list[int]:
        """Return the number of points in each tile of a cloud."""
        return [len(self.cores[tile]) for tile in cloud]

    def rows(self, cloud: range) -> Array:
        """Return the rows of a cloud, tile after tile."""
        return np.concatenate([self.cores[tile] for tile in cloud])

    def __len__(self) -> int:
        return len(self.cores)

    def _nearest_outside(self, tile: int, count: int, among: Array | None = None) -> Array:
        """Return the ``count`` points of the cloud's other tiles nearest to this one's box."""
        box = self._boxes[tile]
        cloud = self._cloud_of_tile[tile]
        tile_distances = squared_box_distances(self._boxes[cloud, 0], self._boxes[cloud, 1], box)
        rows = self.cores[tile][:0]
        distances = np.empty(0)
        for place in np.argsort(tile_distances, kind="stable"):
            if len(rows) == count and tile_distances[place] > distances[-1]:
                break
            other = cloud[place]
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
