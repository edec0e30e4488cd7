"""The reconstruction map H and its adjoint, as operations that differentiate each other."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._core.constants import ORDER1_WEIGHT
from .._core.layout import Problem, SolveInfo, Stopping
from .._core.ops import operation, register_autograd
from .._core.segment import edge_rows, invert_perm, spmm
from .._kernels import chosen_kernels, kernels_for, use_kernels


def _warn_if_short(info: SolveInfo, stopping: Stopping) -> None:
    if stopping.warn and not info.converged:
        warnings.warn(
            f"reconstruct did not converge to tol={stopping.tol:g} "
            f"within max_iter={stopping.max_iter}; raise either",
            RuntimeWarning,
            stacklevel=2,
        )


def _fake_solve(values: Tensor, weight: Tensor, system: list[Tensor], *_: Any) -> Tensor:
    return values.new_empty(Problem.unpack(system).csr.perm.shape[0], values.shape[1])


@operation("extend", fake=_fake_solve)
def solve(
    values: Tensor, weight: Tensor, system: list[Tensor], order: int, tol: float, max_iter: int
) -> Tensor:
    """H times ``values`` [S, C]."""
    if values.numel() == 0:
        return _fake_solve(values, weight, system)
    problem = Problem.unpack(system)
    stopping = Stopping.from_schema(tol, max_iter)
    x, info = kernels_for(values).solve(problem, weight, values, order, stopping)
    _warn_if_short(info, stopping)
    return x


def _fake_adjoint(
    gradient: Tensor, weight: Tensor, system: list[Tensor], *_: Any
) -> tuple[Tensor, Tensor]:
    pulled = gradient.new_empty(Problem.unpack(system).samples.shape[0], gradient.shape[1])
    return pulled, gradient.new_empty(gradient.shape)


@operation("pull_back", fake=_fake_adjoint)
def solve_adjoint(
    gradient: Tensor, weight: Tensor, system: list[Tensor], order: int, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """The adjoint of H times ``gradient`` [N, C], and the multipliers lambda."""
    if gradient.numel() == 0:
        return _fake_adjoint(gradient, weight, system)
    problem = Problem.unpack(system)
    stopping = Stopping.from_schema(tol, max_iter)
    kernels = kernels_for(gradient)
    pulled, multiplier, info = kernels.solve_adjoint(problem, weight, gradient, order, stopping)
    _warn_if_short(info, stopping)
    return pulled, multiplier


@operation("weight_gradient", fake=lambda x, multiplier, weight, *_: weight.new_empty(weight.shape))
def _weight_gradient(
    x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor], order: int
) -> Tensor:
    """The gradient of -lambda^T M(w) x, half to each direction of an edge."""
    csr, _, degree, _ = Problem.unpack(system)
    if x.numel() == 0 or len(weight) == 0:
        return torch.zeros_like(weight)
    products = kernels_for(x).edge_dot
    total = products(csr, multiplier, x)
    if order == 2:
        row, col, point = edge_rows(csr), csr.col.long(), invert_perm(csr.perm)
        step, linked = (weight / degree[row]).nan_to_num(0.0), (degree > 0)[:, None]

        def rw_laplacian(values: Tensor) -> Tensor:
            values = values[csr.perm].double()
            mean = spmm(csr._replace(col=col), step, values)
            return (values * linked - mean).to(x.dtype)

        u, v = rw_laplacian(x), rw_laplacian(multiplier)
        both = (u * v).sum(1)
        total = ORDER1_WEIGHT * total - both[row] - both[col]
        total += products(csr, multiplier, u[point]) + products(csr, v[point], x)
    return total / -2


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    _, weight, system, *ctx.options = inputs
    kept = output if isinstance(output, Tensor) else output[1]
    ctx.kernels = chosen_kernels()
    ctx.save_for_backward(kept if weight.requires_grad else None, weight, *system)


def _gradients(
    ctx: Any, first: Tensor, x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor]
) -> tuple[Any, ...]:
    second = None
    if ctx.needs_input_grad[1]:
        second = _weight_gradient(x, multiplier, weight, system, ctx.options[0])
    return first, second, [None] * len(system), None, None, None


def _solve_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    x, weight, *system = ctx.saved_tensors
    with use_kernels(ctx.kernels):
        pulled, multiplier = solve_adjoint(gradient, weight, system, *ctx.options)
        return _gradients(ctx, pulled, x, multiplier, weight, system)


def _adjoint_backward(ctx: Any, values: Tensor, _: Tensor) -> tuple[Any, ...]:
    multiplier, weight, *system = ctx.saved_tensors
    with use_kernels(ctx.kernels):
        x = solve(values, weight, system, *ctx.options)
        return _gradients(ctx, x, x, multiplier, weight, system)


def _refuse(ctx: Any, gradient: Tensor) -> None:
    raise NotImplementedError(
        "reconstruct has no second derivative through the gradient of the edge weights; "
        "detach the graph, or use neumann_reconstruct"
    )


register_autograd(solve, _solve_backward, _save)
register_autograd(solve_adjoint, _adjoint_backward, _save)
register_autograd(_weight_gradient, _refuse)
