"""Weighted sums of a few rows each, and their adjoint."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..._core.segment import arange_like


def weighted_gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    return embedding_bag(index, x.to(weight.dtype), mode="sum", per_sample_weights=weight).to(
        x.dtype
    )


def weighted_scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    source, entry = index.flatten().sort(stable=True)
    starts = torch.searchsorted(source, arange_like(rows, source))
    target = entry // index.shape[1]
    weights = weight.flatten()[entry]
    sums = embedding_bag(
        target, gradient.to(weight.dtype), starts, mode="sum", per_sample_weights=weights
    )
    return sums.to(gradient.dtype)
