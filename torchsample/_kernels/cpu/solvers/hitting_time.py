"""How long a walk takes to meet a sample, which tells the easy clouds from the hard ones.

That time t solves L t = d on the free rows. Beyond a few hundred steps, float32 and a small
residual no longer vouch for a solution.
"""

from typing import Any

import numpy as np

from ...._core.layout import Problem, split_ranges
from ...._jit.compile import Array, array, int64, kernel, unsigned
from ...._jit.simd import highest, lanes, load_first, maximum, select, splat
from ...._jit.threads import Scratch, run, spans, weighted_spans
from .sor import (
    BLOCK,
    CHUNK,
    PERIOD,
    Rows,
    State,
    choose_omega,
    judge,
    list_rows,
    make_keys,
    make_state,
    revive,
    sweep,
    worst_error,
)

MAX_TIME = 500
_SLACK = 0.2  # A correction this small leaves t within a quarter.
_BUDGET, _MAX_SWEEPS = 40, 120
_MAX_INVERSE = 1e30  # Of a degree; beyond it a multiplier could overflow.
_ONE = lanes(1)
_MANY = lanes(16)


@kernel
def _review(
    cloud: int, start: int, stop: int, number: int, rows: Rows, state: State, longest: Array
) -> bool:
    """Whether to go on after a sweep. ``longest`` stays infinite for a hard cloud."""
    running = judge(cloud, number, _SLACK, _BUDGET, rows, state, _ONE)
    if number % PERIOD:
        return True
    choose_omega(start, stop, rows)
    longest_time = splat(0.0, rows.time, _MANY)
    for row in range(start, stop, len(_MANY)):
        time = load_first(rows.time, row, stop - row, _MANY)
        faint = (time > 0.0) & (load_first(rows.inverse, row, stop - row, _MANY) > _MAX_INVERSE)
        longest_time = maximum(select(faint, np.inf, time), longest_time)
    most = highest(longest_time)
    if not running and worst_error(state.units, _ONE) <= _SLACK and most <= MAX_TIME:
        longest[cloud] = most
    return running and most <= MAX_TIME and number < _MAX_SWEEPS


@kernel
def _begin(state: State) -> None:
    revive(state.units, _ONE)


@kernel
def _time_small(
    first: int, last: int, clouds: Array, ptr: Array, rows: Rows, degree: Array, ones: Array,
    longest: Array, scratch: State,
) -> None:  # fmt: skip
    for cloud in clouds[first:last]:
        start, stop, block = ptr[cloud], ptr[cloud + 1], rows.first_block[cloud]
        state = State(rows.time[start:], degree[start:], scratch.change, scratch.units)
        _begin(state)
        number, running = int64(0), True
        while running:
            sweep(block, block + 1, start < 0, block, number, _SLACK, rows, ones, state, _ONE)
            running = _review(cloud, start, stop, number, rows, state, longest)
            number += 1


def sweep_large(
    cloud: int, number: int, bound: float, rows: Rows, gauge: Array, state: State, width: Any
) -> None:
    first, last = rows.first_block[cloud : cloud + 2].tolist()
    pieces = [(first + a, first + b) for a, b in spans(last - first, 1, 16)]
    run(sweep, pieces, False, first, number, bound, rows, gauge, state, width)
    sweep(first, last, True, first, number, bound, rows, gauge, state, width)


def _make_rows(problem: Problem, weight: Array) -> Rows:
    csr = problem.csr
    count = len(problem.degree)
    degree = array(problem.degree)
    ptr = array(csr.ptr)
    bounds, cloud = split_ranges(ptr, BLOCK)
    ends = np.cumsum(-(-np.diff(bounds) // CHUNK) + 1)
    blocks = np.stack([bounds[:-1], bounds[1:], np.append(0, ends[:-1]), ends - 1], 1)
    fixed = array(problem.boundary.fixed)
    rows = Rows(
        array(csr.rowptr),
        unsigned(csr.col),
        weight,
        np.empty(count + 1, np.uint32),
        np.empty((ends[-1], 2), np.int64),
        blocks,
        np.searchsorted(bounds, ptr),
        np.empty(count, weight.dtype),
        (~fixed).astype(weight.dtype) * 3,
        np.full(count, 1.2, weight.dtype),
    )
    diagonal = degree if problem.confidence is None else degree + array(problem.confidence)
    pieces = weighted_spans(np.diff(bounds), 8192)
    run(list_rows, pieces, rows, ptr[cloud], fixed, diagonal, Scratch(make_keys))
    return rows


def time_walks(problem: Problem, weight: Array) -> tuple[Rows, Array]:
    """The rows with their times, and each cloud's longest: infinite for a hard or empty one."""
    rows = _make_rows(problem, weight)
    ptr = array(problem.csr.ptr)
    sizes = np.diff(ptr)
    longest = np.full(len(ptr) - 1, np.inf)
    # The longest time is seldom under several times the points for each sample.
    samples = np.diff(np.searchsorted(np.flatnonzero(array(problem.boundary.sampled)), ptr))
    hopeful = (sizes > 0) & (sizes <= samples * (MAX_TIME // 8))
    with np.errstate(over="ignore"):
        degree = array(problem.degree).astype(weight.dtype)
    ones = np.ones_like(degree)

    def make_scratch() -> State:
        return make_state(int(sizes.max()), 1, weight.dtype, False)

    small = np.flatnonzero(hopeful & (sizes <= BLOCK))
    args = small, ptr, rows, degree, ones, longest, Scratch(make_scratch)
    run(_time_small, weighted_spans(sizes[small]), *args)
    for cloud in np.flatnonzero(hopeful & (sizes > BLOCK)).tolist():
        start, stop = ptr[cloud : cloud + 2].tolist()
        state = make_scratch()._replace(x=rows.time[start:], rhs=degree[start:])
        _begin(state)
        for number in range(_MAX_SWEEPS + 1):
            sweep_large(cloud, number, _SLACK, rows, ones, state, _ONE)
            if not _review(cloud, start, stop, number, rows, state, longest):
                break
    return rows, longest
