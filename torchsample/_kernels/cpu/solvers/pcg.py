"""Conjugate gradients in float64 with the approximate factor: the solver of hard clouds.

The factor of L serves order 2 as well, whose M lies between 0.1 L and 2.1 L. The preconditioned
residual is about the error itself, which the plain one is not where edges are faint.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._core.constants import MIN_DEGREE, MIN_DIVISOR, ORDER1_WEIGHT
from ...._core.layout import Stopping
from ...._jit.compile import Array, aligned, inline, kernel
from ...._jit.simd import at, load, magnitude, maximum, muladd, prefetch, splat, store
from .buffers import Transfer, load_scaled, measure, write_pull, write_row
from .cholesky import Factor, substitute_backward, substitute_forward

_PATIENCE = 60  # Steps without a new low.
_SLICE = 2**19  # Rows between two chances for Ctrl-C.
# The residuals must fall to these shares of `tol`: forward by order, and in the adjoint.
_FORWARD, _ADJOINT = {1: 8.0, 2: 1.5}, 0.05


class Cloud(NamedTuple):
    start: int
    stop: int
    rowptr: Array
    col: Array
    weight: Array
    degree: Array
    order: int
    listed: Array  # The free rows, as in Rows, whose order makes their loops predictable.


class _Vectors(NamedTuple):
    """[rows of the cloud, lanes] each. All but x are zero on the fixed rows."""

    x: Array
    r: Array
    p: Array
    q: Array
    work: Array  # The preconditioned residual in the factor's order; within M p, D^-1 L p.
    units: Array
    sums: Array  # [3, lanes]: a dot product, and the largest entries of r and of `work`.


@inline
def _laplacian(cloud: Cloud, values: Array, row: int, width: Any) -> Any:
    """By differences, so that faint edges are not lost to cancellation."""
    count = len(width)
    own, total = load(values, (row - cloud.start) * count, width), splat(0.0, values, width)
    for edge in range(at(cloud.rowptr, row), at(cloud.rowptr, row + 1)):
        other = load(values, (at(cloud.col, edge) - cloud.start) * count, width)
        total = muladd(at(cloud.weight, edge), own - other, total)
    return total


@inline
def _penalty(cloud: Cloud, values: Array, halfway: Array, row: int, width: Any) -> Any:
    if cloud.order == 1:
        return _laplacian(cloud, values, row, width)
    first = load(halfway, (row - cloud.start) * len(width), width)
    return muladd(
        ORDER1_WEIGHT * at(cloud.degree, row), first, _laplacian(cloud, halfway, row, width)
    )


@kernel
def _first_factor(
    start: int, stop: int, cloud: Cloud, values: Array, out: Array, width: Any
) -> None:
    for row in range(start, stop):
        inverse = 1 / at(cloud.degree, row) if at(cloud.degree, row) > MIN_DEGREE else 0.0
        store(
            out, (row - cloud.start) * len(width), _laplacian(cloud, values, row, width) * inverse
        )


@kernel
def _product(
    start: int, stop: int, cloud: Cloud, transfer: Transfer, v: _Vectors, width: Any
) -> None:
    """q = (M + C) p on the free rows, and p . q."""
    total = load(v.sums, 0, width)
    for place in range(start, stop):
        row, coming = at(cloud.listed, place), at(cloud.listed, min(place + 32, stop - 1))
        prefetch(cloud.col, at(cloud.rowptr, coming))
        prefetch(cloud.weight, at(cloud.rowptr, coming))
        prefetch(v.p, (coming - cloud.start) * len(width))
        prefetch(v.q, (coming - cloud.start) * len(width))
        offset = (row - cloud.start) * len(width)
        p = load(v.p, offset, width)
        q = _penalty(cloud, v.p, v.work, row, width)
        if len(transfer.confidence):
            q = muladd(at(transfer.confidence, row), p, q)
        store(v.q, offset, q)
        total = muladd(p, q, total)
    store(v.sums, 0, total)


@kernel
def _load(cloud: Cloud, channel: int, transfer: Transfer, v: _Vectors, width: Any) -> None:
    """Put the first guess in p, and the right-hand side in r."""
    measure(transfer, cloud.start, cloud.stop, channel, v.units, width)
    centre, shrink = load(v.units, 0, width), 1.0 / load(v.units, len(width), width)
    for row in range(cloud.start, cloud.stop):
        offset = (row - cloud.start) * len(width)
        source = at(transfer.perm, row) if transfer.adjoint else at(transfer.slot, row)
        value = load_scaled(transfer, source, channel, centre, shrink, v.units, width)
        trust = at(transfer.confidence, row) if len(transfer.confidence) else 0.0
        store(v.p, offset, value * (not transfer.adjoint))
        store(v.r, offset, value * (1.0 - transfer.fixed[row] if transfer.adjoint else trust))


@kernel
def _step_residual(size: int, alpha: Array, turn: Array, v: _Vectors, width: Any) -> None:
    """Move the residual along q, measure it, and put it in ``work``."""
    length, largest = load(alpha, 0, width), splat(0.0, alpha, width)
    for row in range(size):
        r = load(v.r, row * len(width), width) - length * load(v.q, row * len(width), width)
        store(v.r, row * len(width), r)
        store(v.work, at(turn, row) * len(width), r)
        largest = maximum(magnitude(r), largest)
    store(v.sums, len(width), largest)


@kernel
def _step_and_turn(
    size: int, alpha: Array, beta: Array, turn: Array, v: _Vectors, width: Any
) -> None:
    """Move x along p, and turn p toward the preconditioned residual, which is measured."""
    length, kept, largest = load(alpha, 0, width), load(beta, 0, width), splat(0.0, alpha, width)
    for row in range(size):
        offset, z = row * len(width), load(v.work, at(turn, row) * len(width), width)
        p = load(v.p, offset, width)
        store(v.x, offset, muladd(length, p, load(v.x, offset, width)))
        store(v.p, offset, muladd(kept, p, z))
        largest = maximum(magnitude(z), largest)
    store(v.sums, 2 * len(width), largest)


@kernel
def _write(cloud: Cloud, channel: int, transfer: Transfer, v: _Vectors, width: Any) -> None:
    bounded = cloud.order == 1 and not transfer.adjoint
    for row in range(cloud.start, cloud.stop):
        own = load(v.x, (row - cloud.start) * len(width), width)
        if len(transfer.out):
            write_row(transfer, row, channel, own, v.units, bounded, width)
        if transfer.adjoint and at(transfer.slot, row) >= 0:
            write_pull(
                transfer,
                row,
                channel,
                own,
                _penalty(cloud, v.x, v.work, row, width),
                v.units,
                width,
            )


def _quotient(a: Array, b: Array, usable: Array) -> Array:
    return np.divide(a, b, out=np.zeros_like(a), where=usable & (b > 0))


def conjugate_gradients(
    cloud: Cloud, factor: Factor, channel: int, transfer: Transfer, stopping: Stopping, width: Any,
    poll: Callable[[float], None],
) -> Array:  # fmt: skip
    """Solve one cloud's group of channels, and give the outcome."""
    count = len(width)
    size = cloud.stop - cloud.start
    free = len(factor.inverse_pivot)
    x, r, p, q = (aligned(size * count, np.float64) for _ in range(4))
    work = aligned((size + 1) * count, np.float64)
    v = _Vectors(x, r, p, q, work, np.empty((4, count)), np.zeros((3, count)))
    done = 0.0

    def in_slices(function: Any, start: int, stop: int, *args: Any, step: int = 1) -> None:
        for first in range(start, stop, _SLICE)[::step]:
            poll(done)
            function(first, min(first + _SLICE, stop), *args, width)

    def multiply() -> Array:
        if cloud.order == 2:
            in_slices(_first_factor, cloud.start, cloud.stop, cloud, p, work)
        v.sums[0] = 0
        in_slices(_product, 0, free, cloud, transfer, v)
        return v.sums[0].copy()

    def advance(alpha: Array, rho: Array) -> Array:
        """Step, precondition and turn. Give r . z, and the largest entries of r and of z."""
        _step_residual(size, alpha, factor.turn, v, width)
        v.sums[0] = 0
        in_slices(substitute_forward, 0, free, factor, work, v.sums[0])
        work[free * count : (free + 1) * count] = 0  # The ground.
        in_slices(substitute_backward, 0, free, factor, work, step=-1)
        _step_and_turn(size, alpha, _quotient(v.sums[0], rho, alpha > 0), factor.turn, v, width)
        return v.sums.copy()

    x[:] = q[:] = 0
    _load(cloud, channel, transfer, v, width)
    multiply()
    sums = advance(np.ones(count), np.zeros(count))  # From zero to the first guess.
    if transfer.adjoint:
        limits = np.maximum(sums[1:], MIN_DIVISOR) * _ADJOINT
    else:  # The values are within -1..1.
        limits = np.array([[np.inf], [_FORWARD[cloud.order]]])
    steps, lowest, lowest_at = 0, np.inf, 0
    while True:
        with np.errstate(all="ignore"):
            residual = np.nan_to_num((sums[1:] / limits).max(0), nan=np.inf)
        active = residual > stopping.tol
        if residual.max() < lowest:
            lowest = residual.max()
            lowest_at = steps
        if not active.any() or steps == stopping.max_iter or steps > lowest_at + _PATIENCE:
            break
        done = steps / (steps + 10)
        sums = advance(_quotient(sums[0], multiply(), active), sums[0])
        steps += 1
    if cloud.order == 2 and transfer.adjoint:
        in_slices(_first_factor, cloud.start, cloud.stop, cloud, x, work)
    _write(cloud, channel, transfer, v, width)
    return np.array([active.any(), steps, residual.max(), np.isnan(v.units[1]).any()])
