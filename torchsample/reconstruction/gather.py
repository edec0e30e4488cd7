"""A sparse matrix of ``k`` entries a row, and its transpose, with their derivatives.

The product, its transpose and the gradient of the entries are each other's derivatives.
"""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import (
    inside_autograd_function,
    into_channels,
    is_transformed,
    one_by_one,
    out_of_channels,
)
from .._core.ops import operation, register_autograd
from .._core.views import view_as_array
from .._kernels import current_mode, in_mode, kernels_for
from .problem import as_columns, shaped_like


def _checked_sources(index: Tensor, rows: int) -> Tensor:
    """Check that ``index`` names rows. A device checks it by itself, so that nothing waits."""
    rule = f"sources must lie in [0, {rows}), the rows of x"
    if index.numel() == 0:
        return index
    checks.require(rows > 0, rule)
    if index.is_cpu:
        checks.require(view_as_array(index).view("uint64").max() < rows, rule)
        return index
    inside = index.clamp(0, rows - 1)
    checks.require((inside == index).all(), rule, wait=False)
    return inside


def _fake_gather(x: Tensor, index: Tensor, weight: Tensor, check: bool = False) -> Tensor:
    return x.new_empty(index.shape[0], x.shape[1])


@operation("weighted_gather", synchronizes=False, fake=_fake_gather)
def _gather(x: Tensor, index: Tensor, weight: Tensor, check: bool = False) -> Tensor:
    if check:
        index = _checked_sources(index, len(x))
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


def _fake_dot(y: Tensor, index: Tensor, x: Tensor) -> Tensor:
    return y.new_empty(index.shape)


@operation("entry_dot", synchronizes=False, fake=_fake_dot)
def _dot(y: Tensor, index: Tensor, x: Tensor) -> Tensor:
    if y.numel() == 0:
        return y.new_zeros(index.shape)
    return kernels_for(y).entry_dot(y, _checked_sources(index, len(x)), x)


def weighted_sums(
    x: Tensor, index: Tensor, weight: Tensor, rows: int | None = None, check: bool = False
) -> Tensor:
    """Multiply ``x`` by the matrix, or with ``rows`` by its transpose, which has so many rows.

    Without ``check``, ``index`` must be known to lie in range.
    """
    if is_transformed():
        return _Transformed.apply(x, index, weight, rows, check)
    return _gather(x, index, weight, check) if rows is None else _scatter(x, index, weight, rows)


