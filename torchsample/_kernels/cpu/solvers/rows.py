"""Products with one row of the graph, and the order in which sweeps visit the free rows.

Rows go in chunks. A large cloud is cut into blocks of chunks, for the threads. Rows with an edge
into an earlier block wait in a last chunk until all blocks are done, so the order of the updates
is the same for any number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._core.layout import Problem, split_ranges
from ...._jit.compile import Array, array, inline, kernel, unsigned
from ...._jit.simd import at, load, muladd, put, splat
from ...._jit.threads import Scratch, run, weighted_spans
from .buffers import confidence_of

CHUNK = 128
BLOCK = 16384
# The columns of `Rows.blocks`. The last chunk of a block has its waiting rows.
START, STOP, FIRST_CHUNK, LAST_CHUNK = range(4)

# A chunk is sorted by a key: a row's number of edges up to _LONG_ROW, or one of these two.
_LONG_ROW = 23
_WAITING = _LONG_ROW + 1
_FIXED = _LONG_ROW + 2
_STRIDE = 49  # Rows in turn lie apart, so that one need not wait for the result of the last.
_FIRST_TIME = 3.0
_FIRST_OMEGA = 1.2


class Rows(NamedTuple):
    """The free rows of a problem, listed for sweeping."""

    rowptr: Array
    col: Array
    weight: Array
    listed: Array  # uint32: chunk by chunk, and by length within each.
    chunks: Array  # [M, 2]: ranges of `listed`.
    blocks: Array  # [K, 4]
    first_block: Array  # [B + 1]
    confidence: Array  # By row, as all below. It is empty if there is none.
    diagonal: Array  # degree + confidence
    inverse: Array  # 1 / diagonal
    hitting_time: Array
    omega: Array  # The relaxation factor.


@inline
def neighbor_sum(graph: Any, x: Array, row: int, base: int, width: Any) -> Any:
    """Return a row of A x. ``x`` begins with the row ``base``; ``graph`` has compressed rows."""
    count = len(width)
    even = odd = splat(0.0, x, width)  # Two sums, so that each addition need not wait.
    edge = at(graph.rowptr, row)
    stop = at(graph.rowptr, row + 1)
    while edge + 1 < stop:
        first = load(x, (at(graph.col, edge) - base) * count, width)
        second = load(x, (at(graph.col, edge + 1) - base) * count, width)
        even = muladd(at(graph.weight, edge), first, even)
        odd = muladd(at(graph.weight, edge + 1), second, odd)
        edge += 2
    if edge < stop:
        first = load(x, (at(graph.col, edge) - base) * count, width)
        even = muladd(at(graph.weight, edge), first, even)
    return even + odd


@inline
def laplacian_row(graph: Any, x: Array, row: int, base: int, width: Any) -> Any:
    """Return a row of L x, summed from differences so that no faint edge is lost."""
    count = len(width)
    own = load(x, (row - base) * count, width)
    even = odd = splat(0.0, x, width)
    edge = at(graph.rowptr, row)
    stop = at(graph.rowptr, row + 1)
    while edge + 1 < stop:
        first = load(x, (at(graph.col, edge) - base) * count, width)
        second = load(x, (at(graph.col, edge + 1) - base) * count, width)
        even = muladd(at(graph.weight, edge), own - first, even)
        odd = muladd(at(graph.weight, edge + 1), own - second, odd)
        edge += 2
    if edge < stop:
        first = load(x, (at(graph.col, edge) - base) * count, width)
        even = muladd(at(graph.weight, edge), own - first, even)
    return even + odd


@inline
def _sort_key(rows: Rows, row: int, block_start: int, cloud_start: int) -> int:
    first = at(rows.rowptr, row)
    last = at(rows.rowptr, row + 1)
    earliest = block_start
    if block_start > cloud_start:
        for edge in range(first, last):
            earliest = min(earliest, at(rows.col, edge))
    return _WAITING if earliest < block_start else min(last - first, _LONG_ROW)


@kernel
def _list_rows(
    first: int, last: int, rows: Rows, cloud_start: Array, fixed: Array, scratch: Array
) -> None:
    """Sort each chunk of some blocks by counting. Rows of one length make loops predictable."""
    keys = scratch[:CHUNK]
    places = scratch[CHUNK:]  # By key: first a count, and then where the next such row goes.
    for block in range(first, last):
        start, stop, chunk, last_chunk = rows.blocks[block]
        used = start
        waiting = stop  # The waiting rows fill the block's part of `listed` from its end.
        for begin in range(start, stop, CHUNK):
            end = min(begin + CHUNK, stop)
            for key in range(_FIXED + 1):
                put(places, key, 0)
            for row in range(begin, end):
                key = _sort_key(rows, row, start, cloud_start[block])
                key = max(key, _FIXED * fixed[row])  # A branch here would be hard to predict.
                put(keys, row - begin, key)
                put(places, key, at(places, key) + 1)
                put(rows.inverse, row, 1 / at(rows.diagonal, row))
            rows.chunks[chunk, 0] = used
            for key in range(_WAITING):
                places[key], used = used, used + places[key]
            rows.chunks[chunk, 1] = used
            waiting -= places[_WAITING]
            places[_WAITING] = waiting
            places[_FIXED] = len(fixed)  # All fixed rows go to one spare place.
            for turn in range(CHUNK):
                row = begin + turn * _STRIDE % CHUNK
                if row < end:
                    key = at(keys, row - begin)
                    put(rows.listed, at(places, key), row)
                    put(places, key, at(places, key) + (key != _FIXED))
            chunk += 1
        rows.chunks[last_chunk, 0] = waiting
        rows.chunks[last_chunk, 1] = stop


def make_rows(problem: Problem, weight: Array) -> Rows:
    """List the free rows, with a first guess of their hitting times and relaxation factors."""
    count = len(problem.degree)
    ptr = array(problem.csr.ptr)
    fixed = array(problem.boundary.fixed)
    bounds, cloud = split_ranges(ptr, BLOCK)
    chunk_ends = np.cumsum(-(-np.diff(bounds) // CHUNK) + 1)
    chunk_starts = np.append(0, chunk_ends[:-1])
    confidence = confidence_of(problem)
    diagonal = array(problem.degree) + confidence if len(confidence) else array(problem.degree)
    with np.errstate(over="ignore"):
        diagonal = diagonal.astype(weight.dtype)
    rows = Rows(
        rowptr=array(problem.csr.rowptr),
        col=unsigned(problem.csr.col),
        weight=weight,
        listed=np.empty(count + 1, np.uint32),
        chunks=np.empty((chunk_ends[-1], 2), np.int64),
        blocks=np.stack([bounds[:-1], bounds[1:], chunk_starts, chunk_ends - 1], 1),
        first_block=np.searchsorted(bounds, ptr),
        confidence=confidence,
        diagonal=diagonal,
        inverse=np.empty(count, weight.dtype),
        hitting_time=(~fixed).astype(weight.dtype) * _FIRST_TIME,
        omega=np.full(count, _FIRST_OMEGA, weight.dtype),
    )
    scratch = Scratch(lambda: np.empty(CHUNK + _FIXED + 1, np.int64))
    run(_list_rows, weighted_spans(np.diff(bounds), 8192), rows, ptr[cloud], fixed, scratch)
    return rows


def free_rows(rows: Rows, cloud: int) -> Array:
    """Return a cloud's part of ``listed``, without its gaps."""
    blocks = rows.blocks[rows.first_block[cloud] : rows.first_block[cloud + 1]]
    parts = []
    for start, stop, _, last_chunk in blocks.tolist():
        parts.append(rows.listed[start : rows.chunks[last_chunk - 1, 1]])
        parts.append(rows.listed[rows.chunks[last_chunk, 0] : stop])
    return np.concatenate(parts)
