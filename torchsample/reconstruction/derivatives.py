"""The derivatives of a solve: each is one more solve, in reverse or in forward mode.

With lambda the multipliers of the adjoint, the gradient of the weights is that of
-lambda^T M x, and that of the confidence is lambda (y - x). Neither has a derivative of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.functional import (
    differentiated,
    into_channels,
    is_transformed,
    one_by_one,
    out_of_channels,
)
from .._core.ops import register_autograd
from .._kernels import current_mode, in_mode
from .solve import confidence_gradient, residual_tangent, solve, solve_adjoint, weight_gradient

_REFUSAL = (
    "reconstruct has no second derivative through the edge weights or the confidence; "
    "detach them, or use neumann_reconstruct"
)
_PACKED = 9  # The tensors of Problem.pack.


class Options(NamedTuple):
    order: int
    tol: float
    max_iter: int


def _refuse(ctx: Any, *_: Any) -> None:
    raise NotImplementedError(_REFUSAL)


def _final(op: Any, *args: Any) -> Tensor:
    """An operation whose own derivative raises, in every mode."""
    if not is_transformed():
        return op(*args)
    place = next(n for n, arg in enumerate(args) if isinstance(arg, list))
    return _Final.apply(op, place, *args[place], *args[:place], *args[place + 1 :])


def matvec(
    values: Tensor,
    weight: Tensor,
    confidence: Tensor | None,
    system: list[Tensor],
    options: Options,
) -> Tensor:
    """H times ``values``."""
    if is_transformed():
        return _Solve.apply(values, weight, confidence, _Fixed(options), *system)
    return solve(values, weight, system, *options, confidence)


def rmatvec(
    gradient: Tensor, weight: Tensor, confidence: Tensor | None, system: list[Tensor],
    options: Options, multipliers: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The adjoint of H times ``gradient``, and lambda, which counts as a constant."""
    if is_transformed():
        return _Adjoint.apply(gradient, weight, confidence, _Fixed(options), *system)
    return solve_adjoint(gradient, weight, system, *options, confidence, multipliers)


def _keep(ctx: Any, options: Options, *tensors: Tensor | None) -> None:
    ctx.options = options
    ctx.mode = current_mode()
    ctx.save_for_backward(*tensors)


def _gradients(
    ctx: Any, incoming: Tensor, adjoint: bool, wanted: Sequence[bool]
) -> tuple[Any, ...]:
    """The gradients of the first argument, and if ``wanted`` of weights and confidence."""
    values, kept, weight, confidence, *system = ctx.saved_tensors
    problem = weight, confidence, system, ctx.options
    of_weight = of_confidence = None
    with in_mode(ctx.mode):
        if adjoint:
            values, multiplier = incoming, kept
            first = x = matvec(incoming, *problem)
        else:
            x = kept
            first, multiplier = rmatvec(incoming, *problem, any(wanted))
        if wanted[0]:
            of_weight = _final(weight_gradient, x, multiplier, weight, system, ctx.options.order)
        if wanted[1]:
            of_confidence = _final(confidence_gradient, values, x, multiplier, system)
    return first, of_weight, of_confidence


def _setup_operation(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    values, weight, system, order, tol, max_iter, confidence, *_ = inputs
    soft = confidence is not None and confidence.requires_grad
    kept = output if isinstance(output, Tensor) else output[1]
    kept = kept if weight.requires_grad or soft else None
    _keep(
        ctx,
        Options(order, tol, max_iter),
        values if soft else None,
        kept,
        weight,
        confidence,
        *system,
    )


def _operation_backward(ctx: Any, incoming: Tensor, *unused: Tensor) -> tuple[Any, ...]:
    needs = ctx.needs_input_grad  # The dispatcher drops trailing arguments that are defaults.
    first, weight, confidence = _gradients(ctx, incoming, bool(unused), (needs[1], any(needs[6:7])))
    return (first, weight, [None] * len(needs[2]), None, None, None, confidence, None)[: len(needs)]


register_autograd(solve, _operation_backward, _setup_operation)
register_autograd(solve_adjoint, _operation_backward, _setup_operation)
for _op in (weight_gradient, confidence_gradient, residual_tangent):
    register_autograd(_op, _refuse)


@dataclass(frozen=True)
class _Fixed:
    """``torch.func`` would take a tuple apart."""

    options: Options


class _Transformable(torch.autograd.Function):
    """What the solve and its adjoint share under ``torch.func``."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        first, weight, confidence, fixed, *system = inputs
        tensors = first, output if isinstance(output, Tensor) else output[1], weight, confidence
        _keep(ctx, fixed.options, *tensors, *system)
        ctx.save_for_forward(*tensors, *system)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None, *unused: Any) -> tuple[Any, ...]:
        needs = ctx.needs_input_grad
        found = () if incoming is None else _gradients(ctx, incoming, bool(unused), needs[1:3])
        return *found, *[None] * (len(needs) - len(found))


def _batched(function: Any, info: Any, dims: Any, first: Tensor, *rest: Any) -> Any:
    if any(dim is not None for dim in dims[1:]):
        return one_by_one(function, info.batch_size, dims, first, *rest)
    result = function(into_channels(first, dims[0]), *rest)
    if isinstance(result, Tensor):
        return out_of_channels(result, info.batch_size), 1
    return tuple(out_of_channels(part, info.batch_size) for part in result), (1, 1)


class _Solve(_Transformable):
    @staticmethod
    def forward(
        values: Tensor, weight: Tensor, confidence: Any, fixed: _Fixed, *system: Tensor
    ) -> Tensor:
        with differentiated():
            return solve(values, weight, list(system), *fixed.options, confidence)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        values, x, weight, confidence, *system = ctx.saved_tensors
        problem = weight, confidence, system, ctx.options
        parts = [] if tangents[0] is None else [matvec(tangents[0], *problem)]
        if tangents[1] is not None or tangents[2] is not None:
            fixed = values, x, weight, system, ctx.options.order
            parts.append(
                rmatvec(_final(residual_tangent, *fixed, *tangents[1:3]), *problem, True)[1]
            )
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _batched(_Solve.apply, info, dims, *args)


class _Adjoint(_Transformable):
    @staticmethod
    def forward(
        gradient: Tensor, weight: Tensor, confidence: Any, fixed: _Fixed, *system: Tensor
    ) -> tuple[Tensor, Tensor]:
        with differentiated():
            return solve_adjoint(gradient, weight, list(system), *fixed.options, confidence)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None, *unused: Any) -> tuple[Any, ...]:
        if unused[0] is not None:
            _refuse(ctx)
        return _Transformable.backward(ctx, incoming, *unused)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor]:
        if tangents[1] is not None or tangents[2] is not None:
            _refuse(ctx)
        _, _, weight, confidence, *system = ctx.saved_tensors
        return rmatvec(tangents[0], weight, confidence, system, ctx.options, True)

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _batched(_Adjoint.apply, info, dims, *args)


class _Final(torch.autograd.Function):
    """Takes an operation, the place of its ``system``, that list's tensors, and the rest."""

    @staticmethod
    def forward(op: Any, place: int, *args: Any) -> Tensor:
        system = list(args[:_PACKED])
        rest = args[_PACKED:]
        with differentiated():
            return op(*rest[:place], system, *rest[place:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to keep."""

    backward = jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return one_by_one(_Final.apply, info.batch_size, dims, *args)
