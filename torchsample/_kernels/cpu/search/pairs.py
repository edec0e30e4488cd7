"""From the table of a search to a list of pairs."""

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._jit.compile import Array, array, kernel
from ...._jit.simd import at, put
from ...._jit.threads import run, spans

_SLOTS = 2**20  # Of the table, in one piece of work.


@kernel
def _count_found(start: int, stop: int, neighbors: Array, queries: Array, counts: Array) -> None:
    k = neighbors.shape[1]
    for row in range(start, stop):
        count = 0
        for slot in range(row * k, row * k + k):
            count += at(neighbors, slot) >= 0
        put(counts, at(queries, row), count)


@kernel
def _write_pairs(
    start: int, stop: int, neighbors: Array, queries: Array, sources: Array, ptr: Array, out: Array
) -> None:
    k, total = neighbors.shape[1], out.shape[1]
    for row in range(start, stop):
        query = at(queries, row)
        first = at(ptr, query)
        for rank in range(at(ptr, query + 1) - first):
            put(out, first + rank, query)
            put(out, total + first + rank, at(sources, at(neighbors, row * k + rank)))


def list_pairs(x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
    table = array(neighbors)
    queries = array(y.perm)
    pieces = spans(len(table), max_size=_SLOTS // table.shape[1] + 1)
    ptr = np.zeros(len(table) + 1, np.int64)
    run(_count_found, pieces, table, queries, ptr[1:])
    np.cumsum(ptr, out=ptr)
    out = np.empty((2, ptr[-1]), np.int64)
    run(_write_pairs, pieces, table, queries, array(x.perm), ptr, out)
    return torch.from_numpy(out)
