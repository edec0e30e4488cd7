"""The one function of ``simple_knn``."""

import torch
from torch import Tensor

from .._arguments import check_shape
from .._searches import find_nearest


def distCUDA2(points: Tensor) -> Tensor:
    """Return the mean squared distance from each of (P, 3) to its three nearest others.

    A missing neighbour counts as the largest float32.
    """
    check_shape(points, "points", "P", 3)
    cloud = points.float()[None]
    _, squares = find_nearest(cloud, cloud, 4)
    others = squares[0, :, 1:]  # The first is the point itself or a duplicate, which is as near.
    return others.clamp(max=torch.finfo(torch.float32).max).sum(1) / 3
