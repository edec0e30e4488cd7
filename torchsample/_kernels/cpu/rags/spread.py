"""Columns of Q = Z + ... + Z^p and of Q^T Q, computed on the ball that they reach.

A ball lists its points from place 1 on, nearest layer first. Place 0 stands for every
point outside and always holds zero. ``torchsample.reference`` has the same on dense matrices.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, helper, inline, int64, kernel
from ...._jit.simd import at, fused, lanes, load, muladd, prefetch, put, splat, store
from .low_pass import PAIR, LowPass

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
    by_row: Array  # One vector. It is minus zero between uses, so the sign says what is listed.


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
        np.full(count, -0.0),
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
            for pair in range(at(z.rowptr, row), at(z.rowptr, row + 1), PAIR):
                for edge in range(PAIR):
                    j = at(z.col, pair + edge)
                    known = at(place, j)
                    # Without a branch: j is always written, and kept only if it is new.
                    fresh = int64(known == 0)
                    rows[np.uint64(end)] = j
                    place[j] = known | (end & -fresh)
                    end += fresh
        begin = layers[hop]
        layers[hop + 1] = end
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
def apply_q(z: LowPass, ball: Ball, end: int, p: int, width: Any) -> None:
    """Set ``values`` to Q times ``seed`` by Horner's rule, for a seed on a grown ball's sources."""
    count = len(width)
    seeded = ball.layers[0] * len(width)
    source, target = (ball.spare, ball.values) if p & 1 else (ball.values, ball.spare)
    zero = splat(0.0, source, width)
    for item in range(end * count):
        source[item] = target[item] = 0.0
    for hop in range(1, p + 1):
        for item in range(count, seeded):
            source[np.uint64(item)] += at(ball.seed, item)
        for member in range(1, ball.layers[hop]):
            row = at(ball.rows, member)
            even = at(z.diag, row) * load(source, member * count, width)
            odd = zero
            for edge in range(at(z.rowptr, row), at(z.rowptr, row + 1), PAIR):
                even = _add_edge(z, ball, source, edge, even, width)
                odd = _add_edge(z, ball, source, edge + 1, odd, width)
            store(target, member * count, even + odd)
        source, target = target, source


@inline
def _push_edge(z: LowPass, ball: Ball, edge: int, value: float, end: int, lists: bool) -> int:
    """Add an edge's term to the row that it leads to. If it ``lists``, return the new end."""
    row = at(z.col, edge)
    held = at(ball.by_row, row)
    put(ball.by_row, row, fused(at(z.off_diag, edge), value, held))
    if not lists:
        return end
    put(ball.rows, end, row)  # Without a branch: it is always written, and kept only if it is new.
    return end - int(np.float64(held).view(np.int64) >> 63)


@inline
def _push_rows(z: LowPass, ball: Ball, first: int, last: int, end: int, lists: bool) -> int:
    for member in range(first, last):
        row, value = at(ball.rows, member), at(ball.values, member)
        edge, stop = at(z.rowptr, row), at(z.rowptr, row + 1)
        while edge < stop:
            end = _push_edge(z, ball, edge, value, end, lists)
            end = _push_edge(z, ball, edge + 1, value, end, lists)
            edge += PAIR
    return end


@helper
def _apply_transposed_q(z: LowPass, ball: Ball, inner: int, end: int, p: int) -> tuple[int, int]:
    """Put Q^T times ``seed`` in ``by_row``, where the listed rows must be zero.

    Each row pushes its value along its edges, so the same pass finds the next layer. The rows
    before ``inner`` have all their neighbours listed. Return that place and the end, afterwards.
    """
    seeded = end
    for _ in range(p):
        for member in range(1, end):
            row = at(ball.rows, member)
            value = at(ball.by_row, row) + (at(ball.seed, member) if member < seeded else 0.0)
            put(ball.values, member, value)
            put(ball.by_row, row, at(z.diag, row) * value)
        for member in range(inner, end):  # The layer's misses then overlap.
            first = at(z.rowptr, at(ball.rows, member))
            prefetch(z.col, first)
            prefetch(z.off_diag, first)
            prefetch(z.off_diag, first + 8)
        _push_rows(z, ball, int64(1), inner, end, False)
        inner, end = end, _push_rows(z, ball, inner, end, end, True)
    return inner, end


@helper
def _spread_row(z: LowPass, ball: Ball, row: int, p: int) -> tuple[int, int, float]:
    """Put q of ``row`` in ``seed``. Return the ball's inner end, its end, and the squared norm."""
    put(ball.rows, 1, row)
    put(ball.seed, 1, 1.0)
    put(ball.by_row, row, 0.0)
    inner, end = _apply_transposed_q(z, ball, int64(1), int64(2), p)
    norm = 0.0
    for member in range(1, end):  # Q = D^-1 Q^T D
        other = at(ball.rows, member)
        value = at(ball.by_row, other) / at(z.degree, other) * at(z.degree, row)
        value = value if value <= p else 0.0  # Degrees that overflow give NaN, which has a sign.
        put(ball.seed, member, value)
        put(ball.by_row, other, 0.0)
        norm += value * value
    return inner, end, norm


@helper
def compute_losses(z: LowPass, ball: Ball, row: int, p: int) -> int:
    """Put <q_x, q_row>^2 / |q_row|^2 in ``values`` for each x in ``rows``; return the end."""
    inner, end, norm = _spread_row(z, ball, row, p)
    _, end = _apply_transposed_q(z, ball, inner, end, p)
    scale = 1 / norm if norm > 0 else 0.0
    for member in range(1, end):
        product = at(ball.by_row, at(ball.rows, member))
        put(ball.values, member, product * product * scale)
        put(ball.by_row, at(ball.rows, member), -0.0)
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
                _, end, out[row] = _spread_row(z, ball, row, p)
                for member in range(1, end):
                    put(ball.by_row, at(ball.rows, member), -0.0)
            continue
        total = splat(0.0, out, _SOURCE_LANES)
        for source in range(last - first):
            store(ball.seed, (source + 1) * SOURCES, total)
            ball.seed[(source + 1) * SOURCES + source] = 1.0
        apply_q(z, ball, end, p, _SOURCE_LANES)
        for member in range(1, end):
            value = load(ball.values, member * SOURCES, _SOURCE_LANES)
            total = muladd(value, value, total)
        store(ball.spare, 0, total)
        for row in range(first, last):
            out[row] = ball.spare[row - first]
        release(ball, end)
