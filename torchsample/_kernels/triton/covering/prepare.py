"""Work out each tile's part of the plan, its frame and its densities, and the boxes around it."""

import triton
import triton.language as tl

from ...._core.constants import MIN_DIVISOR
from ...tiles import REACH, SHARPNESS
from ..helpers import INF, lower_bound
from ..launch import Value
from .frames import (
    CLOUD,
    COLOUR,
    COLOURS,
    FAN,
    FIRST,
    FRAME,
    NUMBER,
    PER_REACH,
    PLAN,
    SHARE,
    TIE_MASK,
    TILE,
    TOTAL,
    first_box,
    own_tiles,
    place_in,
    rows_of,
    squares_to,
)
from .seeds import hash31, read_seed

_REACH = tl.constexpr(REACH)
_SHARPNESS = tl.constexpr(SHARPNESS)
_MIN_DIVISOR = tl.constexpr(MIN_DIVISOR)


@triton.jit
def _plan_tiles(
    bounds: Value, plan: Value, ptr: Value, sample_ptr: Value, seed: Value, count: Value,
    clouds: Value, tile: Value, start: Value, rows: Value,
) -> tuple[Value, Value, Value]:  # fmt: skip
    """Do as ``plan_tile_coverage``. Return a tile's cloud, its number and its share of reach."""
    cloud = lower_bound(ptr + 1, clouds, tl.minimum(start + 1, count))
    side = tl.arange(0, 2)[None, :]
    ends = tl.load(ptr + cloud + side)
    first_row, stop = tl.min(ends, 1, keep_dims=True), tl.max(ends, 1, keep_dims=True)
    ends = lower_bound(bounds, count, ends)
    first_tile, stop_tile = tl.min(ends, 1, keep_dims=True), tl.max(ends, 1, keep_dims=True)
    first_sample = tl.load(sample_ptr + cloud)
    samples = tl.load(sample_ptr + cloud + 1) - first_sample
    cloud_size = stop - first_row
    running = (start - first_row) * samples + seed % cloud_size
    before = running // cloud_size
    number = tile - first_tile
    at, on = plan + tile * PLAN, rows > 0
    tl.store(at + FIRST, first_sample + before, on)
    tl.store(at + SHARE, (running + rows * samples) // cloud_size - before, on)
    tl.store(at + CLOUD, cloud, on)
    tl.store(at + NUMBER, number, on)
    tl.store(at + TOTAL, stop_tile - first_tile, on)
    tl.store(at + COLOUR, (number + seed) % COLOURS, on)
    tl.store(at + TIE_MASK, hash31(number ^ seed) % TILE, on)
    expected = rows.to(tl.float32) * (samples.to(tl.float32) / cloud_size.to(tl.float32))
    return cloud, number, _REACH / tl.maximum(expected, 1.0)


@triton.jit
def _measure_axis(
    coordinates: Value, real: Value, run: Value, span: Value, on: Value
) -> tuple[Value, Value]:
    """Widen the run and the span around a tile along one axis. Return its centre and its side."""
    value = tl.load(coordinates, real, other=0.0)
    low = tl.min(tl.where(real, value, INF), 1, keep_dims=True)
    high = tl.max(tl.where(real, value, -INF), 1, keep_dims=True)
    tl.atomic_min(run, low + 0.0, on, sem="relaxed")  # Adding turns -0 into 0.
    tl.atomic_min(span, low + 0.0, on, sem="relaxed")
    tl.atomic_min(run + 3, 0.0 - high, on, sem="relaxed")
    tl.atomic_min(span + 3, 0.0 - high, on, sem="relaxed")
    return (low + high) * 0.5, high - low


@triton.jit
def _compute_density(place: Value, rows: Value) -> Value:
    lane = tl.arange(0, TILE)[None, :]
    density = tl.zeros(place[0].shape, tl.float32)
    other, most = 0, tl.max(rows)
    while other < most:
        term = 1 / (squares_to(place, place, lane == other) * _SHARPNESS + 1)
        density += tl.where(other < rows, term * term, 0.0)
        other += 1
    return density


@triton.jit(do_not_specialize=["seed", "count", "clouds"])
def prepare_tiles(
    points: Value, bounds: Value, plan: Value, frames: Value, runs: Value, spans: Value,
    density: Value, coverage: Value, ptr: Value, sample_ptr: Value, seed: Value, count: Value,
    clouds: Value, size: tl.constexpr,
) -> None:  # fmt: skip
    salt = read_seed(seed)
    first = tl.program_id(0).to(tl.int64) * size
    while tl.load(bounds + tl.minimum(first, count)) < count:
        tile = own_tiles(first, size)
        start, rows = rows_of(bounds, tile, count)
        cloud, number, reach_share = _plan_tiles(
            bounds, plan, ptr, sample_ptr, salt, count, clouds, tile, start, rows
        )
        lane = tl.arange(0, TILE)[None, :]
        row, real, on = start + lane, lane < rows, rows > 0
        run = runs + (first_box(tile - number, cloud, FAN) + number // FAN) * 6
        span = spans + (first_box(tile - number, cloud, FAN * FAN) + number // (FAN * FAN)) * 6
        x, width = _measure_axis(points + row * 3, real, run, span, on)
        y, depth = _measure_axis(points + row * 3 + 1, real, run + 1, span + 1, on)
        z, height = _measure_axis(points + row * 3 + 2, real, run + 2, span + 2, on)
        squared_reach = reach_share * (width * width + depth * depth + height * height)
        per_reach = 1 / tl.sqrt(tl.maximum(squared_reach, tl.full((), _MIN_DIVISOR, tl.float64)))
        tl.store(frames + tile * FRAME, x, on)
        tl.store(frames + tile * FRAME + 1, y, on)
        tl.store(frames + tile * FRAME + 2, z, on)
        tl.store(frames + tile * FRAME + PER_REACH, per_reach, on)
        place = place_in((x, y, z, per_reach), points, row, real)
        tl.store(density + row, _compute_density(place, rows), real)
        tl.store(coverage + row, 0.0, real)
        first += tl.num_programs(0) * size
