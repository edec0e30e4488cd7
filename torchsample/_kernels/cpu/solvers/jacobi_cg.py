"""Fused conjugate gradients with the degrees as preconditioner: for order 2, and for ``tol=0``.

:func:`_advance` is the algorithm, written as a list of steps so that it has two
drivers: a small cloud runs it within one kernel and stays in one core's cache, and a
large one has each step shared among the threads. Both give the same numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...._core.constants import MIN_DIVISOR
from ...._core.layout import CSR, Problem, Stopping
from ...._core.progress import report
from ...._jit.compile import Array, aligned, array, helper, kernel, unsigned
from ...._jit.simd import lanes, load, splat, store
from ...._jit.threads import Scratch, run, spans, weighted_spans
from . import sweeps
from .buffers import Transfer
from .sweeps import CHUNK, PEAK, PQ, QQ, RESIDUAL, ZQ, ZZ, State, System, sweep

LARGE_CLOUD = 32768
_LOAD_BOUNDARY, _LOAD_GUESS, _LOAD_GRADIENT, _RECALL, _WRITE = range(5, 10)
_PEAK_OVER_TOL = 12
_LONG_TASK = 2**23  # Rows times steps. A longer task goes phase by phase, where Ctrl-C ends it.
_DONE = -1
# What is known of each channel: its range, and the progress of its solve.
_LOW, _HIGH, _CENTRE, _SCALE, _TARGET, _NORM, _RHO = range(7)

# A program is a list of phases and of these decisions between them.
_SET_TARGET, _FIRST_TEST, _STEP_LENGTHS, _TEST = range(10, 14)


class _Work(NamedTuple):
    given: Array  # These six are those of a Transfer.
    out: Array
    pull: Array
    slot: Array
    perm: Array
    fixed: Array
    ranges: Array  # [B, 3, C]: least, greatest and mean of what is given.
    largest: Array  # [B]: the greatest degree.
    first_chunk: Array  # [B + 1]
    program: Array
    adjoint: bool
    tol: float
    max_iter: int
    tiny: float  # A squared residual below this is rounding noise.


def _program(order: int, adjoint: bool) -> Array:
    first_factor = [sweeps.RW_LAPLACIAN] * (order == 2)
    product = [*first_factor, sweeps.PRODUCT]
    loop = [sweeps.START, _FIRST_TEST, *product, _STEP_LENGTHS, sweeps.UPDATE, _TEST]
    if adjoint:
        return np.array(
            [_LOAD_GRADIENT, *loop, _RECALL, *first_factor, sweeps.BOUNDARY, _WRITE, _DONE]
        )
    setup = [_LOAD_BOUNDARY, *product, _SET_TARGET, _LOAD_GUESS, *product]
    return np.array([*setup, *loop, _WRITE, _DONE])


@helper
def _transfer(
    start: int, stop: int, phase: int, base: int, cloud: int, channel: int,
    system: System, work: _Work, state: State, stats: Array, width: Any,
) -> None:  # fmt: skip
    """Move rows between the caller's arrays and the state, which is centred and scaled."""
    count, zero = len(width), splat(0.0, state.x, width)
    used = min(count, work.given.shape[1] - channel)
    for row in range(start, stop):
        offset, i, fixed = (row - base) * count, work.perm[row], work.fixed[row]
        source = work.slot[row]
        if phase == _RECALL:
            store(state.p, offset, load(state.x, offset, width))
        elif phase == _WRITE and work.adjoint:
            for c in range(used):
                scale = stats[_SCALE, c]
                if len(work.out):
                    work.out[i, channel + c] = state.x[offset + c] * scale / work.largest[cloud]
                if fixed:
                    pulled = state.q[offset + c] * system.relative_degree[row] * scale
                    work.pull[source, channel + c] = work.given[i, channel + c] - pulled
        elif phase == _WRITE:
            for c in range(used):
                value = state.x[offset + c] * stats[_SCALE, c] + stats[_CENTRE, c]
                if system.order == 1:
                    value = stats[_LOW, c] if value < stats[_LOW, c] else value
                    value = stats[_HIGH, c] if value > stats[_HIGH, c] else value
                work.out[i, channel + c] = value
            if fixed:
                for c in range(used):
                    work.out[i, channel + c] = work.given[source, channel + c]
        else:
            store(state.p, offset, zero)
            store(state.z, offset, zero)
            store(state.q, offset, zero)
            if phase == _LOAD_GRADIENT:
                for c in range(0 if fixed else used):
                    state.z[offset + c] = work.given[i, channel + c] / (
                        stats[_SCALE, c] * system.relative_degree[row]
                    )
            elif fixed or phase == _LOAD_GUESS:
                for c in range(used):
                    state.p[offset + c] = (
                        work.given[source, channel + c] - stats[_CENTRE, c]
                    ) / stats[_SCALE, c]


