"""Searches. Each gives int32 indices and Euclidean distances (M, K), with no gradient."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.constants import MAX_POINTS
from ..._core.segment import arange_like
from ...graph.balls import ball_table, radius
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


def _list_hits(
    sources: Clouds, queries: Clouds, low: float, high: float, keep: str
) -> tuple[Tensor, Tensor]:
    """List the hits of all queries in the order ``keep``, and the bounds of each query's.

    Their number depends on the data, so this waits for the device.
    """
    query, hit = radius(
        sources.xyz, queries.xyz, math.sqrt(high), sources.batch, queries.batch, MAX_POINTS,
        keep=keep, batch_size=sources.batch_size,
    )  # fmt: skip
    if low:
        squares = table_distances(sources.xyz, queries.xyz[query], hit[:, None])[:, 0].double()
        kept = ((squares <= _ALWAYS_HIT) | (squares >= low)).nonzero()[:, 0]
        query = query[kept]
        hit = hit[kept]
    return hit, torch.searchsorted(query, arange_like(len(queries.xyz) + 1, query))


def _take_hits(hits: Tensor, ptr: Tensor, ranks: Tensor) -> Tensor:
    """Take the places ``ranks`` of each query's list, or -1 beyond its end."""
    place = ptr[:-1, None] + ranks
    return pad(hits, (0, 1), value=-1)[place.where(place < ptr[1:, None], len(hits))]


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
    hits, ptr = _list_hits(sources, queries, low, high, "nearest")
    ranks = arange_like(k, ptr) * ptr.diff().clamp(min=k)[:, None] // k
    return _with_distances(_take_hits(hits, ptr, ranks), sources, queries)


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
        hits, ptr = _list_hits(shuffled, queries, low, high, "first")
        places = _take_hits(hits, ptr, arange_like(k, ptr))
    else:
        with without_waiting(xyz):
            places = ball_table(
                shuffled.xyz, queries.xyz, k, high, shuffled.batch, queries.batch,
                sources.batch_size,
            )  # fmt: skip
    index = pad(order, (1, 0), value=-1)[places + 1]
    return _with_distances(index, sources, queries)
