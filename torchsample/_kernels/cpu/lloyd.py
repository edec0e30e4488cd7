"""Move each sample to the centre of the points that it serves."""

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import CELL_HOPS
from ..._core.layout import CSR
from ..._jit.compile import Array, array, kernel, unsigned
from ..._jit.simd import at
from ..._jit.threads import run, spans
from .assemble import squared_distance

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
    points: Array, sites: Array, cell: Array, sums: Array, least: Array, rows: Array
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
        rows[number] = i if closer else rows[number]
        least[number] = distance if closer else least[number]


def lloyd_step(csr: CSR, points: Tensor, picked: Tensor) -> Tensor:
    mask, positions = array(picked), array(points)
    rows = np.concatenate([[0], np.flatnonzero(mask)])
    samples = len(rows) - 1
    sites = positions.take(rows, 0)
    sites[0] = np.inf
    cell, other = np.zeros(len(mask), np.uint32), np.empty(len(mask), np.uint32)
    cell[rows[1:]] = np.arange(1, samples + 1)
    graph = array(csr.rowptr), unsigned(csr.col)
    for _ in range(CELL_HOPS):
        run(_adopt_nearest, spans(len(mask)), *graph, positions, sites, mask, cell, other)
        cell, other = other, cell
    sums = np.zeros((samples + 1, positions.shape[1] + 1))
    _most_central(positions, sites, cell, sums, np.zeros(samples + 1), rows)
    moved = np.zeros_like(mask)
    moved[rows[1:]] = True
    return torch.from_numpy(moved)
