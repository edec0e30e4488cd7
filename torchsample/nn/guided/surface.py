"""The surface around each point, which depends neither on the samples nor on the guide."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import checks
from ..._core.layout import SortedPoints
from ..._core.ops import operation, widest_float
from ..._core.segment import CloudReducer, invert_perm
from ...graph.backends import own_clouds, search
from ...graph.limits import cap_by_largest_cloud
from ...graph.sorting import sorted_checked

_NEIGHBORS = 24  # The points that a plane is fitted to.
_MIN_VARIANCE = 1e-4  # Added along each axis, as a share of the total variance.
_SQUARINGS = 7  # They raise a matrix to the power 128, which leaves its leading eigenvector.
_GRAZING = 0.01  # Under this cosine to the normal, a direction hardly tells the two sides apart.
_MAX_SPARSITY = 7.0  # Among duplicates the logarithm would be infinite.


class Surface(NamedTuple):
    """The columns of a geometry but its last, with the points on the last axes."""

    pos: Tensor  # [D, ...]
    normal: Tensor  # [D, ...]: of length 1, or down to 0 where no one plane fits best.
    side: Tensor  # 1 if the normal points to the front, -1 if to the back, and 0 if unknown.
    roughness: Tensor  # A logarithm of the variance across the plane, from about -2 to 2.
    sparsity: Tensor  # The logarithm of the point's mean distance to a neighbour over `spacing`.
    spacing: Tensor  # The typical distance to a neighbour in the cloud: the unit of all lengths.

    @staticmethod
    def unpack(columns: Tensor) -> "Surface":
        dims = (columns.shape[0] - 4) // 2
        pos, normal, scalars = columns.split([dims, dims, 4])
        return Surface(pos, normal, *scalars.unbind(0))


def split_geometry(geometry: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns to unpack as a :class:`Surface`, and the size of each point's cloud."""
    return geometry[:, :-1].T, geometry[:, -1]


def geometry_width(pos: Tensor) -> int:
    return 2 * pos.shape[1] + 5


def geometry_dtype(pos: Tensor) -> torch.dtype:
    """Return a type that holds ``pos`` without rounding."""
    if pos.is_floating_point():
        return torch.promote_types(pos.dtype, torch.float32)
    return widest_float(pos)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=1, dim2=2).sum(1)


def _with_unit_trace(matrix: Tensor) -> Tensor:
    trace = _trace(matrix)
    return matrix / trace.where(trace > 0, 1.0)[:, None, None]


def _fit_planes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the normal [N, D] and the roughness [N] of each covariance matrix.

    The normal is the leading eigenvector of the inverse. It is found by squaring, because
    ``eigh`` waits for the device. Where the two least variances are equal, as on a line, its
    direction is arbitrary. It shrinks to zero there, so that a rotation changes no feature.
    """
    dims = covariance.shape[1]
    identity = torch.eye(dims, dtype=covariance.dtype, device=covariance.device)
    inverse = torch.linalg.inv_ex(_with_unit_trace(covariance) + _MIN_VARIANCE * identity).inverse
    roughness = (5 - _trace(inverse).log()) / 2

    power = _with_unit_trace(inverse @ inverse)
    purity = power.square().sum((1, 2))  # 1 on a plane, and at most 1/2 if there is a tie.
    length = (8 * purity - 4).clamp(0, 1)
    for _ in range(_SQUARINGS):
        power = _with_unit_trace(power @ power)
    longest = power.diagonal(dim1=1, dim2=2).argmax(1)
    axis = power.take_along_dim(longest[:, None, None], 1)[:, 0]
    return axis * (length / axis.norm(dim=1))[:, None], roughness


def _measure_neighborhoods(ordered: SortedPoints, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return by row the scatter matrix of the nearest points, and their mean distance."""
    k = cap_by_largest_cloud(_NEIGHBORS, ordered)
    rows = search(ordered, ordered, own_clouds(ordered), k)
    present = (rows >= 0)[..., None]
    count = present.sum(1, keepdim=True)
    near = points.index_select(0, rows.clamp(min=0).flatten()).unflatten(0, rows.shape)
    offset = (near - points[:, None]) * present
    centred = (offset - offset.sum(1, keepdim=True) / count) * present
    return centred.mT @ centred, offset.norm(dim=2).sum(1) / count.flatten()


def _cloud_means(values: Tensor, weight: Tensor, clouds: CloudReducer) -> Tensor:
    """Give each row the mean over its cloud of ``values`` [N, C], with weights of 0 or 1."""
    weight = weight.to(values.dtype)[:, None]
    means = clouds.reduce(values * weight) / clouds.reduce(weight).clamp(min=1)
    return means[clouds.of_row]


def _measure_spacing(distance: Tensor, radius: Tensor, clouds: CloudReducer) -> Tensor:
    """Give each row its cloud's unit of length: the geometric mean of the nonzero ``distance``.

    If every point has only copies of itself as neighbours, the mean ``radius`` serves instead.
    """
    apart = distance > 0
    everywhere = torch.ones_like(apart)
    logarithm = distance.where(apart, 1.0).log()
    spacing = _cloud_means(logarithm[:, None], apart, clouds)[:, 0].exp()
    means = _cloud_means(torch.stack([distance, radius], 1), everywhere, clouds)
    mean_distance, mean_radius = means.unbind(1)
    return spacing.where(mean_distance > 0, mean_radius)


def _find_sides(normal: Tensor, front: Tensor) -> Tensor:
    """Return the sign of each normal's product with ``front``, without a jump at zero."""
    length = front.norm(dim=1)
    cosine = (normal * front).sum(1) / length.where(length > 0, 1.0)
    return (cosine / _GRAZING).clamp(-1, 1)


def _fake_geometry(pos: Tensor, *_: Any) -> Tensor:
    return pos.new_empty(pos.shape[0], geometry_width(pos), dtype=geometry_dtype(pos))


@operation("describe_surface", fake=_fake_geometry)
def describe_surface(
    pos: Tensor, batch: Tensor | None, front: Tensor | None, batch_size: int | None
) -> Tensor:
    """Return a row for each point: the fields of :class:`Surface`, and the size of its cloud.

    ``front`` is the caller's ``normal``. Without it, the front is the side of the cloud's centre.
    """
    checks.check_cloud_values(front, None, None, ("normal", "batch"))
    ordered = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    if len(pos) == 0:
        return _fake_geometry(pos)
    points = ordered.points[:, : pos.shape[1]]
    clouds = CloudReducer(ordered.ptr, len(pos))
    scatter, distance = _measure_neighborhoods(ordered, points)
    normal, roughness = _fit_planes(scatter)

    dtype = geometry_dtype(pos)
    inward = _cloud_means(points, torch.ones_like(distance), clouds) - points
    radius = inward.norm(dim=1)
    spacing = _measure_spacing(distance, radius, clouds)
    spacing = spacing.clamp(torch.finfo(dtype).tiny, torch.finfo(dtype).max)
    sparsity = (distance / spacing).log().clamp(-_MAX_SPARSITY, _MAX_SPARSITY)

    if front is None:
        # A point at the centre has no front. Rounding must not give it one.
        side = _find_sides(normal, inward) * (radius / spacing).clamp(max=1)
    else:
        side = _find_sides(normal, front[ordered.perm].to(points.dtype))
    cloud_size = ordered.ptr.diff()[clouds.of_row].to(points.dtype)
    scalars = torch.stack([side, roughness, sparsity, spacing, cloud_size], 1)
    return torch.cat([points, normal, scalars], 1).to(dtype)[invert_perm(ordered.perm)]
