"""The compiled part of ``pointnet2_ops``, for models with their own copy of ``pointnet2_utils``.

Those call it within autograd functions, whose results may be edited only if they are no views.
"""

from torch import Tensor

from .._gathers import scatter_columns, spread_columns
from . import pointnet2_utils

furthest_point_sampling = pointnet2_utils.furthest_point_sample
three_nn = pointnet2_utils._find_three_nearest
three_interpolate = pointnet2_utils.three_interpolate


def ball_query(new_xyz: Tensor, xyz: Tensor, radius: float, nsample: int) -> Tensor:
    return pointnet2_utils.ball_query(radius, nsample, xyz, new_xyz)


def gather_points(features: Tensor, idx: Tensor) -> Tensor:
    return pointnet2_utils.gather_operation(features, idx).detach()


def group_points(features: Tensor, idx: Tensor) -> Tensor:
    return pointnet2_utils.grouping_operation(features, idx).detach()


def gather_points_grad(grad_out: Tensor, idx: Tensor, n: int) -> Tensor:
    return scatter_columns(grad_out, idx.long(), n)


group_points_grad = gather_points_grad


def three_interpolate_grad(grad_out: Tensor, idx: Tensor, weight: Tensor, m: int) -> Tensor:
    return spread_columns(grad_out, idx.long(), weight, m)
