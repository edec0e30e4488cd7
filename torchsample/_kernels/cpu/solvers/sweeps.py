"""The passes of conjugate gradients over one chunk of rows, a vector of channels at a time.

With P = D^-1 L, the system is A = P at order 1 and A = P P + 0.1 P at order 2, which is
symmetric in the inner product weighted by the degrees. P sums weighted differences, so
that a constant maps to exactly zero and faint edges are not lost to cancellation.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._core.constants import ORDER1_WEIGHT
from ...._jit.compile import Array, helper, inline, kernel
from ...._jit.simd import at, load, magnitude, maximum, muladd, splat, store

CHUNK = 512  # Sums are formed per chunk, so threads cannot change their order.
_LONG_ROW = 31
# The sums of a chunk, with m the degrees: p.mq, z.mq, q.mq, z.mz and the residual's norm.
# PEAK is no sum, but the largest z times the gauge.
PQ, ZQ, QQ, ZZ, RESIDUAL, PEAK = range(6)
RW_LAPLACIAN, PRODUCT, START, UPDATE, BOUNDARY = range(5)


class System(NamedTuple):
    rowptr: Array
    col: Array
    weight: Array
    rows: Array  # uint32: each chunk's free rows and then its fixed ones, by length.
    chunks: Array  # [M, 3]: start, end of the free rows, stop.
    inverse: Array  # 1 / degree
    relative_degree: Array  # degree / the cloud's largest degree
    gauge: Array  # How much a residual in this row matters.
    order: int


class State(NamedTuple):
    """Vectors of one cloud, whose first row is ``base``, and one group of channels."""

    x: Array
    z: Array  # The residual over the degree.
    p: Array
    q: Array
    halfway: Array  # P p, at order 2.
    sums: Array  # [chunks, 6, lanes]
    steps: Array  # [2, lanes]: alpha and beta.


@kernel
def sort_rows(
    first: int,
    last: int,
    system: System,
    fixed: Array,
    degree: Array,
    largest: Array,
    counts: Array,
) -> None:
    """Group rows of equal length, which makes the loop over a row's edges predictable."""
    rowptr, chunks = system.rowptr, system.chunks
    for chunk in range(first, last):
        start, stop = chunks[chunk, 0], chunks[chunk, 2]
        for key in range(len(counts)):
            counts[key] = 0
        for i in range(start, stop):
            counts[min(rowptr[i + 1] - rowptr[i], _LONG_ROW) + (_LONG_ROW + 1) * fixed[i]] += 1
            system.inverse[i] = 1 / degree[i] if degree[i] > 0 else 0.0
            if system.inverse[i] == np.inf:
                system.inverse[i] = 0.0
            system.relative_degree[i] = degree[i] / largest[chunk] if degree[i] > 0 else 0.0
        place = start
        for key in range(len(counts)):
            counts[key], place = place, place + counts[key]
        chunks[chunk, 1] = counts[_LONG_ROW + 1]
        for i in range(start, stop):
            key = min(rowptr[i + 1] - rowptr[i], _LONG_ROW) + (_LONG_ROW + 1) * fixed[i]
            system.rows[counts[key]] = i
            counts[key] += 1


def make_counts() -> Array:
    return np.empty(2 * (_LONG_ROW + 1), np.int64)


@inline
def _differences(system: System, values: Array, row: int, base: int, width: Any) -> Any:
    """Row ``row`` of L times ``values``."""
    count = len(width)
    centre = load(values, (row - base) * count, width)
    even = odd = splat(0.0, values, width)
    edge, stop = at(system.rowptr, row), at(system.rowptr, row + 1)
    while edge + 1 < stop:
        first = load(values, (at(system.col, edge) - base) * count, width)
        second = load(values, (at(system.col, edge + 1) - base) * count, width)
        even = muladd(at(system.weight, edge), centre - first, even)
        odd = muladd(at(system.weight, edge + 1), centre - second, odd)
        edge += 2
    if edge < stop:
        first = load(values, (at(system.col, edge) - base) * count, width)
        even = muladd(at(system.weight, edge), centre - first, even)
    return even + odd


@helper
def _rw_laplacian(system: System, state: State, chunk: int, base: int, width: Any) -> None:
    for place in range(system.chunks[chunk, 0], system.chunks[chunk, 2]):
        row = at(system.rows, place)
        value = _differences(system, state.p, row, base, width) * at(system.inverse, row)
        store(state.halfway, (row - base) * len(width), value)


@helper
def _product(
    system: System, state: State, start: int, stop: int, base: int, sums: Array, width: Any
) -> None:
    """q = A p on the listed rows."""
    count = len(width)
    source = state.halfway if system.order == 2 else state.p
    pq = zq = qq = splat(0.0, source, width)
    for place in range(start, stop):
        row = at(system.rows, place)
        offset = (row - base) * count
        q = _differences(system, source, row, base, width) * at(system.inverse, row)
        if system.order == 2:
            q = muladd(ORDER1_WEIGHT, load(source, offset, width), q)
        store(state.q, offset, q)
        weighted = q * at(system.relative_degree, row)
        pq = muladd(load(state.p, offset, width), weighted, pq)
        zq = muladd(load(state.z, offset, width), weighted, zq)
        qq = muladd(q, weighted, qq)
    store(sums, PQ * count, pq)
    store(sums, ZQ * count, zq)
    store(sums, QQ * count, qq)


@helper
def _update(
    system: System,
    state: State,
    chunk: int,
    base: int,
    sums: Array,
    first: bool,
    adjoint: bool,
    width: Any,
) -> None:
    """Step along p and choose the next p. On fixed rows q, z and then p are zero."""
    count = len(width)
    alpha, beta = load(state.steps, 0, width), load(state.steps, count, width)
    zz = rr = peak = splat(0.0, state.x, width)
    for row in range(system.chunks[chunk, 0], system.chunks[chunk, 2]):
        offset = (row - base) * count
        p, z = load(state.p, offset, width), load(state.z, offset, width)
        if first:
            store(state.x, offset, p)
            p = z = z - load(state.q, offset, width)
        else:
            store(state.x, offset, muladd(alpha, p, load(state.x, offset, width)))
            z = z - alpha * load(state.q, offset, width)
            p = muladd(beta, p, z)
        store(state.z, offset, z)
        store(state.p, offset, p)
        residual = z * at(system.relative_degree, row)
        zz, rr = muladd(residual, z, zz), muladd(residual, residual, rr)
        peak = maximum(magnitude(z) * at(system.gauge, row), peak)
    store(sums, PEAK * count, peak)
    store(sums, ZZ * count, zz)
    # A gradient is wrong by the plain residual, which faint points must not dominate.
    store(sums, RESIDUAL * count, rr if adjoint else zz)


@kernel
def sweep(
    first: int,
    last: int,
    phase: int,
    system: System,
    state: State,
    origin: int,
    adjoint: bool,
    width: Any,
) -> None:
    """One phase on some chunks of the cloud whose first chunk is ``origin``."""
    base = system.chunks[origin, 0]
    for chunk in range(first, last):
        sums = state.sums[chunk - origin]
        if phase == RW_LAPLACIAN:
            _rw_laplacian(system, state, chunk, base, width)
        elif phase in (PRODUCT, BOUNDARY):
            column = 1 if phase == BOUNDARY else 0
            start, stop = system.chunks[chunk, column], system.chunks[chunk, column + 1]
            _product(system, state, start, stop, base, sums, width)
        else:
            _update(system, state, chunk, base, sums, phase == START, adjoint, width)
