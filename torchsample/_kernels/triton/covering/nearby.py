"""Go through the samples within a tile's reach: by spans, by runs, and by the tiles of a run.

The picking and the Lloyd step share this walk. The order of the samples depends on their cloud
alone, and so does every sum over them.
"""

import triton
import triton.language as tl

from ...tiles import SOFTENING
from ..helpers import INF, LAST
from ..launch import Value
from .frames import (
    CLOUD,
    COLOUR,
    FAN,
    FIRST,
    NUMBER,
    PLAN,
    SHARE,
    TOTAL,
    find_boxes_in_reach,
    find_in_reach,
    first_box,
    first_of,
    measure_half_sides,
    place_in,
    spent_before,
    squares_to,
)

_SOFTENING = tl.constexpr(SOFTENING)


@triton.jit
def compute_coverage(squares: Value, density: Value) -> Value:
    term = 1 / (squares * density + _SOFTENING)
    return term * term * term


@triton.jit
def _find_samples(
    plan: Value, tile: Value, other: Value, on: Value, turn: Value, picking: tl.constexpr
) -> tuple[Value, Value]:
    """Return the range of the samples of ``other`` that a tile has yet to see."""
    first = tl.load(plan + other * PLAN + FIRST, on, other=0)
    share = tl.load(plan + other * PLAN + SHARE, on, other=0)
    stop = first + share
    if picking:
        # Since this tile's last step, each other tile has finished one pass.
        own_colour = tl.load(plan + tile * PLAN + COLOUR + other * 0, on, other=0)
        colour = tl.load(plan + other * PLAN + COLOUR, on, other=0)
        finished = turn - (colour >= own_colour).to(tl.int32)
        share = tl.where((finished >= 0) & (other != tile), share, 0)
        stop = first + spent_before(share, finished + 1)
        first += spent_before(share, finished)
    return first, stop


@triton.jit
def _visit_run(
    points: Value, sample_rows: Value, sample: Value, stop: Value, frame: Value, half: Value,
    place: Value, value: Value, extra: Value, picking: tl.constexpr,
) -> tuple[Value, Value]:  # fmt: skip
    """Take one sample of each of a run's tiles at a time, and then those in reach one by one."""
    left = tl.max(stop - sample)
    while left > 0:
        row = tl.load(sample_rows + sample, sample < stop, other=0)
        site = place_in(frame, points, row, sample < stop)
        near = find_in_reach(site, sample < stop, half)
        chosen = first_of(sample, near)
        while tl.min(chosen) < LAST:
            squares = tl.where(
                chosen < LAST, squares_to(place, site, near & (sample == chosen)), INF
            )
            if picking:
                value += tl.where(chosen < LAST, compute_coverage(squares, extra), 0.0)
            else:
                extra = tl.where(squares < value, chosen, extra)
                value = tl.minimum(squares, value)
            near &= sample != chosen
            chosen = first_of(sample, near)
        sample, left = sample + 1, left - 1
    return value, extra


@triton.jit
def visit_samples(
    points: Value, plan: Value, runs: Value, spans: Value, sample_rows: Value, tile: Value,
    on: Value, frame: Value, place: Value, turn: Value, value: Value, extra: Value,
    picking: tl.constexpr,
) -> tuple[Value, Value]:  # fmt: skip
    """Bring ``value`` and ``extra``, which are by row, up to date with the samples in reach.

    When ``picking``, they are the coverage and the density, and only the other tiles' samples since
    the last pass count. Otherwise they are the squared distance to the nearest sample and its
    number.
    """
    at = plan + tile * PLAN
    cloud, number = tl.load(at + CLOUD, on, other=0), tl.load(at + NUMBER, on, other=0)
    first_tile = tile - number
    half = measure_half_sides(place)
    # A tile without extent reaches no other, or a crowd of duplicates would take quadratic time.
    alone = half[0] + half[1] + half[2] == 0
    low = tl.where(alone, number, 0)
    high = tl.where(alone, number + 1, tl.load(at + TOTAL, on, other=0))
    high = tl.where(on, high, 0)
    lane = tl.arange(0, FAN)[None, :]
    span = low // (FAN * FAN) + lane
    while tl.max((span * (FAN * FAN) < high).to(tl.int32)) > 0:
        box = first_box(first_tile, cloud, FAN * FAN) + span
        open_spans = find_boxes_in_reach(spans, box, span * (FAN * FAN) < high, frame, half)
        next_span = first_of(span, open_spans)
        while tl.min(next_span) < LAST:
            run = tl.where(next_span < LAST, next_span, 0) * FAN + lane
            exists = (next_span < LAST) & (run >= low // FAN) & (run * FAN < high)
            box = first_box(first_tile, cloud, FAN) + run
            open_runs = find_boxes_in_reach(runs, box, exists, frame, half)
            next_run = first_of(run, open_runs)
            while tl.min(next_run) < LAST:
                other = tl.where(next_run < LAST, next_run, 0) * FAN + lane
                exists = (next_run < LAST) & (other >= low) & (other < high)
                sample, stop = _find_samples(plan, tile, first_tile + other, exists, turn, picking)
                value, extra = _visit_run(
                    points, sample_rows, sample, stop, frame, half, place, value, extra, picking
                )
                open_runs &= run != next_run
                next_run = first_of(run, open_runs)
            open_spans &= span != next_span
            next_span = first_of(span, open_spans)
        span += FAN
    return value, extra
