"""Conjugate gradients in float64 with the approximate factor: the solver of hard clouds.

The factor F of L serves order 2 as well, whose M lies between 0.1 L and 2.1 L. The preconditioned
residual z = F^-1 r is about the error itself, which r is not where edges are faint. If a residual
that is computed afresh shows too large an error, the iteration starts again from there.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._core.constants import MIN_DEGREE, MIN_DIVISOR, ORDER1_WEIGHT
from ...._core.layout import Stopping
from ...._jit.compile import Array, aligned_rows, inline, kernel
from ...._jit.simd import at, load, magnitude, maximum, muladd, prefetch, splat, store
from ...tolerances import FACTOR_ADJOINT_AIM, FACTOR_AIM, FACTOR_MARGIN, error_limit
from .buffers import (
    HIGH,
    LOW,
    SCALE,
    SolveBuffers,
    load_scaled,
    load_scaling,
    measure_channels,
    write_pull,
    write_row,
)
from .chebyshev import solve_by_chebyshev
from .cholesky import Factor, substitute_backward, substitute_forward
from .cloud import Cloud, Poll

_PATIENCE = 60  # Steps without a new low, after which the iteration starts again.
_MAX_STARTS = 6
_SLICE = 2**19  # Rows between two chances for Ctrl-C.
_LOOK_AHEAD = 32  # Rows, for prefetching.
# Lambda is clipped at this share of the largest number, so that its products stay finite.
_MAX_MULTIPLIER = 2.0**-20


class _Vectors(NamedTuple):
    """[rows of the cloud, lanes] each. All but x are zero on the fixed rows."""

    x: Array
    r: Array
    p: Array
    q: Array  # (M + C) p
    work: Array  # z in the factor's order. Within a product of order 2, its first factor.


@inline
def _laplacian_row(cloud: Cloud, vector: Array, row: int, width: Any) -> Any:
    """Return a row of L v, summed from differences so that no faint edge is lost."""
    count = len(width)
    own = load(vector, row * count, width)
    total = splat(0.0, vector, width)
    for edge in range(at(cloud.rowptr, row), at(cloud.rowptr, row + 1)):
        other = load(vector, (at(cloud.col, edge) - cloud.start) * count, width)
        total = muladd(at(cloud.weight, edge), own - other, total)
    return total


@inline
def _penalty_row(
    cloud: Cloud, order: int, vector: Array, halfway: Array, row: int, width: Any
) -> Any:
    """Return a row of M v. At order 2, ``halfway`` holds D^-1 L v."""
    if order == 1:
        return _laplacian_row(cloud, vector, row, width)
    own = load(halfway, row * len(width), width)
    curvature = _laplacian_row(cloud, halfway, row, width)
    return muladd(ORDER1_WEIGHT * at(cloud.degree, row), own, curvature)


@kernel
def _first_factor(
    start: int, stop: int, cloud: Cloud, vector: Array, out: Array, width: Any
) -> None:
    """Put D^-1 L times ``vector`` in ``out``."""
    for row in range(start, stop):
        degree = at(cloud.degree, row)
        inverse = 1 / degree if degree > MIN_DEGREE else 0.0
        store(out, row * len(width), _laplacian_row(cloud, vector, row, width) * inverse)


@kernel
def _multiply(
    start: int,
    stop: int,
    cloud: Cloud,
    order: int,
    vector: Array,
    v: _Vectors,
    energy: Array,
    width: Any,
) -> None:
    """Put (M + C) times ``vector`` in q on some free rows, and add their product to ``energy``."""
    count = len(width)
    total = load(energy, 0, width)
    for place in range(start, stop):
        coming = at(cloud.listed, min(place + _LOOK_AHEAD, stop - 1))
        prefetch(cloud.col, at(cloud.rowptr, coming))
        prefetch(cloud.weight, at(cloud.rowptr, coming))
        prefetch(vector, coming * count)
        prefetch(v.q, coming * count)
        row = at(cloud.listed, place)
        own = load(vector, row * count, width)
        q = _penalty_row(cloud, order, vector, v.work, row, width)
        if len(cloud.confidence):
            q = muladd(at(cloud.confidence, row), own, q)
        store(v.q, row * count, q)
        total = muladd(own, q, total)
    store(energy, 0, total)


@kernel
def _load(
    start: int,
    stop: int,
    cloud: Cloud,
    channel: int,
    buffers: SolveBuffers,
    units: Array,
    out: Array,
    as_rhs: bool,
    width: Any,
) -> None:
    """Put what is given for each row in ``out``: as it is, or as the right-hand side."""
    scaling = load_scaling(units, width)
    for row in range(start, stop):
        if not as_rhs:
            factor = 1.0
        elif buffers.adjoint:
            factor = 0.0 if cloud.fixed[row] else 1.0
        else:
            factor = at(cloud.confidence, row) if len(cloud.confidence) else 0.0
        value = splat(0.0, out, width)
        if factor:
            value = load_scaled(buffers, cloud.start + row, channel, scaling, units, width)
        store(out, row * len(width), value * factor)


@kernel
def _step_residual(
    start: int, stop: int, alpha: Array, turn: Array, v: _Vectors, peak: Array, width: Any
) -> None:
    """Move r along q, copy it to ``work``, and raise ``peak`` to its largest entry."""
    length = load(alpha, 0, width)
    largest = load(peak, 0, width)
    for row in range(start, stop):
        offset = row * len(width)
        r = load(v.r, offset, width) - length * load(v.q, offset, width)
        store(v.r, offset, r)
        store(v.work, at(turn, row) * len(width), r)
        largest = maximum(magnitude(r), largest)
    store(peak, 0, largest)


@kernel
def _step_and_turn(
    start: int,
    stop: int,
    alpha: Array,
    beta: Array,
    turn: Array,
    v: _Vectors,
    peak: Array,
    width: Any,
) -> None:
    """Move x along p, turn p toward z, and raise ``peak`` to the largest entry of z."""
    length = load(alpha, 0, width)
    kept = load(beta, 0, width)
    largest = load(peak, 0, width)
    for row in range(start, stop):
        offset = row * len(width)
        z = load(v.work, at(turn, row) * len(width), width)
        p = load(v.p, offset, width)
        store(v.x, offset, muladd(length, p, load(v.x, offset, width)))
        store(v.p, offset, muladd(kept, p, z))
        largest = maximum(magnitude(z), largest)
    store(peak, 0, largest)


@kernel
def _weighted_peaks(vector: Array, ties: Array, plain: Array, tied: Array, width: Any) -> None:
    """Find the largest entry of ``vector``, as it is and times each row's tie to the samples."""
    largest = largest_tied = splat(0.0, vector, width)
    for row in range(len(ties)):
        size = magnitude(load(vector, row * len(width), width))
        largest = maximum(size, largest)
        largest_tied = maximum(size * at(ties, row), largest_tied)
    store(plain, 0, largest)
    store(tied, 0, largest_tied)


