"""The weights of local interpolation, for many targets at once."""

import torch
from torch import Tensor

from ..._core.formulas import local_weights
from ..._core.layout import SortedPoints, Variogram
from ..._core.progress import report
from ..._core.segment import invert_perm

__all__ = ["interpolation_weights"]

_BUDGET = 2**24  # Numbers in one intermediate array.


def interpolation_weights(
    x: SortedPoints, y: SortedPoints, neighbors: Tensor, variogram: Variogram, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    present = neighbors >= 0
    rows = neighbors.where(present, neighbors[:, :1]).long()
    size = max(_BUDGET // (rows.shape[1] ** 2 * x.points.shape[1]), 1)
    parts = []
    for start in range(0, len(rows), size):
        report("weights", start / len(rows))
        part = slice(start, start + size)
        offsets = x.points[rows[part]] - y.points[part, None]
        parts.append(local_weights(offsets, present[part], variogram).to(dtype))
    row_of_point = invert_perm(y.perm)
    return x.perm[rows][row_of_point], torch.cat(parts)[row_of_point]
