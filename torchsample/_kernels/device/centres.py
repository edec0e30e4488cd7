"""Move each sample to the centre of the points that it serves."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..layout import CELL_HOPS, Topology
from .assemble import edge_rows
from .search import squared_norms
from .segments import count_to, reduce_ranges


def recentre(topology: Topology, points: Tensor, picked: Tensor, samples: int) -> Tensor:
    """Replace each of the ``samples`` slots in ``picked`` by the most central of its cell."""
    count, row, col = len(picked), edge_rows(topology), topology.col.long()
    slots, sites = count_to(count, row), pad(points, (0, 0, 0, 1), value=torch.inf)
    cell = slots.masked_fill(~picked, count)  # The slot of the sample; `count` is nobody.
    for _ in range(CELL_HOPS):
        distance = squared_norms(points[row] - sites[cell[col]])
        least = reduce_ranges(distance, topology.rowptr, "min")
        offers = cell[col].masked_fill(distance > least[row], count)
        best = torch.full_like(cell, count).scatter_reduce_(0, row, offers, "amin")
        cell = best.where(least < squared_norms(points - sites[cell]), cell)
    cell, members = cell.where(cell < count, slots).sort(stable=True)
    ptr = torch.searchsorted(cell, count_to(count + 1, cell))
    offset = points[members] - points[cell]
    centre = reduce_ranges(offset, ptr) / ptr.diff().clamp(min=1)[:, None]
    # A sample stays where another point is only as central.
    distance = squared_norms(offset - centre[cell]) * (1 - 1e-9 * picked[members].double())
    distance = distance.masked_fill(picked[members] & (distance == 0), -1)
    central = members.masked_fill(distance > reduce_ranges(distance, ptr, "min")[cell], count)
    moved = torch.full_like(cell, count).scatter_reduce_(0, cell, central, "amin")
    blank = picked.new_zeros(count + 1)
    return blank.index_fill_(0, moved.masked_fill(~picked, count), True)[:-1]
