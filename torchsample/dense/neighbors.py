"""Neighbour queries on padded batches."""

from typing import NamedTuple

from torch import Tensor

from .._core import checks
from .._core.torch_private import in_one_piece
from ..graph.limits import checked_neighbor_count
from ..graph.neighbors import checked_pair, neighbor_table, table_distances
from .padding import Lengths, Padding, check_same_clouds, flatten_points


class _Found(NamedTuple):
    points: Tensor  # The real points, [N, D].
    queries: Tensor  # The real queries, [M, D].
    flat_index: Tensor  # [M, k], into `points`.
    local_index: Tensor  # [M, k], within each cloud.
    query_padding: Padding


def _search(
    points: Tensor,
    queries: Tensor,
    k: int,
    r: float | None,
    lengths: Lengths,
    query_lengths: Lengths,
) -> _Found:
    """Check the arguments, and run :func:`neighbor_table` on the real points and queries."""
    x, padding = flatten_points(points, lengths, ("points", "lengths"))
    y, query_padding = flatten_points(
        queries, query_lengths, ("queries", "query_lengths"), min_length=0, may_be_few=True
    )
    check_same_clouds(padding, query_padding, "points and queries")
    batch_x = padding.make_batch()
    batch_y = query_padding.make_batch()
    checked_pair(x, y, batch_x, batch_y, ("points", "queries"))
    k = checked_neighbor_count(k)
    names = "points lengths queries query_lengths"
    index = neighbor_table(
        x.detach(), y.detach(), k, batch_x, batch_y, r, padding.batch_size, names
    )
    return _Found(x, y, index, index - padding.make_starts()[batch_y], query_padding)


@in_one_piece
def knn(
    points: Tensor,
    queries: Tensor,
    k: int,
    *,
    lengths: Lengths = None,
    query_lengths: Lengths = None,
) -> tuple[Tensor, Tensor]:
    """Find, for each query, the ``k`` nearest points of its cloud.

    Args:
        points: Shape ``(B, N, D)``.
        queries: Shape ``(B, S, D)``.
        k: The number of neighbours of each query. A cloud with fewer repeats the nearest.
        lengths: The number of real points of each cloud.
        query_lengths: The number of real queries of each cloud, which may be 0.

    Returns:
        Squared distances and indices, each ``(B, S, k)``: nearest first, ties to the lower index.
        The distances are differentiable in both sets of positions. They are float64 for float64 or
        integer positions, and float32 otherwise.

    Raises:
        ValueError: If shapes disagree, or a position is not finite.

    Example:
        >>> dense.knn(torch.tensor([[[0.0], [1.0], [3.0]]]), torch.tensor([[[2.5]]]), 2)
        (tensor([[[0.2500, 2.2500]]]), tensor([[[2, 1]]]))
    """
    found = _search(points, queries, k, None, lengths, query_lengths)
    squares = table_distances(found.points, found.queries, found.flat_index)
    return found.query_padding.pad(squares), found.query_padding.pad(found.local_index)


@in_one_piece
def ball_query(
    points: Tensor,
    queries: Tensor,
    r: float,
    k: int,
    *,
    lengths: Lengths = None,
    query_lengths: Lengths = None,
) -> Tensor:
    """Find, for each query, the first ``k`` points of its cloud within ``r``, as PointNet++ does.

    Args:
        points: Shape ``(B, N, D)``.
        queries: Shape ``(B, S, D)``.
        r: The radius. A point at exactly this distance is outside.
        k: The number of indices for each query.
        lengths: The number of real points of each cloud.
        query_lengths: The number of real queries of each cloud, which may be 0.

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
    found = _search(points, queries, k, float(r), lengths, query_lengths)
    return found.query_padding.pad(found.local_index)
