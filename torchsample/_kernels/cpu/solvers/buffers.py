"""Move channels between the caller's arrays and a solver, which sees them scaled to -1..1."""

from typing import Any, NamedTuple

import numpy as np

from ...._core.layout import Problem
from ...._jit.compile import Array, aligned_rows, array, inline, kernel
from ...._jit.simd import (
    LINE,
    at,
    convert,
    load,
    load_some,
    maximum,
    minimum,
    muladd,
    prefetch,
    select,
    splat,
    store,
    store_some,
)

# The rows of `units` [4, lanes], which describe a group of channels within one cloud.
CENTRE, SCALE, LOW, HIGH = range(4)
_AHEAD = 8  # So many rows before its turn, a row of the caller's is prefetched.


class SolveBuffers(NamedTuple):
    """What a solve reads and writes. The first three are in the caller's order."""

    given: Array  # The values [S, C], then any clouds' means. Adjoint: the gradient [N, C].
    out: Array  # [N, C]: x, or lambda. It has no rows where lambda is not wanted.
    pull: Array  # Adjoint: g - M lambda at each fixed row, and c lambda at each other sample.
    slot: Array  # For each row: its row of `given` to start from. Adjoint: of `pull`, or -1.
    perm: Array
    fixed: Array
    sampled: Array
    confidence: Array  # float64 [N], or empty.
    adjoint: bool


def confidence_of(problem: Problem) -> Array:
    """Return the confidence by row, or an empty array if there is none."""
    return np.empty(0) if problem.confidence is None else array(problem.confidence)


def _append_means(problem: Problem, values: Array) -> tuple[Array, Array]:
    """Append each cloud's mean to ``values``, and point the rows without a source at it."""
    source, _, sampled = map(array, problem.boundary)
    ptr = array(problem.csr.ptr)
    filled = np.diff(ptr) > 0
    rows = np.flatnonzero(sampled)
    starts = np.searchsorted(rows, ptr[:-1][filled])
    samples = values[source[rows]]
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.add.reduceat(samples, starts, dtype=np.float64)
    means = sums / np.diff(starts, append=len(rows))[:, None]
    # Rounding must not carry the mean of equal values out of their range.
    means = means.clip(np.minimum.reduceat(samples, starts), np.maximum.reduceat(samples, starts))
    lost = np.flatnonzero(source < 0)
    slot = source.copy()
    slot[lost] = len(values) + np.searchsorted(ptr[1:][filled], lost, "right")
    return np.vstack([values, means.astype(values.dtype)]), slot


def forward_buffers(problem: Problem, values: Array) -> SolveBuffers:
    slot, fixed, sampled = map(array, problem.boundary)
    if slot.min() < 0:
        values, slot = _append_means(problem, values)
    out = aligned_rows(len(slot), values.shape[1], values.dtype)
    perm = array(problem.csr.perm)
    confidence = confidence_of(problem)
    return SolveBuffers(values, out, values[:0], slot, perm, fixed, sampled, confidence, False)


def adjoint_buffers(problem: Problem, gradient: Array, multipliers: bool) -> SolveBuffers:
    """``pull`` has a row for each sample, and then one for each fixed row that is no sample."""
    source, fixed, sampled = map(array, problem.boundary)
    samples = len(problem.samples)
    channels = gradient.shape[1]
    lost = np.flatnonzero(fixed & ~sampled)
    slot = np.where(sampled, source, -1)
    slot[lost] = samples + np.arange(len(lost))
    pull = aligned_rows(samples + len(lost), channels, gradient.dtype)
    if problem.confidence is not None:
        pull[:] = 0  # No row writes the gradient of a sample that is ignored.
    out = aligned_rows(len(source) if multipliers else 0, channels, gradient.dtype)
    perm = array(problem.csr.perm)
    confidence = confidence_of(problem)
    return SolveBuffers(gradient, out, pull, slot, perm, fixed, sampled, confidence, True)


@inline
def _fetch_row(values: Array, place_of_row: Array, row: int, channel: int, width: Any) -> None:
    """Prefetch what a later row has in ``values``, where the rows lie in no order."""
    place = at(place_of_row, min(row + _AHEAD, len(place_of_row) - 1))
    for item in range(0, len(width), LINE):
        prefetch(values, place * values.shape[1] + channel + item)


