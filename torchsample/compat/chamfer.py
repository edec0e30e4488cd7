"""Stands in for ``chamfer``, the extension that Point-MAE and Point-BERT wrap in their losses."""

import torch
from torch import Tensor

from ._arguments import at_least_float32, check_shape, checked_index
from ._gathers import gather_rows
from ._searches import find_nearest


def _checked_clouds(xyz1: Tensor, xyz2: Tensor) -> tuple[Tensor, Tensor]:
    check_shape(xyz1, "xyz1", "B", "n", 3)
    check_shape(xyz2, "xyz2", xyz1.shape[0], "m", 3)
    if (xyz1.numel() == 0) != (xyz2.numel() == 0):
        raise ValueError(
            f"xyz1 and xyz2 must both have points, got {xyz1.shape[1]} and {xyz2.shape[1]}"
        )
    return at_least_float32(xyz1.detach()), at_least_float32(xyz2.detach())


def _match(queries: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    index, squares = find_nearest(points, queries, 1, skips_bad=True)
    # The results of an autograd function may be edited only if they are no views.
    return squares[..., 0].nan_to_num(posinf=torch.nan), index[..., 0].clamp(min=0).int()


def forward(xyz1: Tensor, xyz2: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Match each point of (B, n, 3) and (B, m, 3) with the nearest of the other cloud.

    Return the squared distances of both clouds, and then their int32 indices. A point that is not
    finite gets NaN, so that training in mixed precision can skip the step.
    """
    xyz1, xyz2 = _checked_clouds(xyz1, xyz2)
    dist1, idx1 = _match(xyz1, xyz2)
    dist2, idx2 = _match(xyz2, xyz1)
    return dist1, dist2, idx1, idx2


def _pull(queries: Tensor, points: Tensor, index: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient of each query's squared distance in that query."""
    return 2 * gradient[..., None] * (queries - gather_rows(points, index))


def backward(
    xyz1: Tensor, xyz2: Tensor, idx1: Tensor, idx2: Tensor, g1: Tensor, g2: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of both clouds, from ``g1`` and ``g2`` of their squared distances."""
    xyz1, xyz2 = _checked_clouds(xyz1, xyz2)
    idx1 = checked_index(idx1, "idx1", *xyz1.shape[:2])
    idx2 = checked_index(idx2, "idx2", *xyz2.shape[:2])
    check_shape(g1, "g1", *idx1.shape)
    check_shape(g2, "g2", *idx2.shape)
    pull1 = _pull(xyz1, xyz2, idx1, g1)
    pull2 = _pull(xyz2, xyz1, idx2, g2)
    grad1 = torch.scatter_add(pull1, 1, idx2[..., None].expand_as(pull2), -pull2)
    grad2 = torch.scatter_add(pull2, 1, idx1[..., None].expand_as(pull1), -pull1)
    return grad1, grad2
