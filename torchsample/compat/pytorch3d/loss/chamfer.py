"""The Chamfer distance between batches of clouds."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from ...._core import checks
from ....dense.searches import clear_padding, mark_real
from ..._arguments import check_shape
from .._lengths import checked_lengths
from ..ops.knn import knn_gather, knn_points

Loss = Tensor | tuple[Tensor, Tensor] | None


class _Clouds(NamedTuple):
    points: Tensor
    lengths: Tensor | None
    normals: Tensor | None
    soundness: Tensor  # (B, 1): NaN for a cloud with a point that was not finite, and otherwise 1.


def _checked_clouds(
    clouds: Any, lengths: Tensor | None, normals: Tensor | None, name: str
) -> _Clouds:
    """Check a padded tensor with its lengths and normals, or take all three from a Pointclouds."""
    points = clouds
    if hasattr(clouds, "points_padded"):
        points = clouds.points_padded()
        lengths = clouds.num_points_per_cloud()
        normals = clouds.normals_padded()
    check_shape(points, name, "B", "P", "D")
    lengths = checked_lengths(lengths, f"{name}_lengths", points)
    if normals is not None:
        check_shape(normals, f"{name}_normals", *points.shape[:2], "D")
        normals = clear_padding(normals, lengths)
    soundness = (0 * clear_padding(points.detach(), lengths)).sum((1, 2))[:, None] + 1
    return _Clouds(points.nan_to_num(0.0, 0.0, 0.0), lengths, normals, soundness)


def _measure(x: _Clouds, y: _Clouds, norm: int, abs_cosine: bool) -> list[Tensor]:
    """Return the distance (B, P) of each point of ``x`` to ``y``, and that of its normal if any."""
    nearest = knn_points(x.points, y.points, x.lengths, y.lengths, norm)
    distance = nearest.dists[..., 0] * (x.soundness * y.soundness)
    if x.normals is None or y.normals is None:
        return [distance]
    matched = knn_gather(y.normals, nearest.idx, y.lengths)[:, :, 0]
    cosine = cosine_similarity(x.normals, matched, dim=2, eps=1e-6)
    turn = 1 - (cosine.abs() if abs_cosine else cosine)
    if x.lengths is not None:
        turn = turn.where(mark_real(x.lengths, turn.shape[1]), 0)
    return [distance, turn]


def _reduce_points(
    values: Tensor, lengths: Tensor | None, weights: Tensor | None, how: str | None
) -> Tensor:
    if weights is not None:
        values = values * weights[:, None]
    if how is None:
        return values
    if how == "max" and values.shape[1] > 0:
        return values.max(1).values
    if how == "mean":
        return values.sum(1) / (
            max(values.shape[1], 1) if lengths is None else lengths.clamp(min=1)
        )
    return values.sum(1)


def _reduce_clouds(values: Tensor, weights: Tensor | None, how: str | None) -> Tensor:
    if how is None:
        return values
    if how == "sum":
        return values.sum()
    if weights is None:
        return values.sum() / max(values.shape[0], 1)
    total = weights.sum()
    return values.sum() / total.where(total > 0, 1)


def chamfer_distance(
    x: Any,
    y: Any,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    x_normals: Tensor | None = None,
    y_normals: Tensor | None = None,
    weights: Tensor | None = None,
    batch_reduction: str | None = "mean",
    point_reduction: str | None = "mean",
    norm: int = 2,
    single_directional: bool = False,
    abs_cosine: bool = True,
) -> tuple[Loss, Loss]:
    """Return the Chamfer distance of the points, and that of the normals or None.

    The two directions are added. A ``point_reduction`` of ``"max"`` takes the larger, and one of
    None gives both as a pair. ``x`` and ``y`` are padded tensors or ``Pointclouds``. A point that
    is not finite makes the distance of its clouds NaN, and their gradient.
    """
    checks.check_choice(batch_reduction, "batch_reduction", ("mean", "sum", None))
    checks.check_choice(point_reduction, "point_reduction", ("mean", "sum", "max", None))
    if point_reduction is None and batch_reduction is not None:
        raise ValueError("batch_reduction must be None if point_reduction is None")
    first = _checked_clouds(x, x_lengths, x_normals, "x")
    second = _checked_clouds(y, y_lengths, y_normals, "y")
    check_shape(second.points, "y", first.points.shape[0], "P", first.points.shape[2])
    if point_reduction == "max" and (first.normals is not None or second.normals is not None):
        raise ValueError("x_normals and y_normals must be None if point_reduction is 'max'")
    if weights is not None:
        check_shape(weights, "weights", first.points.shape[0])
        checks.require((weights >= 0).all(), "weights must be non-negative")

    def one_way(source: _Clouds, target: _Clouds) -> list[Tensor]:
        measures = _measure(source, target, norm, abs_cosine)
        return [_reduce_points(one, source.lengths, weights, point_reduction) for one in measures]

    def join(there: Tensor, back: Tensor | None = None) -> Loss:
        if back is None:
            return _reduce_clouds(there, weights, batch_reduction)
        if point_reduction is None:
            return there, back
        both = torch.maximum(there, back) if point_reduction == "max" else there + back
        return _reduce_clouds(both, weights, batch_reduction)

    directions = [one_way(first, second)]
    if not single_directional:
        directions.append(one_way(second, first))
    loss, *normal_loss = map(join, *directions)
    return loss, normal_loss[0] if normal_loss else None
