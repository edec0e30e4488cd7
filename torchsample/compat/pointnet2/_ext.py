"""The functions of ``pointnet2_ops._ext``, and GraspNet's search in cylinders."""

from torch import Tensor

from ..._core import checks
from .._arguments import check_shape, checked_count, shaped
from .._searches import checked_radius, find_in_cylinder, repeat_first
from ..pointnet2_ops import pointnet2_utils
from ..pointnet2_ops._ext import (
    ball_query,
    gather_points,
    gather_points_grad,
    group_points,
    group_points_grad,
    three_interpolate,
    three_interpolate_grad,
    three_nn,
)

__all__ = [
    "ball_query",
    "cylinder_query",
    "furthest_point_sampling",
    "gather_points",
    "gather_points_grad",
    "group_points",
    "group_points_grad",
    "three_interpolate",
    "three_interpolate_grad",
    "three_nn",
]


def furthest_point_sampling(xyz: Tensor, npoint: int) -> Tensor:
    """Do as ``pointnet2_ops`` does, with the sampler that was chosen for this name."""
    return pointnet2_utils._sample("pointnet2", xyz, npoint)


def cylinder_query(
    new_xyz: Tensor, xyz: Tensor, rot: Tensor, radius: float, hmin: float, hmax: float, nsample: int
) -> Tensor:
    """Do as :func:`ball_query` does, in a cylinder around each of ``new_xyz``.

    ``rot`` (B, M, 9) holds a matrix R by rows. With p = (point - centre) R, a point is inside if
    ``hmin`` < p₀ < ``hmax`` and p₁² + p₂² < ``radius``².
    """
    check_shape(xyz, "xyz", "B", "N", 3)
    check_shape(new_xyz, "new_xyz", xyz.shape[0], "M", 3)
    rotation = shaped(rot, "rot", *new_xyz.shape[:2], 9).unflatten(2, (3, 3))
    checks.check_device(new_xyz, "new_xyz", xyz.device)
    checks.check_device(rot, "rot", xyz.device)
    k = checked_count(nsample, "nsample")
    extent = checked_radius(radius, "radius"), float(hmin), float(hmax)
    return repeat_first(find_in_cylinder(xyz.detach(), new_xyz.detach(), rotation, k, *extent))