@inline
def _load_given(buffers: SolveBuffers, row: int, channel: int, width: Any) -> Any:
    """Load the value that a row starts from, or its incoming gradient."""
    source = at(buffers.perm, row) if buffers.adjoint else at(buffers.slot, row)
    if buffers.adjoint:
        _fetch_row(buffers.given, buffers.perm, row, channel, width)
    channels = buffers.given.shape[1]
    return load_some(buffers.given, source * channels + channel, channels - channel, width)


@kernel
def measure_channels(
    start: int, stop: int, channel: int, buffers: SolveBuffers, units: Array, width: Any
) -> bool:
    """Fill ``units`` from a cloud's rows, and return whether all channels are finite.

    The scale of a channel that is not finite is NaN, which spoils what is written for it.
    """
    count = len(width)
    zero = splat(0.0, buffers.given, width)
    low = zero + np.inf
    high = zero - np.inf
    poison = zero  # Zero times a value is NaN unless the value is finite.
    for row in range(start, stop):
        if buffers.adjoint or buffers.sampled[row]:
            value = _load_given(buffers, row, channel, width)
            low = minimum(value, low)
            high = maximum(value, high)
            poison = muladd(value, 0.0, poison)
    centre = zero if buffers.adjoint else low * 0.5 + high * 0.5
    scale = maximum(maximum(high - centre, centre - low), np.finfo(buffers.given.dtype).tiny)
    store(units, CENTRE * count, convert(centre, units))
    store(units, SCALE * count, convert(scale + poison, units))
    store(units, LOW * count, convert(low, units))
    store(units, HIGH * count, convert(high, units))
    finite = True
    for lane in range(count):
        finite &= not np.isnan(at(units, SCALE * count + lane))
    return finite


@inline
def load_scaling(units: Array, width: Any) -> tuple[Any, Any]:
    """Return the centre and the reciprocal of the scale, for :func:`load_scaled`."""
    count = len(width)
    return load(units, CENTRE * count, width), 1.0 / load(units, SCALE * count, width)


@inline
def load_scaled(
    buffers: SolveBuffers, row: int, channel: int, scaling: Any, units: Array, width: Any
) -> Any:
    """Load what is given for a row within -1..1, and as 0 in a channel that is not finite."""
    centre, shrink = scaling
    value = convert(_load_given(buffers, row, channel, width), units)
    return select(shrink > 0.0, (value - centre) * shrink, 0.0)


@inline
def write_row(
    buffers: SolveBuffers, row: int, channel: int, scaled: Any, units: Array, clip: bool, width: Any
) -> None:
    """Store a row of x or lambda. With ``clip`` it stays between ``LOW`` and ``HIGH``."""
    count = len(width)
    channels = buffers.given.shape[1]
    value = muladd(scaled, load(units, SCALE * count, width), load(units, CENTRE * count, width))
    if clip:
        value = maximum(load(units, LOW * count, width), value)
        value = minimum(load(units, HIGH * count, width), value)
    result = convert(value, buffers.out)
    if buffers.fixed[row] and not buffers.adjoint:
        result = _load_given(buffers, row, channel, width)
    _fetch_row(buffers.out, buffers.perm, row, channel, width)
    offset = at(buffers.perm, row) * channels + channel
    store_some(buffers.out, offset, channels - channel, result, width)


@inline
def write_pull(
    buffers: SolveBuffers, row: int, channel: int, own: Any, product: Any, units: Array, width: Any
) -> None:
    """Store a row of ``pull``, from the row's scaled lambda and its scaled M lambda."""
    channels = buffers.given.shape[1]
    scale = load(units, SCALE * len(width), width)
    if buffers.fixed[row]:
        value = convert(_load_given(buffers, row, channel, width), units) - product * scale
    else:
        value = own * at(buffers.confidence, row) * scale
    offset = at(buffers.slot, row) * channels + channel
    store_some(buffers.pull, offset, channels - channel, convert(value, buffers.pull), width)
