"""The reconstruction map H, its adjoint, and the terms of its derivatives, as operations."""

from typing import Any

import torch
from torch import Tensor

from .._core.constants import ORDER1_WEIGHT
from .._core.formulas import low_pass_entries
from .._core.layout import Problem, SolveInfo, Stopping
from .._core.notices import ConvergenceWarning, warn
from .._core.ops import operation
from .._core.segment import edge_rows, invert_perm, segment_reduce, spmm
from .._kernels import kernels_for


def _warn_if_short(info: SolveInfo, stopping: Stopping, what: str) -> None:
    if stopping.warn and not info.converged:
        warn(
            f"{what} did not converge to tol={stopping.tol:g}: the residual is "
            f"{info.residual:.1e} after {info.iterations} steps (max_iter={stopping.max_iter})",
            ConvergenceWarning,
        )


def _fake_solve(values: Tensor, weight: Tensor, system: list[Tensor], *_: Any) -> Tensor:
    return values.new_empty(Problem.unpack(system).csr.perm.shape[0], values.shape[1])


@operation("extend", fake=_fake_solve)
def solve(
    values: Tensor,
    weight: Tensor,
    system: list[Tensor],
    order: int,
    tol: float,
    max_iter: int,
    confidence: Tensor | None = None,
) -> Tensor:
    """H times ``values`` [S, C]."""
    if values.numel() == 0:
        return _fake_solve(values, weight, system)
    problem = Problem.unpack(system, confidence)
    stopping = Stopping.from_schema(tol, max_iter)
    x, info = kernels_for(values).solve(problem, weight, values, order, stopping)
    if not info.finite:
        message = (
            "values are not finite, so their channel is NaN between the samples of their cloud"
        )
        warn(message, RuntimeWarning)
    _warn_if_short(info, stopping, "reconstruct")
    return x


def _fake_adjoint(
    gradient: Tensor, weight: Tensor, system: list[Tensor], order: int = 1, tol: float = 0,
    max_iter: int = 0, confidence: Tensor | None = None, multipliers: bool = True,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    rows = Problem.unpack(system).samples.shape[0], gradient.shape[0] if multipliers else 0
    pulled, multiplier = (gradient.new_empty(count, gradient.shape[1]) for count in rows)
    return pulled, multiplier


@operation("pull_back", fake=_fake_adjoint)
def solve_adjoint(
    gradient: Tensor,
    weight: Tensor,
    system: list[Tensor],
    order: int,
    tol: float,
    max_iter: int,
    confidence: Tensor | None = None,
    multipliers: bool = True,
) -> tuple[Tensor, Tensor]:
    """The adjoint of H times ``gradient`` [N, C], and the multipliers lambda if they are wanted."""
    if gradient.numel() == 0:
        return _fake_adjoint(gradient, weight, system, multipliers=multipliers)
    problem = Problem.unpack(system, confidence)
    stopping = Stopping.from_schema(tol, max_iter)
    options = order, stopping, multipliers
    pulled, multiplier, info = kernels_for(gradient).solve_adjoint(
        problem, weight, gradient, *options
    )
    _warn_if_short(info, stopping, "the gradient of reconstruct")
    return pulled, multiplier


@operation(
    "weight_gradient",
    synchronizes=False,
    fake=lambda x, multiplier, weight, *_: weight.new_empty(weight.shape),
)
def weight_gradient(
    x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor], order: int
) -> Tensor:
    """The gradient of -lambda^T M(w) x, half to each direction of an edge."""
    problem = Problem.unpack(system)
    csr, degree = problem.csr, problem.degree
    if x.numel() == 0 or len(weight) == 0:
        return torch.zeros_like(weight)
    products = kernels_for(x).edge_dot
    total = products(csr, multiplier, x)
    if order == 2:
        row = edge_rows(csr)
        col = csr.col.long()
        point = invert_perm(csr.perm)
        step = (weight / degree[row]).nan_to_num(0.0)
        linked = (degree > 0)[:, None]

        def rw_laplacian(values: Tensor) -> Tensor:
            values = values[csr.perm].double()
            mean = spmm(csr._replace(col=col), step, values)
            return (values * linked - mean).to(x.dtype)

        u = rw_laplacian(x)
        v = rw_laplacian(multiplier)
        both = (u * v).sum(1)
        total = ORDER1_WEIGHT * total - both[row] - both[col]
        total += products(csr, multiplier, u[point]) + products(csr, v[point], x)
    return total / -2


def _misfit(values: Tensor, x: Tensor, system: list[Tensor]) -> Tensor:
    """How far each sample is from its value; 0 at one that is fixed by its value."""
    return values - x[Problem.unpack(system).samples]


@operation(
    "confidence_gradient",
    synchronizes=False,
    fake=lambda values, *_: values.new_empty(values.shape[0]),
)
def confidence_gradient(
    values: Tensor, x: Tensor, multiplier: Tensor, system: list[Tensor]
) -> Tensor:
    return (multiplier[Problem.unpack(system).samples] * _misfit(values, x, system)).sum(1)


@operation("residual_tangent", synchronizes=False, fake=lambda values, x, *_: x.new_empty(x.shape))
def residual_tangent(
    values: Tensor,
    x: Tensor,
    weight: Tensor,
    system: list[Tensor],
    order: int,
    weight_change: Tensor | None,
    confidence_change: Tensor | None,
) -> Tensor:
    """How C (y - x) - M x changes with the weights and the confidence, at a fixed x."""
    problem = Problem.unpack(system)
    total = x.new_zeros(x.shape)
    csr = problem.csr
    rows = edge_rows(problem.csr)

    def laplacian(weights: Tensor, v: Tensor) -> Tensor:
        parts = (weights[:, None] * (u[rows] - u[csr.col.long()]) for u in v.split(4, 1))
        return torch.cat([segment_reduce(part, csr.rowptr) for part in parts], 1)

    if weight_change is not None and x.numel():
        w = weight.double()
        change = weight_change.double()
        v = x[csr.perm].double()
        result = laplacian(change, v)
        if order == 2:
            inverse = 2 * low_pass_entries(problem.degree)[0][:, None]
            once = inverse * laplacian(w, v)
            moved = inverse * (result - segment_reduce(change, csr.rowptr)[:, None] * once)
            result = ORDER1_WEIGHT * result + laplacian(change, once) + laplacian(w, moved)
        total[csr.perm] = -result.to(x.dtype)
    if confidence_change is not None:
        total[problem.samples] += confidence_change[:, None] * _misfit(values, x, system)
    return total
