"""The cells of the samples along a graph's edges, and the graph of those cells.

The inner loops list every candidate and advance only past the wanted ones, since a branch would be
hard to predict.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import CSR
from ..._jit.compile import Array, array, helper, inline, int64, kernel, unsigned
from ..._jit.simd import at, put

_SCANNED_HOPS = 2  # They reach most rows, so it is quicker to try all than to list the frontier.
_QUEUED = -2


class _Edges(NamedTuple):
    rowptr: Array
    col: Array
    weight: Array


@inline
def _best_neighboring_cell(edges: _Edges, cell: Array, row: int) -> int:
    best, heaviest = int64(-1), 0.0
    for edge in range(at(edges.rowptr, row), at(edges.rowptr, row + 1)):
        other = at(cell, at(edges.col, edge))
        weight = at(edges.weight, edge) * (other >= 0)
        wins = -int64((weight > heaviest) | ((weight == heaviest) & (other < best)))
        best = other & wins | best & ~wins
        heaviest = max(weight, heaviest)
    return best


@inline
def _list_frontier(edges: _Edges, cell: Array, queue: Array, begin: int, end: int) -> int:
    """List after ``queue[begin:end]`` its neighbours without a cell, and return the new end."""
    last = end
    for place in range(begin, end):
        row = at(queue, place)
        for edge in range(at(edges.rowptr, row), at(edges.rowptr, row + 1)):
            other = at(edges.col, edge)
            if at(cell, other) == -1 and at(edges.weight, edge) > 0:
                put(cell, other, _QUEUED)
                put(queue, last, other)
                last += 1
    return last


@kernel
def _grow(edges: _Edges, cell: Array, queue: Array, joined: Array, hops: int) -> None:
    begin = end = int64(0)
    for hop in range(hops):
        last = end
        if hop < _SCANNED_HOPS:
            for row in range(len(cell)):
                put(queue, last, row)
                last += at(cell, row) < 0
        else:
            last = _list_frontier(edges, cell, queue, begin, end)
        begin = end
        for place in range(begin, last):
            row = at(queue, place)
            put(queue, end, row)
            put(joined, end, _best_neighboring_cell(edges, cell, row))
            end += at(joined, end) >= 0
        if end == begin:
            return
        for place in range(begin, end):
            put(cell, at(queue, place), at(joined, place))


def _edges_of(csr: CSR, weight: Tensor) -> _Edges:
    return _Edges(array(csr.rowptr), unsigned(csr.col), array(weight))


def grow_cells(csr: CSR, weight: Tensor, sample_of_row: Tensor, hops: int | None) -> Tensor:
    cell = array(sample_of_row).copy()
    queue, joined = np.empty((2, len(cell) + 1), np.int32)
    _grow(_edges_of(csr, weight), cell, queue, joined, len(cell) if hops is None else hops)
    return torch.from_numpy(cell)


class _Pairs(NamedTuple):
    """Edges between two cells, each in the direction from the lower to the higher."""

    low: Array
    high: Array
    weight: Array


@helper
def _sort_by_counting(key: Array, pairs: _Pairs, count: int, out: _Pairs, starts: Array) -> None:
    for cell in range(len(starts)):
        put(starts, cell, 0)
    for pair in range(count):
        put(starts, at(key, pair) + 1, at(starts, at(key, pair) + 1) + 1)
    for cell in range(1, len(starts)):
        put(starts, cell, at(starts, cell) + at(starts, cell - 1))
    for pair in range(count):
        place = at(starts, at(key, pair))
        put(starts, at(key, pair), place + 1)
        put(out.low, place, at(pairs.low, pair))
        put(out.high, place, at(pairs.high, pair))
        put(out.weight, place, at(pairs.weight, pair))


@helper
def _average_repeats(pairs: _Pairs, count: int, starts: Array) -> int:
    """Merge the equal pairs of a sorted list in place, and return how many are left."""
    left = int64(0)
    for pair in range(count):
        same_low = at(pairs.low, pair) == at(pairs.low, max(pair - 1, 0))
        same_high = at(pairs.high, pair) == at(pairs.high, max(pair - 1, 0))
        put(starts, left, pair)
        left += (pair == 0) | ~(same_low & same_high)
    put(starts, left, count)
    for place in range(left):
        first, last = at(starts, place), at(starts, place + 1)
        mean = 0.0
        for pair in range(first, last):
            mean += (at(pairs.weight, pair) - mean) / (pair - first + 1)  # It cannot overflow.
        put(pairs.low, place, at(pairs.low, first))
        put(pairs.high, place, at(pairs.high, first))
        put(pairs.weight, place, mean)
    return left


@kernel
def _list_pairs(
    edges: _Edges, cell: Array, pairs: _Pairs, spare: _Pairs, by_cell: Array, by_pair: Array
) -> int:
    """List the pairs of cells that touch, sorted and with their mean weight. Return their count."""
    count = int64(0)
    for row in range(len(cell)):
        own = at(cell, row)
        if own >= 0:
            for edge in range(at(edges.rowptr, row), at(edges.rowptr, row + 1)):
                other = at(cell, at(edges.col, edge))
                put(pairs.low, count, own)
                put(pairs.high, count, other)
                put(pairs.weight, count, at(edges.weight, edge))
                count += other > own
    _sort_by_counting(pairs.high, pairs, count, spare, by_cell)
    _sort_by_counting(spare.low, spare, count, pairs, by_cell)
    return _average_repeats(pairs, count, by_pair)


@inline
def _append_edge(out: _Edges, following: Array, cell: int, row: int, weight: float) -> None:
    edge = at(following, cell)
    put(following, cell, edge + 1)
    put(out.col, edge, row)
    put(out.weight, edge, weight)


@kernel
def _fill_rows(
    pairs: _Pairs, perm: Array, out: _Edges, place: Array, row_of: Array, following: Array
) -> None:
    """Store both directions of the pairs. Each row gets its lower cells first, so they ascend."""
    for pair in range(len(place) // 2):
        following[at(pairs.low, pair)] += 1
        following[at(pairs.high, pair)] += 1
    put(out.rowptr, 0, 0)
    for row in range(len(perm)):
        cell = at(perm, row)
        put(row_of, cell, row)
        put(out.rowptr, row + 1, at(out.rowptr, row) + at(following, cell))
        put(following, cell, at(out.rowptr, row))
    for pair in range(len(place) // 2):
        low, high = at(pairs.low, pair), at(pairs.high, pair)
        _append_edge(out, following, low, at(row_of, high), at(pairs.weight, pair))
        _append_edge(out, following, high, at(row_of, low), at(pairs.weight, pair))
    listed = 0
    for cell in range(len(perm)):
        for edge in range(at(out.rowptr, at(row_of, cell)), at(following, cell)):
            put(place, listed, edge)
            listed += 1


def contract(
    csr: CSR, weight: Tensor, sample_of_row: Tensor, cell: Tensor, samples: int
) -> tuple[CSR, Tensor, Tensor]:
    edges = _edges_of(csr, weight)
    dtype = edges.weight.dtype
    size = len(edges.col) + 1  # Only what is used takes memory.
    ends = np.empty((4, size), np.int32)
    pairs = _Pairs(ends[0], ends[1], np.empty(size, dtype))
    spare = _Pairs(ends[2], ends[3], np.empty(size, dtype))
    by_cell = np.empty(samples + 1, np.int64)
    count = 2 * _list_pairs(edges, array(cell), pairs, spare, by_cell, np.empty(size, np.int64))

    rows = np.flatnonzero(array(sample_of_row) >= 0)
    perm = array(sample_of_row)[rows]
    ptr = np.searchsorted(rows, array(csr.ptr))
    out = _Edges(np.empty(samples + 1, np.int64), np.empty(count, np.int32), np.empty(count, dtype))
    place = np.empty(count, np.int64)
    _fill_rows(pairs, perm, out, place, by_cell, np.zeros(samples, np.int64))
    coarse = CSR(*map(torch.from_numpy, (perm, ptr, out.rowptr, out.col)))
    return coarse, torch.from_numpy(out.weight), torch.from_numpy(place)
