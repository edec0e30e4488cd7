"""Find which points the samples reach, and from which sample each one starts."""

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
    """Give each row its own sample, or the one across its heaviest edge above ``least``."""
    for i in range(start, stop):
        source = sample_of_row[i]
        heaviest = least[i]
        if source < 0:
            for edge in range(rowptr[i], rowptr[i + 1]):
                other = at(sample_of_row, at(col, edge))
                value = at(weight, edge) * (other >= 0)  # A branch would be hard to predict.
                source = other if value > heaviest else source
                heaviest = value if value > heaviest else heaviest
        out[i] = source


@kernel
def _flood(
    rowptr: Array, col: Array, weight: Array, least: Array, source: Array, queue: Array, hops: int
) -> None:
    """Spread ``source`` breadth first for ``hops`` more hops. ``queue`` holds rows and sources."""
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


def _least_weights(csr: CSR, weight: Array, degree: Array, floor: float | None) -> Array:
    """Return for each row the weight that an edge must exceed to bring it a sample."""
    if floor is None:
        return np.zeros(len(degree))
    ptr = array(csr.ptr)
    sizes = np.diff(ptr)
    largest = np.maximum.reduceat(degree, ptr[:-1][sizes > 0])
    cutoff = np.maximum(floor * largest, np.finfo(weight.dtype).tiny)
    return np.where(degree < np.repeat(cutoff, sizes[sizes > 0]), np.inf, degree * WEAK_EDGE)


def propagate_sources(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    floor: float | None,
    hops: int | None,
) -> Tensor:
    count = len(degree)
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    weights = array(weight)
    least = _least_weights(csr, weights, array(degree), floor)
    source = np.empty(count, np.int64)
    run(_follow_heaviest, spans(count), rowptr, col, weights, least, array(sample_of_row), source)
    if hops != 1:
        queue = np.empty((count, 2), np.int32)
        _flood(rowptr, col, weights, least, source, queue, count if hops is None else hops - 1)
    return torch.from_numpy(source)


def sample_map(csr: CSR, index: Tensor) -> tuple[Tensor, Tensor]:
    places = np.full(len(csr.perm), -1)
    places[array(index)] = np.arange(len(index))
    sample_of_row = places[array(csr.perm)]
    counts = np.diff(np.searchsorted(np.flatnonzero(sample_of_row >= 0), array(csr.ptr)))
    return torch.from_numpy(sample_of_row), torch.from_numpy(counts)


def fused_boundary(
    csr: CSR,
    weight: Tensor,
    index: Tensor,
    pos: Tensor | None,
    confidence: Tensor | None,
    floor: float | None = None,
) -> None:
    return None
