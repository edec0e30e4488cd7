"""Find how long a random walk takes to meet a sample, which tells easy clouds from hard ones.

The hitting time t solves (L + C) t = d + c on the free rows. Its largest entry bounds the error
of a quick solver, as ``tolerances`` explains, and each entry gives its row's relaxation factor.
"""

from typing import Any

import numpy as np

from ...._core.layout import Problem
from ...._jit.compile import Array, array, helper, int64, kernel
from ...._jit.simd import at, highest, lanes, load_first, maximum, put, select, splat
from ...tolerances import MAX_TIME_ON_CPU, MAX_TIME_RESIDUAL, MIN_QUICK_DEGREE, TIME_AIM
from .rows import BLOCK, START, STOP, Rows
from .sweeps import (
    PERIOD,
    Goal,
    State,
    compute_residual,
    make_state,
    recall_channels,
    retire_channels,
    sweep_in_order,
    sweep_on_threads,
    wake_channels,
)
from .tasks import Solver, run_tasks

_MAX_TIME = max(MAX_TIME_ON_CPU.values())
# The longest time is seldom under 8 times the points for each sample, so more are not tried.
_MAX_POINTS_PER_SAMPLE = _MAX_TIME // 8
# A cloud is hard if t needs more work, in full sweeps, or more sweeps of any kind.
_BUDGET = 40
_MAX_SWEEPS = 121
_LOCALITY = 0.9  # A point converges as a whole system would whose least eigenvalue is this over t.
_SIXTEEN = lanes(16)


@kernel
def _choose_omega(start: int, stop: int, rows: Rows) -> None:
    """Give each row Young's factor, for the rate of convergence that its t suggests."""
    number = rows.omega.dtype.type
    one = number(1)
    two = number(2)
    for row in range(start, stop):
        gap = number(_LOCALITY) / max(at(rows.hitting_time, row), one)
        put(rows.omega, row, two / (one + np.sqrt(gap * (two - gap))))


@kernel
def _longest_time(start: int, stop: int, rows: Rows) -> float:
    """Return the largest t of some rows, or infinity if a free row's degree is too small."""
    longest = splat(0.0, rows.hitting_time, _SIXTEEN)
    for row in range(start, stop, len(_SIXTEEN)):
        time = load_first(rows.hitting_time, row, stop - row, _SIXTEEN)
        diagonal = load_first(rows.diagonal, row, stop - row, _SIXTEEN)
        faint = (time > 0.0) & (diagonal < MIN_QUICK_DEGREE)
        longest = maximum(select(faint, np.inf, time), longest)
    return highest(longest)


@helper
def _solve_one(
    cloud: int, channel: int, outcome: Array, spare: State, rows: Rows, bounds: Array, width: Any
) -> None:
    """Solve for t in place, and put a bound on it in ``bounds`` unless the cloud is hard."""
    first = rows.first_block[cloud]
    last = rows.first_block[cloud + 1]
    start = rows.blocks[first, START]
    stop = rows.blocks[last - 1, STOP]
    time = rows.hitting_time[start:]
    state = State(time, rows.diagonal[start:], spare.peak, spare.status, spare.units)
    adjoint: Any = np.bool_(False)  # A literal would be a type of its own to numba.
    goal = Goal(cloud, TIME_AIM, int64(_BUDGET), adjoint)

    wake_channels(state, width)
    longest = np.inf
    for number in range(_MAX_SWEEPS):
        sweep_on_threads(first, last, False, number, goal, rows, state, width)
        sweep_in_order(first, last, True, number, goal, rows, state, width)
        running = retire_channels(number, goal, rows, state, width)
        if number % PERIOD == 0:
            _choose_omega(start, stop, rows)
            longest = _longest_time(start, stop, rows)
            if longest > _MAX_TIME:
                return
        if not running:
            break
    compute_residual(first, last, goal, rows, state, width)
    residual = recall_channels(goal, rows, state, width)
    if residual <= MAX_TIME_RESIDUAL:
        bounds[cloud] = max(longest / (1 - residual), 1.0)


@kernel
def _solve_many(
    first: int,
    last: int,
    tasks: Array,
    outcomes: Array,
    spare: State,
    rows: Rows,
    bounds: Array,
    width: Any,
) -> None:
    for task in range(first, last):
        _solve_one(tasks[task, 0], tasks[task, 1], outcomes[task], spare, rows, bounds, width)


def bound_hitting_times(problem: Problem, rows: Rows) -> Array:
    """Fill in t and the relaxation factors of ``rows``, and return a bound on t for each cloud.

    The bound is infinite for a hard cloud and for an empty one.
    """
    ptr = array(problem.csr.ptr)
    sizes = np.diff(ptr)
    samples = np.diff(np.searchsorted(np.flatnonzero(array(problem.boundary.sampled)), ptr))
    hopeful = np.flatnonzero((sizes > 0) & (sizes <= samples * _MAX_POINTS_PER_SAMPLE))

    def make_spare(size: int) -> State:
        return make_state(size, 1, rows.weight.dtype, with_rhs=False)

    bounds = np.full(len(sizes), np.inf)
    solver = Solver(_solve_one, _solve_many, make_spare, BLOCK, stage="")
    run_tasks(solver, ptr, hopeful, range(1), rows, bounds, lanes(1))
    return bounds