@kernel
def _run_phase(
    first: int, last: int, phase: int, cloud: int, channel: int,
    system: System, work: _Work, state: State, stats: Array, width: Any,
) -> None:  # fmt: skip
    origin = work.first_chunk[cloud]
    if phase < _LOAD_BOUNDARY:
        sweep(first, last, phase, system, state, origin, work.adjoint, width)
    else:
        start, stop, base = (
            system.chunks[first, 0],
            system.chunks[last - 1, 2],
            system.chunks[origin, 0],
        )
        _transfer(start, stop, phase, base, cloud, channel, system, work, state, stats, width)


@helper
def _total(sums: Array, chunks: int, which: int, lane: int) -> float:
    total = 0.0
    for chunk in range(chunks):
        total += sums[chunk, which, lane]
    return total


@helper
def _peak(sums: Array, chunks: int, lane: int) -> float:
    peak = 0.0
    for chunk in range(chunks):
        peak = max(peak, sums[chunk, PEAK, lane])
    return peak


@helper
def _begin(cloud: int, channel: int, work: _Work, stats: Array) -> None:
    for lane in range(stats.shape[1]):
        low = high = centre = 0.0
        if channel + lane < work.given.shape[1]:
            low, high = (
                work.ranges[cloud, 0, channel + lane],
                work.ranges[cloud, 1, channel + lane],
            )
            centre = work.ranges[cloud, 2, channel + lane]
        spread = max(high - centre, centre - low)
        stats[_LOW, lane], stats[_HIGH, lane], stats[_CENTRE, lane] = low, high, centre
        stats[_SCALE, lane] = 1.0 if spread == 0 else spread


@kernel
def _advance(
    cloud: int, channel: int, work: _Work, state: State, stats: Array, cursor: Array
) -> int:
    """Take the decisions that are due, and return the next phase.

    ``cursor`` holds the place in the program, the iterations so far, whether a channel
    stopped short of the tolerance, and the length of the loop.
    """
    chunks = work.first_chunk[cloud + 1] - work.first_chunk[cloud]
    if cursor[0] == 0:
        _begin(cloud, channel, work, stats)
    loop = cursor[3]
    while True:
        step = work.program[cursor[0]]
        cursor[0] += 1
        if step < _SET_TARGET:
            return step
        running = False
        for lane in range(stats.shape[1]):
            if step == _SET_TARGET:
                stats[_TARGET, lane] = work.tol**2 * _total(state.sums, chunks, QQ, lane)
            elif step == _STEP_LENGTHS:
                pq, rho = _total(state.sums, chunks, PQ, lane), stats[_RHO, lane]
                alpha = beta = 0.0
                if (
                    stats[_NORM, lane] > stats[_TARGET, lane]
                    and 0 < pq < np.inf
                    and work.tiny < rho < np.inf
                ):
                    # The next rho follows from sums already formed, which saves a pass.
                    alpha = rho / pq
                    change = alpha * _total(state.sums, chunks, QQ, lane) - 2 * _total(
                        state.sums, chunks, ZQ, lane
                    )
                    beta = 1 + alpha * change / rho
                state.steps[0, lane], state.steps[1, lane] = (
                    alpha,
                    (beta if 0 < beta < np.inf else 0.0),
                )
            else:
                stats[_RHO, lane] = _total(state.sums, chunks, ZZ, lane)
                stats[_NORM, lane] = _total(state.sums, chunks, RESIDUAL, lane)
                if step == _FIRST_TEST and work.adjoint:
                    stats[_TARGET, lane] = work.tol**2 * stats[_NORM, lane]
                # Where a large cloud is slow in one place, that place has to be right too.
                peak = _peak(state.sums, chunks, lane) / (_PEAK_OVER_TOL * work.tol)
                if work.tol and peak > 1:
                    stats[_NORM, lane] = max(stats[_NORM, lane], stats[_TARGET, lane] * peak**2)
                short = stats[_NORM, lane] > stats[_TARGET, lane] and stats[_RHO, lane] > work.tiny
                running |= short and (step == _FIRST_TEST or state.steps[0, lane] > 0)
                cursor[2] = short or (cursor[2] and lane > 0)
        if step == _FIRST_TEST and not (running and work.max_iter):
            cursor[0] += loop
        elif step == _TEST:
            cursor[1] += 1
            if running and cursor[1] < work.max_iter:
                cursor[0] -= loop


