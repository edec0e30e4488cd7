"""Interpolation by 1 / distance."""

from torch import Tensor

from ..._core import checks
from ...reconstruction.gather import weighted_sums
from .._arguments import check_shape
from .query import knn_query


def interpolation(
    xyz: Tensor, new_xyz: Tensor, feat: Tensor, offset: Tensor, new_offset: Tensor, k: int = 3
) -> Tensor:
    """Carry ``feat`` from ``xyz`` to ``new_xyz``, as float32 (M, C). Only it gets a gradient.

    As in the extension, a missing neighbour is the last row of ``feat``, at a distance of 1e5.
    """
    index, distance = knn_query(k, xyz, offset, new_xyz, new_offset)
    check_shape(feat, "feat", xyz.shape[0], "C")
    checks.check_device(feat, "feat", xyz.device)
    if feat.shape[0] == 0 and index.shape[0] > 0:
        raise ValueError("xyz must have points to interpolate from")
    weight = 1 / (distance.float() + 1e-8)
    weight = weight / weight.sum(1, keepdim=True)
    rows = index.long().masked_fill(index < 0, feat.shape[0] - 1)
    return weighted_sums(feat.float(), rows, weight)


def interpolation2(
    xyz: Tensor, new_xyz: Tensor, input: Tensor, offset: Tensor, new_offset: Tensor, k: int = 3
) -> Tensor:
    """Run :func:`interpolation`. In the extension, this is its fused form."""
    return interpolation(xyz, new_xyz, input, offset, new_offset, k)
