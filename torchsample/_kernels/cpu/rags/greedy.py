"""The exact greedy selection of RAGS, within each segment of rows.

Small segments each go to one thread. In a large one the threads look ahead: what a
pick costs its neighbours does not depend on earlier picks, so they compute that for
the leading candidates while the picks themselves stay strictly in order.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import CSR, Quota
from ...._core.progress import report
from ...._jit.compile import Array, array, helper, kernel
from ...._jit.heap import GROUP, ROW, Heap, beats, fill, make_heap, push, replace_top, settle
from ...._jit.simd import at
from ...._jit.threads import Scratch, run, spans, weighted_spans
from ..ties import tie_keys
from .low_pass import LowPass, make_low_pass
from .spread import SOURCES, Ball, compute_losses, compute_norms, largest_ball, make_ball

LARGE_SEGMENT = 32768
_MOST_AHEAD = 2048
_MOST_VISITS = 2**29  # Of edges, in one call of a kernel. Ctrl-C gets its turn between calls.
_PROBES = 8  # The rows whose balls are measured, to foresee that number.


class Lookahead(NamedTuple):
    """The losses that picking each candidate would cause."""

    candidates: Array  # Their rows, ascending.
    ends: Array  # The end of each one's ball, or 0 if that did not fit.
    rows: Array  # [candidates, room]
    losses: Array  # [candidates, room]


@helper
def _take(scores: Array, rows: Array, losses: Array, end: int) -> None:
    """Pick the first point of a ball, and lower the scores of the others."""
    for member in range(1, end):
        scores[at(rows, member)] -= at(losses, member)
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
        compute_norms(start, stop, z, p, scores, ball)
        size = fill(heap, scores, tags, start, stop)
        for _ in range(budget):
            row = settle(heap, size, scores, tags, start, stop)
            end = compute_losses(z, ball, row, p)
            _take(scores, ball.rows, ball.values, end)


@kernel
def _look_ahead(first: int, last: int, z: LowPass, p: int, ahead: Lookahead, ball: Ball) -> None:
    for number in range(first, last):
        end = compute_losses(z, ball, ahead.candidates[number], p)
        ahead.ends[number] = end if end <= ahead.rows.shape[1] else 0
        for member in range(1, ahead.ends[number]):
            ahead.rows[number, member] = ball.rows[member]
            ahead.losses[number, member] = ball.values[member]


@helper
def _bisect(candidates: Array, count: int, row: int) -> int:
    """Return the place of ``row`` among the first ``count`` candidates, if it is one of them."""
    low = 0
    high = count
    while high - low > 1:
        middle = (low + high) >> 1
        if candidates[middle] <= row:
            low = middle
        else:
            high = middle
    return low


@kernel
def _advance(
    segment: Array,
    state: Array,
    most_picks: int,
    z: LowPass,
    tags: Array,
    scores: Array,
    heap: Heap,
    front: Heap,
    ahead: Lookahead,
    ball: Ball,
) -> None:
    """Pick from ``front`` while it leads, then move the next leaders there from ``heap``.

    ``state`` holds the picks that are left, and the sizes of ``heap`` and of ``front``.
    """
    start, stop, _, p = segment
    left, size, leaders = state
    heap_scores, heap_tags = heap
    front_scores, front_tags = front
    if leaders == 0:
        size = fill(heap, scores, tags, start, stop)

    for _ in range(min(left, most_picks) if leaders else 0):
        row = settle(front, leaders, scores, tags, start, stop)
        if row < 0:
            break
        if size and beats(heap_scores[0], heap_tags[0], front_scores[0], front_tags[0]):
            break
        number = _bisect(ahead.candidates, leaders, row)
        if ahead.candidates[number] == row and ahead.ends[number]:
            _take(scores, ahead.rows[number], ahead.losses[number], ahead.ends[number])
        else:
            end = compute_losses(z, ball, row, p)
            _take(scores, ball.rows, ball.values, end)
        left -= 1

    for number in range(leaders):
        push(heap, size + number, front_scores[number], front_tags[number])
    size += leaders
    leaders = 0

    while size and leaders < min(left, len(ahead.candidates)):
        if settle(heap, size, scores, tags, start, stop) < 0:
            break
        front_scores[leaders] = heap_scores[0]
        front_tags[leaders] = heap_tags[0]
        ahead.candidates[leaders] = heap_tags[0] & ROW
        leaders += 1
        size -= 1
        replace_top(heap, size, heap_scores[size], heap_tags[size])
    state[0] = left
    state[1] = size
    state[2] = leaders


def _pick_in_large_segment(
    segment: Array, most_rows: int, z: LowPass, tags: Array, scores: Array, balls: Scratch
) -> None:
    """Pick in one segment on all threads, with at most ``most_rows`` rows to a kernel's call."""
    start, stop, budget, p = segment.tolist()
    size = stop - start
    # The pieces hold whole vectors of sources, so that the threads cannot change a rounding.
    vectors = spans(-(-size // SOURCES), 256, min(most_rows, 16384) // SOURCES)
    pieces = [(start + a * SOURCES, min(start + b * SOURCES, stop)) for a, b in vectors]
    run(compute_norms, pieces, z, p, scores, balls, stage="scores")

    # A candidate is wasted if an earlier one touches it, so keep them sparse.
    degree = (z.rowptr[stop] - z.rowptr[start]) / size
    ball_on_surface = min(int(2 * degree * p * p) + 32, size)
    room = 4 * ball_on_surface
    width = min(max(size // room, 16), _MOST_AHEAD, most_rows)
    ahead = Lookahead(
        candidates=np.empty(width, np.int64),
        ends=np.empty(width, np.int64),
        rows=np.empty((width, room), np.uint32),
        losses=np.empty((width, room)),
    )
    heap = make_heap(size // GROUP + 1)
    front = make_heap(width)
    state = np.array([budget, 0, 0])
    while True:
        _advance(segment, state, most_rows, z, tags, scores, heap, front, ahead, balls.of(0))
        left, _, leaders = state.tolist()
        report("samples", 1 - left / budget)
        if left == 0:
            return
        ahead.candidates[:leaders].sort()
        run(_look_ahead, spans(leaders, 8), z, p, ahead, balls)


def _rows_per_call(z: LowPass, ball: Ball, p: int) -> int:
    """Estimate how many rows a kernel can score or pick in a fraction of a second.

    A ball has dozens of points on a surface, and can be the whole cloud in many dimensions.
    """
    count = len(z.diag)
    probes = np.arange(_PROBES) * count // _PROBES
    degree = int(z.rowptr[-1]) // count
    visits = largest_ball(z, ball, probes, 2 * p) * degree * p
    return max(_MOST_VISITS // visits, 1)


def greedy(
    csr: CSR,
    weight: Tensor,
    quota: Quota,
    members: Tensor | None = None,
    self_loops: bool = True,
) -> Tensor:
    bounds, budgets, hops = map(array, quota)
    count = len(csr.perm)
    rows = None if members is None else array(members)
    z = make_low_pass(csr, weight, bounds, rows, self_loops)
    tags = tie_keys(csr, rows, 0, GROUP)
    segments = np.stack([bounds[:-1], bounds[1:], budgets, hops], 1)
    sizes = np.diff(bounds)

    scores = np.zeros(count + GROUP)  # A picked row has minus infinity.
    whole = budgets == sizes
    scores[:count][np.repeat(whole, sizes)] = -np.inf
    undecided = ~whole & (budgets > 0)

    max_hops = int(hops.max())
    balls = Scratch(lambda: make_ball(count, int(sizes.max()), 2 * max_hops))
    heaps = Scratch(lambda: make_heap(LARGE_SEGMENT // GROUP + 1))
    most_rows = _rows_per_call(z, balls.of(0), int(hops[undecided].max(initial=1)))
    is_large = sizes >= min(LARGE_SEGMENT, most_rows)
    small = undecided & ~is_large
    pieces = weighted_spans(sizes[small], max_size=min(most_rows, 16384))
    run(_pick_in_segments, pieces, segments[small], z, tags, scores, balls, heaps, stage="samples")
    for segment in segments[undecided & is_large]:
        _pick_in_large_segment(segment, most_rows, z, tags, scores, balls)

    picked = scores[:count] == -np.inf
    if rows is not None:
        picked[rows] = picked.copy()
    return torch.from_numpy(picked)
