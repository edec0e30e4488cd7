"""Conjugate gradients on all clouds and channels at once, and what they start from.

The system is that of the compiled sweeps. Here P x is formed as x - D^-1 A x, in one
fused product, and float64 makes up for the cancellation that this brings.
"""

import math

import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR, ORDER1_WEIGHT
from ..._core.layout import CSR, Problem, SolveInfo, Stopping
from ..._core.progress import report
from ..._core.segment import CloudReducer, arange_like, edge_rows, invert_perm, spmm
from ..pullback import gather_pull

_PATIENCE = 8  # Steps between two questions to the device.
_NOISE = 1e-30  # Of a squared residual, relative to the problem's scale.
_BUDGET = 2**24


class _System:
    def __init__(self, csr: CSR, weight: Tensor, degree: Tensor, fixed: Tensor, order: int) -> None:
        self.csr, self.order = csr._replace(col=csr.col.long()), order
        self.clouds, self.free = CloudReducer(csr.ptr, len(degree)), ~fixed[:, None]
        self.step = (weight / degree[edge_rows(csr)]).nan_to_num(0.0)
        self.linked = (degree > 0)[:, None]
        self.largest = self.per_row(self.clouds.reduce(degree, "max").clamp(min=MIN_DIVISOR))[
            :, None
        ]
        self.relative_degree = degree[:, None] / self.largest

    def per_row(self, per_cloud: Tensor) -> Tensor:
        return per_cloud if len(per_cloud) == 1 else per_cloud[self.clouds.of_row]

    def _rw_laplacian(self, x: Tensor) -> Tensor:
        return x * self.linked - spmm(self.csr, self.step, x)

    def matvec(self, x: Tensor) -> Tensor:
        once = self._rw_laplacian(x)
        return once if self.order == 1 else self._rw_laplacian(once) + ORDER1_WEIGHT * once

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.clouds.reduce(a * b * self.relative_degree)

    def solve(
        self, x: Tensor, z: Tensor, reference: Tensor, stopping: Stopping, adjoint: bool
    ) -> tuple[Tensor, SolveInfo]:
        """Improve ``x``, whose residual over the degree is ``z``, against ``reference``."""
        p, rho = z, self.dot(z, z)
        target = reference * max(stopping.tol**2, _NOISE)

        def norm() -> Tensor:
            return self.dot(z * self.relative_degree, z) if adjoint else rho

        steps = 0

        for iteration in range(stopping.max_iter):
            active = norm() > target
            if iteration % _PATIENCE == 0:
                report("solve", iteration / stopping.max_iter)
                if stopping.tol and not active.any():
                    break
            steps += 1
            q = self.matvec(p) * self.free
            curvature = self.dot(p, q)
            active &= curvature > 0
            alpha = self.per_row((rho / curvature).where(active, 0.0))
            x, z = x.addcmul(alpha, p), z.addcmul(alpha, q, value=-1)
            previous, rho = rho, self.dot(z, z)
            p = z.addcmul(self.per_row((rho / previous).where(active, 0.0)), p)
        report("solve", 1.0)
        if stopping.tol == 0:
            return x, SolveInfo(True, steps, math.nan)
        excess = float((norm() / target).nan_to_num(0.0).max())
        return x, SolveInfo(excess <= 1, steps, math.sqrt(excess * max(stopping.tol**2, _NOISE)))


def solve(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    csr, boundary, degree, _ = problem
    sampled = boundary.sampled
    system = _System(csr, weight, degree, boundary.fixed, order)
    given, other = values[boundary.source].double(), ~sampled[:, None]
    reduce, sourced = system.clouds.reduce, boundary.source[:, None] >= 0
    low = system.per_row(reduce(given.masked_fill(other, torch.inf), "min"))
    high = system.per_row(reduce(given.masked_fill(other, -torch.inf), "max"))
    mean = system.per_row(reduce(given.masked_fill(other, 0.0)) / reduce(sampled[:, None].double()))
    mean = mean.clamp(low, high)
    scale = torch.maximum(high - mean, mean - low).clamp(min=MIN_DIVISOR)
    x = ((given - mean) / scale).where(sourced, 0.0)
    coupling = system.matvec(x * ~system.free) * system.free
    residual = -system.matvec(x) * system.free
    x, info = system.solve(x, residual, system.dot(coupling, coupling), stopping, False)
    x = x * scale + mean
    x = given.where(~system.free & sourced, x.clamp(low, high) if order == 1 else x)
    return x.to(values.dtype)[invert_perm(csr.perm)], info


def solve_adjoint(
    problem: Problem, weight: Tensor, gradient: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, Tensor, SolveInfo]:
    csr, boundary, degree, _ = problem
    system = _System(csr, weight, degree, boundary.fixed, order)
    given = gradient[csr.perm].double()
    scale = system.per_row(system.clouds.reduce(given.abs(), "max")).clamp(min=MIN_DIVISOR)
    z = (given / scale / system.relative_degree).where(system.free, 0.0)
    x, info = system.solve(
        torch.zeros_like(z), z, system.dot(z * system.relative_degree, z), stopping, True
    )
    pull = (given - system.matvec(x) * system.relative_degree * scale).masked_fill(system.free, 0.0)
    multiplier = (x * scale / system.largest).to(gradient.dtype)[invert_perm(csr.perm)]
    pulled = gather_pull(problem, arange_like(len(z), z), pull.to(gradient.dtype))
    return pulled, multiplier, info


def edge_dot(csr: CSR, a: Tensor, b: Tensor) -> Tensor:
    row, col = csr.perm[edge_rows(csr)], csr.perm[csr.col.long()]
    total, width = a.new_zeros(len(row)), max(_BUDGET // max(len(row), 1), 1)
    for u, v in zip(a.split(width, 1), b.split(width, 1), strict=True):
        total += ((u[row] - u[col]) * (v[row] - v[col])).sum(1)
    return total
