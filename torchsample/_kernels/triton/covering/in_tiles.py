"""Coverage sampling without a graph, on the schedule of ``_kernels/tiles.py``.

One warp works on a tile, and each step of the schedule is one launch. The number of tiles stays
on the device: arrays have room for as many tiles as rows, and the programs take the tiles in turn.
So every shape is fixed, and nothing waits.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._core.progress import report
from ...._core.segment import counts2ptr
from ...._core.sync import uploaded
from ... import aten
from ...tiles import STAY
from ..helpers import INF, LAST
from ..launch import Value, block, falls_back_on, launch
from .bounds import find_padded_bounds
from .frames import (
    COLOUR,
    COLOURS,
    FAN,
    FIRST,
    FRAME,
    PASSES,
    PLAN,
    SHARE,
    TIE_MASK,
    TILE,
    Tiles,
    load_frame,
    own_tiles,
    place_in,
    rows_of,
    spent_before,
    squares_to,
)
from .lloyd import move_to_centres
from .nearby import compute_coverage, visit_samples
from .prepare import prepare_tiles

_USUAL_ROWS = 24  # Most clouds have fewer tiles than one for so many rows.


@triton.jit(do_not_specialize=["count", "step"])
def _pick(
    points: Value, bounds: Value, plan: Value, frames: Value, runs: Value, spans: Value,
    density: Value, coverage: Value, sample_rows: Value, count: Value, step: Value,
    size: tl.constexpr,
) -> None:  # fmt: skip
    """Do one step of the schedule. A sample's own coverage is infinite."""
    turn = step // COLOURS
    first = tl.program_id(0).to(tl.int64) * size
    while tl.load(bounds + tl.minimum(first, count)) < count:
        tile = own_tiles(first, size)
        start, rows = rows_of(bounds, tile, count)
        at = plan + tile * PLAN
        share = tl.load(at + SHARE, rows > 0, other=0)
        on = tl.load(at + COLOUR, rows > 0, other=0) == step % COLOURS
        on &= spent_before(share, turn) < share
        if tl.max(on.to(tl.int32)) > 0:
            lane = tl.arange(0, TILE)[None, :]
            row, real = start + lane, on & (lane < rows)
            frame = load_frame(frames, tile, on)
            place = place_in(frame, points, row, real)
            crowding = tl.load(density + row, real, other=1.0)
            covered = tl.load(coverage + row, real, other=INF)
            covered, crowding = visit_samples(
                points, plan, runs, spans, sample_rows, tile, on, frame, place, turn, covered,
                crowding, True,
            )  # fmt: skip
            tie_mask = tl.load(at + TIE_MASK, on, other=0)
            sample = tl.load(at + FIRST, on, other=0)
            stop = tl.where(on, sample + spent_before(share, turn + 1), 0)
            sample += spent_before(share, turn)
            left = tl.max(stop - sample)
            while left > 0:
                # The lane takes the place of the last six bits, so one minimum finds it.
                key = covered.to(tl.int32, bitcast=True) & -TILE | lane ^ tie_mask
                least = tl.min(tl.where(real, key, LAST), 1, keep_dims=True) & TILE - 1 ^ tie_mask
                term = compute_coverage(squares_to(place, place, lane == least), crowding)
                covered += tl.where(sample < stop, tl.where(lane == least, INF, term), 0.0)
                tl.store(sample_rows + sample, start + least, sample < stop)
                sample, left = sample + 1, left - 1
            tl.store(coverage + row, covered, real)
        first += tl.num_programs(0) * size


@triton.jit(do_not_specialize=["count"])
def _find_cells(
    points: Value, bounds: Value, plan: Value, frames: Value, runs: Value, spans: Value,
    sample_rows: Value, cells: Value, moved: Value, count: Value, size: tl.constexpr,
) -> None:  # fmt: skip
    """Give each row the nearest sample within its tile's reach, or LAST, and clear ``moved``."""
    first = tl.program_id(0).to(tl.int64) * size
    while tl.load(bounds + tl.minimum(first, count)) < count:
        tile = own_tiles(first, size)
        start, rows = rows_of(bounds, tile, count)
        lane = tl.arange(0, TILE)[None, :]
        row, real, on = start + lane, lane < rows, rows > 0
        frame = load_frame(frames, tile, on)
        place = place_in(frame, points, row, real)
        cell = visit_samples(
            points, plan, runs, spans, sample_rows, tile, on, frame, place, 0,
            tl.full((size, TILE), INF, tl.float32), tl.full((size, TILE), LAST, tl.int32), False,
        )[1]  # fmt: skip
        # A sample is in its own cell, so that no two can move to one row.
        sample = tl.load(plan + tile * PLAN + FIRST, on, other=0)
        stop = sample + tl.load(plan + tile * PLAN + SHARE, on, other=0)
        left = tl.max(stop - sample)
        while left > 0:
            own_row = tl.load(sample_rows + sample, sample < stop, other=-1)
            cell = tl.where(row == own_row, sample, cell)
            sample, left = sample + 1, left - 1
        tl.store(cells + row, cell, real)
        tl.store(moved + row, 0, real)
        first += tl.num_programs(0) * size


def _allocate_tiles(ordered: SortedPoints) -> Tiles:
    points = ordered.points
    count = len(points)
    clouds = len(ordered.ptr) - 1
    runs = count // FAN.value + clouds + 1
    spans = count // FAN.value**2 + clouds + 1
    boxes = points.new_empty(runs + spans, 6)
    plan = points.new_empty(count, PLAN.value, dtype=torch.int32)
    frames = points.new_empty(count, FRAME.value)
    bounds = find_padded_bounds(ordered, boxes)
    return Tiles(points, bounds, plan, frames, boxes[:runs], boxes[runs:])


@falls_back_on(aten.tile_coverage)
def tile_coverage(ordered: SortedPoints, counts: Tensor, seed: int | Tensor) -> Tensor:
    points = ordered.points
    count = len(points)
    clouds = len(counts)
    sample_ptr = counts2ptr(counts)
    most_samples = count
    if counts.is_cpu:
        most_samples = int(sample_ptr[-1])
        sample_ptr = uploaded(sample_ptr, points.device)
    tiles = _allocate_tiles(ordered)
    density = points.new_empty(count, dtype=torch.float32)
    coverage = torch.empty_like(density)
    sample_rows = points.new_empty(most_samples, dtype=torch.int32)
    cells = points.new_empty(count, dtype=torch.int32)
    moved = torch.empty_like(cells, dtype=torch.bool)
    size = block(1, 64)
    grid = (triton.cdiv(count // _USUAL_ROWS + clouds, size),)
    launch(
        prepare_tiles, grid, *tiles, density, coverage, ordered.ptr, sample_ptr, seed, count,
        clouds, size=size, warps=1,
    )  # fmt: skip
    steps = PASSES.value * COLOURS.value
    for step in range(steps):
        report("samples", step / steps)
        launch(_pick, grid, *tiles, density, coverage, sample_rows, count, step, size=size, warps=1)
    launch(_find_cells, grid, *tiles, sample_rows, cells, moved, count, size=size, warps=1)
    report("samples", 1.0)
    return move_to_centres(points, cells, sample_rows, STAY, moved)