@kernel
def _record(work: _Work, stats: Array, cursor: Array, outcome: Array) -> None:
    """Fill in a task's outcome."""
    outcome[0], outcome[1] = cursor[2], cursor[1]
    for lane in range(stats.shape[1]):
        outcome[3] = max(outcome[3], 1.0 if np.isnan(stats[_SCALE, lane]) else 0.0)
        if stats[_TARGET, lane] > 0:
            excess = stats[_NORM, lane] / stats[_TARGET, lane]
            outcome[2] = max(outcome[2], work.tol * math.sqrt(excess))


@kernel
def _solve_small(
    first: int, last: int, tasks: Array, system: System, work: _Work, outcomes: Array,
    scratch: tuple[State, Array, Array], width: Any,
) -> None:  # fmt: skip
    state, stats, cursor = scratch
    for task in range(first, last):
        cloud, channel = tasks[task, 0], tasks[task, 1]
        cursor[0] = cursor[1] = cursor[2] = 0
        start, stop = work.first_chunk[cloud], work.first_chunk[cloud + 1]
        while True:
            phase = _advance(cloud, channel, work, state, stats, cursor)
            if phase == _DONE:
                break
            _run_phase(start, stop, phase, cloud, channel, system, work, state, stats, width)
        _record(work, stats, cursor, outcomes[task])


