"""The exact greedy selection of RAGS, within each segment of rows.

Small segments each go to one thread. In a large one the threads look ahead: what a
pick costs its neighbours does not depend on earlier picks, so they compute that for
the leading candidates while the picks themselves stay strictly in order.
"""

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import CSR, Quota
from ..._core.progress import report
from ..._jit.compile import Array, array, helper, kernel
from ..._jit.heap import GROUP, ROW, Heap, beats, fill, make_heap, push, replace_top, settle
from ..._jit.simd import at
from ..._jit.threads import Scratch, run, spans, weighted_spans
from .low_pass import LowPass, make_low_pass, tie_keys
from .spread import Ball, losses, make_ball, norms

LARGE_SEGMENT = 32768
_MOST_AHEAD = 2048

# Per candidate: its row, the end of its ball (0 if that did not fit), rows and losses.
Ahead = tuple[Array, Array, Array, Array]


@helper
def _subtract(scores: Array, rows: Array, loss: Array, end: int) -> None:
    for member in range(1, end):
        scores[at(rows, member)] -= at(loss, member)
    scores[rows[1]] = -np.inf


@kernel
def _pick_in_segments(
    first: int,
    last: int,
    segments: Array,
    z: LowPass,
    tags: Array,
    scores: Array,
    ball: Ball,
    heap: Heap,
) -> None:
    for segment in range(first, last):
        start, stop, budget, p = segments[segment]
        norms(start, stop, z, p, scores, ball)
        size = fill(heap, scores, tags, start, stop)
        for _ in range(budget):
            row = settle(heap, size, scores, tags, start, stop)
            _subtract(scores, ball.rows, ball.values, losses(z, ball, row, p))


@kernel
def _look_ahead(first: int, last: int, z: LowPass, p: int, ahead: Ahead, ball: Ball) -> None:
    candidates, ends, rows, loss = ahead
    for number in range(first, last):
        end = losses(z, ball, candidates[number], p)
        ends[number] = end if end <= rows.shape[1] else 0
        for member in range(1, ends[number]):
            rows[number, member], loss[number, member] = ball.rows[member], ball.values[member]


@kernel
def _advance(
    segment: Array,
    state: Array,
    z: LowPass,
    tags: Array,
    scores: Array,
    heap: Heap,
    front: Heap,
    ahead: Ahead,
    ball: Ball,
) -> None:
    """Pick from ``front`` while it leads, then move the next leaders there from ``heap``."""
    start, stop, _, p = segment
    left, size, leaders = state
    candidates, ends, rows, loss = ahead
    if leaders == 0:
        size = fill(heap, scores, tags, start, stop)
    while left and leaders:
        row = settle(front, leaders, scores, tags, start, stop)
        if row < 0 or (size and beats(heap[0][0], heap[1][0], front[0][0], front[1][0])):
            break
        number, above = 0, leaders
        while above - number > 1:
            middle = (number + above) >> 1
            number, above = (middle, above) if candidates[middle] <= row else (number, middle)
        if candidates[number] == row and ends[number]:
            _subtract(scores, rows[number], loss[number], ends[number])
        else:
            _subtract(scores, ball.rows, ball.values, losses(z, ball, row, p))
        left -= 1
    for number in range(leaders):
        push(heap, size + number, front[0][number], front[1][number])
    size, leaders = size + leaders, 0
    while size and leaders < min(left, len(candidates)):
        if settle(heap, size, scores, tags, start, stop) < 0:
            break
        front[0][leaders], front[1][leaders] = heap[0][0], heap[1][0]
        candidates[leaders] = heap[1][0] & ROW
        size, leaders = size - 1, leaders + 1
        replace_top(heap, size, heap[0][size], heap[1][size])
    state[0], state[1], state[2] = left, size, leaders


def _pick_in_large_segment(
    segment: Array, z: LowPass, tags: Array, scores: Array, balls: Scratch
) -> None:
    start, stop, budget, p = segment.tolist()
    pieces = [(start + a, start + b) for a, b in spans(stop - start, 4096, 16384)]
    run(norms, pieces, z, p, scores, balls, stage="scores")
    # A candidate is wasted if an earlier one touches it, so keep them sparse.
    degree = (z.rowptr[stop] - z.rowptr[start]) / (stop - start)
    reach = min(int(2 * degree * p * p) + 32, stop - start)
    width = min(max((stop - start) // (4 * reach), 16), _MOST_AHEAD)
    candidates = np.empty(width, np.int64)
    shape = (width, 4 * reach)
    ahead = candidates, np.empty(width, np.int64), np.empty(shape, np.uint32), np.empty(shape)
    heap = make_heap((stop - start) // GROUP + 1)
    front = make_heap(width)
    state = np.array([budget, 0, 0])
    while True:
        _advance(segment, state, z, tags, scores, heap, front, ahead, balls.of(0))
        left, _, leaders = state.tolist()
        report("samples", 1 - left / budget)
        if left == 0:
            return
        candidates[:leaders].sort()
        run(_look_ahead, spans(leaders, 8), z, p, ahead, balls)


def greedy(
    csr: CSR,
    weight: Tensor,
    quota: Quota,
    members: Tensor | None = None,
    self_loops: bool = True,
) -> Tensor:
    limits, budgets, hops = map(array, quota)
    count = len(csr.perm)
    rows = None if members is None else array(members)
    z = make_low_pass(csr, weight, limits, rows, self_loops)
    tags = tie_keys(csr, rows, 0, GROUP)
    segments = np.stack([limits[:-1], limits[1:], budgets, hops], 1)
    sizes = np.diff(limits)
    scores = np.zeros(count + GROUP)
    whole = segments[:, 2] == sizes
    scores[:count][np.repeat(whole, sizes)] = -np.inf
    open_ = ~whole & (segments[:, 2] > 0)
    small = open_ & (sizes < LARGE_SEGMENT)
    large = open_ & (sizes >= LARGE_SEGMENT)
    balls = Scratch(lambda: make_ball(count, int(sizes.max()), 2 * int(segments[:, 3].max())))
    heaps = Scratch(lambda: make_heap(LARGE_SEGMENT // GROUP + 1))
    pieces = weighted_spans(sizes[small], max_size=16384)
    run(
        _pick_in_segments,
        pieces,
        segments[small],
        z,
        tags,
        scores,
        balls,
        heaps,
        stage="samples",
    )
    for segment in segments[large]:
        _pick_in_large_segment(segment, z, tags, scores, balls)
    picked = scores[:count] == -np.inf
    if rows is not None:
        picked[rows] = picked.copy()
    return torch.from_numpy(picked)
