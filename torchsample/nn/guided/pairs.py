"""Features of pairs of points, which no rotation, shift or scaling of their cloud changes.

The constants bring each feature to about the range from -2 to 2, where a small network learns fast.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .surface import Surface

SHARED_FEATURES = 2
END_FEATURES = 6
_MAX_DIFFERENCE = 1e12  # Sums of squares stay finite in float32.


class Pairs(NamedTuple):
    """Pairs of points, on the last axes of each tensor."""

    length: Tensor  # In units of the cloud's spacing, and never 0.
    shared: list[Tensor]  # The features that are the same from both ends.
    start: list[Tensor]  # The end, as seen from the start's tangent plane.
    end: list[Tensor]  # The start, as seen from the end's.
    change: Tensor  # [G, ...]: the guide at the end minus that at the start.

    def contrast(self) -> Tensor:
        """Return a feature for each channel of the guide, which is the same from both ends."""
        return (1 + 10 * self.change.abs()).log()


def gather(columns: Tensor, index: Tensor) -> Tensor:
    """Return ``columns[:, index]``, with ``index_select``, which is quicker."""
    return columns.index_select(1, index.flatten()).unflatten(1, index.shape)


def _bounded(difference: Tensor, dtype: torch.dtype) -> Tensor:
    return difference.clamp(-_MAX_DIFFERENCE, _MAX_DIFFERENCE).to(dtype)


def _view_from(point: Surface, height: Tensor, length: Tensor) -> list[Tensor]:
    """Describe another point that lies ``height`` above the tangent plane of ``point``."""
    dtype = height.dtype
    distance = height.abs()
    slope = height / length
    side = point.side.to(dtype)
    return [
        (distance + 0.05).log() / 2,
        (slope.abs() + 0.01).log() / 2 + 1,
        (1 + 2 * distance).log().copysign(height) * side,
        slope * (2 * side),
        point.roughness.to(dtype).expand_as(height),
        point.sparsity.to(dtype).expand_as(height),
    ]


def compare(start: Surface, end: Surface, change: Tensor, dtype: torch.dtype) -> Pairs:
    """Describe pairs in ``dtype``. The positions are subtracted before they are rounded to it."""
    offset = _bounded((end.pos - start.pos) / start.spacing, dtype)
    length = offset.square().sum(0).sqrt() + 0.05
    start_normal = start.normal.to(dtype)
    end_normal = end.normal.to(dtype)
    alignment = (start_normal * end_normal).sum(0).abs()
    return Pairs(
        length=length,
        shared=[length.log() / 2, (1.001 - alignment).log() / 2 + 1.5],
        start=_view_from(start, (offset * start_normal).sum(0), length),
        end=_view_from(end, -(offset * end_normal).sum(0), length),
        change=_bounded(change, dtype),
    )
