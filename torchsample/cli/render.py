"""An orthographic view of a cloud, drawn with a depth buffer."""

import numpy as np

from ..io.table import Array

_SIZE = 720  # Pixels along the longer side.
# For each side that the viewer stands on: the picture's right, its up, and toward the viewer.
_FRAMES = {
    "x": ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
    "minus-x": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
    "y": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
    "minus-y": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
    "z": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "minus-z": ((-1, 0, 0), (0, 1, 0), (0, 0, -1)),
    "camera": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
}


def _automatic_view(pos: Array) -> str:
    """Choose a depth camera's view if the cloud lies in such a cone, or else its thinnest axis."""
    low, high = np.percentile(pos, [1, 99], axis=0)
    in_cone = (abs(pos[:, :2]).max(1) < pos[:, 2]).all()
    around_axis = (low[:2] < 0).all() and (high[:2] > 0).all()
    if in_cone and around_axis:
        return "camera"
    return ("x", "minus-y", "z")[(high - low).argmin()]


class View:
    """A cloud seen from one side. ``front`` has the point that each pixel shows, or -1."""

    def __init__(self, pos: Array, side: str) -> None:
        step = len(pos) // 50_000 + 1
        side = _automatic_view(pos[::step]) if side == "auto" else side
        seen = pos.astype(np.float64) @ np.array(_FRAMES[side], np.float64).T
        if side == "camera" and (seen[:, 2] < 0).all():
            seen[:, :2] /= -seen[:, 2:]  # Perspective.
        # Far outliers are left out of the frame.
        low, high = np.percentile(seen[::step, :2], [1, 99], axis=0)
        margin = 0.1 * (high - low).max()
        low = np.maximum(low - margin, seen[:, :2].min(0))
        high = np.minimum(high + margin, seen[:, :2].max(0))
        size = int(np.clip(0.9 * np.sqrt(len(pos)), 48, _SIZE))
        pixels_per_unit = (size - 1) / ((high - low).max() or 1.0)
        cells = np.floor((seen[:, :2] - low) * pixels_per_unit + 0.5)
        inside = ((seen[:, :2] >= low) & (seen[:, :2] <= high)).all(1)
        self.shape = tuple(int(cells[inside, axis].max(initial=0)) + 3 for axis in (1, 0))
        rows = np.flatnonzero(inside)
        rows = rows[np.argsort(seen[rows, 2])]  # Nearer points are drawn later.
        pixel = (self.shape[0] - 2 - cells[rows, 1]) * self.shape[1] + cells[rows, 0] + 1
        self._rows = rows
        self._pixel = pixel.astype(np.int64)
        self._depth = seen[:, 2]
        # Points within this depth of each other are on one surface.
        self._tolerance = 4 * (high - low).max() / size if side != "camera" else np.inf
        self.front = self._close_gaps(self._nearest(np.ones(len(pos), bool)))

    def _nearest(self, mask: Array) -> Array:
        """Return each pixel's nearest point among ``mask``, or -1."""
        rank = np.full(self.shape[0] * self.shape[1], -1)
        kept = np.flatnonzero(mask[self._rows])
        np.maximum.at(rank, self._pixel[kept], kept)
        return np.append(self._rows, -1)[rank].reshape(self.shape)

    def _close_gaps(self, front: Array) -> Array:
        """Fill the gaps between neighbouring points, through which the far side would show."""
        depth = np.append(self._depth, -np.inf)
        result = front
        for shift in ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
            other = np.roll(front, shift, (0, 1))
            with np.errstate(invalid="ignore"):
                covers = (result < 0) | (depth[other] - depth[result] > self._tolerance)
            result = np.where(covers, other, result)
        return result

    def front_among(self, index: Array) -> Array:
        """Return each pixel's nearest point among ``index`` that is not hidden, or -1."""
        mask = np.zeros(len(self._depth), bool)
        mask[index] = True
        front = self._nearest(mask)
        front = np.where(self._depth[self.front] - self._depth[front] <= self._tolerance, front, -1)
        if (front >= 0).sum() < 0.12 * (self.front >= 0).sum():  # Single pixels would be faint.
            for axis in (0, 1):
                front = np.where(front < 0, np.roll(front, 1, axis), front)
        return front
