"""Conjugate gradients on all clouds and channels at once, with the degrees as preconditioner.

With P = D^-1 L, the system is P at order 1 and P P + 0.1 P at order 2, plus the confidence over
the degree. P x is formed as x - D^-1 A x, in one fused product, and float64 makes up for the
cancellation that this brings.

A spare channel solves for a right-hand side of ones. Its result says by how much an error can
exceed a residual. A cloud for which that is large or slow to find is hard, and goes to the host.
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
from ..host import rescue, rescue_adjoint
from ..pullback import gather_pull

_PATIENCE = 8  # Steps between two questions to the device.
_MAX_STEPS = 256  # Then the host takes over.
_BLIND_STEPS = 64  # Where nobody may ask whether it is done.
_MAX_GAIN = 1e5
_ERROR_OVER_TOL = 20
_NOISE = 1e-30  # Of a squared residual, relative to the problem's scale.
_BUDGET = 2**24


class _System:
    def __init__(self, problem: Problem, weight: Tensor, order: int) -> None:
        csr, boundary, degree, _, confidence = problem
        self.csr = csr._replace(col=csr.col.long())
        self.order = order
        self.clouds = CloudReducer(csr.ptr, len(degree))
        self.free = ~boundary.fixed[:, None]
        self.off_diag = (weight / degree[edge_rows(csr)]).nan_to_num(0.0)
        self.linked = (degree > 0)[:, None]
        diagonal = degree if confidence is None else degree + confidence
        self.largest = self.per_row(self.peak(degree).clamp(min=MIN_DIVISOR))[:, None]
        self.relative_degree = diagonal[:, None] / self.largest
        self.trust = (
            None if confidence is None else (confidence / diagonal).nan_to_num(0.0)[:, None]
        )

    def per_row(self, per_cloud: Tensor) -> Tensor:
        return per_cloud if len(per_cloud) == 1 else per_cloud[self.clouds.of_row]

    def peak(self, x: Tensor) -> Tensor:
        return self.clouds.reduce(x.abs(), "max").clamp(min=0)

    def _rw_laplacian(self, x: Tensor) -> Tensor:
        return x * self.linked - spmm(self.csr, self.off_diag, x)

    def matvec(self, x: Tensor) -> Tensor:
        """(M + C) x over the degree plus the confidence."""
        once = self._rw_laplacian(x)
        product = once if self.order == 1 else self._rw_laplacian(once) + ORDER1_WEIGHT * once
        return product if self.trust is None else product.lerp(x, self.trust)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.clouds.reduce(a * b * self.relative_degree)

    def solve(
        self, x: Tensor, z: Tensor, reference: Tensor, stopping: Stopping, adjoint: bool
    ) -> tuple[Tensor, Tensor | None, SolveInfo]:
        """Improve ``x``, whose residual over the degree is ``z``, against ``reference``.

        Also gives a mask of the rows of the hard clouds, if there are any.
        """
        checked = stopping.tol > 0
        waits = not is_asynchronous()
        if checked:
            x = pad(x, (0, 1))
            z = torch.cat([z, self.free.double()], 1)
        p = z
        rho = self.dot(z, z)
        steps = 0

        def excess() -> Tensor:
            """How far each channel of each cloud is from its goal: at most 1 where it is there."""
            norm = self.dot(z * self.relative_degree, z) if adjoint else rho
            if not checked:
                return norm / (reference * _NOISE)
            size = self.peak(x)
            worst = self.peak(z)
            gain = size[:, -1:]
            scale = size[:, :-1] if adjoint else 1.0
            error = gain * worst[:, :-1] / (_ERROR_OVER_TOL * stopping.tol * scale)
            norm = (norm[:, :-1] / (reference * max(stopping.tol**2, _NOISE))).sqrt()
            spare = (4 * worst[:, -1:]).masked_fill(gain > _MAX_GAIN, torch.inf)
            own = torch.maximum(norm.nan_to_num(0.0, 0.0), error.nan_to_num(0.0))
            return torch.cat([own, spare], 1)

        limit = (
            min(stopping.max_iter, _MAX_STEPS if waits else _BLIND_STEPS)
            if checked
            else stopping.max_iter
        )
        left = excess()
        while steps < limit:
            active = (left > 1) & (left < torch.inf) if checked else left > 1
            if checked:  # No channel knows that it is right before the spare one has settled.
                active = (active | active[:, -1:]) & (left[:, -1:] < torch.inf)
            if steps % _PATIENCE == 0:
                report("solve", steps / limit)
                if checked and waits and not active.any():
                    break
            q = self.matvec(p) * self.free
            curvature = self.dot(p, q)
            active &= curvature > 0
            alpha = self.per_row((rho / curvature).where(active, 0.0))
            x = x.addcmul(alpha, p)
            z = z.addcmul(alpha, q, value=-1)
            previous = rho
            rho = self.dot(z, z)
            p = z.addcmul(self.per_row((rho / previous).where(active, 0.0)), p)
            left = excess()
            steps = steps + 1
        report("solve", 1.0)
        if not (checked and waits):
            return x[:, :-1] if checked else x, None, SolveInfo(True, steps, math.nan)
        hard = ~(left <= 1).all(1)
        facts = hard.any(), left[:, :-1].where(~hard[:, None], 0.0).max(), rho.isfinite().all()
        any_hard, residual, finite = torch.stack(facts).tolist()
        info = SolveInfo(True, steps, residual * stopping.tol, bool(finite))
        return x[:, :-1], hard[self.clouds.of_row] if any_hard else None, info


def solve(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    boundary = problem.boundary
    system = _System(problem, weight, order)
    given = values[boundary.source].double()
    other = ~boundary.sampled[:, None]
    reduce = system.clouds.reduce
    sourced = boundary.source[:, None] >= 0
    low = system.per_row(reduce(given.masked_fill(other, torch.inf), "min"))
    high = system.per_row(reduce(given.masked_fill(other, -torch.inf), "max"))
    mean = system.per_row(reduce(given.masked_fill(other, 0.0)) / reduce((~other).double()))
    mean = mean.clamp(low, high)
    scale = torch.maximum(high - mean, mean - low).clamp(min=MIN_DIVISOR)
    x = ((given - mean) / scale).where(sourced, 0.0)
    pulled = 0.0 if system.trust is None else system.trust * x
    coupling = (pulled - system.matvec(x * ~system.free)) * system.free
    residual = (pulled - system.matvec(x)) * system.free
    x, hard, info = system.solve(x, residual, system.dot(coupling, coupling), stopping, False)
    x = x * scale + mean
    x = given.where(~system.free & sourced, x.clamp(low, high) if order == 1 else x)
    row_of_point = invert_perm(problem.csr.perm)
    x = x.to(values.dtype)[row_of_point]
    if hard is not None:
        return rescue(problem, weight, values, order, stopping, hard, x, info)
    return x, info


def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> tuple[Tensor, Tensor, SolveInfo]:
    system = _System(problem, weight, order)
    perm = problem.csr.perm
    given = gradient[perm].double()
    scale = system.per_row(system.peak(given)).clamp(min=MIN_DIVISOR)
    z = (given / scale / system.relative_degree).where(system.free, 0.0)
    reference = system.dot(z * system.relative_degree, z)
    x, hard, info = system.solve(torch.zeros_like(z), z, reference, stopping, True)
    x = x * scale  # A gradient that is not finite has to stay so.
    soft = 0.0 if system.trust is None else system.trust * system.relative_degree * x
    pull = (given - system.matvec(x) * system.relative_degree).where(~system.free, soft)
    row_of_point = invert_perm(perm)
    multiplier = (x / system.largest).to(gradient.dtype)[row_of_point[: len(perm) * multipliers]]
    pulled = gather_pull(problem, arange_like(len(z), z), pull.to(gradient.dtype))
    if hard is not None:
        return rescue_adjoint(
            problem, weight, gradient, order, stopping, hard, pulled, multiplier, info
        )
    return pulled, multiplier, info


def edge_dot(csr: CSR, a: Tensor, b: Tensor) -> Tensor:
    row = csr.perm[edge_rows(csr)]
    col = csr.perm[csr.col.long()]
    total = a.new_zeros(len(row))
    width = max(_BUDGET // max(len(row), 1), 1)
    for u, v in zip(a.split(width, 1), b.split(width, 1), strict=True):
        total += ((u[row] - u[col]) * (v[row] - v[col])).sum(1)
    return total
