"""Successive over-relaxation: the quick solver of order 1, where every point is near a sample."""

from typing import Any, NamedTuple

from ...._jit.compile import Array, helper, int64, kernel
from ...._jit.simd import at, load, splat, store
from ..gather import channel_lanes
from .buffers import (
    SolveBuffers,
    load_scaled,
    load_scaling,
    measure_channels,
    write_pull,
    write_row,
)
from .rows import BLOCK, START, STOP, Rows, neighbor_sum
from .sweeps import (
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
from .tasks import ITERATIONS, NOT_FINITE, RESIDUAL, Solver, report_step, run_tasks, shared

# Beyond these the factor is the quicker way: the work in full sweeps, and the sweeps of any kind.
_BUDGET = 400
_MAX_SWEEPS = 1500
_ATTEMPTS = 3  # How often the residual is computed again, with more sweeps in between.
_SWEEPS_PER_STEP = 2  # For `max_iter`: they cost about as much as a step of conjugate gradients.


class _Job(NamedTuple):
    rows: Rows
    buffers: SolveBuffers
    allowed: Array  # [B]: the largest residual that is accepted.
    max_sweeps: int


@kernel
def _load(
    start: int, stop: int, base: int, channel: int, job: _Job, state: State, width: Any
) -> None:
    """Fill the first guess and the right-hand side."""
    buffers = job.buffers
    scaling = load_scaling(state.units, width)
    for row in range(start, stop):
        offset = (row - base) * len(width)
        value = load_scaled(buffers, row, channel, scaling, state.units, width)
        if buffers.adjoint:
            store(state.x, offset, splat(0.0, state.x, width))
            store(state.rhs, offset, value)
        else:
            store(state.x, offset, value)
            if len(state.rhs):
                store(state.rhs, offset, value * at(buffers.confidence, row))


@kernel
def _write(
    start: int, stop: int, base: int, channel: int, job: _Job, state: State, width: Any
) -> None:
    buffers = job.buffers
    for row in range(start, stop):
        own = load(state.x, (row - base) * len(width), width)
        if len(buffers.out):
            write_row(buffers, row, channel, own, state.units, not buffers.adjoint, width)
        if buffers.adjoint and at(buffers.slot, row) >= 0:
            # Only a fixed row needs L lambda, and its own lambda is zero.
            product = 0.0 - neighbor_sum(job.rows, state.x, row, base, width)
            write_pull(buffers, row, channel, own, product, state.units, width)


_load_rows = shared(_load, 8192)
_write_rows = shared(_write, 8192)


@helper
def _solve_one(
    cloud: int, channel: int, outcome: Array, state: State, job: _Job, width: Any
) -> None:
    rows = job.rows
    first = rows.first_block[cloud]
    last = rows.first_block[cloud + 1]
    start = rows.blocks[first, START]
    stop = rows.blocks[last - 1, STOP]
    goal = Goal(cloud, job.allowed[cloud], int64(_BUDGET), job.buffers.adjoint)

    finite = measure_channels(start, stop, channel, job.buffers, state.units, width)
    _load_rows(start, stop, start, channel, job, state, width)
    wake_channels(state, width)
    sweeps = int64(0)
    for _ in range(_ATTEMPTS):
        running = True
        while running and sweeps < job.max_sweeps:
            report_step(sweeps)
            sweep_on_threads(first, last, False, sweeps, goal, rows, state, width)
            sweep_in_order(first, last, True, sweeps, goal, rows, state, width)
            running = retire_channels(sweeps, goal, rows, state, width)
            sweeps += 1
        compute_residual(first, last, goal, rows, state, width)
        outcome[RESIDUAL] = recall_channels(goal, rows, state, width)
        if outcome[RESIDUAL] <= goal.residual:
            break
    _write_rows(start, stop, start, channel, job, state, width)
    outcome[ITERATIONS] = (sweeps + 1) // _SWEEPS_PER_STEP
    outcome[NOT_FINITE] = not finite


@kernel
def _solve_many(
    first: int, last: int, tasks: Array, outcomes: Array, state: State, job: _Job, width: Any
) -> None:
    for task in range(first, last):
        _solve_one(tasks[task, 0], tasks[task, 1], outcomes[task], state, job, width)


def solve_by_sor(
    rows: Rows, ptr: Array, clouds: Array, buffers: SolveBuffers, allowed: Array, max_iter: int
) -> Array:
    """Solve ``clouds`` at order 1 down to their ``allowed`` residuals; return their outcomes."""
    given = buffers.given
    width = channel_lanes(given)
    with_rhs = buffers.adjoint or len(buffers.confidence) > 0

    def make_own_state(size: int) -> State:
        return make_state(size, len(width), given.dtype, with_rhs)

    solver = Solver(_solve_one, _solve_many, make_own_state, BLOCK)
    job = _Job(rows, buffers, allowed, min(_SWEEPS_PER_STEP * max_iter, _MAX_SWEEPS))
    return run_tasks(solver, ptr, clouds, range(0, given.shape[1], len(width)), job, width)
