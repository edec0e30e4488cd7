"""Make the weights of a table differentiable in the positions.

The forward pass keeps the positions and the list of sources. The backward pass builds each
target's system again, so nothing of size k x k outlives its piece of the work. Only higher orders,
forward mode and ``torch.func`` trace the formula for all targets at once.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.functional import is_traced, is_transformed, needs_derivative
from ..._core.layout import Variogram
from ..._core.ops import operation, register_autograd, widest_float
from ..._core.splines import Spline
from ..._kernels import current_mode, in_mode, kernels_for
from ..._kernels.aten.kriging import find_present, formula_of, pull_back


def _unpack_model(numbers: list[float]) -> Variogram | Spline:
    """Exported programs store a model as its fields, of which a spline has two."""
    if len(numbers) == len(Spline._fields):
        return Spline(*numbers)
    return Variogram(numbers[0], numbers[1], bool(numbers[2]))


def _trace(pos_x: Tensor, pos_y: Tensor, sources: Tensor, model: Variogram | Spline) -> Tensor:
    """Compute the weights in operations that autograd follows."""
    wide = widest_float(pos_x)
    offsets = pos_x.to(wide)[sources] - pos_y.to(wide)[:, None]
    return formula_of(model)(offsets, find_present(sources))


def _as_kernel_points(pos: Tensor) -> Tensor:
    return pad(pos.double(), (0, max(3 - pos.shape[1], 0))).contiguous()


def _fake_pullback(
    gradient: Tensor, pos_x: Tensor, pos_y: Tensor, *_: Any
) -> tuple[Tensor, Tensor]:
    return pos_x.new_empty(pos_x.shape), pos_y.new_empty(pos_y.shape)


@operation("weights_pullback", synchronizes=False, fake=_fake_pullback)
def _pullback(
    gradient: Tensor, pos_x: Tensor, pos_y: Tensor, sources: Tensor, numbers: list[float]
) -> tuple[Tensor, Tensor]:
    """Return the gradients of both sets of positions, from that of the weights."""
    if len(pos_y) == 0:
        return pos_x.new_zeros(pos_x.shape), pos_y.new_zeros(pos_y.shape)
    model = _unpack_model(numbers)
    pull: Any = kernels_for(gradient).spline_pullback if isinstance(model, Spline) else pull_back
    x = _as_kernel_points(pos_x)
    y = _as_kernel_points(pos_y)
    x_gradient, y_gradient = pull(x, y, sources, model, gradient)
    dims = pos_x.shape[1]
    return (
        x_gradient[:, :dims].to(pos_x.dtype).contiguous(),
        y_gradient[:, :dims].to(pos_y.dtype).contiguous(),
    )


@operation(
    "tie_weights", synchronizes=False, fake=lambda weight, *_: weight.new_empty(weight.shape)
)
def _tie(
    weight: Tensor, pos_x: Tensor, pos_y: Tensor, sources: Tensor, numbers: list[float]
) -> Tensor:
    return weight.clone(memory_format=torch.contiguous_format)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:4])
    ctx.numbers = inputs[4]
    ctx.mode = current_mode()


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    pos_x, pos_y, sources = ctx.saved_tensors
    if needs_derivative(gradient, pos_x, pos_y):
        model = _unpack_model(ctx.numbers)
        wide = widest_float(pos_x)
        pull = torch.func.vjp(
            lambda x, y: _trace(x, y, sources, model), pos_x.to(wide), pos_y.to(wide)
        )[1]
        x_gradient, y_gradient = pull(gradient.to(wide))
    else:
        with in_mode(ctx.mode):
            x_gradient, y_gradient = _pullback(gradient, pos_x, pos_y, sources, ctx.numbers)
    _, x_needs, y_needs, *_ = ctx.needs_input_grad
    return None, x_gradient if x_needs else None, y_gradient if y_needs else None, None, None


register_autograd(_tie, _backward, _save)


def tie_to_positions(
    weight: Tensor, pos_x: Tensor, pos_y: Tensor, sources: Tensor, model: Variogram | Spline
) -> Tensor:
    """Return the ``weight`` of a table, with the derivatives of its ``model`` in the positions."""
    if is_transformed():  # The values are the kernel's, and the derivatives are the formula's.
        traced = _trace(pos_x, pos_y, sources, model)
        return weight + (traced - traced.detach()).to(weight.dtype)
    # A trace may later run on positions that need a gradient, although these do not.
    if needs_derivative(pos_x, pos_y) or is_traced():
        return _tie(weight, pos_x, pos_y, sources, [float(number) for number in model])
    return weight
