"""Run over-relaxation for each cloud and group of channels.

A small cloud is one task in one core's cache. A large one has each sweep shared by the threads.
"""

from typing import Any

import numpy as np

from ...._core.layout import Stopping
from ...._core.progress import report
from ...._jit.compile import Array, int64, kernel
from ...._jit.threads import Scratch, run, spans, weighted_spans
from ..gather import channel_lanes
from .buffers import ITERATIONS, NOT_FINITE, RESIDUAL_LEFT, SHORT, Transfer, has_nan
from .hitting_time import sweep_large
from .sor import (
    BLOCK,
    PERIOD,
    Rows,
    State,
    begin,
    judge,
    load_rows,
    make_state,
    sweep,
    worst_error,
    write_rows,
)

_ERROR_OVER_TOL = 40  # The estimate of the worst error, over half the range of the samples.
_BUDGET, _MAX_SWEEPS = 400, 1500


@kernel
def _record(state: State, number: int, bound: float, outcome: Array, width: Any) -> None:
    worst = worst_error(state.units, width)
    outcome[SHORT], outcome[ITERATIONS] = not worst <= bound, number // 2 + 1
    outcome[RESIDUAL_LEFT] = worst / _ERROR_OVER_TOL
    outcome[NOT_FINITE] = has_nan(state.units, len(width), len(width))


@kernel
def _solve_small(
    first: int, last: int, tasks: Array, bound: float, sweeps: int, rows: Rows, gauge: Array,
    transfer: Transfer, outcomes: Array, state: State, width: Any,
) -> None:  # fmt: skip
    for task in range(first, last):
        cloud, channel = tasks[task, 0], tasks[task, 1]
        block = rows.first_block[cloud]
        start, stop, number = rows.blocks[block, 0], rows.blocks[block, 1], int64(0)
        begin((start, stop), channel, transfer, state, width)
        load_rows(start, stop, start, channel, transfer, state, width)
        for number in range(sweeps):
            sweep(block, block + 1, start < 0, block, number, bound, rows, gauge, state, width)
            if not judge(cloud, number, bound, int64(_BUDGET), rows, state, width):
                break
        write_rows(start, stop, start, channel, rows, transfer, state, width)
        _record(state, number, bound, outcomes[task], width)


def relax(rows: Rows, ptr: Array, clouds: Array, transfer: Transfer, stopping: Stopping) -> Array:
    """Solve at order 1 in ``clouds``, and give their outcomes. A step is two sweeps."""
    bound = _ERROR_OVER_TOL * stopping.tol
    sweeps = min(2 * stopping.max_iter, _MAX_SWEEPS)
    gauge = rows.time if len(transfer.confidence) == 0 else np.maximum(rows.time, 1)
    if transfer.adjoint:  # A gradient is wrong by the sum of the residuals around a sample.
        gauge = np.sqrt(np.maximum(rows.time, 16)) / np.maximum(rows.inverse, 1e-37)
    width = channel_lanes(transfer.given)
    sizes = np.diff(ptr)
    groups = np.arange(0, transfer.given.shape[1], len(width))
    tasks = np.stack([np.repeat(clouds, len(groups)), np.tile(groups, len(clouds))], 1)
    outcomes = np.zeros((len(tasks), 4))
    size = sizes[tasks[:, 0]]
    with_rhs = transfer.adjoint or len(transfer.confidence) > 0
    states = Scratch(lambda: make_state(int(size.max()), len(width), gauge.dtype, with_rhs))

    small = size <= BLOCK
    if small.any():
        results = outcomes[small]
        args = tasks[small], bound, sweeps, rows, gauge, transfer, results, states, width
        run(_solve_small, weighted_spans(size[small], max_size=16384), *args, stage="solve")
        outcomes[small] = results
    for task in np.flatnonzero(~small):
        cloud, channel = tasks[task].tolist()
        state = states.of(0)
        number = 0
        start, stop = ptr[cloud : cloud + 2].tolist()
        pieces = [(start + a, start + b) for a, b in spans(stop - start)]
        begin((start, stop), channel, transfer, state, width)
        run(load_rows, pieces, start, channel, transfer, state, width)
        for number in range(sweeps):
            report("solve", number / (number + 2 * PERIOD))
            sweep_large(cloud, number, bound, rows, gauge, state, width)
            if not judge(cloud, number, bound, _BUDGET, rows, state, width):
                break
        run(write_rows, pieces, start, channel, rows, transfer, state, width)
        _record(state, number, bound, outcomes[task], width)
        report("solve", 1.0)
    return outcomes.reshape(len(clouds), len(groups), 4).max(1)
