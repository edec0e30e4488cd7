"""Which points the samples reach, and from which sample each one starts."""

import numpy as np
import torch
from torch import Tensor

from ...._core.constants import WEAK_EDGE
from ...._core.layout import CSR
from ...._jit.compile import Array, array, kernel, unsigned
from ...._jit.simd import at
from ...._jit.threads import run, spans


@kernel
def _follow_heaviest(
    start: int,
    stop: int,
    rowptr: Array,
    col: Array,
    weight: Array,
    least: Array,
    sample_of_row: Array,
    out: Array,
) -> None:
    for i in range(start, stop):
        source, heaviest = sample_of_row[i], least[i]
        if source < 0:
            for edge in range(rowptr[i], rowptr[i + 1]):
                other = at(sample_of_row, at(col, edge))
                value = at(weight, edge) * (other >= 0)
                source = other if value > heaviest else source
                heaviest = value if value > heaviest else heaviest
        out[i] = source


@kernel
def _flood(
    rowptr: Array, col: Array, weight: Array, least: Array, source: Array, queue: Array, hops: int
) -> None:
    """Breadth first from the points that have a source."""
    end = 0
    for i in range(len(source)):
        if source[i] < 0:
            for edge in range(rowptr[i], rowptr[i + 1]):
                j = at(col, edge)
                if source[j] >= 0 and at(weight, edge) > least[i]:
                    queue[end, 0], queue[end, 1] = i, source[j]
                    end += 1
                    break
    for place in range(end):
        source[queue[place, 0]] = queue[place, 1]
    place, layer_end = 0, 0
    while place < end:
        if place == layer_end:
            hops, layer_end = hops - 1, end
            if hops == 0:
                return
        i = queue[place, 0]
        place += 1
        for edge in range(rowptr[i], rowptr[i + 1]):
            j = at(col, edge)
            if source[j] < 0 and at(weight, edge) > least[j]:
                source[j], queue[end, 0] = source[i], j
                end += 1


def propagate_sources(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    floor: float,
    hops: int | None,
) -> Tensor:
    ptr = array(csr.ptr)
    row_degree = array(degree)
    sizes = np.diff(ptr)
    largest = np.maximum.reduceat(row_degree, ptr[:-1][sizes > 0])
    cutoff = np.maximum(floor * largest, np.finfo(array(weight).dtype).tiny)
    least = row_degree * WEAK_EDGE
    least[row_degree < np.repeat(cutoff, sizes[sizes > 0])] = np.inf
    args = array(csr.rowptr), unsigned(csr.col), array(weight), least
    source = np.empty(len(row_degree), np.int64)
    run(_follow_heaviest, spans(len(source)), *args, array(sample_of_row), source)
    if hops != 1:
        queue = np.empty((len(source), 2), np.int32)
        _flood(*args, source, queue, len(source) if hops is None else hops - 1)
    return torch.from_numpy(source)


def sample_map(csr: CSR, index: Tensor) -> tuple[Tensor, Tensor]:
    places = np.full(len(csr.perm), -1)
    places[array(index)] = np.arange(len(index))
    sample_of_row = places[array(csr.perm)]
    counts = np.diff(np.searchsorted(np.flatnonzero(sample_of_row >= 0), array(csr.ptr)))
    return torch.from_numpy(sample_of_row), torch.from_numpy(counts)


def fused_boundary(
    csr: CSR, weight: Tensor, index: Tensor, pos: Tensor | None, confidence: Tensor | None
) -> None:
    return None
