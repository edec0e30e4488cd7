"""What a solve is given, scaled to -1..1 in each cloud and channel, and what it returns.

A channel that is not finite has a NaN scale. It is solved as zeros, and comes out as NaN.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..helpers import INF, LAST
from ..launch import Value
from . import storage
from .matrix import Matrix, describe_rows, penalty
from .parts import Part
from .storage import (
    ADJOINT,
    FORWARD,
    HITTING_TIME,
    Work,
    load_of_cloud,
    load_of_part,
    max_parts,
    max_rows,
    offsets,
    store_of_cloud,
    store_of_part,
    sum_parts,
    sum_rows,
    zero_slab,
)

_TINY = tl.constexpr(1e-37)


class Signal(NamedTuple):
    given: Value  # The values [S, C], or the incoming gradient [N, C].
    picks: Value  # Each row's row of `given`, or -1 for the mean of the samples.
    out: Value  # [N, C]: x, or lambda.
    pulled: Value  # [S, C]: the gradient of the values.
    channel: Value  # [1, width]: those of this program.
    channels: Value
    perm: Value
    source: Value
    sampled: Value


@triton.jit
def _load_given(signal: Signal, row: Value, on: Value, mean: Value) -> Value:
    """Load the values that some rows start from, or their incoming gradients."""
    pick = tl.load(signal.picks + row, on, other=0)
    wanted = on & (pick >= 0) & (signal.channel < signal.channels)
    value = tl.load(signal.given + pick * signal.channels + signal.channel, wanted, other=0.0)
    return tl.where(pick >= 0, value, mean)


@triton.jit
def _load_scaled(signal: Signal, work: Work, part: Part, row: Value) -> Value:
    value = _load_given(signal, row, row < part.stop, load_of_cloud(work, part, storage.MEAN))
    scale = load_of_cloud(work, part, storage.SCALE)
    return tl.where(scale > 0, (value - load_of_cloud(work, part, storage.CENTRE)) / scale, 0.0)


@triton.jit
def _store_out(signal: Signal, row: Value, on: Value, value: Value) -> None:
    at = tl.load(signal.perm + row, on, other=0) * signal.channels + signal.channel
    tl.store(signal.out + at, value, on & (signal.channel < signal.channels))


@triton.jit
def measure(matrix: Matrix, signal: Signal, work: Work, part: Part, mode: tl.constexpr) -> None:
    """Find the extremes and the sums of one part, from which its cloud's units follow."""
    zero = zero_slab(work)
    low = zero + INF
    high = zero - INF
    total = zero
    poison = zero  # Zero times a value is NaN unless the value is finite.
    samples = zero
    degree = zero + _TINY
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        degree = tl.maximum(degree, tl.load(matrix.degree + row, on, other=0.0).to(zero.dtype))
        if mode != HITTING_TIME:
            is_sample = tl.load(signal.sampled + row, on, other=0) != 0
            counts = on if mode == ADJOINT else is_sample
            value = _load_given(signal, row, counts, zero)
            low = tl.minimum(low, tl.where(counts, value, INF))
            high = tl.maximum(high, tl.where(counts, value, -INF))
            total += value
            poison += value * 0
            samples += is_sample.to(zero.dtype)
        first += work.slab.shape[0]
    store_of_part(work, part, storage.DEGREE, max_rows(degree))
    if mode != HITTING_TIME:
        store_of_part(work, part, storage.NEGATED_LEAST, max_rows(-low))
        store_of_part(work, part, storage.GREATEST, max_rows(high))
        store_of_part(work, part, storage.TOTAL, sum_rows(total))
        store_of_part(work, part, storage.POISON, sum_rows(poison))
        store_of_part(work, part, storage.SAMPLES, sum_rows(samples))


