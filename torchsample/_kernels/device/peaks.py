"""The points where one more sample would remove the most error."""

import torch
from torch import Tensor

from ..layout import PEAK_BONUS, PULL, Topology
from .assemble import edge_rows
from .segments import inverted, neighbour_sums, owners, reduce_ranges, sort_by, tie_hashes


def peaks(
    topology: Topology, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor, more: Tensor
) -> Tensor:
    """``picked`` and ``more`` slots of each cloud; see the compiled twin."""
    row, col, error = edge_rows(topology), topology.col.long(), error.double()
    pull = (PULL * weight / degree[col].clamp(min=1e-300)).clamp(max=1) * ~picked[col]
    shared = (error * neighbour_sums(topology._replace(col=col), pull, error)).sum(1)
    own = error.square().sum(1) * (1 - reduce_ranges(pull.square(), topology.rowptr))
    gain = (own + 2 * shared).clamp(min=0).float().abs()
    keys = (gain.view(torch.int32).long() << 31 | tie_hashes(topology)).masked_fill(picked, -1)
    leads = keys.scatter_reduce(0, row, keys[col], "amax") == keys
    ranks = (keys + PEAK_BONUS * leads).masked_fill(picked, -1)
    cloud = owners(topology.ptr, len(picked))
    cutoff = topology.ptr[:-1] + more.to(picked.device, non_blocking=True)
    return picked | (inverted(sort_by(cloud, -ranks)) < cutoff[cloud])
