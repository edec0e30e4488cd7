"""The derivatives of a solve: each is one more solve, in reverse or in forward mode.

With lambda the multipliers of the adjoint, the gradient of the weights is that of
-lambda^T M x, and that of the confidence is lambda (y - x). Neither has a derivative of its own.

They are registered twice. Autograd and the compiler take them from the operations themselves,
while ``torch.func`` and forward mode need the ``autograd.Function`` classes at the end.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.functional import (
    inside_autograd_function,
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
# The places of three arguments of the two operations.
_WEIGHT, _SYSTEM, _CONFIDENCE = 1, 2, 6


@dataclass(frozen=True)
class Options:
    """A solve's arguments that are no tensors. ``torch.func`` would take a tuple apart."""

    order: int
    tol: float
    max_iter: int
    strict: bool  # Whether a solve that falls short raises.


class Extension(NamedTuple):
    """All that defines the map H, apart from what it is applied to."""

    weight: Tensor
    confidence: Tensor | None
    system: list[Tensor]
    options: Options


def _call_solve(values: Tensor, h: Extension) -> Tensor:
    options = h.options
    return solve(
        values,
        h.weight,
        h.system,
        options.order,
        options.tol,
        options.max_iter,
        h.confidence,
        options.strict,
    )


def _call_adjoint(gradient: Tensor, h: Extension, multipliers: bool) -> tuple[Tensor, Tensor]:
    options = h.options
    return solve_adjoint(
        gradient,
        h.weight,
        h.system,
        options.order,
        options.tol,
        options.max_iter,
        h.confidence,
        multipliers,
        options.strict,
    )


def matvec(values: Tensor, h: Extension) -> Tensor:
    """Return H times ``values``, differentiable in every mode."""
    if is_transformed():
        return _Solve.apply(values, h.weight, h.confidence, h.options, *h.system)
    return _call_solve(values, h)


def rmatvec(gradient: Tensor, h: Extension, multipliers: bool) -> tuple[Tensor, Tensor]:
    """Return the adjoint of H times ``gradient``, and lambda, which counts as a constant."""
    if is_transformed():
        return _Adjoint.apply(gradient, h.weight, h.confidence, h.options, *h.system)
    return _call_adjoint(gradient, h, multipliers)


def _refuse(ctx: Any, *_: Any) -> None:
    raise NotImplementedError(_REFUSAL)


def _call_without_derivative(op: Any, *args: Any) -> Tensor:
    """Call an operation so that its own derivative raises, in every mode."""
    if not is_transformed():
        return op(*args)
    place = next(n for n, arg in enumerate(args) if isinstance(arg, list))
    return _WithoutDerivative.apply(op, place, *args[place], *args[:place], *args[place + 1 :])


def _solution_of(output: Tensor | tuple[Tensor, Tensor]) -> Tensor:
    """Return x from the output of a solve, or lambda from that of its adjoint."""
    return output if isinstance(output, Tensor) else output[1]


def _save(ctx: Any, given: Tensor | None, solution: Tensor | None, h: Extension) -> None:
    ctx.options = h.options
    ctx.mode = current_mode()
    ctx.save_for_backward(given, solution, h.weight, h.confidence, *h.system)


def _restore(ctx: Any) -> tuple[Tensor, Tensor, Extension]:
    given, solution, weight, confidence, *system = ctx.saved_tensors
    return given, solution, Extension(weight, confidence, system, ctx.options)