@triton.jit
def choose_units(work: Work, whole: Part, mode: tl.constexpr) -> None:
    """Combine what :func:`measure` has found in the parts of a cloud."""
    store_of_cloud(work, whole, storage.LARGEST_DEGREE, max_parts(work, whole, storage.DEGREE))
    if mode != HITTING_TIME:
        low = -max_parts(work, whole, storage.NEGATED_LEAST)
        high = max_parts(work, whole, storage.GREATEST)
        poison = sum_parts(work, whole, storage.POISON)
        samples = sum_parts(work, whole, storage.SAMPLES)
        mean = sum_parts(work, whole, storage.TOTAL) / tl.maximum(samples, 1.0)
        centre = low * 0.5 + high * 0.5 if mode == FORWARD else tl.zeros_like(low)
        store_of_cloud(work, whole, storage.LOW, low)
        store_of_cloud(work, whole, storage.HIGH, high)
        store_of_cloud(work, whole, storage.CENTRE, centre)
        # Triton 3.6 fails to compile this line if it comes before those stores.
        scale = tl.maximum(tl.maximum(high - centre, centre - low), _TINY) + poison
        store_of_cloud(work, whole, storage.SCALE, tl.where(whole.start < whole.stop, scale, 1.0))
        store_of_cloud(work, whole, storage.MEAN, tl.minimum(tl.maximum(mean, low), high) + poison)


@triton.jit
def store_guess(signal: Signal, work: Work, part: Part, mode: tl.constexpr) -> None:
    """Start x from each row's sample, or from zero, and clear the direction."""
    zero = zero_slab(work)
    first = part.start
    while first < part.stop:
        row = first + work.slab
        guess = _load_scaled(signal, work, part, row) if mode == FORWARD else zero
        tl.store(work.x + offsets(work, row), guess, row < part.stop)
        tl.store(work.p + offsets(work, row), zero, row < part.stop)
        tl.store(work.q + offsets(work, row), zero, row < part.stop)
        first += work.slab.shape[0]


@triton.jit
def load_right_side(
    matrix: Matrix, signal: Signal, work: Work, part: Part, row: Value, mode: tl.constexpr
) -> Value:
    """Return for some rows the right-hand side over the diagonal."""
    free, confidence, diagonal = describe_rows(matrix, row, row < part.stop)
    if mode == HITTING_TIME:
        value = zero_slab(work) + 1.0
    else:
        factor = (
            confidence if mode == FORWARD else load_of_cloud(work, part, storage.LARGEST_DEGREE)
        )
        value = _load_scaled(signal, work, part, row) * (factor / diagonal)
    return tl.where(free, value, 0.0)


@triton.jit
def write_values(
    matrix: Matrix, signal: Signal, work: Work, part: Part, order: tl.constexpr
) -> None:
    """Write x in the caller's units and order."""
    centre = load_of_cloud(work, part, storage.CENTRE)
    scale = load_of_cloud(work, part, storage.SCALE)
    mean = load_of_cloud(work, part, storage.MEAN)
    low = load_of_cloud(work, part, storage.LOW)
    high = load_of_cloud(work, part, storage.HIGH)
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        result = tl.load(work.x + offsets(work, row), on, other=0.0) * scale + centre
        if order == 1:
            result = tl.where(scale > 0, tl.minimum(tl.maximum(result, low), high), result)
        held = tl.load(matrix.fixed + row, on, other=0) != 0
        _store_out(signal, row, on, tl.where(held, _load_given(signal, row, held, mean), result))
        first += work.slab.shape[0]


