"""The functions and the grouping layers of ``pointnet2_ops``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.formulas import squared_norms
from ..._kernels.fused_interface import Spans
from .._arguments import at_least_float32, check_shape, checked_count, checked_index
from .._gathers import BlendColumns, gather_columns
from .._samplers import sample_batch
from .._searches import find_in_ball, find_nearest, repeat_first

_NEAR_ORIGIN = 1e-3  # Up to this squared length, FPS takes a point for padding.


def _sample(extension: str, xyz: Tensor, npoint: int) -> Tensor:
    check_shape(xyz, "xyz", "B", "N", 3)
    squares = squared_norms(at_least_float32(xyz.detach()))
    usable = squares.clamp(min=_NEAR_ORIGIN) != _NEAR_ORIGIN  # So is a NaN, which is then refused.
    return sample_batch(extension, xyz, checked_count(npoint, "npoint", 0), usable)


def furthest_point_sample(xyz: Tensor, npoint: int) -> Tensor:
    """Return (B, npoint) farthest points. Only the first can lie within 0.0316 of the origin."""
    return _sample("pointnet2_ops", xyz, npoint)


def gather_operation(features: Tensor, idx: Tensor) -> Tensor:
    """Gather ``features`` at ``idx`` (B, M), as (B, C, M)."""
    check_shape(features, "features", "B", "C", "N")
    return gather_columns(features, checked_index(idx, "idx", features.shape[0], "M"))


def grouping_operation(features: Tensor, idx: Tensor) -> Tensor:
    """Gather ``features`` at ``idx`` (B, M, K), as (B, C, M, K)."""
    check_shape(features, "features", "B", "C", "N")
    return gather_columns(features, checked_index(idx, "idx", features.shape[0], "M", "K"))


def ball_query(radius: float, nsample: int, xyz: Tensor, new_xyz: Tensor) -> Tensor:
    """Return the lowest indices within ``radius`` of each of ``new_xyz``, as (B, M, nsample).

    A short row repeats its first, and an empty ball is all 0.
    """
    check_shape(xyz, "xyz", "B", "N", 3)
    check_shape(new_xyz, "new_xyz", xyz.shape[0], "M", 3)
    k = checked_count(nsample, "nsample")
    return repeat_first(find_in_ball(Spans(xyz, None), Spans(new_xyz, None), radius, k))


def _find_three_nearest(unknown: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Do the work of :func:`three_nn`, with squared distances."""
    check_shape(unknown, "unknown", "B", "n", 3)
    check_shape(known, "known", unknown.shape[0], "m", 3)
    index, squares = find_nearest(known, unknown, 3)
    return squares, index.clamp(min=0).int()


def three_nn(unknown: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distances and indices (B, n, 3) of the nearest known points, with no gradient.

    A missing neighbour has index 0, and is infinitely far.
    """
    squares, index = _find_three_nearest(unknown, known)
    return squares.sqrt(), index


def three_interpolate(features: Tensor, idx: Tensor, weight: Tensor) -> Tensor:
    """Sum ``features`` by ``idx`` and ``weight`` (B, n, 3), as (B, C, n)."""
    check_shape(features, "features", "B", "C", "m")
    index = checked_index(idx, "idx", features.shape[0], "n", 3)
    check_shape(weight, "weight", *index.shape)
    return BlendColumns.apply(features, index, weight)


def _name_function(name: str, function: Callable[..., Any]) -> type:
    """Make one of the extension's autograd functions, of which callers use only ``apply``."""
    members = {"apply": staticmethod(function), "__module__": __name__}
    return type(name, (torch.autograd.Function,), members)


FurthestPointSampling = _name_function("FurthestPointSampling", furthest_point_sample)
GatherOperation = _name_function("GatherOperation", gather_operation)
GroupingOperation = _name_function("GroupingOperation", grouping_operation)
BallQuery = _name_function("BallQuery", ball_query)
ThreeNN = _name_function("ThreeNN", three_nn)
ThreeInterpolate = _name_function("ThreeInterpolate", three_interpolate)


class QueryAndGroup(nn.Module):
    """Groups the points of each ball as (B, 3 + C, M, K): their offsets, then their features."""

    def __init__(self, radius: float, nsample: int, use_xyz: bool = True) -> None:
        super().__init__()
        self.radius = radius
        self.nsample = nsample
        self.use_xyz = use_xyz

    def forward(self, xyz: Tensor, new_xyz: Tensor, features: Tensor | None = None) -> Tensor:
        index = ball_query(self.radius, self.nsample, xyz, new_xyz)
        if features is not None and not self.use_xyz:
            return grouping_operation(features, index)
        offsets = grouping_operation(xyz.mT.contiguous(), index) - new_xyz.mT[..., None]
        if features is None:
            return offsets
        return torch.cat([offsets, grouping_operation(features, index)], 1)


class GroupAll(nn.Module):
    """Makes one group (B, 3 + C, 1, N) of each cloud: its positions, then its features."""

    def __init__(self, use_xyz: bool = True) -> None:
        super().__init__()
        self.use_xyz = use_xyz

    def forward(
        self, xyz: Tensor, new_xyz: Tensor | None, features: Tensor | None = None
    ) -> Tensor:
        positions = xyz.mT[:, :, None]
        if features is None:
            return positions
        if not self.use_xyz:
            return features[:, :, None]
        return torch.cat([positions, features[:, :, None]], 1)
