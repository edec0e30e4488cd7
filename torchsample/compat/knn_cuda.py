"""Stands in for ``knn_cuda``: Euclidean distances in float32, int64 indices, and no gradient."""

from torch import Tensor, nn

from ._arguments import check_shape, checked_count
from ._searches import find_nearest

__version__ = "0.2"


def _search(ref: Tensor, query: Tensor, k: int, channels_first: bool) -> tuple[Tensor, Tensor]:
    if channels_first:
        check_shape(ref, "ref", "B", "D", "N")
        check_shape(query, "query", *ref.shape[:2], "M")
    else:
        check_shape(ref, "ref", "B", "N", "D")
        check_shape(query, "query", ref.shape[0], "M", ref.shape[2])

    def as_rows(points: Tensor) -> Tensor:
        return (points.mT if channels_first else points).detach().float()

    points = as_rows(ref)
    queries = points if query is ref else as_rows(query)
    k = checked_count(k, "k")
    if k > points.shape[1]:
        raise ValueError(f"k must be at most the {points.shape[1]} points of ref, got {k}")
    index, squares = find_nearest(points, queries, k)
    if channels_first:
        return squares.mT.contiguous().sqrt(), index.mT.contiguous()
    return squares.sqrt(), index


def knn(ref: Tensor, query: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Search one cloud (D, N) for the queries (D, M). Return distances and indices (k, M)."""
    check_shape(ref, "ref", "D", "N")
    check_shape(query, "query", ref.shape[0], "M")
    distance, index = _search(ref[None], query[None], k, channels_first=True)
    return distance[0], index[0]


class KNN(nn.Module):
    """Gives the distances and indices of each query's ``k`` nearest points of ``ref``.

    It takes (B, D, N) and (B, D, M) to (B, k, M), or with ``transpose_mode`` (B, N, D) and
    (B, M, D) to (B, M, k).
    """

    def __init__(self, k: int, transpose_mode: bool = False) -> None:
        super().__init__()
        self.k = k
        self._t = transpose_mode  # Models that were pickled with the extension have this name.

    def forward(self, ref: Tensor, query: Tensor) -> tuple[Tensor, Tensor]:
        return _search(ref, query, self.k, channels_first=not self._t)
