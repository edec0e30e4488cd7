"""Stands in for ``pointnet2_cuda``, which is ``pointnet2_batch_cuda`` under PointRCNN's name."""

from torch import Tensor

from ._arguments import fill, shaped
from ._samplers import sample_batch
from .pointnet2_batch_cuda import (
    ball_query_wrapper,
    gather_points_grad_wrapper,
    gather_points_wrapper,
    group_points_grad_wrapper,
    group_points_wrapper,
    three_interpolate_grad_wrapper,
    three_interpolate_wrapper,
    three_nn_wrapper,
)

__all__ = [
    "ball_query_wrapper",
    "farthest_point_sampling_wrapper",
    "furthest_point_sampling_wrapper",
    "gather_points_grad_wrapper",
    "gather_points_wrapper",
    "group_points_grad_wrapper",
    "group_points_wrapper",
    "three_interpolate_grad_wrapper",
    "three_interpolate_wrapper",
    "three_nn_wrapper",
]


def furthest_point_sampling_wrapper(
    b: int, n: int, m: int, xyz: Tensor, temp: Tensor, out: Tensor
) -> None:
    """Do as ``pointnet2_batch_cuda`` does, with the sampler that was chosen for this name."""
    fill(out, "out", sample_batch("pointnet2_cuda", shaped(xyz, "xyz", b, n, 3), m))


farthest_point_sampling_wrapper = furthest_point_sampling_wrapper  # As OpenPCDet spells it.
