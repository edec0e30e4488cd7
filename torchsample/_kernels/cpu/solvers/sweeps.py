"""The passes of successive over-relaxation, which ``sor`` and ``hitting_time`` share.

A channel rests in a chunk where it has settled, until the next full sweep. It retires when a full
sweep finds it settled everywhere. No channel affects another.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, inline, kernel
from ...._jit.simd import (
    LINE,
    any_lane,
    at,
    highest,
    load,
    magnitude,
    maximum,
    muladd,
    prefetch,
    select,
    splat,
    store,
)
from .rows import BLOCK, CHUNK, FIRST_CHUNK, LAST_CHUNK, START, Rows, laplacian_row, neighbor_sum
from .tasks import shared

PERIOD = 4  # Sweeps from one full sweep to the next.
_EDGES_PER_ROW = 14  # About; it paces the prefetching.
_RESTED = -1.0
# The rows of `State.status`: 1 for a channel that has not retired, and its work in full sweeps.
_ALIVE, _WORK = range(2)


class State(NamedTuple):
    """The vectors of one cloud and one group of channels."""

    x: Array
    rhs: Array  # Empty where it is zero.
    peak: Array  # By chunk: the largest residual of the last pass, or _RESTED.
    status: Array
    units: Array


class Goal(NamedTuple):
    """When one cloud's sweeps end."""

    cloud: int
    residual: float  # The largest that is allowed.
    budget: int  # The most work for a channel, in full sweeps.
    adjoint: bool  # Whether the residual is r itself, and not r over the diagonal.


def make_state(size: int, lanes: int, dtype: Any, with_rhs: bool) -> State:
    chunks = size // CHUNK + 2 * (size // BLOCK + 1)
    lengths = size, size if with_rhs else 0, chunks, 2, 4
    return State(*(aligned(length * lanes, dtype) for length in lengths))


@kernel
def wake_channels(state: State, width: Any) -> None:
    store(state.status, _ALIVE * len(width), splat(1.0, state.status, width))
    store(state.status, _WORK * len(width), splat(0.0, state.status, width))


@inline
def _find_next_chunk(rows: Rows, block: int, chunk: int, base: int, width: Any) -> tuple[int, int]:
    """Return where the next chunk's edges begin, and where its values do."""
    row = rows.blocks[block, START] + (chunk + 1 - rows.blocks[block, FIRST_CHUNK]) * CHUNK
    return at(rows.rowptr, min(row, len(rows.rowptr) - 1)), (row - base) * len(width)


@inline
def _fetch_ahead(rows: Rows, state: State, ahead: tuple[int, int], width: Any) -> tuple[int, int]:
    """Prefetch one free row's share of the next chunk, and return where to go on.

    A chunk's rows are visited out of order, so the processor would not do that by itself.
    """
    edge, offset = ahead
    prefetch(rows.col, edge)
    prefetch(rows.weight, edge)
    share = len(width) * 3 // 2  # The fixed rows take no turn, so the free ones fetch for them.
    if len(width) >= LINE:
        for item in range(0, share, LINE):
            prefetch(state.x, offset + item)
            if len(state.rhs):
                prefetch(state.rhs, offset + item)
    return edge + _EDGES_PER_ROW, offset + share


@kernel
def _sweep(
    first: int,
    last: int,
    waiting: bool,
    number: int,
    goal: Goal,
    rows: Rows,
    state: State,
    width: Any,
) -> None:
    """Relax some blocks of a cloud: their ``waiting`` rows, or all others."""
    x = state.x
    count = len(width)
    base = rows.blocks[rows.first_block[goal.cloud], START]
    base_chunk = rows.blocks[rows.first_block[goal.cloud], FIRST_CHUNK]
    alive = load(state.status, _ALIVE * count, width)
    for block in range(first, last):
        last_chunk = rows.blocks[block, LAST_CHUNK]
        begin = last_chunk if waiting else rows.blocks[block, FIRST_CHUNK]
        end = last_chunk + 1 if waiting else last_chunk
        for chunk in range(begin, end):
            slot = (chunk - base_chunk) * count
            awake = alive
            if number % PERIOD:
                awake = select(load(state.peak, slot, width) > goal.residual / 2, alive, 0.0)
            peak = splat(0.0, x, width)
            if any_lane(awake > 0.0):
                ahead = _find_next_chunk(rows, block, chunk, base, width)
                for place in range(rows.chunks[chunk, 0], rows.chunks[chunk, 1]):
                    ahead = _fetch_ahead(rows, state, ahead, width)
                    row = at(rows.listed, place)
                    offset = (row - base) * count
                    total = neighbor_sum(rows, x, row, base, width)
                    if len(state.rhs):
                        total = total + load(state.rhs, offset, width)
                    own = load(x, offset, width)
                    step = (total * at(rows.inverse, row) - own) * awake
                    store(x, offset, muladd(step, at(rows.omega, row), own))
                    if goal.adjoint:
                        step = step * at(rows.diagonal, row)
                    peak = maximum(magnitude(step), peak)
            store(state.peak, slot, select(awake > 0.0, peak, _RESTED))