def _dot_entries(y: Tensor, index: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``y[i] . x[index[i, j]]`` for each entry, which is the gradient of its weight."""
    y = y.to(dtype)
    x = x.to(dtype)
    if is_transformed():
        return (y[:, None] * x[index].where(x[index].isfinite() | (y[:, None] != 0), 0.0)).sum(2)
    return _dot(y, index, x)


def _save(ctx: Any, inputs: tuple[Any, ...], rows: int | None) -> None:
    x, index, weight = inputs[:3]
    ctx.rows = rows
    ctx.adjoint_rows = x.shape[0] if rows is None else None
    ctx.mode = current_mode()
    ctx.save_for_backward(index, weight, x if ctx.needs_input_grad[2] else None)


def _backward(ctx: Any, gradient: Tensor | None) -> tuple[Any, ...]:
    index, weight, x = ctx.saved_tensors
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    with in_mode(ctx.mode):
        if gradient is not None and ctx.needs_input_grad[0]:
            gradients[0] = weighted_sums(gradient, index, weight, ctx.adjoint_rows)
        if gradient is not None and x is not None:
            targets, sources = (gradient, x) if ctx.rows is None else (x, gradient)
            gradients[2] = _dot_entries(targets, index, sources, weight.dtype)
    return tuple(gradients)


def _save_factors(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.mode = current_mode()
    ctx.save_for_backward(*inputs)


def _backward_dot(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor]:
    y, index, x = ctx.saved_tensors
    with in_mode(ctx.mode):
        y_gradient = weighted_sums(x, index, gradient)
        x_gradient = weighted_sums(y, index, gradient, x.shape[0])
    return y_gradient, None, x_gradient


register_autograd(_gather, _backward, lambda ctx, inputs, output: _save(ctx, inputs, None))
register_autograd(_scatter, _backward, lambda ctx, inputs, output: _save(ctx, inputs, inputs[3]))
register_autograd(_dot, _backward_dot, _save_factors)


class _Transformed(torch.autograd.Function):
    """The product and its transpose, for ``torch.func`` and forward mode."""

    @staticmethod
    def forward(x: Tensor, index: Tensor, weight: Tensor, rows: int | None, check: bool) -> Tensor:
        with inside_autograd_function():
            if rows is None:
                return _gather(x, index, weight, check)
            return _scatter(x, index, weight, rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, inputs[3])
        ctx.set_materialize_grads(False)  # A constant then has no tangent to multiply by.
        ctx.save_for_forward(*inputs[:3])

    backward = staticmethod(_backward)  # type: ignore[assignment]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        x, index, weight = ctx.saved_tensors
        terms = [
            _Transformed.apply(values, index, factors, ctx.rows, False)
            for values, factors in ((tangents[0], weight), (x, tangents[2]))
            if values is not None and factors is not None
        ]
        return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> tuple[Tensor, int]:
        if dims[1] is not None or dims[2] is not None:
            return one_by_one(_Transformed.apply, info.batch_size, dims, *args)
        result = _Transformed.apply(into_channels(args[0], dims[0]), *args[1:])
        return out_of_channels(result, info.batch_size), 1


def _check_table(sources: Tensor, weight: Tensor, device: torch.device) -> None:
    checks.check_integers(sources, "sources")
    if sources.ndim != 2 or sources.shape[1] == 0:
        raise ValueError(f"sources must have shape (N, k) with k >= 1, got {tuple(sources.shape)}")
    checks.check_device(sources, "sources", device)
    checks.check_signal(weight, "weight", sources.shape[0], device)
    if weight.ndim != 2 or weight.shape[1] != sources.shape[1]:
        raise ValueError(
            f"weight must have the shape of sources, {tuple(sources.shape)}, "
            f"got {tuple(weight.shape)}"
        )


def weighted_sum(x: Tensor, sources: Tensor, weight: Tensor) -> Tensor:
    r"""Give each point a weighted sum of a few rows of ``x``.

    .. math:: y_i = \sum_j \text{weight}_{ij} \, x_{\text{sources}_{ij}}

    This applies the table of :func:`upsampling_weights`. It never waits for a GPU. A term of
    weight 0 is left out, so it cannot spread a NaN.

    Args:
        x: Floating point, shape ``(S,)`` or ``(S, C)``.
        sources: Rows of ``x``, shape ``(N, k)``.
        weight: Floating point, shape ``(N, k)``.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``x``. Differentiable in ``x`` and
        ``weight`` to any order, also in forward mode and under ``torch.func``.

    Raises:
        TypeError: If ``x`` or ``weight`` is not floating point, or ``sources`` holds no integers.
        ValueError: If shapes disagree, or a source is no row of ``x``. On a GPU, the latter is an
            assertion on the device.

    Example:
        >>> x = torch.tensor([0.0, 4.0])
        >>> weighted_sum(x, torch.tensor([[0, 1]]), torch.tensor([[0.75, 0.25]]))
        tensor([1.])
    """
    checks.check_tensor(x, "x")
    checks.check_signal(x, "x", x.shape[0] if x.ndim else 0, x.device)
    _check_table(sources, weight, x.device)
    weight = weight.to(torch.promote_types(x.dtype, torch.float32))
    columns = weighted_sums(as_columns(x, x.dtype), sources.long(), weight, check=True)
    return shaped_like(columns, x)