@triton.jit
def write_gradients(
    matrix: Matrix, signal: Signal, work: Work, part: Part, keeps_out: Value, order: tl.constexpr
) -> None:
    """Write lambda, and the gradient that each sample gets at its own row.

    A lost row, which is fixed without being a sample, leaves its share in q.
    """
    scale = load_of_cloud(work, part, storage.SCALE)
    largest = load_of_cloud(work, part, storage.LARGEST_DEGREE)
    zero = zero_slab(work)
    lost_rows = zero
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        free, confidence, _ = describe_rows(matrix, row, on)
        held = on & ~free
        product = penalty(matrix, work, work.x, row, held, order)
        result = tl.load(work.x + offsets(work, row), on, other=0.0) * scale
        pull = _load_given(signal, row, held, zero) - product / largest * scale
        pull = tl.where(free, result * (confidence / largest), pull)
        is_sample = tl.load(signal.sampled + row, on, other=0) != 0
        at = tl.load(signal.source + row, is_sample, other=0) * signal.channels + signal.channel
        tl.store(signal.pulled + at, pull, is_sample & (signal.channel < signal.channels))
        tl.store(work.q + offsets(work, row), pull, held & ~is_sample)
        lost_rows += (held & ~is_sample).to(zero.dtype)
        _store_out(signal, row, on & keeps_out, result / largest)
        first += work.slab.shape[0]
    store_of_part(work, part, storage.LOST, sum_rows(lost_rows))


@triton.jit
def _add_to_samples(signal: Signal, sample: Value, on: Value, share: Value) -> None:
    """Add to some samples' gradients. The barrier keeps the additions in their order."""
    at = sample * signal.channels + signal.channel
    tl.atomic_add(signal.pulled + at, share, on & (signal.channel < signal.channels), sem="relaxed")
    tl.debug_barrier()


@triton.jit
def _collect_slab(matrix: Matrix, signal: Signal, work: Work, row: Value, on: Value) -> Value:
    """Add the shares of lost rows to their samples, one by one. Return the share of the mean."""
    held = tl.load(matrix.fixed + row, on, other=0) != 0
    lost = held & (tl.load(signal.sampled + row, on, other=0) == 0)
    source = tl.load(signal.source + row, lost, other=LAST)
    pull = tl.load(work.q + offsets(work, row), lost, other=0.0)
    sample = tl.min(tl.where(source >= 0, source, LAST))
    while sample < LAST:
        _add_to_samples(signal, sample, True, sum_rows(tl.where(source == sample, pull, 0.0)))
        sample = tl.min(tl.where(source > sample, source, LAST))
    return tl.where(source < 0, pull, 0.0)


@triton.jit
def collect_lost_rows(matrix: Matrix, signal: Signal, work: Work, whole: Part, bits: Value) -> None:
    """Give the samples the gradients of the lost rows that took their value, or their mean."""
    if tl.max(max_parts(work, whole, storage.LOST)) > 0:
        of_mean = zero_slab(work)
        first = whole.start
        while first < whole.stop:
            slot = whole.first_slot + ((first - whole.start) >> bits)
            if tl.max(load_of_part(work, slot, storage.LOST)) > 0:
                row = first + work.slab
                of_mean += _collect_slab(matrix, signal, work, row, row < whole.stop)
            first += work.slab.shape[0]

        share = sum_rows(of_mean) / sum_parts(work, whole, storage.SAMPLES)
        if tl.max((share != 0).to(tl.int32)) > 0:
            first = whole.start
            while first < whole.stop:
                rows = first + work.slab
                is_sample = tl.load(signal.sampled + rows, rows < whole.stop, other=0) != 0
                sample = tl.load(signal.source + rows, is_sample, other=0)
                _add_to_samples(signal, sample, is_sample, zero_slab(work) + share)
                first += work.slab.shape[0]


@triton.jit
def write_nan(signal: Signal, work: Work, part: Part, keeps_out: Value, mode: tl.constexpr) -> None:
    """Replace all that some rows have written by NaN."""
    nan = zero_slab(work) + float("nan")
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        _store_out(signal, row, on & keeps_out, nan)
        if mode == ADJOINT:
            is_sample = tl.load(signal.sampled + row, on, other=0) != 0
            at = tl.load(signal.source + row, is_sample, other=0) * signal.channels + signal.channel
            tl.store(signal.pulled + at, nan, is_sample & (signal.channel < signal.channels))
        first += work.slab.shape[0]