sweep_on_threads = shared(_sweep, 1, 16)
sweep_in_order = shared(_sweep, 2**31, 2**31)


@kernel
def _compute_residual(
    first: int, last: int, goal: Goal, rows: Rows, state: State, width: Any
) -> None:
    """Put the largest residual of each chunk of some blocks in ``peak``; a NaN counts as inf."""
    count = len(width)
    base = rows.blocks[rows.first_block[goal.cloud], START]
    base_chunk = rows.blocks[rows.first_block[goal.cloud], FIRST_CHUNK]
    for block in range(first, last):
        for chunk in range(rows.blocks[block, FIRST_CHUNK], rows.blocks[block, LAST_CHUNK] + 1):
            peak = poison = splat(0.0, state.x, width)
            ahead = _find_next_chunk(rows, block, chunk, base, width)
            for place in range(rows.chunks[chunk, 0], rows.chunks[chunk, 1]):
                ahead = _fetch_ahead(rows, state, ahead, width)
                row = at(rows.listed, place)
                offset = (row - base) * count
                residual = laplacian_row(rows, state.x, row, base, width)
                if len(rows.confidence):
                    own = load(state.x, offset, width)
                    residual = muladd(at(rows.confidence, row), own, residual)
                if len(state.rhs):
                    residual = residual - load(state.rhs, offset, width)
                if not goal.adjoint:
                    residual = residual * at(rows.inverse, row)
                peak = maximum(magnitude(residual), peak)
                poison = muladd(residual, 0.0, poison)
            store(state.peak, (chunk - base_chunk) * count, select(poison == 0.0, peak, np.inf))


compute_residual = shared(_compute_residual, 1, 16)


@inline
def _collect_peaks(goal: Goal, rows: Rows, state: State, width: Any) -> tuple[Any, Any]:
    """Return each channel's largest residual in the last pass, and the share of chunks it took."""
    first = rows.blocks[rows.first_block[goal.cloud], FIRST_CHUNK]
    chunks = rows.blocks[rows.first_block[goal.cloud + 1] - 1, LAST_CHUNK] + 1 - first
    worst = taken = splat(0.0, state.peak, width)
    for chunk in range(chunks):
        peak = load(state.peak, chunk * len(width), width)
        worst = maximum(peak, worst)
        taken = select(peak == _RESTED, taken, taken + 1.0)
    return worst, taken / chunks


@kernel
def retire_channels(number: int, goal: Goal, rows: Rows, state: State, width: Any) -> bool:
    """After a sweep, retire the channels that are settled or over budget; say if any is left."""
    count = len(width)
    worst, taken = _collect_peaks(goal, rows, state, width)
    work = load(state.status, _WORK * count, width) + taken
    store(state.status, _WORK * count, work)
    alive = load(state.status, _ALIVE * count, width)
    if number % PERIOD == 0:
        alive = select((worst > goal.residual) & (work < goal.budget), alive, 0.0)
        store(state.status, _ALIVE * count, alive)
    return any_lane(alive > 0.0)


@kernel
def recall_channels(goal: Goal, rows: Rows, state: State, width: Any) -> float:
    """After :func:`compute_residual`, wake the channels that fall short; return the largest."""
    count = len(width)
    worst, _ = _collect_peaks(goal, rows, state, width)
    affordable = load(state.status, _WORK * count, width) < goal.budget
    alive = select((worst > goal.residual) & affordable, splat(1.0, state.status, width), 0.0)
    store(state.status, _ALIVE * count, alive)
    return highest(worst)
