"""Gathers whose backward pass adds into a tensor of the input's size, and their adjoints.

torch checks the range of the indices: it raises on the CPU, and asserts on a GPU.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def select_rows(x: Tensor, index: Tensor) -> Tensor:
    """Return ``x[index]`` for flat clouds, in which a negative index is an error."""
    return x.index_select(0, index.flatten()).view(*index.shape, *x.shape[1:])


def select_rows_or_zeros(x: Tensor, index: Tensor) -> Tensor:
    """Return ``x[index]`` for a matrix ``x``, with zeros where the index is -1."""
    return select_rows(pad(x, (0, 0, 1, 0)), index + 1)


def gather_rows(x: Tensor, index: Tensor) -> Tensor:
    """Gather (B, N, C) at ``index`` (B, ...), as (B, ..., C)."""
    channels = x.shape[2]
    rows = index.flatten(1)[..., None].expand(-1, -1, channels)
    return x.gather(1, rows).view(*index.shape, channels)


def gather_rows_or_zeros(x: Tensor, index: Tensor) -> Tensor:
    """Run :func:`gather_rows`, with zeros where the index is -1."""
    return gather_rows(pad(x, (0, 0, 1, 0)), index + 1)


def _for_each_channel(index: Tensor, channels: int) -> Tensor:
    return index.flatten(1)[:, None].expand(-1, channels, -1)


def gather_columns(features: Tensor, index: Tensor) -> Tensor:
    """Gather (B, C, N) at ``index`` (B, ...), as (B, C, ...)."""
    clouds, channels, _ = features.shape
    gathered = features.gather(2, _for_each_channel(index, channels))
    return gathered.view(clouds, channels, *index.shape[1:])


def scatter_columns(gradient: Tensor, index: Tensor, size: int) -> Tensor:
    """Apply the adjoint of :func:`gather_columns`, which gives (B, C, size)."""
    clouds, channels = gradient.shape[:2]
    total = gradient.new_zeros(clouds, channels, size)
    return total.scatter_add_(2, _for_each_channel(index, channels), gradient.flatten(2))


def spread_columns(gradient: Tensor, index: Tensor, weight: Tensor, size: int) -> Tensor:
    """Apply the adjoint of :class:`BlendColumns`, which gives (B, C, size)."""
    clouds, channels, _ = gradient.shape
    dtype = torch.promote_types(gradient.dtype, weight.dtype)
    total = gradient.new_zeros(clouds, channels, size, dtype=dtype)
    for columns, share in zip(index.unbind(2), weight.unbind(2), strict=True):
        total.scatter_add_(2, _for_each_channel(columns, channels), gradient * share[:, None])
    return total


class BlendColumns(torch.autograd.Function):
    """Weighted sums (B, C, n) of ``features`` (B, C, m), by ``index`` and ``weight`` (B, n, k).

    As in the extensions, the gradient of the weights is zero.
    """

    @staticmethod
    def forward(ctx: Any, features: Tensor, index: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(index, weight)
        ctx.size = features.shape[2]
        shape = *features.shape[:2], index.shape[1]
        total = features.new_zeros(shape, dtype=torch.promote_types(features.dtype, weight.dtype))
        for columns, share in zip(index.unbind(2), weight.unbind(2), strict=True):
            total.addcmul_(gather_columns(features, columns), share[:, None].contiguous())
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor | None]:
        index, weight = ctx.saved_tensors
        zeros = torch.zeros_like(weight) if ctx.needs_input_grad[2] else None
        return spread_columns(gradient, index, weight.detach(), ctx.size), None, zeros
