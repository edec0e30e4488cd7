"""Move each sample to the centre of the points that it serves."""

import numpy as np
import torch
from torch import Tensor

from ..layout import CELL_HOPS, Topology
from .assemble import squared_distance
from .jit import Array, array, kernel, unsigned
from .pool import run, spans
from .simd import at

_MARGIN = 1 - 1e-9  # A sample stays where another point is only as central.


@kernel
def _adopt_nearest(
    start: int, stop: int, rowptr: Array, col: Array, points: Array, sites: Array, picked: Array,
    cell: Array, out: Array,
) -> None:  # fmt: skip
    """Take the nearest of the neighbours' samples. Cell 0 is nobody's, and infinitely far."""
    for i in range(start, stop):
        best = cell[i]
        if not picked[i]:
            least = squared_distance(points, i, sites, best)
            for edge in range(rowptr[i], rowptr[i + 1]):
                other = at(cell, at(col, edge))
                distance = squared_distance(points, i, sites, other)
                best = other if distance < least else best
                least = distance if distance < least else least
        out[i] = best


@kernel
def _most_central(
    points: Array, sites: Array, cell: Array, sums: Array, least: Array, slots: Array
) -> None:
    dims = points.shape[1]
    for i in range(len(cell)):
        for d in range(dims):
            sums[cell[i], d] += points[i, d] - sites[cell[i], d]
        sums[cell[i], dims] += 1
    for number in range(1, len(sites)):
        for d in range(dims):
            sums[number, d] /= sums[number, dims]
            least[number] += _MARGIN * sums[number, d] ** 2
    for i in range(len(cell)):
        number, distance = cell[i], 0.0
        for d in range(dims):
            distance += (points[i, d] - sites[number, d] - sums[number, d]) ** 2
        closer = distance < least[number]
        slots[number] = i if closer else slots[number]
        least[number] = distance if closer else least[number]


def recentre(topology: Topology, points: Tensor, picked: Tensor, samples: int) -> Tensor:
    """Replace each of the ``samples`` slots in ``picked`` by the most central of its cell."""
    mask, positions = array(picked), array(points)
    slots = np.concatenate([[0], np.flatnonzero(mask)])
    sites = positions.take(slots, 0)
    sites[0] = np.inf
    cell, other = np.zeros(len(mask), np.uint32), np.empty(len(mask), np.uint32)
    cell[slots[1:]] = np.arange(1, samples + 1)
    graph = array(topology.rowptr), unsigned(topology.col)
    for _ in range(CELL_HOPS):
        run(_adopt_nearest, spans(len(mask)), *graph, positions, sites, mask, cell, other)
        cell, other = other, cell
    sums = np.zeros((samples + 1, positions.shape[1] + 1))
    _most_central(positions, sites, cell, sums, np.zeros(samples + 1), slots)
    moved = np.zeros_like(mask)
    moved[slots[1:]] = True
    return torch.from_numpy(moved)
