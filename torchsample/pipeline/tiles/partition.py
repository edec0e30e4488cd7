"""Cutting space into tiles: how many points one may have, and where the cuts lie."""

from typing import NamedTuple

import numpy as np

from ...io.table import Array

# The working memory of one point, in bytes.
_BYTES_PER_POINT = 380
_BYTES_PER_CHANNEL = 48
_BYTES_PER_NEIGHBOR = 40
_BYTES_FOR_KRIGING = 200
_MIN_TILE = 2048
_POINTS_FOR_AXIS = 4096  # About this many points decide the axis of a cut.


def points_per_tile(
    memory: int | None,
    num_points: int,
    *,
    channels: int = 0,
    neighbors: int = 8,
    kriging: bool = False,
    overlap: float = 0.0,
) -> int:
    """Return the most points of a tile whose work fits in ``memory``, or all if they fit.

    ``channels`` counts the values of a point, and ``kriging`` tells whether a blend's tables are
    made. A tile is worked on together with the fraction ``overlap`` more points.
    """
    cost = _BYTES_PER_POINT + _BYTES_PER_CHANNEL * channels + _BYTES_PER_NEIGHBOR * neighbors
    if kriging:
        cost += _BYTES_FOR_KRIGING
    if memory is None or memory // cost >= num_points:
        return num_points
    return max(int(memory // cost / (1 + overlap)), _MIN_TILE)


def bounding_box(pos: Array) -> Array:
    """Return the lowest and the highest corner, as float64 ``(2, 3)``."""
    return np.array([(axis.min(), axis.max()) for axis in pos.T], np.float64).T


def squared_box_distances(low: Array, high: Array, box: Array) -> Array:
    """Return the squared distance to ``box`` from each box. For points, both corners are equal."""
    return np.square(np.maximum(np.maximum(box[0] - high, low - box[1]), 0)).sum(-1)


def apportion(count: int, sizes: list[int]) -> list[int]:
    """Divide ``count`` among tiles in proportion to their sizes, exactly in total."""
    ends = np.cumsum([0, *sizes]).tolist()
    return np.diff([count * end // ends[-1] for end in ends]).tolist()


def _sort_keys(pos: Array, rows: Array, axes: tuple[int, ...]) -> list[Array]:
    return [*(pos[:, axis] for axis in axes), rows]


class _Cut(NamedTuple):
    """A plane across ``axes[0]``, through the first point of the upper side.

    Points in the plane are divided by the other ``axes``, which keeps the tiles of a voxel grid
    compact, and at last by their row. ``pivot`` has that first point's value for each of these.
    """

    axes: tuple[int, ...]
    pivot: list[float]

    def is_above(self, pos: Array, rows: Array, members: Array) -> Array:
        """Tell which of the points ``members`` lie on the upper side."""
        first_key, *later_keys = _sort_keys(pos, rows, self.axes)
        values = first_key[members]
        above = values >= self.pivot[0]
        tied = np.flatnonzero(values == self.pivot[0])
        for key, pivot in zip(later_keys, self.pivot[1:], strict=True):
            values = key[members[tied]]
            above[tied] = values >= pivot
            tied = tied[values == pivot]
        return above


def _find_cut(
    pos: Array, rows: Array, members: Array, num_below: int, earlier_axes: tuple[int, ...]
) -> _Cut:
    """Cut ``members`` across their longest axis, with ``num_below`` on the lower side."""
    if len(members) == 0:
        return _Cut((), [np.inf])
    # Percentiles keep outliers from choosing the axis.
    some = pos[members[:: len(members) // _POINTS_FOR_AXIS + 1]]
    low, high = np.percentile(some, [2, 98], axis=0)
    axes = tuple(dict.fromkeys([int((high - low).argmax()), *earlier_axes]))
    keys = _sort_keys(pos, rows, axes)
    values = keys[0][members]
    plane = np.partition(values, num_below)[num_below]
    tied = members[values == plane]
    tied = tied[np.lexsort([key[tied] for key in reversed(keys[1:])])]
    pivot = tied[num_below - np.count_nonzero(values < plane)]
    return _Cut(axes, [key[pivot] for key in keys])


class Partition:
    """A k-d tree whose ``num_tiles`` leaves hold equally many of the points ``pos``.

    Those may be a sample of the cloud, and ``rows`` are their rows in it. A node of the tree is the
    range of tiles below it, from ``first`` to just before ``end``.
    """

    def __init__(self, pos: Array, rows: Array, num_tiles: int) -> None:
        self.num_tiles = min(num_tiles, len(pos))
        self._cuts: dict[tuple[int, int], _Cut] = {}

        def split(members: Array, first: int, end: int, earlier_axes: tuple[int, ...]) -> None:
            if end - first == 1:
                return
            middle = (first + end) // 2
            num_below = len(members) * (middle - first) // (end - first)
            cut = _find_cut(pos, rows, members, num_below, earlier_axes)
            self._cuts[first, end] = cut
            above = cut.is_above(pos, rows, members)
            split(members[~above], first, middle, cut.axes)
            split(members[above], middle, end, cut.axes)

        split(np.arange(len(pos), dtype=rows.dtype), 0, self.num_tiles, ())

    def members_by_tile(self, pos: Array, rows: Array) -> list[Array]:
        """Return for each tile the places in ``pos`` of the points that lie in it, in order."""

        def descend(members: Array, first: int, end: int) -> list[Array]:
            if end - first == 1 or len(members) == 0:
                return [members] * (end - first)
            middle = (first + end) // 2
            above = self._cuts[first, end].is_above(pos, rows, members)
            return descend(members[~above], first, middle) + descend(members[above], middle, end)

        return descend(np.arange(len(pos), dtype=rows.dtype), 0, self.num_tiles)