@kernel
def _write(
    start: int,
    stop: int,
    cloud: Cloud,
    order: int,
    channel: int,
    buffers: SolveBuffers,
    units: Array,
    v: _Vectors,
    width: Any,
) -> None:
    clip = order == 1 or buffers.adjoint
    gain = cloud.gain if buffers.adjoint else 1.0
    for row in range(start, stop):
        place = cloud.start + row
        own = load(v.x, row * len(width), width) * gain
        if len(buffers.out):
            write_row(buffers, place, channel, own, units, clip, width)
        if buffers.adjoint and at(buffers.slot, place) >= 0:
            product = _penalty_row(cloud, order, v.x, v.work, row, width)
            write_pull(buffers, place, channel, own, product, units, width)


def _divide(a: Array, b: Array, wanted: Array) -> Array:
    """Return a / b in the ``wanted`` lanes where that is a positive number, and 0 elsewhere."""
    quotient = a / b
    return np.where(wanted & (quotient > 0) & (quotient < np.inf), quotient, 0.0)


class FactoredSolve:
    """The solve of one cloud for the group of channels that begins at ``channel``."""

    def __init__(
        self,
        cloud: Cloud,
        factor: Factor,
        order: int,
        buffers: SolveBuffers,
        channel: int,
        width: Any,
        poll: Poll,
    ) -> None:
        self.cloud = cloud
        self.factor = factor
        self.order = order
        self.buffers = buffers
        self.channel = channel
        self.width = width
        self.poll = poll
        self.size = len(cloud.fixed)
        self.free = len(cloud.listed)
        self.steps = 0
        # One more row stands for the ground, which is last in the factor's order.
        self.v = _Vectors(*(aligned_rows(self.size + 1, len(width), np.float64) for _ in range(5)))
        self.units = np.empty((4, len(width)))
        # By lane: r . z, and the largest entries of r and of z.
        self.rho, self.peak_r, self.peak_z = np.zeros((3, len(width)))

    def _in_slices(self, function: Any, count: int, *args: Any, backward: bool = False) -> None:
        starts = range(0, count, _SLICE)
        for start in reversed(starts) if backward else starts:
            self.poll(self.steps / (self.steps + 10))
            function(start, min(start + _SLICE, count), *args, self.width)

    def _load(self, out: Array, as_rhs: bool) -> None:
        self._in_slices(
            _load, self.size, self.cloud, self.channel, self.buffers, self.units, out, as_rhs
        )

    def _prepare_product(self, vector: Array) -> None:
        if self.order == 2:
            self._in_slices(_first_factor, self.size, self.cloud, vector, self.v.work)

    def _multiply(self, vector: Array) -> Array:
        """Put (M + C) times ``vector`` in q, and return the product of the two."""
        energy = np.zeros(len(self.width))
        self._prepare_product(vector)
        self._in_slices(_multiply, self.free, self.cloud, self.order, vector, self.v, energy)
        return energy

    def _precondition(self, alpha: Array) -> None:
        """Move r along q by ``alpha``, and put z in ``work``."""
        v = self.v
        self.rho, self.peak_r = np.zeros((2, len(self.width)))
        self._in_slices(_step_residual, self.size, alpha, self.factor.turn, v, self.peak_r)
        self._in_slices(substitute_forward, self.free, self.factor, v.work, self.rho)
        v.work[self.free] = 0
        self._in_slices(substitute_backward, self.free, self.factor, v.work, backward=True)

    def _turn(self, alpha: Array, beta: Array) -> None:
        turn = self.factor.turn
        self.peak_z = np.zeros(len(self.width))
        self._in_slices(_step_and_turn, self.size, alpha, beta, turn, self.v, self.peak_z)

    def _restart(self) -> None:
        """Compute r and z afresh from x, and put z in p."""
        zeros = np.zeros(len(self.width))
        self._load(self.v.r, as_rhs=True)
        self._multiply(self.v.x)
        self._precondition(zeros + 1)
        self._turn(zeros, zeros)

    def _estimate_error(self) -> Array:
        """Estimate each channel's error, just after a restart."""
        error = self.peak_z
        if self.buffers.adjoint:
            # Faint rows have the largest lambda, but the gradient is what flows into the samples.
            # Both are held to their own size, which is half of a range of -1..1.
            x, x_tied, z, z_tied = np.empty((4, len(self.width)))
            _weighted_peaks(self.v.x, self.factor.ties, x, x_tied, self.width)
            _weighted_peaks(self.v.p, self.factor.ties, z, z_tied, self.width)
            error = 2 * np.maximum(z / np.maximum(x, MIN_DIVISOR), z_tied / np.maximum(x_tied, 1))
        return np.where(np.isfinite(self.rho), FACTOR_MARGIN[self.order] * error, np.inf)

    def _choose_aims(self, tol: float) -> tuple[Any, Any]:
        """Return the largest entries of r and of z at which a channel stops."""
        if self.buffers.adjoint:
            share = FACTOR_ADJOINT_AIM * tol
            return share * self.peak_r + MIN_DIVISOR, share * self.peak_z + MIN_DIVISOR
        return np.inf, FACTOR_AIM * error_limit(tol) / FACTOR_MARGIN[self.order]

    def _iterate(self, active: Array, aim_r: Any, aim_z: Any, max_iter: int) -> None:
        """Take steps in the ``active`` channels until each meets its aims or stalls."""
        lowest = np.full(len(active), np.inf)
        lowest_at = np.full(len(active), self.steps)
        while self.steps < max_iter:
            excess = np.maximum(self.peak_r / aim_r, self.peak_z / aim_z)
            lowest_at[excess < lowest] = self.steps
            lowest = np.minimum(excess, lowest)
            active = active & (excess > 1) & (self.steps <= lowest_at + _PATIENCE)
            if not active.any():
                return
            rho = self.rho
            alpha = _divide(rho, self._multiply(self.v.p), active)
            active = alpha > 0
            self._precondition(alpha)
            self._turn(alpha, _divide(self.rho, rho, active))
            self.steps += 1

    def _write(self) -> None:
        if self.buffers.adjoint:
            self._prepare_product(self.v.x)
            self.units[HIGH] = np.finfo(self.buffers.out.dtype).max * _MAX_MULTIPLIER
            self.units[LOW] = -self.units[HIGH]
        self._in_slices(
            _write,
            self.size,
            self.cloud,
            self.order,
            self.channel,
            self.buffers,
            self.units,
            self.v,
        )

    def _respond(self, residual: Array) -> tuple[Array, Array]:
        """Return z for this residual, and (M + C) z on the fixed rows too."""
        v = self.v
        zeros = np.zeros(len(self.width))
        v.r[:-1] = residual
        v.p[:] = v.q[:] = 0
        self._precondition(zeros)
        self._turn(zeros, zeros)
        self._prepare_product(v.p)
        whole = self.cloud._replace(listed=np.arange(self.size, dtype=self.cloud.listed.dtype))
        self._in_slices(_multiply, self.size, whole, self.order, v.p, v, zeros.copy())
        return v.p[:-1], v.q[:-1]

    def _rescue_adjoint(self, stopping: Stopping) -> Array:
        """Solve and write by Chebyshev's iteration, and return the error of each channel."""
        fixed = self.cloud.fixed
        self._load(self.v.r, as_rhs=False)
        gradient = self.v.r[:-1].copy()
        aim = FACTOR_ADJOINT_AIM * stopping.tol
        steps = stopping.max_iter - self.steps
        found = solve_by_chebyshev(self._respond, gradient, ~fixed, self.order, aim, steps)
        self.steps += found.steps
        self.v.x[:-1] = found.multiplier
        self._write()
        pull = self.buffers.pull[:, self.channel : self.channel + len(self.width)]
        slots = self.buffers.slot[self.cloud.start + np.flatnonzero(fixed)]
        pull[slots] = (found.remainder[fixed] * self.units[SCALE])[:, : pull.shape[1]]
        return 2 * np.abs(found.remainder[~fixed]).max(0, initial=0.0)

    def run(self, stopping: Stopping) -> tuple[int, float, bool]:
        """Solve and write. Return the steps, the estimated error, and whether a NaN was given."""
        v = self.v
        start = self.cloud.start
        finite = measure_channels(
            start, start + self.size, self.channel, self.buffers, self.units, self.width
        )
        v.x[:] = v.p[:] = v.q[:] = 0
        if not self.buffers.adjoint:
            self._load(v.x, as_rhs=False)
        self._restart()
        aim_r, aim_z = self._choose_aims(stopping.tol)
        active = np.ones(len(self.width), bool)
        for _ in range(_MAX_STARTS):
            self._iterate(active, aim_r, aim_z, stopping.max_iter)
            self._restart()
            error = self._estimate_error()
            active = error > error_limit(stopping.tol)
            if not active.any() or self.steps == stopping.max_iter:
                break
        if self.buffers.adjoint and active.any() and self.steps < stopping.max_iter:
            error = self._rescue_adjoint(stopping)
        else:
            self._write()
        return self.steps, float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max()), not finite
