"""Nearest neighbours in many dimensions, from matrix products.

Those round differently from the one distance formula. So a query is settled only if its first
distances lie farther apart than the rounding, or its spare candidates cover the doubt.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._core.formulas import squared_norms
from ..._core.layout import Array, SortedPoints, split_ranges
from ..._core.progress import report
from ..._core.segment import arange_like

_BUDGET = 2**22  # Distances at a time, and so between two chances for Ctrl-C.
_HOST_BUDGET = 2**20  # A CPU is quicker with as few as its cache holds.
# The queries of one block, which lie in one cloud. Fewer would make the products inefficient.
_MIN_BLOCK, _MAX_BLOCK = 16, 1024
_SPARE = 4  # Candidates beyond k.
_GROUP = 8  # The distances that one minimum stands for.


def _rank_exactly(
    x: SortedPoints, targets: Tensor, rows: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor]:
    """Sort each target's candidate ``rows`` by the one distance formula, ties by index."""
    by_index = x.perm[rows].argsort(dim=1)
    rows = rows.gather(1, by_index)
    valid = valid.gather(1, by_index)
    distance = squared_norms(targets[:, None] - x.points[rows]).masked_fill(~valid, torch.inf)
    distance, rank = distance.sort(dim=1, stable=True)
    return distance, rows.gather(1, rank)


def _plan_blocks(x: SortedPoints, y: SortedPoints, cloud_map: Tensor) -> Array:
    """Return [4, blocks] on the host: each block's range of queries, and its range of sources."""
    x_ptr = x.ptr.cpu().numpy()
    largest = max(int(np.diff(x_ptr).max()), 1)
    block = min(max(_BUDGET // largest, _MIN_BLOCK), _MAX_BLOCK)
    bounds, cloud = split_ranges(y.ptr.cpu().numpy(), block)
    partner = cloud_map.cpu().numpy()[cloud]
    return np.stack([bounds[:-1], bounds[1:], x_ptr[partner], x_ptr[partner + 1]])


def _group_blocks(queries: Array, sources: Array, dims: int, budget: int) -> Iterator[slice]:
    """Yield runs of blocks of these sizes that fit the budget when padded to their largest."""
    done = 0
    while done < len(queries):
        report("neighbours", done / len(queries))
        most_queries = np.maximum.accumulate(queries[done:])
        most_sources = np.maximum.accumulate(sources[done:])
        each = np.maximum(most_queries * most_sources, (most_queries + most_sources) * dims)
        fitting = int((each * np.arange(1, len(each) + 1) <= budget).sum())
        blocks = slice(done, done + max(fitting, 1))
        yield blocks
        done = blocks.stop


def _take_least(rough: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Do ``topk`` for the least along the last axis, whose length ``_GROUP`` divides.

    A CPU ranks far more slowly than it takes minima. The ``width`` least lie in the ``width``
    groups with the least minima, so only those groups are ranked.
    """
    groups = rough.shape[-1] // _GROUP
    if not rough.is_cpu or groups < 2 * width:
        return rough.topk(width, largest=False)
    grouped = rough.unflatten(-1, (_GROUP, groups))
    best = grouped.amin(-2).topk(width, largest=False, sorted=False).indices
    members = grouped.gather(-1, best[..., None, :].expand(*grouped.shape[:-1], width))
    distance, place = members.flatten(-2).topk(width, largest=False)
    return distance, best.gather(-1, place % width) + place // width * groups


def _search_blocks(
    x: SortedPoints,
    y: SortedPoints,
    own: Tensor,
    ranges: Tensor,
    most_queries: int,
    most_sources: int,
    width: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Do the work of :func:`_find_candidates` for some blocks, in one batched product."""
    first, last, start, stop = ranges[..., None]
    queries = first + arange_like(most_queries, own)
    sources = start + arange_like(most_sources, own)
    asked = queries < last
    absent = sources >= stop
    queries = queries.minimum(last - 1)
    sources = sources.minimum(stop - 1).clamp(min=0)

    # |a - b|^2 = |a|^2 + |b|^2 - 2 a.b, about a near origin so that little cancels.
    origin = y.points[first]
    a = y.points.index_select(0, queries.flatten()).unflatten(0, queries.shape).sub_(origin)
    b = x.points.index_select(0, sources.flatten()).unflatten(0, sources.shape).sub_(origin)
    squares_a = torch.linalg.vecdot(a, a)
    squares_b = torch.linalg.vecdot(b, b)
    rough = torch.baddbmm(squares_b.masked_fill(absent, torch.inf)[:, None], a, b.mT, alpha=-2)
    error = (squares_a + squares_b.amax(1, keepdim=True)) * (a.shape[2] + 4) * 2.0**-49

    skipped = (own[queries] - start)[..., None]
    place = skipped.clamp(0, most_sources - 1)
    rough.scatter_(2, place, rough.gather(2, place).masked_fill(skipped >= 0, torch.inf))
    distance, rank = _take_least(rough, width)
    distance = distance + squares_a[..., None]
    rows = (start[..., None] + rank).clamp(max=len(x.perm) - 1)
    return distance[asked], rows[asked], error[asked]


def _find_candidates(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, own: Tensor, width: int
) -> list[Tensor]:
    """Return for each query the rough distances and rows of its ``width`` nearest, and their error.

    ``own`` is the row that each query must skip, or -1.
    """
    ranges = _plan_blocks(x, y, cloud_map)
    queries = ranges[1] - ranges[0]
    sources = np.maximum(ranges[3] - ranges[2], width)
    sources += -sources % _GROUP
    on_device = torch.from_numpy(ranges).to(own.device)
    budget = _HOST_BUDGET if own.is_cpu else _BUDGET
    parts = []
    for blocks in _group_blocks(queries, sources, x.points.shape[1], budget):
        most_queries = int(queries[blocks].max())
        most_sources = int(sources[blocks].max())
        parts.append(
            _search_blocks(x, y, own, on_device[:, blocks], most_queries, most_sources, width)
        )
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def by_products(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, own: Tensor, k: int, limit: float
) -> tuple[Tensor, Tensor]:
    """Return the lists of the kernel ``knn``, and a mask of those that are certain."""
    distance, rows, error = _find_candidates(x, y, cloud_map, own, k + _SPARE)
    settled = ~(distance[:, -1] - distance[:, k - 1] <= error)
    near_next = distance[:, : k + 1].diff() <= error[:, None]
    near_limit = (distance[:, :k] - limit).abs() <= error[:, None]
    doubtful = ((near_next | near_limit).any(1) & settled).nonzero()[:, 0]
    at_once = max(_BUDGET // (rows.shape[1] * x.points.shape[1]), 1)
    for some in doubtful.split(at_once):
        valid = distance[some].isfinite()
        distance[some], rows[some] = _rank_exactly(x, y.points[some], rows[some], valid)
    return rows[:, :k].masked_fill(distance[:, :k] >= limit, -1).int(), settled
