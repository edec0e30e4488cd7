"""Searches in padded batches (B, N, D), with shapes that do not depend on the data.

Padding is not cut out, since that would wait for the device. Padded points form a cloud that no
query searches, and padded queries a cloud without points.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.segment import arange_like
from ..graph.balls import ball_table
from ..graph.neighbors import knn_table
from ._arguments import without_waiting

_MAX_RADIUS = 1e19  # Its square fits in float32.


class _Flat(NamedTuple):
    x: Tensor
    y: Tensor
    batch_x: Tensor
    batch_y: Tensor
    batch_size: int


def mark_real(lengths: Tensor, size: int) -> Tensor:
    """Return a mask (B, size) of the first ``lengths`` places of each cloud."""
    return arange_like(size, lengths) < lengths[:, None]


def clear_padding(points: Tensor, lengths: Tensor | None) -> Tensor:
    """Replace the padding of (B, N, D), which may hold anything, by zeros."""
    if lengths is None:
        return points
    return points.where(mark_real(lengths, points.shape[1])[..., None], 0)


def _number_clouds(points: Tensor, lengths: Tensor | None, spare: int) -> Tensor:
    """Return the cloud of each point, flat. That of the padding is ``spare``."""
    clouds, size, _ = points.shape
    ids = arange_like(clouds, points)[:, None].expand(clouds, size)
    if lengths is not None:
        ids = ids.where(mark_real(lengths, size), spare)
    return ids.contiguous().flatten()


def _flatten(
    points: Tensor, queries: Tensor, lengths: Tensor | None, query_lengths: Tensor | None
) -> _Flat:
    clouds = points.shape[0]
    x = clear_padding(points, lengths).flatten(0, 1)
    batch_x = _number_clouds(points, lengths, clouds)
    is_full = lengths is None and query_lengths is None
    if is_full and queries is points:  # The search then sorts them only once.
        return _Flat(x, x, batch_x, batch_x, max(clouds, 1))
    y = clear_padding(queries, query_lengths).flatten(0, 1)
    batch_y = _number_clouds(queries, query_lengths, clouds + 1)
    return _Flat(x, y, batch_x, batch_y, max(clouds, 1) if is_full else clouds + 2)


def _make_local(index: Tensor, points: Tensor, queries: Tensor) -> Tensor:
    """Turn a flat table into (B, M, k) indices within each cloud. A -1 stays."""
    clouds, size, _ = points.shape
    starts = arange_like(clouds, index)[:, None, None] * size
    return (index.unflatten(0, queries.shape[:2]) - starts).clamp_(min=-1)


def find_nearest(
    points: Tensor,
    queries: Tensor,
    k: int,
    lengths: Tensor | None = None,
    query_lengths: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run :func:`knn_table`, and return its indices and squared distances as (B, M, k)."""
    x, y, batch_x, batch_y, batch_size = _flatten(points, queries, lengths, query_lengths)
    with without_waiting(points):
        index, squares = knn_table(x, y, k, batch_x, batch_y, batch_size=batch_size)
    return _make_local(index, points, queries), squares.unflatten(0, queries.shape[:2])


def squared_radius(radius: float | Tensor, name: str, points: Tensor, queries: Tensor) -> float:
    """Return the bound on exact squared distances that ``d² < r²`` means for these positions.

    Unless they are float64, a square that rounds up to r² in float32 is outside. So the bound lies
    halfway to the number before r².
    """
    if isinstance(radius, Tensor):
        radius = radius.item()
    if radius != math.inf:
        checks.check_number(radius, name, zero=True)
    radius = min(float(radius), _MAX_RADIUS)
    if torch.float64 in (points.dtype, queries.dtype):
        return radius * radius
    square = np.square(np.float32(radius))  # In NumPy 1, a power would be float64.
    return (float(square) + float(np.nextafter(square, np.float32(0)))) / 2


def find_in_ball(
    points: Tensor,
    queries: Tensor,
    radius: float,
    k: int,
    lengths: Tensor | None = None,
    query_lengths: Tensor | None = None,
) -> Tensor:
    """Return the ``k`` lowest indices within ``radius``, as (B, M, k). A short row ends in -1."""
    checks.check_device(queries, "the queries", points.device)
    limit = squared_radius(radius, "radius", points, queries)
    x, y, batch_x, batch_y, batch_size = _flatten(points, queries, lengths, query_lengths)
    with without_waiting(points):
        index = ball_table(x.detach(), y.detach(), k, limit, batch_x, batch_y, batch_size)
    return _make_local(index, points, queries)


def mark_repeats(points: Tensor) -> Tensor:
    """Return a mask (B, N) of the points at the position of an earlier one of their cloud."""
    first, _ = find_nearest(points, points, 1)
    return torch.ne(first[..., 0], arange_like(points.shape[1], points))
