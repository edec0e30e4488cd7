"""Cells of space, and their size."""

import torch
from torch import Tensor

from ..._core.segment import counts2ptr, lexsort, ptr2index


def cell_starts(points: Tensor, ptr: Tensor, sizes: Tensor) -> Tensor:
    cells = (points / sizes[ptr2index(ptr, len(points)), None]).floor()
    changes = (cells[1:] != cells[:-1]).any(1)
    return torch.cat([changes.nonzero()[:, 0] + 1, ptr]).unique()


def segment_median(values: Tensor, ptr: Tensor) -> Tensor:
    values = values.masked_fill(values <= 0, torch.inf)
    usable = counts2ptr(values.isfinite())[ptr].diff()
    ranked = values[lexsort(ptr2index(ptr, len(values)), values)]
    middle = ptr[:-1] + torch.stack([(usable - 1).clamp(min=0), usable]) // 2
    return ranked[middle.clamp(max=len(values) - 1)].mean(0).masked_fill(usable == 0, torch.inf)
