"""Squared distances to a table of neighbours, a few queries at a time."""

import torch
from torch import Tensor

from ..._core.offsets import offsets_in_parts


def neighbor_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    squares = y.new_empty(index.shape)
    for part, offsets in offsets_in_parts(x, y, index):
        torch.sum(offsets.square_(), 2, out=squares[part])
    return squares
