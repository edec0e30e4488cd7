"""What the kernels know of a tile, and how it finds the samples within its reach.

A tile works in its own frame: from the centre of its box, and in units of its reach. Only the
change into that frame takes float64. A program holds its tiles along the first axis of each
value. The second axis has a tile's rows, or else ``FAN`` tiles or boxes.

A *run* is ``FAN`` tiles of one cloud, and a *span* is ``FAN`` runs. Each has a box, kept as its
least coordinates and the negatives of its greatest, so that one atomic minimum widens it.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ... import tiles as schedule
from ..helpers import LAST, position
from ..launch import Value

TILE = tl.constexpr(schedule.TILE)
COLOURS = tl.constexpr(schedule.COLOURS)
PASSES = tl.constexpr(schedule.PASSES)
FAN = tl.constexpr(32)

# The columns of `plan`: a tile's first sample and how many it picks, its cloud, its number in that
# cloud and how many tiles the cloud has, its colour, and its mask for ties.
FIRST, SHARE, CLOUD, NUMBER, TOTAL, COLOUR, TIE_MASK, PLAN = map(tl.constexpr, range(8))
# The columns of `frames`: the three of the centre, and the reciprocal of the reach.
PER_REACH, FRAME = map(tl.constexpr, (3, 4))
_BOX_MARGIN = tl.constexpr(1.001)  # Rounding must not rule out the box of a sample in reach.


class Tiles(NamedTuple):
    """The first arguments of each kernel. Those by tile have room for N tiles."""

    points: Tensor
    bounds: Tensor  # int64 [N + 1]: the rows of each tile. Those after the last tile are empty.
    plan: Tensor  # int32 [N, PLAN]
    frames: Tensor  # float64 [N, FRAME]
    runs: Tensor  # float64 [R, 6]
    spans: Tensor  # Likewise.


@triton.jit
def own_tiles(first: Value, size: tl.constexpr) -> Value:
    return first + tl.arange(0, size)[:, None]


@triton.jit
def rows_of(bounds: Value, tile: Value, count: Value) -> tuple[Value, Value]:
    """Return a tile's first row and its number of rows, which is 0 if there is no such tile."""
    start = tl.load(bounds + tl.minimum(tile, count))
    return start, (tl.load(bounds + tl.minimum(tile + 1, count)) - start).to(tl.int32)


@triton.jit
def first_box(first_tile: Value, cloud: Value, tiles_in_box: tl.constexpr) -> Value:
    """Where the runs or spans of a cloud begin. No two clouds share one."""
    return first_tile // tiles_in_box + cloud


@triton.jit
def spent_before(share: Value, turn: Value) -> Value:
    """How many of its samples a tile has picked before the pass ``turn``."""
    return (share * turn + PASSES // 2) // PASSES


@triton.jit
def load_frame(frames: Value, tile: Value, on: Value) -> tuple[Value, Value, Value, Value]:
    at = frames + tile * FRAME
    return (
        tl.load(at, on, other=0.0),
        tl.load(at + 1, on, other=0.0),
        tl.load(at + 2, on, other=0.0),
        tl.load(at + PER_REACH, on, other=0.0),
    )


@triton.jit
def place_in(frame: Value, points: Value, row: Value, on: Value) -> tuple[Value, Value, Value]:
    """Return the coordinates of some rows in a frame, as float32. Those that are off get 0."""
    x, y, z = position(points, row, on)
    return (
        tl.where(on, ((x - frame[0]) * frame[3]).to(tl.float32), 0.0),
        tl.where(on, ((y - frame[1]) * frame[3]).to(tl.float32), 0.0),
        tl.where(on, ((z - frame[2]) * frame[3]).to(tl.float32), 0.0),
    )


@triton.jit
def _largest_magnitude(value: Value) -> Value:
    """Reduce the bits as integers, which a warp does in one instruction."""
    bits = tl.abs(value).to(tl.int32, bitcast=True)
    return tl.max(bits, 1, keep_dims=True).to(tl.float32, bitcast=True)


@triton.jit
def measure_half_sides(place: Value) -> tuple[Value, Value, Value]:
    return _largest_magnitude(place[0]), _largest_magnitude(place[1]), _largest_magnitude(place[2])


@triton.jit
def squares_to(place: Value, among: Value, chosen: Value) -> Value:
    """Return the squared distances from ``place`` to the one point of ``among`` that is chosen."""
    squares = tl.zeros(place[0].shape, tl.float32)
    for axis in tl.static_range(3):
        bits = tl.where(chosen, among[axis].to(tl.int32, bitcast=True), 0)
        offset = place[axis] - tl.sum(bits, 1, keep_dims=True).to(tl.float32, bitcast=True)
        squares += offset * offset
    return squares


@triton.jit
def find_boxes_in_reach(boxes: Value, box: Value, on: Value, frame: Value, half: Value) -> Value:
    squares = tl.zeros(box.shape, tl.float32)
    for axis in tl.static_range(3):
        below = tl.load(boxes + box * 6 + axis, on, other=0.0) - frame[axis]
        above = tl.load(boxes + box * 6 + 3 + axis, on, other=0.0) + frame[axis]
        gap = tl.maximum((below * frame[3]).to(tl.float32), (above * frame[3]).to(tl.float32))
        gap = tl.maximum(gap - half[axis], 0.0)
        squares += gap * gap
    return on & (squares <= _BOX_MARGIN)


@triton.jit
def find_in_reach(site: Value, on: Value, half: Value) -> Value:
    squares = tl.zeros(on.shape, tl.float32)
    for axis in tl.static_range(3):
        gap = tl.maximum(tl.abs(site[axis]) - half[axis], 0.0)
        squares += gap * gap
    return on & (squares <= 1)


@triton.jit
def first_of(numbers: Value, mask: Value) -> Value:
    """Return, for each tile, the least of the ``numbers`` in ``mask``, or LAST."""
    return tl.min(tl.where(mask, numbers, LAST), 1, keep_dims=True)
