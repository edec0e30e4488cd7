"""Stands in for ``pointnet2_batch_cuda``, the extension of openpoints and PointNeXt.

Each function takes the sizes first, and fills tensors that the caller has made. The ``grad``
functions add to theirs. The results are those of ``pointnet2_ops``, but FPS skips no point.
"""

from torch import Tensor

from ._arguments import fill, shaped
from ._samplers import sample_batch
from .pointnet2_ops import _ext


def furthest_point_sampling_wrapper(
    b: int, n: int, m: int, xyz: Tensor, temp: Tensor, out: Tensor
) -> None:
    """``temp`` is the extension's working memory, and is not used."""
    fill(out, "out", sample_batch("pointnet2_batch_cuda", shaped(xyz, "xyz", b, n, 3), m))


farthest_point_sampling_wrapper = furthest_point_sampling_wrapper  # As OpenPCDet spells it.


def ball_query_wrapper(
    b: int, n: int, m: int, radius: float, k: int, new_xyz: Tensor, xyz: Tensor, out: Tensor
) -> None:
    new_xyz = shaped(new_xyz, "new_xyz", b, m, 3)
    xyz = shaped(xyz, "xyz", b, n, 3)
    fill(out, "out", _ext.ball_query(new_xyz, xyz, radius, k))


def group_points_wrapper(
    b: int, c: int, n: int, m: int, k: int, feat: Tensor, idx: Tensor, out: Tensor
) -> None:
    feat = shaped(feat, "feat", b, c, n)
    idx = shaped(idx, "idx", b, m, k)
    fill(out, "out", _ext.group_points(feat, idx))


def group_points_grad_wrapper(
    b: int, c: int, n: int, m: int, k: int, grad_out: Tensor, idx: Tensor, grad_feat: Tensor
) -> None:
    grad_out = shaped(grad_out, "grad_out", b, c, m, k).to(grad_feat.dtype)
    idx = shaped(idx, "idx", b, m, k)
    fill(grad_feat, "grad_feat", _ext.group_points_grad(grad_out, idx, n), add=True)


def gather_points_wrapper(
    b: int, c: int, n: int, m: int, feat: Tensor, idx: Tensor, out: Tensor
) -> None:
    group_points_wrapper(b, c, n, m, 1, feat, idx, out)


def gather_points_grad_wrapper(
    b: int, c: int, n: int, m: int, grad_out: Tensor, idx: Tensor, grad_feat: Tensor
) -> None:
    group_points_grad_wrapper(b, c, n, m, 1, grad_out, idx, grad_feat)


def three_nn_wrapper(
    b: int, n: int, m: int, unknown: Tensor, known: Tensor, out_squares: Tensor, out_idx: Tensor
) -> None:
    unknown = shaped(unknown, "unknown", b, n, 3)
    known = shaped(known, "known", b, m, 3)
    squares, index = _ext.three_nn(unknown, known)
    fill(out_squares, "out_squares", squares)
    fill(out_idx, "out_idx", index)


def three_interpolate_wrapper(
    b: int, c: int, m: int, n: int, feat: Tensor, idx: Tensor, weight: Tensor, out: Tensor
) -> None:
    feat = shaped(feat, "feat", b, c, m)
    idx = shaped(idx, "idx", b, n, 3)
    weight = shaped(weight, "weight", b, n, 3)
    fill(out, "out", _ext.three_interpolate(feat, idx, weight))


def three_interpolate_grad_wrapper(
    b: int, c: int, n: int, m: int, grad_out: Tensor, idx: Tensor, weight: Tensor, grad_feat: Tensor
) -> None:
    grad_out = shaped(grad_out, "grad_out", b, c, n)
    idx = shaped(idx, "idx", b, n, 3)
    weight = shaped(weight, "weight", b, n, 3)
    fill(grad_feat, "grad_feat", _ext.three_interpolate_grad(grad_out, idx, weight, m), add=True)
