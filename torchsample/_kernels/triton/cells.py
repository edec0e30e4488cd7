"""The cells of a Morton curve, and a finer curve for the points that crowd into one cell.

A far outlier puts the rest of its cloud into a single cell. The program that has the first row of
such a *crowd* sorts it again in the crowd's own box, and so on within that. It works alone, in
linear time, so a cloud without crowds pays for one short launch.
"""

import triton
import triton.language as tl

from ..._core.constants import MIN_EXTENT
from ..tiles import TILE
from .helpers import INF, LAST, highest_bit, unit_scale
from .launch import Value

_CROWD = tl.constexpr(TILE)  # A crowd has more rows than this.
_BITS = tl.constexpr(10)  # For each axis.
_MIN_EXTENT = tl.constexpr(MIN_EXTENT)
# The heights of splits come in bands: the lowest for equal points, and one for each sorting.
BAND = tl.constexpr(32)
FIRST_BAND = tl.constexpr(6)


@triton.jit
def load_point(pos: Value, point: Value, on: Value, dims: tl.constexpr) -> Value:
    """The caller's points as three coordinates in float64."""
    at = pos + point * dims
    return (
        tl.load(at, on, other=0).to(tl.float64),
        tl.load(at + 1, on & (dims > 1), other=0).to(tl.float64),
        tl.load(at + 2, on & (dims > 2), other=0).to(tl.float64),
    )


@triton.jit
def longest_side(low: Value, high: Value) -> Value:
    return tl.maximum(tl.maximum(high[0] - low[0], high[1] - low[1]), high[2] - low[2])


@triton.jit
def _dilate(cell: Value) -> Value:
    """Put two zeros after each of 16 bits."""
    cell = (cell | cell << 16) & 0x0000FF0000FF
    cell = (cell | cell << 8) & 0x00F00F00F00F
    cell = (cell | cell << 4) & 0x0C30C30C30C3
    return (cell | cell << 2) & 0x249249249249


@triton.jit
def compute_key(place: Value, low: Value, side: Value, bits: tl.constexpr) -> Value:
    """The Morton key of ``place`` in a cube. The cells are those of the other back ends."""
    scale = unit_scale(tl.maximum(side, tl.full((), _MIN_EXTENT, tl.float64))) * 2 ** (bits - 1)
    key = tl.zeros(place[0].shape, tl.int64)
    for axis in tl.static_range(3):
        cell = ((place[axis] - low[axis]) * scale).to(tl.int32) & 2**bits - 1
        key = key << 1 | _dilate(cell.to(tl.int64))
    return key


@triton.jit
def _skip_equal(keys: Value, start: Value, stop: Value, size: tl.constexpr) -> Value:
    """The first row after ``start`` with another key, or ``stop``."""
    key = tl.load(keys + start, start < stop, other=0)
    end = stop
    while start < end:
        row = start + tl.arange(0, size)
        end = tl.min(tl.where(tl.load(keys + row, row < stop, other=0) != key, row, stop), 0)
        end = tl.minimum(end, stop)
        start += size
    return end


@triton.jit
def _find_crowd(keys: Value, first: Value, stop: Value, size: tl.constexpr) -> tuple[Value, Value]:
    """The range of the first crowd among some rows. Without one, it begins at LAST."""
    start = tl.full((), LAST, tl.int64)
    while (start == LAST) & (first < stop):
        row = first + tl.arange(0, size)
        on = row + _CROWD < stop
        crowded = tl.load(keys + row, on, other=0) == tl.load(keys + row + _CROWD, on, other=1)
        start = tl.min(tl.where(crowded, row, LAST), 0)
        first += size
    return start, _skip_equal(keys, start, stop, size)


@triton.jit
def _measure_crowd(
    pos: Value, perm: Value, start: Value, stop: Value, dims: tl.constexpr, size: tl.constexpr
) -> tuple[Value, Value]:
    """The lower corner of the rows' box, and its longest side."""
    far = tl.full((size,), INF, tl.float64)
    low, high = (far, far, far), (-far, -far, -far)
    while start < stop:
        row = tl.minimum(start + tl.arange(0, size), stop - 1)
        x, y, z = load_point(pos, tl.load(perm + row), row >= 0, dims)
        low = tl.minimum(low[0], x), tl.minimum(low[1], y), tl.minimum(low[2], z)
        high = tl.maximum(high[0], x), tl.maximum(high[1], y), tl.maximum(high[2], z)
        start += size
    corner = tl.min(low[0], 0), tl.min(low[1], 0), tl.min(low[2], 0)
    opposite = tl.max(high[0], 0), tl.max(high[1], 0), tl.max(high[2], 0)
    return corner, longest_side(corner, opposite)


