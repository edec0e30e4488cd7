"""Cut a cloud into spatial tiles, and find the points around each."""

from collections.abc import Iterator

import numpy as np

from ...io.table import Array

OVERLAP = 0.3  # Of a tile's points.
_BYTES_PER_POINT, _BYTES_PER_CHANNEL, _BYTES_PER_NEIGHBOR = 300, 48, 40
_BYTES_OF_KRIGING = 200
_FEWEST = 2048


def tile_size(memory: int | None, channels: int, k: int, points: int, blended: bool) -> int:
    """The most points in a tile, before its overlap, whose work fits in ``memory``."""
    cost = _BYTES_PER_POINT + _BYTES_PER_CHANNEL * channels + _BYTES_PER_NEIGHBOR * k
    cost += _BYTES_OF_KRIGING * blended
    fitting = points if memory is None else memory // cost
    return points if fitting >= points else max(int(fitting / (1 + OVERLAP)), _FEWEST)


def _box(pos: Array, rows: Array) -> Array:
    ranges = [(axis.min(), axis.max()) for axis in (pos[rows, a] for a in range(3))]
    return np.array(ranges, np.float64).T


def _split(pos: Array, rows: Array, parts: int) -> Iterator[Array]:
    if parts == 1:
        yield np.sort(rows)
        return
    # The spread of the middle points, so that outliers do not choose the axis.
    low, high = np.percentile(pos[rows[:: len(rows) // 4096 + 1]], [2, 98], axis=0)
    cut = len(rows) * (parts // 2) // parts
    rows = rows[np.argsort(pos[rows, (high - low).argmax()], kind="stable")]
    yield from _split(pos, rows[:cut], parts // 2)
    yield from _split(pos, rows[cut:], parts - parts // 2)


def box_gaps(low: Array, high: Array, box: Array) -> Array:
    """The squared distances from boxes, or from points, to ``box``."""
    return np.square(np.maximum(np.maximum(box[0] - high, low - box[1]), 0)).sum(-1)


def in_proportion(count: int, sizes: list[int]) -> list[int]:
    """``count`` shared among tiles of these sizes, exact in total."""
    ends = np.cumsum([0, *sizes]).tolist()
    return np.diff([count * end // ends[-1] for end in ends]).tolist()


class Tiles:
    def __init__(self, pos: Array, size: int) -> None:
        self.pos = pos
        rows = np.arange(len(pos), dtype=np.int32 if len(pos) < 2**31 else np.int64)
        self.cores = list(_split(pos, rows, -(-len(pos) // size)))
        self._overlaps: dict[int, Array] = {}
        self._boxes = np.stack([_box(pos, core) for core in self.cores])

    def shares(self, count: int) -> list[int]:
        return in_proportion(count, list(map(len, self.cores)))

    def _nearest(self, tile: int, wanted: int, among: Array | None) -> Array:
        """The points of other tiles that are nearest to this one's box."""
        box = self._boxes[tile]
        apart = box_gaps(self._boxes[:, 0], self._boxes[:, 1], box)
        rows = self.cores[tile][:0]
        gaps = np.empty(0)
        for other in np.argsort(apart, kind="stable"):
            if len(rows) == wanted and apart[other] > gaps[-1]:
                break
            if other != tile:
                more = (
                    self.cores[other]
                    if among is None
                    else self.cores[other][among[self.cores[other]]]
                )
                rows = np.concatenate([rows, more])
                gaps = np.concatenate([gaps, box_gaps(self.pos[more], self.pos[more], box)])
                kept = np.argsort(gaps, kind="stable")[:wanted]
                rows, gaps = rows[kept], gaps[kept]
        return rows

    def window(self, tile: int, sampled: Array) -> Array:
        """A tile's points and then its overlap, with at least one of the mask ``sampled``."""
        core = self.cores[tile]
        if tile not in self._overlaps:
            self._overlaps[tile] = np.sort(self._nearest(tile, int(OVERLAP * len(core)) + 1, None))
        rows = np.concatenate([core, self._overlaps[tile]])
        return rows if sampled[rows].any() else np.append(rows, self._nearest(tile, 1, sampled))
