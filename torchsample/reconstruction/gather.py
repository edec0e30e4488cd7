"""A sparse matrix of ``k`` constant entries a row, and its transpose, with their derivatives."""

from typing import Any

import torch
from torch import Tensor

from .._core.functional import (
    inside_autograd_function,
    into_channels,
    is_transformed,
    one_by_one,
    out_of_channels,
)
from .._core.ops import operation, register_autograd
from .._kernels import current_mode, in_mode, kernels_for


def _fake_gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    return x.new_empty(index.shape[0], x.shape[1])


@operation("weighted_gather", synchronizes=False, fake=_fake_gather)
def _gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    if x.numel() == 0 or len(index) == 0:
        return _fake_gather(x, index, weight)
    return kernels_for(x).weighted_gather(x, index, weight)


def _fake_scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    return gradient.new_empty(rows, gradient.shape[1])


@operation("weighted_scatter", synchronizes=False, fake=_fake_scatter)
def _scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    if gradient.numel() == 0:
        return gradient.new_zeros(rows, gradient.shape[1])
    return kernels_for(gradient).weighted_scatter(gradient, index, weight, rows)


def weighted_sums(x: Tensor, index: Tensor, weight: Tensor, rows: int | None = None) -> Tensor:
    """Multiply ``x`` by the matrix, or with ``rows`` by its transpose, which has so many rows.

    ``index`` must come from ``local_interpolation``: its range is not checked again.
    """
    if is_transformed():
        return _Transformed.apply(x, index, weight, rows)
    return _gather(x, index, weight) if rows is None else _scatter(x, index, weight, rows)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, index, weight, *rows = inputs
    ctx.rows = rows[0] if rows else None
    ctx.adjoint_rows = x.shape[0] if ctx.rows is None else None
    ctx.constant_inputs = len(inputs) - 1
    ctx.mode = current_mode()
    ctx.save_for_backward(index, weight)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    index, weight = ctx.saved_tensors
    with in_mode(ctx.mode):
        x_gradient = weighted_sums(gradient, index, weight, ctx.adjoint_rows)
    return x_gradient, *[None] * ctx.constant_inputs


register_autograd(_gather, _backward, _save)
register_autograd(_scatter, _backward, _save)


class _Transformed(torch.autograd.Function):
    """The two operations for ``torch.func`` and forward mode."""

    @staticmethod
    def forward(x: Tensor, index: Tensor, weight: Tensor, rows: int | None) -> Tensor:
        with inside_autograd_function():
            return _gather(x, index, weight) if rows is None else _scatter(x, index, weight, rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(*inputs[1:3])

    backward = staticmethod(_backward)  # type: ignore[assignment]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        index, weight = ctx.saved_tensors
        return _Transformed.apply(tangents[0], index, weight, ctx.rows)

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> tuple[Tensor, int]:
        if dims[1] is not None or dims[2] is not None:
            return one_by_one(_Transformed.apply, info.batch_size, dims, *args)
        result = _Transformed.apply(into_channels(args[0], dims[0]), *args[1:])
        return out_of_channels(result, info.batch_size), 1
