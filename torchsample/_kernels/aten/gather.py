"""Weighted sums of a few rows each, and their adjoint."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..._core.segment import arange_like


def _sum_rows(x: Tensor, rows: Tensor, weight: Tensor, starts: Tensor | None = None) -> Tensor:
    """Sum weighted rows of ``x`` in bags. An entry of weight 0 reads a row of zeros instead."""
    padded = pad(x.to(weight.dtype), (0, 0, 0, 1))
    rows = rows.masked_fill(weight == 0, len(x))
    return embedding_bag(rows, padded, starts, mode="sum", per_sample_weights=weight).to(x.dtype)


def weighted_gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    return _sum_rows(x, index, weight)


def weighted_scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    source, entry = index.flatten().sort(stable=True)
    starts = torch.searchsorted(source, arange_like(rows, source))
    target = entry // index.shape[1]
    return _sum_rows(gradient, target, weight.flatten()[entry], starts)


def entry_dot(y: Tensor, index: Tensor, x: Tensor) -> Tensor:
    """Go column by column, so that no array has a row of channels for each entry."""
    unused = y == 0
    products = (y * x.index_select(0, column) for column in index.unbind(1))
    return torch.stack([product.masked_fill_(unused, 0).sum(1) for product in products], 1)
