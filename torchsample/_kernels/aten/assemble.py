"""From lists of neighbours to a symmetric weighted graph."""

import torch
from torch import Tensor

from ..._core.constants import INCOMING, OUTGOING
from ..._core.formulas import gaussian, natural_widths, squared_norms
from ..._core.layout import CSR, SortedPoints
from ..._core.segment import CloudReducer, arange_like, edge_rows, segment_reduce


def symmetrize(ordered: SortedPoints, neighbors: Tensor) -> tuple[CSR, Tensor, Tensor]:
    count = len(neighbors)
    listed = neighbors >= 0
    row, rank = listed.nonzero().unbind(1)
    col = neighbors[row, rank].long()
    both_directions = torch.cat([row * count + col, col * count + row])
    keys, edge = both_directions.unique(return_inverse=True)
    blank = torch.zeros_like(keys, dtype=torch.uint8)
    direction = blank.index_fill(0, edge[: len(row)], OUTGOING)
    direction |= blank.index_fill(0, edge[len(row) :], INCOMING)
    rowptr = torch.searchsorted(keys, arange_like(count + 1, keys) * count)
    lengths = squared_norms(ordered.points[:, None] - ordered.points[neighbors.long()]).sqrt()
    mean = lengths.where(listed, 0.0).sum(1) / listed.sum(1).clamp(min=1)
    columns = (keys % max(count, 1)).int()
    return CSR(ordered.perm, ordered.ptr, rowptr, columns), direction, mean


def edge_weights(
    ordered: SortedPoints,
    csr: CSR,
    direction: Tensor,
    mean: Tensor,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    row = edge_rows(csr)
    col = csr.col.long()
    if sigma is None:
        clouds = CloudReducer(ordered.ptr, len(mean))
        width = natural_widths(mean, adaptive, lambda values: clouds.reduce(values)[clouds.of_row])
    else:
        width = sigma[ordered.perm]
    squares = squared_norms(ordered.points[row] - ordered.points[col])
    if scale is not None:
        width = width * scale
    weight = gaussian(squares, width, row, col, direction, adaptive).to(dtype)
    return weight.masked_fill(weight < torch.finfo(dtype).tiny, 0.0)


def balanced_weights(csr: CSR, steps: int, dtype: torch.dtype) -> Tensor:
    row = edge_rows(csr)
    col = csr.col.long()
    is_edge = row != col
    scale = torch.ones_like(csr.perm, dtype=torch.float64)
    for _ in range(steps):
        total = segment_reduce(scale[col] * is_edge, csr.rowptr)
        scale = (scale / total).sqrt().where(total > 0, 1.0)
    return (scale[row] * scale[col] * is_edge).to(dtype)


def degree(csr: CSR, weight: Tensor) -> Tensor:
    return segment_reduce(weight.double(), csr.rowptr)


def min_edge_length(csr: CSR, points: Tensor) -> Tensor:
    row = edge_rows(csr)
    col = csr.col.long()
    squares = squared_norms(points[row] - points[col]).masked_fill(row == col, torch.inf)
    return segment_reduce(squares, csr.rowptr, "min").sqrt()
