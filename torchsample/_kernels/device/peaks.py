"""The points where one more sample would remove the most error."""

import torch
from torch import Tensor

from ..layout import PEAK_BONUS, PULL, Topology
from .assemble import edge_rows
from .segments import inverted, neighbour_sums, owners, reduce_ranges, sort_by, tie_hashes


def priorities(
    topology: Topology, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor
) -> Tensor:
    """A distinct int64 for each free slot, and -1 for the others; see the compiled twin."""
    row, col, error = edge_rows(topology), topology.col.long(), error.double()
    pull = (PULL * weight / degree[col].clamp(min=1e-300)).clamp(max=1) * ~picked[col]
    shared = (error * neighbour_sums(topology._replace(col=col), pull, error)).sum(1)
    own = error.square().sum(1) * (1 - reduce_ranges(pull.square(), topology.rowptr))
    gain = (own + 2 * shared).clamp(min=0).float().abs()
    keys = (gain.view(torch.int32).long() << 31 | tie_hashes(topology)).masked_fill(picked, -1)
    leads = keys.scatter_reduce(0, row, keys[col], "amax") == keys
    return (keys + PEAK_BONUS * leads).masked_fill(picked, -1)


def leaders(ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
    """A mask of the ``counts`` highest ranks in each cloud. ``counts`` is on the host."""
    cloud, cutoff = owners(ptr, len(ranks)), ptr[:-1] + counts.to(ptr.device, non_blocking=True)
    return inverted(sort_by(cloud, -ranks)) < cutoff[cloud]
