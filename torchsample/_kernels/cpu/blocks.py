"""Cells of space, and their size."""

import numpy as np
import torch
from torch import Tensor

from ..._jit.compile import array


def cell_starts(points: Tensor, ptr: Tensor, sizes: Tensor) -> Tensor:
    bounds = array(ptr)
    side = np.repeat(array(sizes), np.diff(bounds))
    is_start = np.zeros(len(points) + 1, bool)
    for axis in array(points).T:
        cells = np.floor(axis / side)
        is_start[1:-1] |= cells[1:] != cells[:-1]
    is_start[bounds] = True
    return torch.from_numpy(np.flatnonzero(is_start))


def segment_median(values: Tensor, ptr: Tensor) -> Tensor:
    medians = []
    for part in np.split(array(values), array(ptr)[1:-1]):
        usable = part[(part > 0) & (part < np.inf)]
        medians.append(np.median(usable) if len(usable) else np.inf)
    return torch.from_numpy(np.array(medians, np.float64))
