"""The cells of the samples along a graph's edges, and the graph of those cells."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.layout import CSR
from ..._core.segment import (
    arange_like,
    counts2ptr,
    edge_rows,
    invert_perm,
    lexsort,
    segment_reduce,
)
from ..._core.sync import is_asynchronous

_HOPS_BETWEEN_WAITS = 4


def grow_cells(csr: CSR, weight: Tensor, sample_of_row: Tensor, hops: int | None) -> Tensor:
    row = edge_rows(csr)
    col = csr.col.long()
    cell = sample_of_row.clone()
    nobody = len(cell)
    while True:
        for _ in range(_HOPS_BETWEEN_WAITS if hops is None else hops):
            offered = cell[col]
            carried = weight.where(offered >= 0, 0.0)
            heaviest = segment_reduce(carried, csr.rowptr, "max")
            offered = offered.where((carried > 0) & (carried == heaviest[row]), nobody)
            best = torch.full_like(cell, nobody).scatter_reduce_(0, row, offered, "amin")
            reached = (cell < 0) & (best < nobody)
            cell = best.where(reached, cell)
        if hops is not None or not (reached.any() & (cell < 0).any()):
            return cell


def _average_runs(key: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the first of each run of equal keys, and give it the run's mean weight."""
    start = torch.searchsorted(key, key)
    stop = torch.searchsorted(key, key, right=True)
    is_first = start == arange_like(len(key), key)
    ptr = pad(start.where(is_first, stop), (0, 1), value=len(key))
    return is_first, segment_reduce(weight.double() / (stop - start), ptr).to(weight.dtype)


def contract(
    csr: CSR, weight: Tensor, sample_of_row: Tensor, cell: Tensor, samples: int
) -> tuple[CSR, Tensor, Tensor]:
    sampled = sample_of_row >= 0
    perm = sample_of_row[(~sampled).byte().argsort(stable=True)[:samples]]
    row_of = invert_perm(perm)
    source = cell[edge_rows(csr)]
    target = cell[csr.col.long()]
    lost = (source < 0) | (target < 0)
    source = source.clamp(min=0)
    key = row_of[source] * samples + source.where(lost, target)
    order = lexsort(key, weight)  # Both directions then add the same numbers in the same order.
    is_first, mean = _average_runs(key[order], weight[order])
    row = key[order] // samples
    col = row_of[key[order] % samples]
    is_edge = is_first & (row != col)
    if is_asynchronous():
        kept = (2 * row + ~is_edge).argsort(stable=True)
        col = col.where(is_edge, row)
        mean = mean.where(is_edge, 0.0)
    else:
        kept = is_edge.nonzero()[:, 0]
    row = row[kept]
    rowptr = torch.searchsorted(row, arange_like(samples + 1, row))
    coarse = CSR(perm, counts2ptr(sampled)[csr.ptr], rowptr, col[kept].int())
    return coarse, mean[kept], perm[row].argsort(stable=True)