@triton.jit
def _partition(
    source: Value, target: Value, start: Value, stop: Value, bit: Value, size: tl.constexpr
) -> None:
    """One pass of a radix sort: copy the words without ``bit`` first, and keep their order."""
    lane, first = tl.arange(0, size), start
    with_bit = tl.zeros((size,), tl.int32)
    tl.debug_barrier()
    while first < stop:
        word = tl.load(source + first + lane, first + lane < stop, other=0)
        with_bit += (word >> bit & 1).to(tl.int32)
        first += size
    middle = stop - tl.sum(with_bit, 0)
    first, earlier = start, 0
    while first < stop:
        row = first + lane
        word = tl.load(source + row, row < stop, other=0)
        has_bit = (word >> bit & 1).to(tl.int32)
        before = earlier + tl.cumsum(has_bit, 0) - has_bit
        tl.store(target + tl.where(has_bit > 0, middle + before, row - before), word, row < stop)
        earlier += tl.sum(has_bit, 0)
        first += size


@triton.jit
def _sort_crowd(
    pos: Value, perm: Value, finer: Value, heights: Value, start: Value, stop: Value, band: Value,
    dims: tl.constexpr, size: tl.constexpr,
) -> Value:  # fmt: skip
    """Sort some rows by new keys, which go to ``finer``. Return 0 if the points coincide."""
    low, side = _measure_crowd(pos, perm, start, stop, dims, size)
    apart = side >= tl.full((), _MIN_EXTENT, tl.float64)
    if apart:
        lane, first = tl.arange(0, size), start
        while first < stop:  # A word has the key above the point's index.
            row = first + lane
            point = tl.load(perm + row, row < stop, other=0)
            key = compute_key(load_point(pos, point, row < stop, dims), low, side, _BITS)
            tl.store(perm + row, key << 32 | point, row < stop)
            first += size
        bit = 32
        while bit < 32 + 3 * _BITS:
            _partition(perm, finer, start, stop, bit, size)
            _partition(finer, perm, start, stop, bit + 1, size)
            bit += 2
        first = start
        while first < stop:
            row = first + lane
            tl.debug_barrier()
            word = tl.load(perm + row, row < stop, other=0)
            change = (word ^ tl.load(perm + row + 1, row + 1 < stop, other=0)) >> 32
            tl.debug_barrier()
            height = (band * BAND + highest_bit(change)).to(tl.uint8)
            tl.store(heights + row + 1, height, (row + 1 < stop) & (change != 0))
            tl.store(finer + row, start << 32 | word >> 32, row < stop)
            tl.store(perm + row, word & LAST, row < stop)
            first += size
        tl.debug_barrier()
    return apart.to(tl.int32)


@triton.jit
def sort_crowds(
    pos: Value, keys: Value, perm: Value, finer: Value, heights: Value, row: Value, count: Value,
    dims: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    """Sort the crowds that begin in ``row``. ``heights`` is zero, and gets their splits."""
    on = row + _CROWD < count
    key = tl.load(keys + row, on, other=0)
    begins = key == tl.load(keys + row + _CROWD, on, other=1)
    begins &= key != tl.load(keys + row - 1, on & (row > 0), other=-1)
    start = tl.min(tl.where(begins, row, LAST), 0)
    while start < LAST:
        stop = _skip_equal(keys, start, count + tl.zeros((), tl.int64), size)
        # Each band sorts the crowds that the one before has left.
        first, last = start, stop
        band, changed = tl.full((), FIRST_BAND - 1, tl.int32), 0
        while (first < LAST) & (band > 0):
            changed |= _sort_crowd(pos, perm, finer, heights, first, last, band, dims, size)
            first, last = _find_crowd(finer, last, stop, size)
            if (first == LAST) & (changed > 0):
                first, last = _find_crowd(finer, start, stop, size)
                band, changed = band - 1, 0
        start = tl.min(tl.where(begins & (row > start), row, LAST), 0)
