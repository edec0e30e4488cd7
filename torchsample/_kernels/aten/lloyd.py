"""Move each sample to the centre of the points that it serves."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.constants import CELL_HOPS
from ..._core.formulas import squared_norms
from ..._core.layout import CSR
from ..._core.segment import arange_like, edge_rows, segment_reduce


def lloyd_step(csr: CSR, points: Tensor, picked: Tensor) -> Tensor:
    count = len(picked)
    row = edge_rows(csr)
    col = csr.col.long()
    rows = arange_like(count, row)
    sites = pad(points, (0, 0, 0, 1), value=torch.inf)
    cell = rows.masked_fill(~picked, count)  # The row of the sample; `count` is nobody.
    for _ in range(CELL_HOPS):
        distance = squared_norms(points[row] - sites[cell[col]])
        least = segment_reduce(distance, csr.rowptr, "min")
        offers = cell[col].masked_fill(distance > least[row], count)
        best = torch.full_like(cell, count).scatter_reduce_(0, row, offers, "amin")
        cell = best.where(cell == count, cell)
    cell, members = cell.where(cell < count, rows).sort(stable=True)
    ptr = torch.searchsorted(cell, arange_like(count + 1, cell))
    offset = points[members] - points[cell]
    centre = segment_reduce(offset, ptr) / ptr.diff().clamp(min=1)[:, None]
    # A sample stays where another point is only as central.
    distance = squared_norms(offset - centre[cell]) * (1 - 1e-9 * picked[members].double())
    distance = distance.masked_fill(picked[members] & (distance == 0), -1)
    central = members.masked_fill(distance > segment_reduce(distance, ptr, "min")[cell], count)
    moved = torch.full_like(cell, count).scatter_reduce_(0, cell, central, "amin")
    blank = picked.new_zeros(count + 1)
    return blank.index_fill_(0, moved.masked_fill(~picked, count), True)[:-1]
