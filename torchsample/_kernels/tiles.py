"""Runs of slots for coverage sampling, planned on the host.

This is NumPy, because after a torch operation its idle threads spin and slow down ours.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def cut(ptr: NDArray[Any], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Cut each range of ``ptr`` into even parts of up to ``size``: their bounds and ranges."""
    lengths = np.diff(ptr)
    parts = -(-lengths // size)
    owner = np.repeat(np.arange(len(parts)), parts)
    number = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]
    return np.append(ptr[owner] + lengths[owner] * number // parts[owner], ptr[-1]), owner


def plan_tiles(ptr: NDArray[Any], counts: NDArray[Any], size: int) -> tuple[NDArray[Any], ...]:
    """The bounds of the tiles, their shares of their cloud's count, and their clouds."""
    bounds, cloud = cut(ptr, size)
    ends = (np.stack([bounds[:-1], bounds[1:]]) - ptr[cloud]) * counts[cloud] // np.diff(ptr)[cloud]
    return bounds, ends[1] - ends[0], cloud
