"""Distances to a table of neighbours in many dimensions, without the array of all offsets."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core.functional import needs_derivative

_BUDGET = 2**17  # The offsets at a time, which stay in a processor's cache.


def _offsets_in_parts(x: Tensor, y: Tensor, index: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield runs of queries, and the offsets (queries, k, D) of their neighbours."""
    k = index.shape[1]
    dims = x.shape[1]
    step = max(_BUDGET // max(k * dims, 1), 1)
    for start in range(0, len(y), step):
        part = slice(start, start + step)
        rows = index[part]
        found = x.index_select(0, rows.flatten()).view(*rows.shape, dims)
        yield part, found.sub_(y[part, None])


class _FeatureDistances(torch.autograd.Function):
    """Keeps the points for the backward pass, and takes their offsets again there."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, index: Tensor) -> Tensor:
        ctx.save_for_backward(x, y, index)
        squares = y.new_empty(index.shape)
        for part, offsets in _offsets_in_parts(x, y, index):
            torch.sum(offsets.square_(), 2, out=squares[part])
        return squares

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        x, y, index = ctx.saved_tensors
        x_gradient = gradient.new_zeros(x.shape)
        y_gradient = gradient.new_empty(y.shape)
        for part, offsets in _offsets_in_parts(x, y, index):
            pulls = offsets * (2 * gradient[part, :, None])
            x_gradient.index_add_(0, index[part].flatten(), pulls.view(-1, x.shape[1]))
            y_gradient[part] = -pulls.sum(1)
        return x_gradient, y_gradient, None


def feature_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    """Compute the squared distance from each point of ``y`` to its row of ``x[index]``."""
    if needs_derivative(x, y):  # The caller may edit them before the backward pass.
        x = x.clone()
        y = y.clone()
    return _FeatureDistances.apply(x, y, index)
