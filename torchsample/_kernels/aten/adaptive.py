"""The points where one more sample would remove the most error."""

import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR, PEAK_BONUS, PULL
from ..._core.layout import CSR
from ..._core.segment import (
    edge_rows,
    invert_perm,
    lexsort,
    ptr2index,
    segment_reduce,
    spmm,
    tie_hashes,
)


def error_gain(csr: CSR, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor) -> Tensor:
    row = edge_rows(csr)
    col = csr.col.long()
    error = error.double()
    pull = (PULL * weight / degree[col].clamp(min=MIN_DIVISOR)).clamp(max=1)
    pull = pull.masked_fill(picked[col], 0)
    shared = (error * spmm(csr._replace(col=col), pull, error)).sum(1)
    own = error.square().sum(1) * (1 - segment_reduce(pull.square(), csr.rowptr))
    gain = (own + 2 * shared).clamp(min=0).float().abs()  # -0.0 would be a negative key.
    # Non-negative floats keep their order as integers, and a hash below them breaks ties.
    keys = (gain.view(torch.int32).long() << 31) | tie_hashes(csr)
    keys = keys.masked_fill(picked, -1)
    leads = keys.scatter_reduce(0, row, keys[col], "amax") == keys
    return torch.where(leads, keys + PEAK_BONUS, keys).masked_fill(picked, -1)


def segment_topk(ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
    cloud = ptr2index(ptr, len(ranks))
    cutoff = ptr[:-1] + counts.to(ptr.device, non_blocking=True)
    place = invert_perm(lexsort(cloud, -ranks))
    return place < cutoff[cloud]
