"""The operations of a solve: the map H from samples to points, its adjoint, and derivatives.

``system`` is always a packed ``Problem``. The arithmetic is that of ``_kernels/cpu/solvers/``, or
in a shorter form that of ``_kernels/aten/solve.py``. On the way there, ``missing.py`` keeps a NaN
in its component, and ``retry.py`` moves a cloud that a device cannot solve to the CPU.
"""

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
from .missing import solve_adjoint_around_missing, solve_around_missing

_CANCELLATION = 2.0**-46  # A difference under this share of its terms is rounding noise.
_CHANNELS_AT_ONCE = 4  # Where there is a number for each edge and channel.
_ADVICE = (
    "add samples, or use weights of a narrower range, such as the adaptive ones; "
    "a call with its own tol or max_iter returns what it has reached"
)


def _judge(info: SolveInfo, tol: float, max_iter: int, strict: bool, what: str) -> None:
    """Raise if a ``strict`` solve fell short, and warn if another one did.

    Programs that 0.1.0 exported give a budget of steps, whose end is silent, as a negative count.
    """
    if info.converged or tol == 0 or max_iter < 0:
        return
    message = (
        f"{what} did not converge to tol={tol:g}: the residual is "
        f"{info.residual:.1e} after {info.iterations} steps (max_iter={max_iter})"
    )
    if strict:
        raise RuntimeError(f"{message}; {_ADVICE}")
    warn(message, ConvergenceWarning)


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
    strict: bool = False,
) -> Tensor:
    """Return H times ``values`` [S, C]. If it may be wrong, raise if ``strict``, or else warn."""
    if values.numel() == 0:
        return _fake_solve(values, weight, system)
    problem = Problem.unpack(system, confidence)
    stopping = Stopping(tol, abs(max_iter))
    x, info = solve_around_missing(problem, weight, values, order, stopping)
    _judge(info, tol, max_iter, strict, "reconstruct")
    return x


def _fake_adjoint(
    gradient: Tensor,
    weight: Tensor,
    system: list[Tensor],
    order: int = 1,
    tol: float = 0,
    max_iter: int = 0,
    confidence: Tensor | None = None,
    multipliers: bool = True,
    strict: bool = False,
) -> tuple[Tensor, Tensor]:
    points, channels = gradient.shape
    pulled = gradient.new_empty(Problem.unpack(system).samples.shape[0], channels)
    return pulled, gradient.new_empty(points if multipliers else 0, channels)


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
    strict: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return the adjoint of H times ``gradient`` [N, C], and lambda if ``multipliers`` is set."""
    if gradient.numel() == 0:
        return _fake_adjoint(gradient, weight, system, multipliers=multipliers)
    problem = Problem.unpack(system, confidence)
    stopping = Stopping(tol, abs(max_iter))
    pulled, multiplier, info = solve_adjoint_around_missing(
        problem, weight, gradient, order, stopping, multipliers
    )
    _judge(info, tol, max_iter, strict, "the gradient of reconstruct")
    return pulled, multiplier


def _apply_rw_laplacian(problem: Problem, transition: Tensor, values: Tensor) -> Tensor:
    """Return D^-1 L times ``values`` [N, C], by row. ``transition`` is D^-1 A, by edge."""
    csr = problem.csr._replace(col=problem.csr.col.long())
    by_row = values[csr.perm].double()
    result = by_row - spmm(csr, transition, by_row)
    # Lambda is huge and constant on a group with faint ties, and its noise must not count.
    noise = result.abs() < by_row.abs_().mul_(_CANCELLATION)
    isolated = (problem.degree == 0)[:, None]
    return result.to(values.dtype).masked_fill_(noise | isolated, 0.0)


@operation(
    "weight_gradient",
    synchronizes=False,
    fake=lambda x, multiplier, weight, *_: weight.new_empty(weight.shape),
)
def weight_gradient(
    x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor], order: int
) -> Tensor:
    """Return the gradient of -lambda^T M(w) x, half to each direction of an edge."""
    problem = Problem.unpack(system)
    csr = problem.csr
    if x.numel() == 0 or len(weight) == 0:
        return torch.zeros_like(weight)
    edge_dot = kernels_for(x).edge_dot
    total = edge_dot(csr, multiplier, x)
    if order == 2:
        # A weight enters L D^-1 L through each of its three factors.
        row = edge_rows(csr)
        row_of_point = invert_perm(csr.perm)
        transition = (weight / problem.degree[row]).nan_to_num(0.0)
        of_x = _apply_rw_laplacian(problem, transition, x)
        of_multiplier = _apply_rw_laplacian(problem, transition, multiplier)
        through_degree = (of_x * of_multiplier).sum(1)
        total = ORDER1_WEIGHT * total - through_degree[row] - through_degree[csr.col.long()]
        total += edge_dot(csr, multiplier, of_x[row_of_point])
        total += edge_dot(csr, of_multiplier[row_of_point], x)
    return total / -2


def _misfit(values: Tensor, x: Tensor, system: list[Tensor]) -> Tensor:
    """Return how far each sample is from its value, which is 0 at a fixed one."""
    return values - x[Problem.unpack(system).samples]


@operation(
    "confidence_gradient",
    synchronizes=False,
    fake=lambda values, *_: values.new_empty(values.shape[0]),
)
def confidence_gradient(
    values: Tensor, x: Tensor, multiplier: Tensor, system: list[Tensor]
) -> Tensor:
    """Return lambda (y - x) at each sample, summed over the channels."""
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
    """Return how C (y - x) - M x changes with the weights and the confidence, at a fixed x."""
    problem = Problem.unpack(system)
    total = x.new_zeros(x.shape)
    csr = problem.csr
    row = edge_rows(csr)
    col = csr.col.long()

    def laplacian(weights: Tensor, vectors: Tensor) -> Tensor:
        groups = vectors.split(_CHANNELS_AT_ONCE, 1)
        flows = (weights[:, None] * (group[row] - group[col]) for group in groups)
        return torch.cat([segment_reduce(flow, csr.rowptr) for flow in flows], 1)

    if weight_change is not None and x.numel():
        weight = weight.double()
        change = weight_change.double()
        by_row = x[csr.perm].double()
        result = laplacian(change, by_row)
        if order == 2:
            inverse_degree = 2 * low_pass_entries(problem.degree)[0][:, None]
            degree_change = segment_reduce(change, csr.rowptr)[:, None]
            halfway = inverse_degree * laplacian(weight, by_row)
            halfway_change = inverse_degree * (result - degree_change * halfway)
            curvature = laplacian(change, halfway) + laplacian(weight, halfway_change)
            result = ORDER1_WEIGHT * result + curvature
        total[csr.perm] = -result.to(x.dtype)
    if confidence_change is not None:
        total[problem.samples] += confidence_change[:, None] * _misfit(values, x, system)
    return total
