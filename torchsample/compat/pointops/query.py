"""Searches. Each gives int32 indices and Euclidean distances (M, K), with no gradient."""

import torch
from torch import Tensor

from ..._kernels.fused_interface import NO_HOLE, Rule, Spans
from .._arguments import checked_count
from .._searches import search, squared_radius
from ._offsets import NAMES, checked_pair

_MAX_NEIGHBORS = 128  # Beyond this, the extension writes out of bounds.
_FAR = 1e5  # The distance of padding.
_ALWAYS_HIT = 1e-5  # Up to this squared distance, a point is in every ball.


def _search(sources: Spans, queries: Spans, rule: Rule) -> tuple[Tensor, Tensor]:
    index, squares = search(sources, queries, rule, NAMES, measure=True)
    return index.int().clamp(min=-1), squares.sqrt().masked_fill_(index < 0, _FAR)


def knn_query(
    nsample: int,
    xyz: Tensor,
    offset: Tensor,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find each query's nearest points, nearest first. A short row ends in -1, at 1e5."""
    k = checked_count(nsample, "nsample")
    if k > _MAX_NEIGHBORS:
        raise ValueError(f"pointops searches at most {_MAX_NEIGHBORS} neighbours, got {k}")
    return _search(*checked_pair(xyz, offset, new_xyz, new_offset), Rule(k))


def _make_rule(
    nsample: int, keep: str, min_radius: float, max_radius: float, sources: Spans, queries: Spans
) -> Rule:
    k = checked_count(nsample, "nsample")
    low = squared_radius(min_radius, "min_radius", sources.points, queries.points)
    high = squared_radius(max_radius, "max_radius", sources.points, queries.points)
    if min_radius >= max_radius:
        raise ValueError(f"min_radius must be below max_radius, got {min_radius} and {max_radius}")
    return Rule(
        k, keep, max(high, _ALWAYS_HIT), (_ALWAYS_HIT, low) if low > _ALWAYS_HIT else NO_HOLE
    )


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
    clouds = checked_pair(xyz, offset, new_xyz, new_offset)
    return _search(*clouds, _make_rule(nsample, "spread", min_radius, max_radius, *clouds))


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
    clouds = checked_pair(xyz, offset, new_xyz, new_offset)
    rule = _make_rule(nsample, "first", min_radius, max_radius, *clouds)
    return _search(*clouds, rule._replace(priority=torch.randperm(xyz.shape[0], device=xyz.device)))
