"""Neighbour queries on padded batches."""

from typing import NamedTuple

from torch import Tensor

from .._core import checks
from .._core.torch_private import in_one_piece, register_named_tuple
from .._kernels.fused_interface import Rule, Spans
from ..graph.limits import checked_neighbor_count
from ..graph.neighbors import checked_pair
from .padding import Lengths, check_points, checked_lengths, valid_lengths
from .searches import measure_neighbors, search_spans


class PaddedNeighbors(NamedTuple):
    """The result of :func:`dense.knn`."""

    squared_distance: Tensor
    index: Tensor  # type: ignore[assignment]


register_named_tuple(PaddedNeighbors, "torchsample.PaddedNeighbors")


def _search(
    points: Tensor, queries: Tensor, rule: Rule, lengths: Lengths, query_lengths: Lengths
) -> Tensor:
    """Check the arguments, and search. A short row repeats its first, and padding has -1."""
    check_points(points, "points")
    check_points(queries, "queries", may_be_few=True)
    clouds, size, _ = points.shape
    if queries.shape[0] != clouds:
        raise ValueError(
            f"points and queries must have as many clouds, got {clouds} and {queries.shape[0]}"
        )
    checked_pair(points.flatten(0, 1), queries.flatten(0, 1), None, None, ("points", "queries"))
    if size == 0 and queries.numel() > 0:
        raise ValueError("each cloud of queries needs a point of points")
    if lengths is not None:
        lengths = valid_lengths(lengths, clouds, size, points.device, "lengths", 1)
    if query_lengths is not None:
        query_lengths = checked_lengths(query_lengths, clouds, points.device, "query_lengths")
    spans = Spans(points, lengths), Spans(queries, query_lengths)
    index, _ = search_spans(*spans, rule, or_nearest=rule.keep == "first")
    return index.where(index >= 0, index[..., :1])


@in_one_piece
def knn(
    points: Tensor,
    queries: Tensor,
    k: int,
    *,
    lengths: Lengths = None,
    query_lengths: Lengths = None,
) -> PaddedNeighbors:
    """Find, for each query, the ``k`` nearest points of its cloud.

    Args:
        points: Shape ``(B, N, D)``.
        queries: Shape ``(B, S, D)``.
        k: The number of neighbours of each query. A cloud with fewer repeats the nearest.
        lengths: The number of real points of each cloud.
        query_lengths: The number of real queries of each cloud, which may be 0.

    Returns:
        A named tuple of ``squared_distance`` and ``index``, each ``(B, S, k)``: nearest first, ties
        to the lower index. The distances are differentiable in both sets of positions. They are
        float64 for float64 or integer positions, and float32 otherwise.

    Raises:
        ValueError: If shapes disagree, or a position is not finite.

    Example:
        >>> dense.knn(torch.tensor([[[0.0], [1.0], [3.0]]]), torch.tensor([[[2.5]]]), 2)
        PaddedNeighbors(squared_distance=tensor([[[0.2500, 2.2500]]]), index=tensor([[[2, 1]]]))
    """
    index = _search(points, queries, Rule(checked_neighbor_count(k)), lengths, query_lengths)
    return PaddedNeighbors(measure_neighbors(points, queries, index), index.clamp(min=0))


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
    rule = Rule(checked_neighbor_count(k), "first", float(r) * float(r))
    return _search(points, queries, rule, lengths, query_lengths).clamp(min=0)
