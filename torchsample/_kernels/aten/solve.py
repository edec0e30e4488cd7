"""Conjugate gradients on all clouds and channels at once, with the degrees as preconditioner.

With P = D^-1 L, the system is P at order 1 and P P + 0.1 P at order 2, plus the confidence over
the degree. P x is formed as x - D^-1 A x, in one fused product, and float64 makes up for the
cancellation that this brings.

One more channel, the last, solves for the hitting time, which the rule of ``tolerances`` needs.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.constants import MIN_DIVISOR, ORDER1_WEIGHT
from ..._core.layout import CSR, Problem, SolveInfo, Stopping
from ..._core.progress import report
from ..._core.segment import CloudReducer, arange_like, edge_rows, invert_perm, spmm
from ..._core.sync import is_asynchronous
from .. import tolerances
from ..pullback import sum_into_samples

_STEPS_BETWEEN_WAITS = 8
_BUDGET = 2**24  # Numbers in a temporary of `edge_dot`.
_EPS = 8 * torch.finfo(torch.float64).eps  # A product that cancels rounds more than differences.


class _System:
    """The matrix of a problem, with each row divided by its degree plus its confidence."""

    def __init__(self, problem: Problem, weight: Tensor, order: int, adjoint: bool) -> None:
        csr, boundary, degree, _, confidence = problem
        self.csr = csr._replace(col=csr.col.long())
        self.order = order
        self.adjoint = adjoint
        self.clouds = CloudReducer(csr.ptr, len(degree))
        self.free = ~boundary.fixed[:, None]
        self.lost = boundary.fixed & ~boundary.sampled
        self.refused: Tensor | None = None  # [N, 1]: what a solve without a wait has to make NaN.
        self.transition = (weight / degree[edge_rows(csr)]).nan_to_num(0.0)
        self.linked = (degree > 0)[:, None]
        largest = self.peak(degree)
        self.largest = self.per_row(largest.where(largest > 0, 1.0))[:, None]
        diagonal = degree if confidence is None else degree + confidence
        self.relative_diagonal = diagonal[:, None] / self.largest
        self.confidence_share = None
        if confidence is not None:
            self.confidence_share = (confidence / diagonal).nan_to_num(0.0)[:, None]

    def per_row(self, per_cloud: Tensor) -> Tensor:
        return per_cloud if len(per_cloud) == 1 else per_cloud[self.clouds.of_row]

    def refuse(self, x: Tensor) -> Tensor:
        return x if self.refused is None else x.masked_fill(self.refused, torch.nan)

    def peak(self, x: Tensor) -> Tensor:
        """Return the largest magnitude in each cloud."""
        return self.clouds.reduce(x.abs(), "max").clamp(min=0)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Return each cloud's inner product in which the system is symmetric."""
        return self.clouds.reduce(a * b * self.relative_diagonal)

    def _rw_laplacian(self, x: Tensor) -> Tensor:
        return x.where(self.linked, 0.0) - spmm(self.csr, self.transition, x)

    def matvec(self, x: Tensor, timed: bool = False) -> Tensor:
        """Multiply ``x`` on all rows. If ``timed``, the last channel is always of order 1."""
        product = first_factor = self._rw_laplacian(x)
        if self.order == 2:
            product = self._rw_laplacian(first_factor) + ORDER1_WEIGHT * first_factor
            if timed:
                product[:, -1] = first_factor[:, -1]
        if self.confidence_share is not None:
            product = product.lerp(x, self.confidence_share)
        return product

    def residual(self, x: Tensor, rhs: Tensor, timed: bool = False) -> Tensor:
        return (rhs - self.matvec(x, timed)).where(self.free, 0.0)

    def estimate_errors(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return by cloud the channels' errors, the bound on the hitting time, and its residual.

        ``z`` is the residual of ``x``, and the last channel of both is the hitting time.
        """
        time_residual = self.peak(z[:, -1:])
        slack = 1 - time_residual.clamp(max=tolerances.MAX_TIME_RESIDUAL)
        time = self.peak(x[:, -1:]) / slack
        residual = z[:, :-1] * self.relative_diagonal if self.adjoint else z[:, :-1]
        scale = tolerances.error_scale(time, self.order, self.adjoint)
        return tolerances.estimate_error(self.peak(residual), scale, _EPS), time, time_residual


class _Iteration:
    """The state of conjugate gradients: x, its residual z, and the direction p."""

    def __init__(self, system: _System, x: Tensor, rhs: Tensor, timed: bool) -> None:
        self.system = system
        self.timed = timed
        self.x = x
        self.z = self.p = system.residual(x, rhs, timed)
        self.rho = system.dot(self.z, self.z)

    def step(self, active: Tensor) -> None:
        """Take one step in the ``active`` channels [B, C] of each cloud."""
        system = self.system
        q = system.matvec(self.p, self.timed).where(system.free, 0.0)
        curvature = system.dot(self.p, q)
        active = active & (curvature > 0)
        alpha = system.per_row((self.rho / curvature).where(active, 0.0))
        self.x = self.x.addcmul(alpha, self.p)
        self.z = self.z.addcmul(alpha, q, value=-1)
        rho = system.dot(self.z, self.z)
        beta = system.per_row((rho / self.rho).where(active, 0.0))
        self.p = self.z.addcmul(beta, self.p)
        self.rho = rho


def _take_steps(system: _System, x: Tensor, rhs: Tensor, steps: int) -> Tensor:
    """Take a given number of steps, for ``tol=0``. A channel rests once it is down to noise."""
    iteration = _Iteration(system, x, rhs, timed=False)
    noise = tolerances.NOISE * iteration.rho
    for step in range(steps):
        report("solve", step / steps)
        iteration.step(iteration.rho > noise)
    return iteration.x


def _find_active(iteration: _Iteration, tol: float) -> Tensor:
    """Return a mask [B, C + 1] of the channels that have to go on."""
    system = iteration.system
    error, time, time_residual = system.estimate_errors(iteration.x, iteration.z)
    aim = tolerances.ADJOINT_AIM if system.adjoint else tolerances.AIM
    short = error > aim * tolerances.error_limit(tol)
    # No channel knows its error before the hitting time has settled.
    unsettled = time_residual > tolerances.TIME_AIM
    return torch.cat([short | unsettled, unsettled], 1) & (time < tolerances.MAX_TIME_ON_DEVICE)


def _find_errors(system: _System, x: Tensor, rhs: Tensor) -> Tensor:
    """Estimate each cloud's error from a residual that is computed afresh."""
    z = system.residual(x, rhs, timed=True).nan_to_num(torch.inf, torch.inf, torch.inf)
    error, time, time_residual = system.estimate_errors(x, z)
    known = (time_residual <= tolerances.MAX_TIME_RESIDUAL) & (time < tolerances.MAX_TIME_ON_DEVICE)
    return error.where(known, torch.inf).amax(1)


def _find_refused(system: _System, error: Tensor, tol: float) -> Tensor:
    """Apply the rule of acceptance without a wait, and mark the rows of the clouds that fail it.

    The boundary could not wait either. So a row that it has fixed without a sample may lie beyond
    the hops that it took, or have another sample than the nearest, and its cloud is refused too.
    """
    refused = ~(error <= tolerances.error_limit(tol)) | (system.peak(system.lost.double()) > 0)
    return refused[system.clouds.of_row, None]


def _judge(system: _System, error: Tensor, finite: Tensor, tol: float, steps: int) -> SolveInfo:
    """Apply the rule of acceptance, in one wait."""
    limit = tolerances.error_limit(tol)
    worst, all_finite = torch.stack([error.max(), finite]).tolist()
    converged = worst <= limit
    unsolved = None if converged else ~(error <= limit)[system.clouds.of_row]
    return SolveInfo(converged, steps, tol * worst / limit, bool(all_finite), unsolved)


def _solve(
    system: _System, x: Tensor, rhs: Tensor, scale: Tensor, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    """Improve the guess ``x`` of channels that were divided by ``scale``, which may be NaN."""
    if stopping.tol == 0:
        x = _take_steps(system, x, rhs, stopping.max_iter)
        report("solve", 1.0)
        return x, SolveInfo(True, stopping.max_iter, math.nan)

    synchronizes = not is_asynchronous()
    max_steps = min(stopping.max_iter, tolerances.MAX_QUICK_STEPS)
    rhs = pad(rhs, (0, 1), value=1.0)
    iteration = _Iteration(system, pad(x, (0, 1)), rhs, timed=True)
    steps = 0
    while steps < max_steps:
        active = _find_active(iteration, stopping.tol)
        if steps % _STEPS_BETWEEN_WAITS == 0:
            report("solve", steps / max_steps)
            if synchronizes and not active.any():
                break
        iteration.step(active)
        steps += 1
    report("solve", 1.0)
    error = _find_errors(system, iteration.x, rhs)
    if synchronizes:
        info = _judge(system, error, scale.isfinite().all(), stopping.tol, steps)
    else:
        system.refused = _find_refused(system, error, stopping.tol)
        info = SolveInfo(True, steps, math.nan)
    return iteration.x[:, :-1], info


def _as_scale(system: _System, size: Tensor) -> Tensor:
    """Return by row a divisor for channels of this ``size``; it is NaN unless that is finite."""
    filled = (system.csr.ptr.diff() > 0)[:, None]
    scale = size.clamp(min=MIN_DIVISOR).where(size.isfinite(), torch.nan)
    return system.per_row(scale.where(filled, 1.0))


def solve(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    system = _System(problem, weight, order, adjoint=False)
    reduce = system.clouds.reduce
    sampled = problem.boundary.sampled[:, None]
    has_source = problem.boundary.source[:, None] >= 0
    given = values[problem.boundary.source].double()
    low = reduce(given.where(sampled, torch.inf), "min")
    high = reduce(given.where(sampled, -torch.inf), "max")
    mean = (reduce(given.where(sampled, 0.0)) / reduce(sampled.double())).clamp(low, high)
    centre = system.per_row(low / 2 + high / 2)
    scale = _as_scale(system, high / 2 - low / 2)

    given = given.where(has_source, system.per_row(mean))
    guess = ((given - centre) / scale).nan_to_num(0.0)
    rhs = torch.zeros_like(guess)
    if system.confidence_share is not None:
        rhs = system.confidence_share * guess
    x, info = _solve(system, guess, rhs, scale, stopping)

    x = x * scale + centre
    if order == 1:
        x = x.clamp(system.per_row(low), system.per_row(high))
    x = system.refuse(x.where(system.free, given))
    return x.to(values.dtype)[invert_perm(problem.csr.perm)], info


def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> tuple[Tensor, Tensor, SolveInfo]:
    system = _System(problem, weight, order, adjoint=True)
    perm = problem.csr.perm
    given = gradient[perm].double()
    scale = _as_scale(system, system.peak(given))
    rhs = ((given / scale).nan_to_num(0.0) / system.relative_diagonal).where(system.free, 0.0)
    x, info = _solve(system, torch.zeros_like(rhs), rhs, scale, stopping)

    x = system.refuse(x * scale)  # A gradient that is not finite has to stay so.
    at_fixed = given - system.matvec(x) * system.relative_diagonal
    at_free = torch.zeros_like(x)
    if system.confidence_share is not None:
        at_free = system.confidence_share * system.relative_diagonal * x
    pull = system.refuse(at_free.where(system.free, at_fixed)).to(gradient.dtype)
    pulled = sum_into_samples(problem, arange_like(len(perm), perm), pull)
    if not multipliers:
        return pulled, gradient.new_empty(0, gradient.shape[1]), info
    return pulled, (x / system.largest).to(gradient.dtype)[invert_perm(perm)], info


def edge_dot(csr: CSR, a: Tensor, b: Tensor) -> Tensor:
    row = csr.perm[edge_rows(csr)]
    col = csr.perm[csr.col.long()]
    total = a.new_zeros(len(row))
    width = max(_BUDGET // max(len(row), 1), 1)
    for u, v in zip(a.split(width, 1), b.split(width, 1), strict=True):
        total += ((u[row] - u[col]) * (v[row] - v[col])).sum(1)
    return total
