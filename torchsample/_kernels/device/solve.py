"""Conjugate gradients on all clouds and channels at once, and what they start from.

The system is that of the compiled sweeps. Here P x is formed as x - D^-1 A x, in one
fused product, and float64 makes up for the cancellation that this brings.
"""

import torch
from torch import Tensor

from ..layout import SLOPE_SHARE, WEAK_EDGE, Anchors, Stopping, Topology
from ..progress import report
from .assemble import edge_rows
from .segments import Clouds, count_to, inverted, neighbour_sums

_PATIENCE = 8  # Steps between two questions to the device.
_NOISE = 1e-30  # Of a squared residual, relative to the problem's scale.
_BUDGET = 2**24


def reach(
    topology: Topology,
    weight: Tensor,
    degree: Tensor,
    known: Tensor,
    floor: float,
    hops: int | None,
) -> Tensor:
    """Extend ``known`` (a source per slot, or -1) along the edges that can carry a value.

    With ``hops``, go that far and never wait for the device.
    """
    if len(weight) == 0:
        return known
    clouds, row, col = Clouds(topology.ptr, len(known)), edge_rows(topology), topology.col.long()
    cutoff = (floor * clouds.reduce(degree, "max")).clamp(min=torch.finfo(weight.dtype).tiny)
    carries = (weight > WEAK_EDGE * degree[row]) & (degree >= cutoff[clouds.of_row])[row]
    # The heaviest edge wins: its share of the degree goes above the column's slot.
    tags = ((weight / degree[row] * 2**30).long() << 32 | col).masked_fill(~carries, -1)
    while True:
        for _ in range(_PATIENCE // 2 if hops is None else hops):
            offers = tags.masked_fill(known[col] < 0, -1)
            best = torch.full_like(known, -1).scatter_reduce_(0, row, offers, "amax")
            fresh = (known < 0) & (best >= 0)
            known = known[best.clamp(min=0) & (2**32 - 1)].where(fresh, known)
        if hops is not None or not (fresh.any() & (known < 0).any()):
            return known


class _System:
    def __init__(
        self, topology: Topology, weight: Tensor, degree: Tensor, fixed: Tensor, order: int
    ) -> None:
        self.topology, self.order = topology._replace(col=topology.col.long()), order
        self.clouds, self.free = Clouds(topology.ptr, len(degree)), ~fixed[:, None]
        self.step = (weight / degree[edge_rows(topology)]).nan_to_num(0.0)
        self.linked = (degree > 0)[:, None]
        self.largest = self.per_row(self.clouds.reduce(degree, "max").clamp(min=1e-300))[:, None]
        self.mass = degree[:, None] / self.largest

    def per_row(self, per_cloud: Tensor) -> Tensor:
        return per_cloud if len(per_cloud) == 1 else per_cloud[self.clouds.of_row]

    def _slope(self, x: Tensor) -> Tensor:
        return x * self.linked - neighbour_sums(self.topology, self.step, x)

    def times(self, x: Tensor) -> Tensor:
        slope = self._slope(x)
        return slope if self.order == 1 else self._slope(slope) + SLOPE_SHARE * slope

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.clouds.reduce(a * b * self.mass)

    def solve(
        self, x: Tensor, z: Tensor, reference: Tensor, stopping: Stopping, adjoint: bool
    ) -> tuple[Tensor, bool]:
        """Improve ``x``, whose residual over the degree is ``z``, against ``reference``."""
        p, rho = z, self.dot(z, z)
        target = reference * max(stopping.tol**2, _NOISE)

        def running() -> Tensor:
            return (self.dot(z * self.mass, z) if adjoint else rho) > target

        for iteration in range(stopping.max_iter):
            active = running()
            if iteration % _PATIENCE == 0:
                report("solve", iteration / stopping.max_iter)
                if stopping.tol and not active.any():
                    break
            q = self.times(p) * self.free
            curvature = self.dot(p, q)
            active &= curvature > 0
            alpha = self.per_row((rho / curvature).where(active, 0.0))
            x, z = x.addcmul(alpha, p), z.addcmul(alpha, q, value=-1)
            previous, rho = rho, self.dot(z, z)
            p = z.addcmul(self.per_row((rho / previous).where(active, 0.0)), p)
        report("solve", 1.0)
        return x, stopping.tol == 0 or not running().any()


def extend(
    topology: Topology,
    weight: Tensor,
    degree: Tensor,
    anchors: Anchors,
    sampled: Tensor,
    values: Tensor,
    order: int,
    stopping: Stopping,
) -> tuple[Tensor, bool]:
    """x [N, C] from ``values`` [S, C], and whether it converged. ``sampled`` masks slots."""
    system = _System(topology, weight, degree, anchors.fixed, order)
    given, other = values[anchors.source].double(), ~sampled[:, None]
    reduce, sourced = system.clouds.reduce, anchors.source[:, None] >= 0
    low = system.per_row(reduce(given.masked_fill(other, torch.inf), "min"))
    high = system.per_row(reduce(given.masked_fill(other, -torch.inf), "max"))
    mean = system.per_row(reduce(given.masked_fill(other, 0.0)) / reduce(sampled[:, None].double()))
    mean = mean.clamp(low, high)
    scale = torch.maximum(high - mean, mean - low).clamp(min=1e-300)
    x = ((given - mean) / scale).where(sourced, 0.0)
    boundary = system.times(x * ~system.free) * system.free
    residual = -system.times(x) * system.free
    x, converged = system.solve(x, residual, system.dot(boundary, boundary), stopping, False)
    x = x * scale + mean
    x = given.where(~system.free & sourced, x.clamp(low, high) if order == 1 else x)
    return x.to(values.dtype)[inverted(topology.order)], converged


def pull_back(
    topology: Topology,
    weight: Tensor,
    degree: Tensor,
    anchors: Anchors,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """lambda [N, C], some slots that include the fixed ones, g - M lambda there, convergence."""
    system = _System(topology, weight, degree, anchors.fixed, order)
    given = gradient[topology.order].double()
    scale = system.per_row(system.clouds.reduce(given.abs(), "max")).clamp(min=1e-300)
    z = (given / scale / system.mass).where(system.free, 0.0)
    x, converged = system.solve(
        torch.zeros_like(z), z, system.dot(z * system.mass, z), stopping, True
    )
    pull = (given - system.times(x) * system.mass * scale).masked_fill(system.free, 0.0)
    multiplier = (x * scale / system.largest).to(gradient.dtype)[inverted(topology.order)]
    return multiplier, count_to(len(z), z), pull.to(gradient.dtype), converged


def edge_products(topology: Topology, a: Tensor, b: Tensor) -> Tensor:
    """(a_i - a_j) . (b_i - b_j) for each edge, from [N, C] in the caller's order."""
    row, col = topology.order[edge_rows(topology)], topology.order[topology.col.long()]
    total, width = a.new_zeros(len(row)), max(_BUDGET // max(len(row), 1), 1)
    for u, v in zip(a.split(width, 1), b.split(width, 1), strict=True):
        total += ((u[row] - u[col]) * (v[row] - v[col])).sum(1)
    return total
