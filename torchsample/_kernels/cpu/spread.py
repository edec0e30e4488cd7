"""Columns of Q = Z + ... + Z^p and of Q^T Q, computed on the ball that they reach.

A ball lists its points from place 1 on, nearest layer first. Place 0 stands for every
point outside and always holds zero.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._jit.compile import Array, aligned, helper, inline, int64, kernel
from ..._jit.simd import at, fused, lanes, load, muladd, prefetch, put, splat, store
from .low_pass import QUAD, LowPass

SOURCES = 16  # Neighbouring sources share most of their ball, and so share vectors.
_SOURCE_LANES = lanes(SOURCES)


class Ball(NamedTuple):
    """The points within some hops of a source, and vectors on them."""

    place: Array  # uint32 [N]: zero between uses.
    rows: Array  # uint32: the point at each place.
    layers: Array  # The place after the last one within so many hops.
    seed: Array  # What is spread, by place.
    values: Array  # The result, by place.
    spare: Array
    by_row: Array  # [2, N]: one vector and its next, zero between uses.


def make_ball(count: int, largest: int, hops: int) -> Ball:
    """Make room for balls of ``largest`` among ``count`` points. Only what is used takes memory."""
    size = max(largest + 1, SOURCES * min(largest + 1, 8192))
    return Ball(
        np.zeros(count, np.uint32),
        np.empty(largest + 2, np.uint32),
        np.empty(hops + 1, np.int64),
        aligned(size, np.float64),
        aligned(size, np.float64),
        aligned(size, np.float64),
        np.zeros((2, count)),
    )


@helper
def grow(z: LowPass, ball: Ball, first: int, last: int, hops: int) -> int:
    """List the points within ``hops`` of the rows ``first`` to ``last``; return the end."""
    place = ball.place
    rows = ball.rows
    layers = ball.layers
    begin = 1
    end = 1
    for row in range(first, last):
        place[row] = end
        rows[end] = row
        end += 1
    layers[0] = end
    for hop in range(hops):
        for member in range(begin, end):
            row = at(rows, member)
            for quad in range(at(z.rowptr, row), at(z.rowptr, row + 1), QUAD):
                for edge in range(QUAD):
                    j = at(z.col, quad + edge)
                    known = at(place, j)
                    # Without a branch: j is always written, and kept only if it is new.
                    fresh = int64(known == 0)
                    rows[np.uint64(end)] = j
                    place[j] = known | (end & -fresh)
                    end += fresh
        begin = layers[hop]
        layers[hop + 1] = end
        for member in range(begin, end):  # The layer's misses then overlap.
            row = at(rows, member)
            prefetch(z.col, at(z.rowptr, row))
            prefetch(z.off_diag, at(z.rowptr, row))
            prefetch(z.off_diag, at(z.rowptr, row) + 7)
            prefetch(z.diag, row)
            prefetch(z.degree, row)
    return end


@inline
def release(ball: Ball, end: int) -> None:
    """Forget the listed points, so that the ball can be grown again."""
    for member in range(1, end):
        ball.place[at(ball.rows, member)] = 0


@kernel
def largest_ball(z: LowPass, ball: Ball, rows: Array, hops: int) -> int:
    """Count the points within ``hops`` of each of ``rows``, and return the highest count."""
    largest = 0
    for row in rows:
        end = grow(z, ball, row, row + 1, hops)
        release(ball, end)
        largest = max(largest, end - 1)
    return largest


@inline
def _add_edge(z: LowPass, ball: Ball, source: Array, edge: int, total: Any, width: Any) -> Any:
    """Add one edge's term of Z times ``source`` to ``total``."""
    offset = at(ball.place, at(z.col, edge)) * len(width)
    return muladd(at(z.off_diag, edge), load(source, offset, width), total)


@helper
def apply_q(z: LowPass, ball: Ball, end: int, radius: int, p: int, width: Any) -> None:
    """Set ``values`` to Q times ``seed`` by Horner's rule, for a seed within ``radius`` hops."""
    count = len(width)
    seeded = ball.layers[radius] * len(width)
    source, target = (ball.spare, ball.values) if p & 1 else (ball.values, ball.spare)
    zero = splat(0.0, source, width)
    for item in range(end * count):
        source[item] = target[item] = 0.0
    for hop in range(radius + 1, radius + p + 1):
        for item in range(count, seeded):
            source[np.uint64(item)] += at(ball.seed, item)
        for member in range(1, ball.layers[hop]):
            row = at(ball.rows, member)
            even = at(z.diag, row) * load(source, member * count, width)
            odd = zero
            for edge in range(at(z.rowptr, row), at(z.rowptr, row + 1), QUAD):
                even = _add_edge(z, ball, source, edge, even, width)
                odd = _add_edge(z, ball, source, edge + 1, odd, width)
                even = _add_edge(z, ball, source, edge + 2, even, width)
                odd = _add_edge(z, ball, source, edge + 3, odd, width)
            store(target, member * count, even + odd)
        source, target = target, source


