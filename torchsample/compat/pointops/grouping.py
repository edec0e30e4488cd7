"""Gathers of each query's neighbours. Half precision becomes float32, as in the extension."""

import torch
from torch import Tensor

from .._arguments import at_least_float32, check_shape, checked_index
from .._gathers import select_rows, select_rows_or_zeros


def grouping(
    idx: Tensor, feat: Tensor, xyz: Tensor, new_xyz: Tensor | None = None, with_xyz: bool = False
) -> Tensor:
    """Gather ``feat`` as (M, K, C). ``with_xyz`` puts the offsets from ``new_xyz`` before it.

    An index of -1 gives zeros in both parts.
    """
    index = checked_index(idx, "idx", "M", "K")
    check_shape(feat, "feat", "N", "C")
    grouped = select_rows_or_zeros(at_least_float32(feat), index)
    if not with_xyz:
        return grouped
    centres = xyz if new_xyz is None else new_xyz
    check_shape(xyz, "xyz", feat.shape[0], 3)
    check_shape(centres, "new_xyz", index.shape[0], 3)
    offsets = select_rows_or_zeros(xyz, index) - centres[:, None]
    return torch.cat([offsets.masked_fill_(index[..., None] < 0, 0), grouped], 2)


def grouping2(input: Tensor, idx: Tensor) -> Tensor:
    """Gather ``input`` as (M, K, C). An index of -1 is an error."""
    check_shape(input, "input", "N", "C")
    return select_rows(at_least_float32(input), checked_index(idx, "idx", "M", "K"))
