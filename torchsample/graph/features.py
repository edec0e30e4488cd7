"""Distances to a table of neighbours in many dimensions, without the array of all offsets."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import needs_derivative
from .._core.offsets import offsets_in_parts
from .._core.ops import operation, register_autograd
from .._kernels import kernels_for


def _fake_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    return y.new_empty(index.shape)


def _check_table(x: Tensor, y: Tensor, index: Tensor) -> None:
    """Check what the kernel trusts. A program from ``make_fx`` passes on whatever it is given."""
    checks.check_positions(x, "x")
    checks.check_integers(index, "index")
    if x.dtype != y.dtype or x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"x and y must be both float32 or both float64, got {x.dtype}, {y.dtype}")
    if index.ndim != 2 or y.shape != (len(index), x.shape[1]):
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (x, y, index))
        raise ValueError(f"x, y and index must be (N, D), (M, D) and (M, k), got {shapes}")
    if index.numel():
        low, high = checks.extremes(index)
        checks.require(0 <= low <= high < len(x), "index must name rows of x")


@operation("feature_distances", fake=_fake_distances)
def _feature_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    _check_table(x, y, index)
    return kernels_for(x).neighbor_distances(x, y, index)


def _save_points(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _pull_along_offsets(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
    x, y, index = ctx.saved_tensors
    x_gradient = gradient.new_zeros(x.shape)
    y_gradient = gradient.new_empty(y.shape)
    for part, offsets in offsets_in_parts(x, y, index):
        pulls = offsets * (2 * gradient[part, :, None])
        x_gradient.index_add_(0, index[part].flatten(), pulls.view(-1, x.shape[1]))
        y_gradient[part] = -pulls.sum(1)
    return x_gradient, y_gradient, None


register_autograd(_feature_distances, _pull_along_offsets, _save_points)


def feature_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    """Compute the squared distance from each point of ``y`` to its row of ``x[index]``."""
    if needs_derivative(x, y):  # The caller may edit them before the backward pass.
        x = x.clone()
        y = y.clone()
    return _feature_distances(x, y, index)
