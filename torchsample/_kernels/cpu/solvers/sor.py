"""Successive over-relaxation: the quick solver of order 1, where every point is near a sample.

With t the mean steps in which a walk from a point meets a sample, the error of a point is about
t times its last correction, and t also gives its best relaxation factor. Rows go in chunks, and
a channel rests in a chunk where it has settled, until the next sweep over everything.

A large cloud is cut into blocks, for the threads. Rows with an edge into an earlier block wait
until all blocks are done, so the order of the updates is the same for any number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, inline, kernel
from ...._jit.simd import (
    any_lane,
    at,
    highest,
    lane_sum,
    load,
    magnitude,
    maximum,
    muladd,
    prefetch,
    put,
    select,
    splat,
    store,
)
from .buffers import Transfer, load_scaled, measure, write_pull, write_row

CHUNK, BLOCK = 128, 16384
PERIOD = 4  # Sweeps from one over everything to the next.
_LONG_ROW = 23
_STRIDE = 49  # Rows in turn lie apart, so that one need not wait for the last.
_LOCALITY = 0.9  # A point converges as a whole system would whose slowest mode has this over t.
# The rows of `State.units` after those of `measure`.
_ALIVE, _WORST, _WORK = 4, 5, 6


class Rows(NamedTuple):
    """The free rows of a problem, listed for sweeping."""

    rowptr: Array
    col: Array
    weight: Array
    listed: Array  # uint32: chunk by chunk, and by length within each.
    chunks: Array  # [M, 2]: ranges of `listed`.
    blocks: Array  # [K, 4]: the rows, the first chunk, and the last, which has those that wait.
    first_block: Array  # [B + 1]
    inverse: Array  # By row, as all below: 1 / (degree + confidence).
    time: Array  # t
    omega: Array


class State(NamedTuple):
    """The vectors of one cloud and one group of channels."""

    x: Array
    rhs: Array  # Empty where it is zero.
    change: Array  # By chunk: the largest estimate of an error, and -1 where a channel rested.
    units: Array


@inline
def _length_key(rowptr: Array, row: int) -> int:
    return min(at(rowptr, row + 1) - at(rowptr, row), _LONG_ROW)


@kernel
def list_rows(
    first: int, last: int, rows: Rows, first_row: Array, fixed: Array, diagonal: Array, keys: Array
) -> None:
    """Rows of one length come together, which makes the loop over their edges predictable."""
    rowptr, waits = rows.rowptr, _LONG_ROW + 1
    for block in range(first, last):
        start, stop, chunk, final = rows.blocks[block]
        used, waiting = start, stop
        for begin in range(start, stop, CHUNK):
            end, counts = min(begin + CHUNK, stop), keys[CHUNK:]
            for key in range(waits + 2):
                put(counts, key, 0)
            for row in range(begin, end):
                key = _length_key(rowptr, row)
                if start > first_row[block]:
                    earliest = start
                    for edge in range(at(rowptr, row), at(rowptr, row + 1)):
                        earliest = min(earliest, at(rows.col, edge))
                    key = waits if earliest < start else key
                key = max(key, (waits + 1) * fixed[row])
                put(keys, row - begin, key)
                put(counts, key, at(counts, key) + 1)
                put(rows.inverse, row, 1 / at(diagonal, row))
            rows.chunks[chunk, 0] = used
            for key in range(waits):
                counts[key], used = used, used + counts[key]
            rows.chunks[chunk, 1] = used
            waiting -= counts[waits]
            counts[waits], counts[waits + 1] = waiting, len(fixed)  # Fixed rows go past the end.
            for turn in range(CHUNK):
                row = begin + turn * _STRIDE % CHUNK
                if row >= end:
                    continue
                key = at(keys, row - begin)
                put(rows.listed, at(counts, key), row)
                put(counts, key, at(counts, key) + (key <= waits))
            chunk += 1
        rows.chunks[final, 0], rows.chunks[final, 1] = waiting, stop


def make_keys() -> Array:
    return np.empty(CHUNK + _LONG_ROW + 3, np.int64)


@inline
def _neighbor_sum(rows: Rows, x: Array, row: int, base: int, width: Any) -> Any:
    count = len(width)
    even = odd = splat(0.0, x, width)
    edge, stop = at(rows.rowptr, row), at(rows.rowptr, row + 1)
    while edge + 1 < stop:
        even = muladd(
            at(rows.weight, edge), load(x, (at(rows.col, edge) - base) * count, width), even
        )
        other = load(x, (at(rows.col, edge + 1) - base) * count, width)
        odd = muladd(at(rows.weight, edge + 1), other, odd)
        edge += 2
    if edge < stop:
        even = muladd(
            at(rows.weight, edge), load(x, (at(rows.col, edge) - base) * count, width), even
        )
    return even + odd


@inline
def edges_ahead(rowptr: Array, row: int) -> int:
    """Where to start fetching: rows come out of order, so the processor would not by itself."""
    return at(rowptr, min(row, len(rowptr) - 1))


@kernel
def sweep(
    first: int, last: int, waiting: bool, origin: int, number: int, bound: float, rows: Rows,
    gauge: Array, state: State, width: Any,
) -> None:  # fmt: skip
    """Sweep ``number`` over some blocks of the cloud that begins with the block ``origin``."""
    x, count = state.x, len(width)
    base, first_chunk = rows.blocks[origin, 0], rows.blocks[origin, 2]
    alive = load(state.units, _ALIVE * count, width)
    for block in range(first, last):
        final = rows.blocks[block, 3]
        for chunk in range(final if waiting else rows.blocks[block, 2], final + waiting):
            slot, awake = (chunk - first_chunk) * count, alive
            if number % PERIOD:
                awake = select(load(state.change, slot, width) > bound / 2, alive, 0.0)
            worst = splat(0.0, x, width)
            if any_lane(awake > 0.0):
                ahead = edges_ahead(
                    rows.rowptr, rows.blocks[block, 0] + (chunk + 1 - rows.blocks[block, 2]) * CHUNK
                )
                for place in range(rows.chunks[chunk, 0], rows.chunks[chunk, 1]):
                    prefetch(rows.col, ahead)
                    prefetch(rows.weight, ahead)
                    ahead += 14
                    row = at(rows.listed, place)
                    offset = (row - base) * count
                    total, own = _neighbor_sum(rows, x, row, base, width), load(x, offset, width)
                    if len(state.rhs):
                        total = total + load(state.rhs, offset, width)
                    step = (total * at(rows.inverse, row) - own) * awake
                    store(x, offset, muladd(step, at(rows.omega, row), own))
                    worst = maximum(magnitude(step) * at(gauge, row), worst)
            store(state.change, slot, select(awake > 0.0, worst, -1.0))


@kernel
def judge(
    cloud: int, number: int, bound: float, budget: int, rows: Rows, state: State, width: Any
) -> bool:
    """After a sweep: retire the channels that are right or over ``budget``; say if any is left.

    The budget is in sweeps over everything.
    """
    count, units = len(width), state.units
    first, last = rows.first_block[cloud], rows.first_block[cloud + 1]
    chunks = rows.blocks[last - 1, 3] - rows.blocks[first, 2] + (last - first > 1)
    worst, work = splat(0.0, units, width), load(units, _WORK * count, width)
    for chunk in range(chunks):
        change = load(state.change, chunk * count, width)
        worst, work = maximum(change, worst), select(change < 0.0, work, work + 1 / chunks)
    store(units, _WORK * count, work)
    alive = load(units, _ALIVE * count, width)
    if number % PERIOD == 0:
        store(units, _WORST * count, select(alive > 0.0, worst, load(units, _WORST * count, width)))
        alive = select((worst > bound) & (work < budget), alive, 0.0)
        store(units, _ALIVE * count, alive)
    return any_lane(alive > 0.0)


@inline
def revive(units: Array, width: Any) -> None:
    store(units, _ALIVE * len(width), splat(1.0, units, width))
    store(units, _WORST * len(width), splat(np.inf, units, width))
    store(units, _WORK * len(width), splat(0.0, units, width))


@inline
def worst_error(units: Array, width: Any) -> float:
    return highest(load(units, _WORST * len(width), width))


@kernel
def choose_omega(start: int, stop: int, rows: Rows) -> None:
    """Young's factor, for the rate of convergence that a point's t suggests."""
    one = rows.time.dtype.type(1)
    for row in range(start, stop):
        gap = min(rows.time.dtype.type(_LOCALITY) / max(at(rows.time, row), one), one)
        put(rows.omega, row, (one + one) / (one + np.sqrt(gap * (one + one - gap))))


@kernel
def begin(
    cloud_rows: tuple[int, int], channel: int, transfer: Transfer, state: State, width: Any
) -> None:
    measure(transfer, cloud_rows[0], cloud_rows[1], channel, state.units, width)
    revive(state.units, width)


@kernel
def load_rows(
    start: int, stop: int, base: int, channel: int, transfer: Transfer, state: State, width: Any
) -> None:
    units, count = state.units, len(width)
    centre, shrink = load(units, 0, width), 1.0 / load(units, count, width)
    for row in range(start, stop):
        offset = (row - base) * count
        source = at(transfer.perm, row) if transfer.adjoint else at(transfer.slot, row)
        value = load_scaled(transfer, source, channel, centre, shrink, units, width)
        store(state.x, offset, value * (not transfer.adjoint))
        if len(state.rhs):
            store(
                state.rhs,
                offset,
                value if transfer.adjoint else value * at(transfer.confidence, row),
            )


@kernel
def write_rows(
    start: int,
    stop: int,
    base: int,
    channel: int,
    rows: Rows,
    transfer: Transfer,
    state: State,
    width: Any,
) -> None:
    poison = splat(0.0, state.x, width)
    for row in range(start, stop):
        own = load(state.x, (row - base) * len(width), width)
        poison = muladd(own, 0.0, poison)
        if len(transfer.out):
            write_row(transfer, row, channel, own, state.units, not transfer.adjoint, width)
        if transfer.adjoint and at(transfer.slot, row) >= 0:
            product = 0.0 - _neighbor_sum(rows, state.x, row, base, width)
            write_pull(transfer, row, channel, own, product, state.units, width)
    if not lane_sum(poison) == 0:  # noqa: SIM201  A sweep takes no notice of a NaN.
        state.units[_WORST * len(width)] = np.inf


def make_state(size: int, count: int, dtype: Any, with_rhs: bool) -> State:
    chunks = size // CHUNK + 2 * (size // BLOCK + 1)
    sizes = size, size * with_rhs, chunks, _WORK + 1
    return State(*(aligned(rows * count, dtype) for rows in sizes))


def free_rows(rows: Rows, cloud: int) -> Array:
    """A cloud's part of ``listed``, without its gaps."""
    blocks = rows.blocks[rows.first_block[cloud] : rows.first_block[cloud + 1]].tolist()
    parts = []
    for start, stop, _, final in blocks:
        parts += [
            rows.listed[start : rows.chunks[final - 1, 1]],
            rows.listed[rows.chunks[final, 0] : stop],
        ]
    return np.concatenate(parts)
