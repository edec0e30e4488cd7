"""Searches. Each gives int32 indices and Euclidean distances (M, K), with no gradient."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...graph.balls import ball_table, shell_table
from ...graph.neighbors import knn_table, table_distances
from .._arguments import checked_count, without_waiting
from .._searches import squared_radius
from ._offsets import Clouds, checked_pair

_MAX_NEIGHBORS = 128  # Beyond this, the extension writes out of bounds.
_FAR = 1e5  # The distance of padding.
_ALWAYS_HIT = 1e-5  # Up to this squared distance, a point is in every ball.


def _as_result(index: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    return index.int(), squares.sqrt().masked_fill(index < 0, _FAR)


def search_nearest(nsample: int, sources: Clouds, queries: Clouds) -> tuple[Tensor, Tensor]:
    """Do the work of :func:`knn_query` on checked clouds."""
    k = checked_count(nsample, "nsample")
    if k > _MAX_NEIGHBORS:
        raise ValueError(f"pointops searches at most {_MAX_NEIGHBORS} neighbours, got {k}")
    with without_waiting(sources.xyz):
        index, squares = knn_table(
            sources.xyz, queries.xyz, k, sources.batch, queries.batch, batch_size=sources.batch_size
        )
    return _as_result(index, squares)


def knn_query(
    nsample: int,
    xyz: Tensor,
    offset: Tensor,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find each query's nearest points, nearest first. A short row ends in -1, at 1e5."""
    return search_nearest(nsample, *checked_pair(xyz, offset, new_xyz, new_offset))


def _checked_shell(
    min_radius: float, max_radius: float, sources: Clouds, queries: Clouds
) -> tuple[float, float]:
    """Return the bounds on the squared distance of a hit. The lower is 0 if there is no hole."""
    low = squared_radius(min_radius, "min_radius", sources.xyz, queries.xyz)
    high = squared_radius(max_radius, "max_radius", sources.xyz, queries.xyz)
    if min_radius >= max_radius:
        raise ValueError(f"min_radius must be below max_radius, got {min_radius} and {max_radius}")
    return low if low > _ALWAYS_HIT else 0.0, max(high, _ALWAYS_HIT)


def _search_shell(
    sources: Clouds, queries: Clouds, k: int, low: float, high: float, spread: bool
) -> Tensor:
    """Pick among all hits of each query. Their number depends on the data, so a device waits."""
    return shell_table(
        sources.xyz, queries.xyz, k, [_ALWAYS_HIT, low], high, spread, sources.batch, queries.batch,
        sources.batch_size,
    )  # fmt: skip


def _with_distances(index: Tensor, sources: Clouds, queries: Clouds) -> tuple[Tensor, Tensor]:
    squares = table_distances(pad(sources.xyz, (0, 0, 1, 0)), queries.xyz, index + 1)
    return _as_result(index, squares)


def ball_query(
    nsample: int,
    max_radius: float,
    min_radius: float,
    xyz: Tensor,
    offset: Tensor,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the points between the two radii, and those at the centre, nearest first.

    Of c > K hits it takes the places ``i * c // K``. A short row ends in -1, at 1e5.
    """
    k = checked_count(nsample, "nsample")
    sources, queries = checked_pair(xyz, offset, new_xyz, new_offset)
    low, high = _checked_shell(min_radius, max_radius, sources, queries)
    return _with_distances(_search_shell(sources, queries, k, low, high, True), sources, queries)


def random_ball_query(
    nsample: int,
    max_radius: float,
    min_radius: float,
    xyz: Tensor,
    offset: Tensor,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the first hits of :func:`ball_query` in one random order of each cloud."""
    k = checked_count(nsample, "nsample")
    sources, queries = checked_pair(xyz, offset, new_xyz, new_offset)
    low, high = _checked_shell(min_radius, max_radius, sources, queries)
    order = torch.randperm(xyz.shape[0], device=xyz.device)
    shuffled = sources._replace(xyz=sources.xyz[order], batch=sources.batch[order])
    if low:
        places = _search_shell(shuffled, queries, k, low, high, False)
    else:
        with without_waiting(xyz):
            places = ball_table(
                shuffled.xyz, queries.xyz, k, high, shuffled.batch, queries.batch,
                sources.batch_size,
            )  # fmt: skip
    index = pad(order, (1, 0), value=-1)[places + 1]
    return _with_distances(index, sources, queries)
