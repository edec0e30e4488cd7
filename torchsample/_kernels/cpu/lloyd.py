"""Move each sample to the centre of the points that it serves."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import CELL_HOPS
from ..._core.layout import CSR
from ..._jit.compile import Array, array, helper, inline, kernel, unsigned
from ..._jit.simd import at, lane_sum, lanes, load, load_first, muladd, put, splat, store
from ..._jit.threads import run, weighted_spans
from .assemble import squared_distance

_MARGIN = 1 - 1e-9  # A sample stays where another point is only as central.
_FOUR = lanes(4)


class _Cells(NamedTuple):
    cell: Array  # For each row, the number of its sample, or -1.
    nearest: Array  # Its squared distance to that sample, as the bits of a float64.
    samples: Array  # The row of each sample.
    waiting: Array  # [N, 2]: rows without a cell, and the one that each is to join.
    sums: Array  # [S, D]: of the offsets from the sample.
    sizes: Array


@inline
def _offer(cells: _Cells, row: int, number: int, distance: float) -> None:
    """Without a branch, which would be a guess. Numbers come in rising order."""
    key, held = np.float64(distance).view(np.int64), at(cells.nearest, row)
    closer = (key - held) >> 63
    put(cells.nearest, row, min(key, held))
    put(cells.cell, row, number & closer | at(cells.cell, row) & ~closer)


@helper
def _form_cells(
    start: int,
    stop: int,
    first: int,
    last: int,
    rowptr: Array,
    col: Array,
    points: Array,
    cells: _Cells,
) -> None:
    cell, nearest, samples, waiting, _, _ = cells
    for row in range(start, stop):
        put(cell, row, -1)
        put(nearest, row, 2**63 - 1)
    for number in range(first, last):
        put(cell, at(samples, number), number)
        put(nearest, at(samples, number), 0)
    for number in range(first, last):
        sample = at(samples, number)
        for edge in range(at(rowptr, sample), at(rowptr, sample + 1)):
            row = at(col, edge)
            _offer(cells, row, number, squared_distance(points, row, points, sample))
    for _ in range(CELL_HOPS - 1):
        end = start
        for row in range(start, stop):
            put(waiting, 2 * end, row)
            end += at(cell, row) < 0
        for place in range(start, end):
            row, best, least = at(waiting, 2 * place), -1, np.inf
            for edge in range(at(rowptr, row), at(rowptr, row + 1)):
                number = at(cell, at(col, edge))
                if number >= 0:
                    distance = squared_distance(points, row, points, at(samples, number))
                    closer = (distance < least) | ((distance == least) & (number < best))
                    best, least = (number if closer else best), min(distance, least)
            put(waiting, 2 * place + 1, best)
        for place in range(start, end):
            put(cell, at(waiting, 2 * place), at(waiting, 2 * place + 1))


@helper
def _move_to_centres(
    start: int, stop: int, first: int, last: int, points: Array, cells: _Cells, moved: Array
) -> None:
    cell, nearest, samples, waiting, sums, sizes = cells
    dims, stride = points.shape[1], sums.shape[1]
    for d in range(0, dims, 4):
        for row in range(start, stop):
            number = at(cell, row)
            if number >= 0:
                site = load_first(points, at(samples, number) * dims + d, dims - d, _FOUR)
                offset = load_first(points, row * dims + d, dims - d, _FOUR) - site
                store(sums, number * stride + d, load(sums, number * stride + d, _FOUR) + offset)
                put(sizes, number, at(sizes, number) + (d == 0))
    for number in range(first, last):
        total = splat(0.0, sums, _FOUR)
        for d in range(0, dims, 4):
            centre = load(sums, number * stride + d, _FOUR) / at(sizes, number)
            store(sums, number * stride + d, centre)
            total = muladd(centre, centre, total)
        # From here on these two are by sample: the most central row, and its distance.
        put(waiting, 2 * start + number - first, at(samples, number))
        put(nearest, start + number - first, np.float64(_MARGIN * lane_sum(total)).view(np.int64))
    for row in range(start, stop):
        number, total = at(cell, row), splat(0.0, sums, _FOUR)
        if number < 0:
            continue
        for d in range(0, dims, 4):
            site = load_first(points, at(samples, number) * dims + d, dims - d, _FOUR)
            offset = load_first(points, row * dims + d, dims - d, _FOUR) - site
            offset = offset - load(sums, number * stride + d, _FOUR)
            total = muladd(offset, offset, total)
        key, held = np.float64(lane_sum(total)).view(np.int64), at(nearest, start + number - first)
        closer, place = (key - held) >> 63, 2 * start + number - first
        put(nearest, start + number - first, min(key, held))
        put(waiting, place, row & closer | at(waiting, place) & ~closer)
    for number in range(last - first):
        moved[at(waiting, 2 * start + number)] = True


@kernel
def _step(
    first: int, last: int, ptr: Array, sample_ptr: Array, rowptr: Array, col: Array, points: Array,
    cells: _Cells, moved: Array,
) -> None:  # fmt: skip
    for cloud in range(first, last):
        bounds = ptr[cloud], ptr[cloud + 1], sample_ptr[cloud], sample_ptr[cloud + 1]
        _form_cells(*bounds, rowptr, col, points, cells)
        _move_to_centres(*bounds, points, cells, moved)


def lloyd_step(csr: CSR, points: Tensor, picked: Tensor) -> Tensor:
    count, dims = points.shape
    ptr = array(csr.ptr)
    samples = np.flatnonzero(array(picked))
    cells = _Cells(
        np.empty(count, np.int32),
        np.empty(count, np.int64),
        samples,
        np.empty((count, 2), np.int32),
        np.zeros((len(samples), -(-dims // 4) * 4)),
        np.zeros(len(samples), np.int32),
    )
    graph = (array(csr.rowptr), unsigned(csr.col))
    moved = np.zeros(count, bool)
    sample_ptr = np.searchsorted(samples, ptr)
    run(_step, weighted_spans(np.diff(ptr)), ptr, sample_ptr, *graph, array(points), cells, moved)
    return torch.from_numpy(moved)