@helper
def apply_q_to_one(z: LowPass, ball: Ball, end: int, radius: int, p: int) -> None:
    """Do :func:`apply_q` on one vector. It is kept by row, which saves each edge a look-up."""
    source = ball.by_row[0]
    target = ball.by_row[1]
    for hop in range(radius + 1, radius + p + 1):
        for member in range(1, ball.layers[radius]):
            row = at(ball.rows, member)
            put(source, row, at(source, row) + at(ball.seed, member))
        for member in range(1, ball.layers[hop]):
            row = at(ball.rows, member)
            even = at(z.diag, row) * at(source, row)
            odd = 0.0
            edge = at(z.rowptr, row)
            stop = at(z.rowptr, row + 1)
            while edge < stop:
                even = fused(at(z.off_diag, edge), at(source, at(z.col, edge)), even)
                odd = fused(at(z.off_diag, edge + 1), at(source, at(z.col, edge + 1)), odd)
                even = fused(at(z.off_diag, edge + 2), at(source, at(z.col, edge + 2)), even)
                odd = fused(at(z.off_diag, edge + 3), at(source, at(z.col, edge + 3)), odd)
                edge += QUAD
            put(target, row, even + odd)
        source, target = target, source
    for member in range(1, end):
        row = at(ball.rows, member)
        put(ball.values, member, at(source, row))
        put(source, row, 0.0)
        put(target, row, 0.0)


@helper
def spread_source(z: LowPass, ball: Ball, p: int) -> float:
    """Put q of a grown ball's one source in ``values``; return its squared norm."""
    ball.seed[1] = 1.0
    apply_q_to_one(z, ball, ball.layers[p], int64(0), p)
    total = 0.0
    for member in range(1, ball.layers[p]):
        total += at(ball.values, member) * at(ball.values, member)
    return total


@helper
def compute_losses(z: LowPass, ball: Ball, row: int, p: int) -> int:
    """Put <q_x, q_row>^2 / |q_row|^2 in ``values`` for each x in ``rows``; return the end."""
    end = grow(z, ball, row, row + 1, 2 * p)
    scale = 1 / spread_source(z, ball, p)
    for member in range(1, ball.layers[p]):  # Q^T = D Q D^-1
        ball.seed[member] = at(ball.values, member) / at(z.degree, at(ball.rows, member))
    apply_q_to_one(z, ball, end, p, p)
    for member in range(1, end):
        product = at(ball.values, member) * at(z.degree, at(ball.rows, member))
        ball.values[member] = product * product * scale
    release(ball, end)
    return end


@kernel
def compute_norms(start: int, stop: int, z: LowPass, p: int, out: Array, ball: Ball) -> None:
    """Write |q_x|^2 for the rows ``start`` to ``stop``.

    The rounding depends on which rows share a vector, so cut a segment at multiples of SOURCES.
    """
    for first in range(start, stop, SOURCES):
        last = min(first + SOURCES, stop)
        end = grow(z, ball, first, last, p)
        if end * SOURCES > len(ball.values):  # Too large for vectors: one source at a time.
            release(ball, end)
            for row in range(first, last):
                end = grow(z, ball, row, row + 1, p)
                out[row] = spread_source(z, ball, p)
                release(ball, end)
            continue
        total = splat(0.0, out, _SOURCE_LANES)
        for source in range(last - first):
            store(ball.seed, (source + 1) * SOURCES, total)
            ball.seed[(source + 1) * SOURCES + source] = 1.0
        apply_q(z, ball, end, int64(0), p, _SOURCE_LANES)
        for member in range(1, end):
            value = load(ball.values, member * SOURCES, _SOURCE_LANES)
            total = muladd(value, value, total)
        store(ball.spare, 0, total)
        for row in range(first, last):
            out[row] = ball.spare[row - first]
        release(ball, end)
