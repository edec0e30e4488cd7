"""What the solvers read and write, in the caller's order."""

from typing import Any, NamedTuple

import numpy as np

from ...._core.layout import Problem
from ...._jit.compile import Array, aligned_rows, array, inline
from ...._jit.simd import (
    at,
    convert,
    load,
    load_some,
    maximum,
    minimum,
    muladd,
    select,
    splat,
    store,
    store_some,
)

# The columns of a cloud's outcome.
SHORT, ITERATIONS, RESIDUAL_LEFT, NOT_FINITE = range(4)


class Transfer(NamedTuple):
    given: Array  # The values [S, C], then any clouds' means. Adjoint: the gradient [N, C].
    out: Array  # [N, C]: x, or lambda. It has no rows where lambda is not wanted.
    pull: Array  # Adjoint: g - M lambda at each fixed row, and c lambda at each other sample.
    slot: Array  # For each row: its row of `given` to start from, or of `pull`, or -1.
    perm: Array
    fixed: Array
    sampled: Array
    confidence: Array  # float64 [N], or empty.
    adjoint: bool


def make_transfer(problem: Problem, given: Array, adjoint: bool, keep_out: bool = True) -> Transfer:
    source, fixed, sampled = map(array, problem.boundary)
    ptr = array(problem.csr.ptr)
    samples = len(problem.samples)
    channels = given.shape[1]
    slot, pull = source, given[:0]
    if adjoint:
        slot = np.where(sampled, source, -1)
        lost = np.flatnonzero(fixed & ~sampled)
        slot[lost] = samples + np.arange(len(lost))
        pull = aligned_rows(samples + len(lost), channels, given.dtype)
        if problem.confidence is not None:
            pull[:] = 0  # No row stands for a sample that is ignored.
    elif source.min() < 0:
        rows = np.flatnonzero(sampled)
        lost = np.flatnonzero(source < 0)
        parts = np.split(given[source[rows]], np.searchsorted(rows, ptr[1:-1]))
        with np.errstate(invalid="ignore"):
            means = [part.sum(0, np.float64) / max(len(part), 1) for part in parts]
        given = np.vstack([given, *means]).astype(given.dtype)
        slot = source.copy()
        slot[lost] = samples + np.searchsorted(ptr, lost, "right") - 1
    confidence = np.empty(0) if problem.confidence is None else array(problem.confidence)
    out = aligned_rows(len(source) * keep_out, channels, given.dtype)
    perm = array(problem.csr.perm)
    return Transfer(given, out, pull, slot, perm, fixed, sampled, confidence, adjoint)


@inline
def measure(
    transfer: Transfer, start: int, stop: int, channel: int, units: Array, width: Any
) -> None:
    """Fill ``units`` [4, lanes]: the centre, the scale, the least and the greatest given value.

    The scale of a channel that is not finite is NaN.
    """
    given, count = transfer.given, len(width)
    channels, zero = given.shape[1], splat(0.0, given, width)
    low, high, poison = zero + np.inf, zero - np.inf, zero
    for row in range(start, stop):
        if transfer.adjoint or transfer.sampled[row]:
            source = at(transfer.perm, row) if transfer.adjoint else at(transfer.slot, row)
            value = load_some(given, source * channels + channel, channels - channel, width)
            low, high, poison = (
                minimum(value, low),
                maximum(value, high),
                muladd(value, 0.0, poison),
            )
    centre = zero if transfer.adjoint else low * 0.5 + high * 0.5
    scale = maximum(maximum(high - centre, centre - low), np.finfo(given.dtype).tiny)
    store(units, 0, convert(centre, units))
    store(units, count, convert(scale + poison, units))
    store(units, 2 * count, convert(low, units))
    store(units, 3 * count, convert(high, units))


@inline
def load_scaled(
    transfer: Transfer,
    source: int,
    channel: int,
    centre: Any,
    shrink: Any,
    units: Array,
    width: Any,
) -> Any:
    """A row of ``given`` within -1..1, and as 0 in a channel that is not finite."""
    channels = transfer.given.shape[1]
    value = load_some(transfer.given, source * channels + channel, channels - channel, width)
    return select(shrink > 0.0, (convert(value, units) - centre) * shrink, 0.0)


@inline
def write_row(
    transfer: Transfer, row: int, channel: int, scaled: Any, units: Array, bounded: bool, width: Any
) -> None:
    """Store a row of x or lambda. ``bounded`` keeps x within the range of the samples."""
    count, channels = len(width), transfer.given.shape[1]
    value = muladd(scaled, load(units, count, width), load(units, 0, width))
    if bounded:
        value = minimum(
            load(units, 3 * count, width), maximum(load(units, 2 * count, width), value)
        )
    result, left = convert(value, transfer.out), channels - channel
    if transfer.fixed[row] and not transfer.adjoint:
        result = load_some(transfer.given, at(transfer.slot, row) * channels + channel, left, width)
    store_some(transfer.out, at(transfer.perm, row) * channels + channel, left, result, width)


@inline
def write_pull(
    transfer: Transfer, row: int, channel: int, own: Any, product: Any, units: Array, width: Any
) -> None:
    """Store a row of ``pull``, from the row's scaled lambda and M lambda."""
    channels, scale = transfer.given.shape[1], load(units, len(width), width)
    left = channels - channel
    if transfer.fixed[row]:
        gradient = load_some(
            transfer.given, at(transfer.perm, row) * channels + channel, left, width
        )
        value = convert(gradient, units) - product * scale
    else:
        value = own * at(transfer.confidence, row) * scale
    offset = at(transfer.slot, row) * channels + channel
    store_some(transfer.pull, offset, left, convert(value, transfer.pull), width)


@inline
def has_nan(values: Array, first: int, count: int) -> bool:
    found = False
    for item in range(first, first + count):
        found |= np.isnan(at(values, item))
    return found