def _make_scratch(rows: int, count: int, dtype: Any, order: int) -> tuple[State, Array, Array]:
    x, z, p, q = (aligned(rows * count, dtype) for _ in range(4))
    first_factor = aligned(rows * count * (order == 2), dtype)
    sums = np.empty((rows // CHUNK + 1, 6, count), dtype)
    steps = np.zeros((2, count), dtype)
    return (
        State(x, z, p, q, first_factor, sums, steps),
        np.zeros((7, count)),
        np.array([0, 0, 0, 3 + order]),
    )


def _solve_large(cloud: int, channel: int, system: System, work: _Work, width: Any) -> Array:
    first, last = work.first_chunk[cloud : cloud + 2].tolist()
    rows = system.chunks[last - 1, 2] - system.chunks[first, 0]
    state, stats, cursor = _make_scratch(rows, len(width), system.weight.dtype, system.order)
    pieces = [(first + a, first + b) for a, b in spans(last - first, 32, 512)]
    while (phase := _advance(cloud, channel, work, state, stats, cursor)) != _DONE:
        run(_run_phase, pieces, phase, cloud, channel, system, work, state, stats, width)
        if phase == sweeps.UPDATE:
            report("solve", _fraction_done(stats, work, cursor[1]))
    report("solve", 1.0)
    outcome = np.zeros(4)
    _record(work, stats, cursor, outcome)
    return outcome


def _fraction_done(stats: Array, work: _Work, iterations: int) -> float:
    """How many of the wanted digits the slowest channel has."""
    pairs = zip(stats[_NORM].tolist(), stats[_TARGET].tolist(), strict=True)
    excess = max((norm / target for norm, target in pairs if norm > target > 0), default=1.0)
    digits = 1 + math.log(excess) / (2 * math.log(work.tol)) if 0 < work.tol < 1 else 0.0
    return max(digits, iterations / work.max_iter)


@kernel
def _measure(
    first: int, last: int, ptr: Array, rows: Array, given: Array, centred: bool, ranges: Array
) -> None:
    """The range and the mean of ``given[rows]`` in each cloud. A NaN spoils all three."""
    channels = given.shape[1]
    for cloud in range(first, last):
        low, high, mean = ranges[cloud, 0], ranges[cloud, 1], ranges[cloud, 2]
        for c in range(channels):
            low[c], high[c], mean[c] = np.inf, -np.inf, 0.0
        for place in range(ptr[cloud], ptr[cloud + 1]):
            values = given[rows[place]]
            for c in range(channels):
                low[c] = values[c] if values[c] < low[c] else low[c]
                high[c] = values[c] if values[c] > high[c] else high[c]
                mean[c] += values[c]
        for c in range(channels):
            mean[c] = (
                min(max(mean[c] / max(ptr[cloud + 1] - ptr[cloud], 1), low[c]), high[c])
                + 0 * mean[c]
            )
            if not np.isfinite(mean[c]):
                low[c] = high[c] = mean[c] = np.nan
            elif not centred:
                mean[c] = 0.0


def _make_system(
    csr: CSR, weight: Tensor, degree: Array, fixed: Array, order: int, gauge: Array
) -> tuple[System, Array, Array]:
    ptr = array(csr.ptr)
    weights = array(weight)
    sizes = np.diff(ptr)
    per_cloud = -(-sizes // CHUNK)
    first_chunk = np.concatenate([[0], np.cumsum(per_cloud)])
    cloud = np.repeat(np.arange(len(sizes)), per_cloud)
    chunks = np.empty((len(cloud), 3), np.int64)
    chunks[:, 0] = ptr[cloud] + (np.arange(len(cloud)) - first_chunk[cloud]) * CHUNK
    chunks[:, 2] = np.minimum(chunks[:, 0] + CHUNK, ptr[cloud + 1])
    largest = np.ones(len(sizes))
    largest[sizes > 0] = np.maximum(np.maximum.reduceat(degree, ptr[:-1][sizes > 0]), MIN_DIVISOR)
    rows = np.empty(len(degree), np.uint32)
    inverse, relative_degree = (np.empty(len(degree), weights.dtype) for _ in range(2))
    system = System(
        array(csr.rowptr),
        unsigned(csr.col),
        weights,
        rows,
        chunks,
        inverse,
        relative_degree,
        gauge,
        order,
    )
    pieces = spans(len(chunks), 32)
    run(
        sweeps.sort_rows, pieces, system, fixed, degree, largest[cloud], Scratch(sweeps.make_counts)
    )
    return system, first_chunk, largest


def fused_cg(
    problem: Problem, weight: Tensor, clouds: Array, transfer: Transfer, order: int,
    stopping: Stopping, time: Array | None,
) -> Array:  # fmt: skip
    """Solve in ``clouds``, and give their outcomes. ``time`` is that of the walks, by row."""
    given = transfer.given
    adjoint = transfer.adjoint
    ptr = array(problem.csr.ptr)
    gauge = np.zeros(len(transfer.perm), given.dtype) if time is None else time
    degree = array(problem.degree)
    system, first_chunk, largest = _make_system(
        problem.csr, weight, degree, transfer.fixed, order, gauge
    )
    if adjoint:
        system = system._replace(gauge=np.sqrt(np.abs(gauge)) * system.relative_degree)
        bounds, rows = ptr, transfer.perm
    else:
        sampled = np.flatnonzero(transfer.sampled)
        bounds = np.searchsorted(sampled, ptr)
        rows = transfer.slot[sampled]
    sizes = np.diff(ptr)
    channels = given.shape[1]
    ranges = np.empty((len(sizes), 3, channels))
    pieces = weighted_spans(np.diff(bounds) * channels, 65536)
    run(_measure, pieces, bounds, rows, given, not adjoint, ranges)
    tiny = float(np.finfo(given.dtype).tiny) * 1e6
    work = _Work(
        given, transfer.out, transfer.pull, transfer.slot, transfer.perm, transfer.fixed, ranges,
        largest, first_chunk, _program(order, adjoint), adjoint, float(stopping.tol),
        stopping.max_iter, tiny,
    )  # fmt: skip
    width = lanes(16 if channels > 8 and given.itemsize == 4 else 4)
    groups = np.arange(0, channels, len(width))
    tasks = np.stack([np.repeat(clouds, len(groups)), np.tile(groups, len(clouds))], 1)
    size = sizes[tasks[:, 0]]
    outcomes = np.zeros((len(tasks), 4))
    small = (size < LARGE_CLOUD) & (size * float(stopping.max_iter) <= _LONG_TASK)
    if small.any():
        scratch = Scratch(lambda: _make_scratch(size[small].max(), len(width), given.dtype, order))
        results = outcomes[small]
        most = min(_LONG_TASK // (stopping.max_iter + 1) + 1, 65536)
        args = tasks[small], system, work, results, scratch, width
        run(_solve_small, weighted_spans(size[small], max_size=most), *args, stage="solve")
        outcomes[small] = results
    for task in np.flatnonzero(~small):
        cloud, channel = tasks[task].tolist()
        outcomes[task] = _solve_large(cloud, channel, system, work, width)
    return outcomes.reshape(len(clouds), len(groups), 4).max(1)
