"""Cells of space, and their size."""

import torch
from torch import Tensor

from ..._core.segment import counts2ptr, lexsort, ptr2index


def cell_starts(points: Tensor, ptr: Tensor, sizes: Tensor) -> Tensor:
    cloud = ptr2index(ptr, len(points))
    cells = (points / sizes[cloud, None]).floor()
    changes = (cells[1:] != cells[:-1]).any(1)
    return torch.cat([changes.nonzero()[:, 0] + 1, ptr]).unique()


def segment_median(values: Tensor, ptr: Tensor) -> Tensor:
    values = values.masked_fill(values <= 0, torch.inf)
    usable = counts2ptr(values.isfinite())[ptr].diff()
    cloud = ptr2index(ptr, len(values))
    ranked = values[lexsort(cloud, values)]  # The usable ones come first in each cloud.
    middle = ptr[:-1] + torch.stack([(usable - 1).clamp(min=0), usable]) // 2
    medians = ranked[middle.clamp(max=len(values) - 1)].mean(0)
    return medians.masked_fill(usable == 0, torch.inf)
