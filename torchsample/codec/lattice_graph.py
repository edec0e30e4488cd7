"""The paper's graph in integers, and Laplacian reconstruction on it. Frozen in version 1."""

from typing import NamedTuple

import numpy as np
import torch

from .._core.forks import importing
from .._jit.compile import Array, array, kernel
from .._jit.threads import run
from .._kernels import cpu

_NEIGHBORS = 5
# 2**30 exp(-i / 64), and at least 1.
_FALLOFF = np.array([max((2**30 * 64520**i) >> (16 * i), 1) for i in range(1400)])
_SWEEPS = 32
_RELAXATION = 1.4


class LatticeGraph(NamedTuple):
    rowptr: Array
    col: Array  # Ascending within a row.
    weight: Array  # int64
    degree: Array


def nearest(among: Array, cells: Array | None, k: int) -> Array:
    """Find the ``k`` nearest of ``among`` to each cell, or to each other; ties to the lower index.

    Distances between voxels are exact in doubles, so any exact search gives this answer.
    """
    x = cpu.morton_sort(torch.from_numpy(among), None)
    y = x if cells is None else cpu.morton_sort(torch.from_numpy(cells), None)
    only_cloud = torch.zeros(1, dtype=torch.int64, device="cpu")
    found = cpu.knn(x, y, only_cloud, k, cells is None)
    result = np.empty((len(y.perm), k), np.int64)
    result[array(y.perm)] = array(x.perm)[array(found)]
    return result


@kernel
def _squared_lengths(cells: Array, found: Array, out: Array) -> None:
    for i in range(len(found)):
        for rank in range(found.shape[1]):
            for axis in range(3):
                out[i, rank] += (cells[i, axis] - cells[found[i, rank], axis]) ** 2


def lattice_graph(cells: Array) -> LatticeGraph:
    """Build the paper's graph on at least two voxels."""
    with importing:
        from scipy.sparse import csr_array

    count = len(cells)
    found = nearest(cells, None, min(_NEIGHBORS, count - 1))
    squares = np.zeros_like(found)
    _squared_lengths(cells, found, squares)
    # A third of the mean length, summed in whole 256ths so that the order cannot matter.
    lengths = (np.sqrt(squares) * 256).astype(np.int64)
    sigma = int(lengths.sum()) / (3 * 256 * squares.size)
    exponent = squares * (32 / (sigma * sigma))  # d^2 / (2 sigma^2), in 64ths.
    weight = _FALLOFF[np.minimum(exponent, len(_FALLOFF) - 1).astype(np.int64)]
    rowptr = np.arange(count + 1) * found.shape[1]
    directed = csr_array((weight.ravel(), found.ravel(), rowptr), (count, count))
    both = directed + directed.T
    both.sort_indices()
    rowptr = both.indptr.astype(np.int64)
    col = both.indices.astype(np.uint32)
    return LatticeGraph(rowptr, col, both.data, np.add.reduceat(both.data, rowptr[:-1]))


@kernel
def _relax(first: int, last: int, graph: LatticeGraph, free: Array, channels: Array) -> None:
    """Sweep once over the ``free`` voxels, in the channels ``first`` to ``last``."""
    for channel in range(first, last):
        values = channels[channel]
        for i in free:
            total = 0.0
            for edge in range(graph.rowptr[i], graph.rowptr[i + 1]):
                total += graph.weight[np.uint64(edge)] * values[graph.col[np.uint64(edge)]]
            values[i] += _RELAXATION * (total * (1 / graph.degree[i]) - values[i])


def fill(graph: LatticeGraph, cells: Array, picked: Array, samples: Array) -> Array:
    """Extend ``samples`` [C, S] to all voxels: the nearest one, then over-relaxed Gauss-Seidel."""
    nearest_sample = nearest(cells[picked], cells, 1)[:, 0]
    channels = np.ascontiguousarray(samples[:, nearest_sample])
    pieces = [(c, c + 1) for c in range(len(channels))]
    free = np.flatnonzero(~picked)
    for _ in range(_SWEEPS):
        run(_relax, pieces, graph, free, channels)
    return channels
