"""Small functions that several kernels use."""

import numpy as np
import triton
import triton.language as tl

from .launch import Value

INF = tl.constexpr(float("inf"))
LAST = tl.constexpr(2**31 - 1)  # After every index.


@triton.jit
def own_items(size: tl.constexpr) -> Value:
    """This program's items, as 64-bit offsets."""
    return tl.program_id(0).to(tl.int64) * size + tl.arange(0, size)


@triton.jit
def lower_bound(values: Value, count: Value, wanted: Value) -> Value:
    """For each of ``wanted``, how many of ``count`` ascending ``values`` are below it."""
    low = tl.zeros(wanted.shape, tl.int64)
    high = low + count
    left = tl.zeros((), tl.int64) + count
    while left > 0:
        middle = (low + high) >> 1
        open_ = low < high
        below = tl.load(values + middle, open_, other=0) < wanted
        low = tl.where(open_ & below, middle + 1, low)
        high = tl.where(open_ & ~below, middle, high)
        left = left >> 1
    return low


@triton.jit
def position(points: Value, row: Value, on: Value) -> tuple[Value, Value, Value]:
    at = points + row.to(tl.int64) * 3
    return (
        tl.load(at, on, other=0.0),
        tl.load(at + 1, on, other=0.0),
        tl.load(at + 2, on, other=0.0),
    )


@triton.jit
def squared_distance(points: Value, row: Value, on: Value, x: Value, y: Value, z: Value) -> Value:
    a, b, c = position(points, row, on)
    return (x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c)


@triton.jit
def squared_gap(low: Value, high: Value, other_low: Value, other_high: Value) -> Value:
    gap = tl.maximum(tl.maximum(low - other_high, other_low - high), 0.0)
    return gap * gap


@triton.jit
def box_distance(low: Value, high: Value, other_low: Value, other_high: Value) -> Value:
    """Squared, and never above the ``squared_distance`` of two points in the boxes."""
    return (
        squared_gap(low[0], high[0], other_low[0], other_high[0])
        + squared_gap(low[1], high[1], other_low[1], other_high[1])
        + squared_gap(low[2], high[2], other_low[2], other_high[2])
    )


@triton.jit
def edge_range(rowptr: Value, row: Value, on: Value) -> tuple[Value, Value]:
    return tl.load(rowptr + row, on, other=0), tl.load(rowptr + row + 1, on, other=0)


@triton.jit
def as_bits(value: Value) -> Value:
    """A float64 as int64. Distances keep their order, and integers are quick on every GPU."""
    return value.to(tl.int64, bitcast=True)


@triton.jit
def from_bits(bits: Value) -> Value:
    return bits.to(tl.int64).to(tl.float64, bitcast=True)


@triton.jit
def unit_scale(extent: Value) -> Value:
    """The power of two that brings a positive float64 into [1, 2)."""
    return from_bits((2046 - (as_bits(extent) >> 52)) << 52)


@triton.jit
def highest_bit(value: Value) -> Value:
    """The place of a positive integer's highest bit, from 0."""
    unrounded = (value & ~(value >> 1)).to(tl.float32)  # No carry can reach the highest bit.
    return (unrounded.to(tl.int32, bitcast=True) >> 23) - 127


def float_bits(value: float) -> int:
    """As ``as_bits``, for an argument of a kernel: a float would be rounded to float32."""
    return int(np.float64(value).view(np.int64))
