"""Which points the samples reach, and from which sample each one starts."""

import numpy as np
import torch
from torch import Tensor

from ..layout import WEAK_EDGE, Topology
from .jit import Array, array, kernel, unsigned
from .pool import run, spans
from .simd import at


@kernel
def _follow_heaviest(
    start: int,
    stop: int,
    rowptr: Array,
    col: Array,
    weight: Array,
    least: Array,
    known: Array,
    out: Array,
) -> None:
    for i in range(start, stop):
        source, heaviest = known[i], least[i]
        if source < 0:
            for edge in range(rowptr[i], rowptr[i + 1]):
                other = at(known, at(col, edge))
                value = at(weight, edge) * (other >= 0)
                source = other if value > heaviest else source
                heaviest = value if value > heaviest else heaviest
        out[i] = source


@kernel
def _flood(
    rowptr: Array, col: Array, weight: Array, least: Array, source: Array, queue: Array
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
    place = 0
    while place < end:
        i = queue[place, 0]
        place += 1
        for edge in range(rowptr[i], rowptr[i + 1]):
            j = at(col, edge)
            if source[j] < 0 and at(weight, edge) > least[j]:
                source[j], queue[end, 0] = source[i], j
                end += 1


def reach(
    topology: Topology,
    weight: Tensor,
    degree: Tensor,
    known: Tensor,
    floor: float,
    hops: int | None,
) -> Tensor:
    """Extend ``known`` (a source per slot, or -1) along the edges that can carry a value.

    Points whose degree is under ``floor`` times their cloud's largest are not entered.
    ``hops`` bounds the work where each hop would wait for a device; here none does.
    """
    ptr, degrees = array(topology.ptr), array(degree)
    sizes = np.diff(ptr)
    largest = np.maximum.reduceat(degrees, ptr[:-1][sizes > 0])
    cutoff = np.maximum(floor * largest, np.finfo(array(weight).dtype).tiny)
    least = degrees * WEAK_EDGE
    least[degrees < np.repeat(cutoff, sizes[sizes > 0])] = np.inf
    args = array(topology.rowptr), unsigned(topology.col), array(weight), least
    source = np.empty(len(degrees), np.int64)
    run(_follow_heaviest, spans(len(source)), *args, array(known), source)
    _flood(*args, source, np.empty((len(source), 2), np.int32))
    return torch.from_numpy(source)
