"""Multiply by the Q of RAGS on the ball that a few sources reach, within one program.

The ball grows a layer at a time, and an atomic mark lets each row in once. Its order can vary, but
every sum here follows a row's own edges.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .helpers import edge_range
from .launch import Value

# The items of a slab. There is one for each thread, also where a warp has 64. Spare warps would
# repeat the loads of others, and race with their stores.
WARPS = 8
SLAB = tl.constexpr(64 * WARPS)
_EDGES_IN_SLAB = tl.constexpr(16)  # Of each row, while a ball grows.
_UNROLLED_EDGES = tl.constexpr(4)


class LowPass(NamedTuple):
    """Z, whose entries between blocks are 0, and the highest power of it in Q."""

    rowptr: Value
    col: Value
    entries: Value
    diagonal: Value
    hops: Value


class Ball(NamedTuple):
    rows: Value  # Layer by layer.
    marks: Value  # For each row, the stamp of the last ball that held it.
    stamp: Value  # Larger than that of any earlier ball.
    layer: Value  # Where the last layer begins.
    end: Value


class Vectors(NamedTuple):
    """Three arrays [N, columns] that are zero outside the ball, and the shape of their slabs."""

    seed: Value
    result: Value
    spare: Value
    slab: Value  # [rows, 1]: 0, 1, 2 and so on.
    column: Value  # [1, columns]: likewise.


@triton.jit
def make_vectors(memory: Value, count: Value, rows: tl.constexpr, columns: tl.constexpr) -> Vectors:
    length = count.to(tl.int64) * columns
    slab = tl.arange(0, rows)[:, None]
    column = tl.arange(0, columns)[None, :]
    return Vectors(memory, memory + length, memory + 2 * length, slab, column)


@triton.jit
def _offsets(vectors: Vectors, row: Value) -> Value:
    return row.to(tl.int64) * vectors.column.shape[1] + vectors.column


@triton.jit
def start_ball(old: Ball, vectors: Vectors, sources: Value, number: Value) -> Ball:
    """Begin a ball at the first ``number`` rows of ``sources``, with an impulse in each column."""
    on = vectors.column < number
    row = tl.load(sources + vectors.column, on, other=0)
    stamp = old.stamp + 1
    tl.debug_barrier()
    tl.store(old.rows + vectors.column, row.to(tl.int32), on)
    tl.store(old.marks + row, stamp, on)
    tl.store(vectors.seed + _offsets(vectors, row), 1.0, on)
    tl.debug_barrier()
    return Ball(old.rows, old.marks, stamp, tl.zeros_like(number), number)


@triton.jit
def _grow(z: LowPass, ball: Ball) -> Ball:
    """Add the neighbours of the last layer."""
    item = tl.arange(0, SLAB)
    end = ball.end
    first = ball.layer
    while first < ball.end:
        place = first + item // _EDGES_IN_SLAB
        row = tl.load(ball.rows + place, place < ball.end, other=0)
        edge, stop = edge_range(z.rowptr, row, place < ball.end)
        edge += item % _EDGES_IN_SLAB
        left = tl.max((stop - edge).to(tl.int32), 0)
        while left > 0:
            other = tl.load(z.col + edge, edge < stop, other=0)
            on = tl.load(z.entries + edge, edge < stop, other=0.0) > 0
            earlier = tl.atomic_max(ball.marks + other, ball.stamp, on, sem="relaxed")
            fresh = (on & (earlier < ball.stamp)).to(tl.int32)
            tl.store(ball.rows + end + tl.cumsum(fresh, 0) - 1, other, fresh > 0)
            end += tl.sum(fresh, 0)
            edge += _EDGES_IN_SLAB
            left -= _EDGES_IN_SLAB
        first += SLAB // _EDGES_IN_SLAB
    tl.debug_barrier()
    return Ball(ball.rows, ball.marks, ball.stamp, ball.end, end)


@triton.jit
def _load_sum(vectors: Vectors, partial: Value, row: Value, on: Value, hop: Value) -> Value:
    """Return the seed plus what the earlier hops have made of it."""
    at = _offsets(vectors, row)
    earlier = tl.load(partial + at, on & (hop > 0), other=0.0)
    return tl.load(vectors.seed + at, on, other=0.0) + earlier


@triton.jit
def _take_hop(z: LowPass, ball: Ball, vectors: Vectors, hop: Value) -> None:
    """Take one step of Horner's rule. The two arrays alternate, and the last is the result."""
    odd = ((z.hops - hop) & 1) != 0
    partial = vectors.spare if odd else vectors.result
    target = vectors.result if odd else vectors.spare
    first = 0
    while first < ball.end:
        on = first + vectors.slab < ball.end
        row = tl.load(ball.rows + first + vectors.slab, on, other=0)
        total = tl.load(z.diagonal + row, on, other=0.0) * _load_sum(vectors, partial, row, on, hop)
        edge, stop = edge_range(z.rowptr, row, on)
        left = tl.max((stop - edge).to(tl.int32))
        while left > 0:
            for _ in tl.static_range(_UNROLLED_EDGES):
                other = tl.load(z.col + edge, edge < stop, other=0)
                entry = tl.load(z.entries + edge, edge < stop, other=0.0)
                total += entry * _load_sum(vectors, partial, other, entry > 0, hop)
                edge += 1
            left -= _UNROLLED_EDGES
        tl.store(target + _offsets(vectors, row), total, on)
        first += vectors.slab.shape[0]
    tl.debug_barrier()


@triton.jit
def apply_q(z: LowPass, ball: Ball, vectors: Vectors) -> Ball:
    """Put Q times the seed in the result, and return the ball that holds it."""
    hop = 0
    while hop < z.hops:
        ball = _grow(z, ball)
        _take_hop(z, ball, vectors, hop)
        hop += 1
    return ball


@triton.jit
def take_result(ball: Ball, vectors: Vectors, first: Value) -> tuple[Value, Value, Value]:
    """Return a slab of the ball's rows, its mask and its results, and clear the vectors there."""
    on = first + vectors.slab < ball.end
    row = tl.load(ball.rows + first + vectors.slab, on, other=0)
    at = _offsets(vectors, row)
    value = tl.load(vectors.result + at, on, other=0.0)
    tl.debug_barrier()
    tl.store(vectors.seed + at, 0.0, on)
    tl.store(vectors.result + at, 0.0, on)
    tl.store(vectors.spare + at, 0.0, on)
    tl.debug_barrier()
    return row, on, value
