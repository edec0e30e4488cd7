"""Picking among positions that are in memory: a whole cloud, or one tile."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ... import baselines
from ...graph.neighbors import nearest
from ...io.table import Array
from ...sampling import coverage_sample, fps

_SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "coverage": coverage_sample,
    "fps": fps,
    "random": baselines.random,
}


def pick_count(pos: Array, method: str, count: int) -> Array:
    if count in (0, len(pos)):
        return np.arange(count)
    return _SAMPLERS[method](torch.from_numpy(pos), num_samples=count).numpy()


def pick_spaced(pos: Array, spacing: float, taken: Array) -> Array:
    """Pick points at ``spacing`` from each other, and from the positions ``taken`` before."""
    free = np.arange(len(pos))
    if len(taken):
        closest = taken[nearest(torch.from_numpy(pos), torch.from_numpy(taken)).numpy()]
        free = free[np.linalg.norm(pos.astype(np.float64) - closest, axis=1) >= spacing]
    if len(free) == 0:
        return free
    return free[fps(torch.from_numpy(pos[free]), spacing=spacing).numpy()]