def _compute_gradients(
    ctx: Any, incoming: Tensor, *, of_adjoint: bool, for_weight: bool, for_confidence: bool
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return the gradients of the first argument, the weights and the confidence."""
    given, solution, h = _restore(ctx)
    of_weight = of_confidence = None
    with in_mode(ctx.mode):
        if of_adjoint:  # The incoming gradient plays the part of the values.
            values = incoming
            multiplier = solution
            of_first = x = matvec(incoming, h)
        else:
            values = given
            x = solution
            of_first, multiplier = rmatvec(incoming, h, for_weight or for_confidence)
        if for_weight:
            of_weight = _call_without_derivative(
                weight_gradient, x, multiplier, h.weight, h.system, h.options.order
            )
        if for_confidence:
            of_confidence = _call_without_derivative(
                confidence_gradient, values, x, multiplier, h.system
            )
    return of_first, of_weight, of_confidence


def _setup_operation(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    """Save no more than the gradients that are wanted will need."""
    given, weight, system, order, tol, max_iter, confidence, *_, strict = inputs
    for_confidence = confidence is not None and confidence.requires_grad
    solution = _solution_of(output) if weight.requires_grad or for_confidence else None
    h = Extension(weight, confidence, system, Options(order, tol, max_iter, strict))
    _save(ctx, given if for_confidence else None, solution, h)


def _operation_backward(ctx: Any, incoming: Tensor, *of_multiplier: Tensor) -> tuple[Any, ...]:
    needs = ctx.needs_input_grad  # The dispatcher drops trailing arguments that are defaults.
    of_first, of_weight, of_confidence = _compute_gradients(
        ctx,
        incoming,
        of_adjoint=len(of_multiplier) > 0,
        for_weight=needs[_WEIGHT],
        for_confidence=len(needs) > _CONFIDENCE and needs[_CONFIDENCE],
    )
    of_system = [None] * len(needs[_SYSTEM])
    gradients = of_first, of_weight, of_system, None, None, None, of_confidence, None, None
    return gradients[: len(needs)]


register_autograd(solve, _operation_backward, _setup_operation)
register_autograd(solve_adjoint, _operation_backward, _setup_operation)
for _op in (weight_gradient, confidence_gradient, residual_tangent):
    register_autograd(_op, _refuse)


class _Transformable(torch.autograd.Function):
    """What the solve and its adjoint share under ``torch.func``."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        given, weight, confidence, options, *system = inputs
        solution = _solution_of(output)
        _save(ctx, given, solution, Extension(weight, confidence, system, options))
        ctx.save_for_forward(given, solution, weight, confidence, *system)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None, *of_multiplier: Any) -> tuple[Any, ...]:
        needs = ctx.needs_input_grad
        if any(gradient is not None for gradient in of_multiplier):
            _refuse(ctx)
        if incoming is None:
            return (None,) * len(needs)
        gradients = _compute_gradients(
            ctx,
            incoming,
            of_adjoint=len(of_multiplier) > 0,
            for_weight=needs[1],
            for_confidence=needs[2],
        )
        return gradients + (None,) * (len(needs) - len(gradients))


def _batched(function: Any, info: Any, dims: Any, first: Tensor, *rest: Any) -> Any:
    """Map over the first argument as more channels, and over any other one problem at a time."""
    if any(dim is not None for dim in dims[1:]):
        return one_by_one(function, info.batch_size, dims, first, *rest)
    result = function(into_channels(first, dims[0]), *rest)
    if isinstance(result, Tensor):
        return out_of_channels(result, info.batch_size), 1
    return tuple(out_of_channels(part, info.batch_size) for part in result), (1, 1)


class _Solve(_Transformable):
    @staticmethod
    def forward(
        values: Tensor, weight: Tensor, confidence: Any, options: Options, *system: Tensor
    ) -> Tensor:
        with inside_autograd_function():
            return _call_solve(values, Extension(weight, confidence, list(system), options))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        of_values, of_weight, of_confidence, *_ = tangents
        values, x, h = _restore(ctx)
        if of_weight is None and of_confidence is None:
            return matvec(of_values, h)
        # The change of x that undoes a change of the residual is the adjoint's lambda.
        residual = _call_without_derivative(
            residual_tangent,
            values,
            x,
            h.weight,
            h.system,
            h.options.order,
            of_weight,
            of_confidence,
        )
        _, change = rmatvec(residual, h, multipliers=True)
        return change if of_values is None else matvec(of_values, h) + change

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _batched(_Solve.apply, info, dims, *args)


class _Adjoint(_Transformable):
    @staticmethod
    def forward(
        gradient: Tensor, weight: Tensor, confidence: Any, options: Options, *system: Tensor
    ) -> tuple[Tensor, Tensor]:
        h = Extension(weight, confidence, list(system), options)
        with inside_autograd_function():
            return _call_adjoint(gradient, h, multipliers=True)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor]:
        of_gradient, of_weight, of_confidence, *_ = tangents
        if of_weight is not None or of_confidence is not None:
            _refuse(ctx)
        _, _, h = _restore(ctx)
        return rmatvec(of_gradient, h, multipliers=True)

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _batched(_Adjoint.apply, info, dims, *args)


class _WithoutDerivative(torch.autograd.Function):
    """Takes an operation, the place of its ``system``, that list's tensors, and the rest."""

    @staticmethod
    def forward(op: Any, place: int, *args: Any) -> Tensor:
        system = list(args[:_PACKED])
        rest = args[_PACKED:]
        with inside_autograd_function():
            return op(*rest[:place], system, *rest[place:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to keep."""

    backward = jvp = staticmethod(_refuse)  # type: ignore[assignment]

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return one_by_one(_WithoutDerivative.apply, info.batch_size, dims, *args)
