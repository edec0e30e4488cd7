"""Neighbour queries on padded batches."""

import torch
from torch import Tensor

from .._core import checks
from ..graph.neighbors import checked_pair, neighbor_table
from .padding import Lengths, Padding, check_same_clouds, flat_points


def _table(
    points: Tensor,
    queries: Tensor,
    k: int,
    r: float | None,
    lengths: Lengths,
    query_lengths: Lengths,
) -> tuple[Tensor, Tensor, Tensor, Padding, Padding]:
    x, among = flat_points(points, lengths, "points")
    y, asked = flat_points(queries, query_lengths, "queries", may_be_few=True)
    check_same_clouds(among, asked, "points and queries")
    x, y, batch_x, batch_y = checked_pair(x, y, among.batch, asked.batch, ("points", "queries"))
    checks.check_count(k, "k")
    return (
        neighbor_table(x.detach(), y.detach(), int(k), batch_x, batch_y, r, among.batch_size),
        x,
        y,
        among,
        asked,
    )


def knn(
    points: Tensor,
    queries: Tensor,
    k: int,
    *,
    lengths: Lengths = None,
    query_lengths: Lengths = None,
) -> tuple[Tensor, Tensor]:
    """For each query, the ``k`` nearest points of its cloud.

    Args:
        points: Shape ``(B, N, D)``.
        queries: Shape ``(B, S, D)``.
        k: The neighbours of each query. A cloud with fewer repeats the nearest.
        lengths: The real points of each cloud.
        query_lengths: The real queries of each cloud.

    Returns:
        Squared distances and indices, each ``(B, S, k)``: nearest first, ties to the lower index.
        The distances are differentiable in both sets of positions.

    Raises:
        ValueError: If shapes disagree, or a position is not finite.

    Example:
        >>> dense.knn(torch.tensor([[[0.0], [1.0], [3.0]]]), torch.tensor([[[2.5]]]), 2)
        (tensor([[[0.2500, 2.2500]]]), tensor([[[2, 1]]]))
    """
    index, x, y, among, asked = _table(points, queries, k, None, lengths, query_lengths)
    dtype = torch.promote_types(x.dtype, y.dtype)
    exact = torch.promote_types(dtype, torch.float32) if dtype.is_floating_point else torch.float64
    squares = (x.to(exact)[index] - y.to(exact)[:, None]).square().sum(2)
    squares = squares.to(dtype) if dtype.is_floating_point else squares
    return asked.padded(squares), asked.padded(index - among.starts[asked.batch])


def ball_query(
    points: Tensor,
    queries: Tensor,
    r: float,
    k: int,
    *,
    lengths: Lengths = None,
    query_lengths: Lengths = None,
) -> Tensor:
    """For each query, the first ``k`` points of its cloud closer than ``r``, as in PointNet++.

    Args:
        r: The radius. The other arguments are those of :func:`dense.knn`.

    Returns:
        Indices ``(B, S, k)``, ascending. A row is padded with its first, and a row without any
        holds the nearest point.

    Raises:
        ValueError: If ``r`` is negative, or as :func:`dense.knn` does.

    Example:
        >>> points = torch.tensor([[[0.0], [1.0], [3.0]]])
        >>> dense.ball_query(points, torch.tensor([[[2.5]]]), 2.0, 3)
        tensor([[[1, 2, 1]]])
    """
    checks.check_number(r, "r", zero=True)
    index, _, _, among, asked = _table(points, queries, k, float(r), lengths, query_lengths)
    return asked.padded(index - among.starts[asked.batch])
