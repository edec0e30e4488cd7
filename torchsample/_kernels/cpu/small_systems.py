"""What kriging and splines share: 16 targets in the lanes of a vector, each with a small system.

The last axis of a working array is the 16 targets, and an *item* is one such vector.
"""

from typing import Any

import torch

from ..._jit.compile import Array, inline
from ..._jit.simd import at, lanes, load, maximum, muladd, put, sqrt, store
from ..._jit.threads import Span, spans

TARGETS = 16
LANES = lanes(TARGETS)
SPARE_ROWS = 3  # Of zeros, after the last row of a system: `factorise` takes four at a time.


def split_targets(count: int, k: int) -> list[Span]:
    """Cut the targets into pieces that end soon. The work grows with the cube of ``k``."""
    return spans(count, 4096, min(2**26 // k**3 + 1, 4096) * TARGETS)


def precision_of(dtype: torch.dtype) -> str:
    return "float64" if dtype == torch.float64 else "float32"


@inline
def read(values: Array, item: int) -> Any:
    return load(values, item * TARGETS, LANES)


@inline
def write(values: Array, item: int, vector: Any) -> None:
    store(values, item * TARGETS, vector)


@inline
def _coincide(sources: Array, source: int, targets: Array, row: int, dims: int) -> bool:
    same = True
    for d in range(dims):
        same &= at(sources, source * dims + d) == at(targets, row * dims + d)
    return same


@inline
def lies_on_one_source(
    sources: Array, targets: Array, neighbors: Array, row: int, k: int, dims: int
) -> bool:
    nearest = at(neighbors, row * k)
    second = max(at(neighbors, row * k + min(k - 1, 1)), 0)
    on_nearest = _coincide(sources, nearest, targets, row, dims)
    return on_nearest & (not _coincide(sources, second, targets, row, dims))


@inline
def take_offsets(
    batch: Any, sources: Array, targets: Array, neighbors: Array, count: int, k: int, dims: int
) -> None:
    """Fill ``batch.offsets`` and ``batch.present`` for the first ``count`` of ``batch.rows``.

    Spare lanes repeat the last. A missing neighbour is negative, or repeats the nearest.
    """
    for lane in range(TARGETS):
        row = at(batch.rows, min(lane, count - 1))
        x = at(targets, row * dims)
        y = at(targets, row * dims + 1)
        z = at(targets, row * dims + 2)
        nearest = at(neighbors, row * k)
        for i in range(k):
            source = at(neighbors, row * k + i)
            source = source if source >= 0 else nearest
            put(batch.present, i * TARGETS + lane, (i == 0) | (source != nearest))
            place = i * dims * TARGETS + lane
            put(batch.offsets, place, at(sources, source * dims) - x)
            put(batch.offsets, place + TARGETS, at(sources, source * dims + 1) - y)
            put(batch.offsets, place + 2 * TARGETS, at(sources, source * dims + 2) - z)
            for d in range(3, dims):
                offset = at(sources, source * dims + d) - at(targets, row * dims + d)
                put(batch.offsets, place + d * TARGETS, offset)


@inline
def factorise(system: Array, size: int, rows: int, least: Array, first: int) -> None:
    """Turn the lower triangle of a matrix into its Cholesky factor, with reciprocal diagonal.

    The ``rows`` after the first ``size`` are right-hand sides, which get the forward substitution.
    The items of ``least`` from ``first`` on bound the pivots, so that rounding cannot undercut it.
    """
    for j in range(size):
        pivot = read(system, j * size + j)
        for m in range(j):
            entry = read(system, j * size + m)
            pivot = muladd(entry * -1.0, entry, pivot)
        inverse = 1.0 / sqrt(maximum(pivot, read(least, first + j)))
        write(system, j * size + j, inverse)
        for i in range(j + 1, rows, 4):  # Four sums hide each other's latency.
            top = i * size
            a, b = read(system, top + j), read(system, top + size + j)
            c, d = read(system, top + 2 * size + j), read(system, top + 3 * size + j)
            for m in range(j):
                entry = read(system, j * size + m) * -1.0
                a = muladd(entry, read(system, top + m), a)
                b = muladd(entry, read(system, top + size + m), b)
                c = muladd(entry, read(system, top + 2 * size + m), c)
                d = muladd(entry, read(system, top + 3 * size + m), d)
            write(system, top + j, a * inverse)
            write(system, top + size + j, b * inverse)
            write(system, top + 2 * size + j, c * inverse)
            write(system, top + 3 * size + j, d * inverse)


@inline
def substitute_back(system: Array, size: int, row: int, out: Array, first: int) -> None:
    """Finish the solve of the right-hand side ``row``, into the items of ``out`` from ``first``."""
    for i in range(size - 1, -1, -1):
        value = read(system, row * size + i)
        for j in range(size - 1, i, -1):
            value = muladd(read(system, j * size + i) * -1.0, read(out, first + j), value)
        write(out, first + i, value * read(system, i * size + i))
