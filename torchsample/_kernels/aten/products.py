"""Nearest neighbours in many dimensions, from matrix products.

Those round differently from the one distance formula. So a query is settled only if its first
distances lie farther apart than the rounding, or its spare candidates cover the doubt.
"""

import numpy as np
import torch
from torch import Tensor

from ..._core.formulas import squared_norms
from ..._core.layout import SortedPoints, split_ranges
from ..._core.progress import report
from ..._core.segment import arange_like

_BLOCK = 512  # Queries of one cloud.
_BUDGET = 2**22  # Distances at a time.
_SPARE = 4


def _ranked_exactly(
    x: SortedPoints, targets: Tensor, rows: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor]:
    by_index = x.perm[rows].argsort(dim=1)
    rows = rows.gather(1, by_index)
    valid = valid.gather(1, by_index)
    distance = squared_norms(targets[:, None] - x.points[rows]).masked_fill(~valid, torch.inf)
    distance, rank = distance.sort(dim=1, stable=True)
    return distance, rows.gather(1, rank)


def _candidates(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, own: Tensor, width: int
) -> list[Tensor]:
    """For each query: rough distances and rows of the ``width`` nearest, and their error."""
    device = own.device
    host_map = cloud_map.cpu().numpy()
    x_ptr = x.ptr.cpu().numpy()
    bounds, cloud = split_ranges(y.ptr.cpu().numpy(), _BLOCK)
    spans = np.stack([bounds[:-1], bounds[1:], x_ptr[host_map[cloud]], x_ptr[host_map[cloud] + 1]])
    lengths = spans[1] - spans[0]
    sizes = np.maximum(spans[3] - spans[2], width)
    table = torch.from_numpy(spans).to(device)[..., None]
    parts = []
    done = 0
    while done < len(cloud):
        report("neighbours", done / len(cloud))
        cost = np.maximum.accumulate(lengths[done:]) * np.maximum.accumulate(sizes[done:])
        blocks = slice(
            done, done + max(int((cost * np.arange(1, len(cost) + 1) <= _BUDGET).sum()), 1)
        )
        first, last, start, stop = table[:, blocks]
        queries = first + arange_like(int(lengths[blocks].max()), own)
        sources = start + arange_like(int(sizes[blocks].max()), own)
        asked = queries < last
        absent = sources >= stop
        queries = queries.minimum(last - 1)
        sources = sources.minimum(stop - 1).clamp(min=0)
        origin = y.points[first]
        a = y.points[queries] - origin
        b = x.points[sources] - origin
        lengths_a = a.square().sum(2)
        lengths_b = b.square().sum(2)
        rough = torch.baddbmm(lengths_b.masked_fill(absent, torch.inf)[:, None], a, b.mT, alpha=-2)
        skipped = (own[queries] - start)[..., None]
        place = skipped.clamp(0, rough.shape[2] - 1)
        rough.scatter_(2, place, rough.gather(2, place).masked_fill(skipped >= 0, torch.inf))
        value, rank = rough.topk(width, largest=False)
        error = (lengths_a + lengths_b.amax(1, keepdim=True)) * (a.shape[2] + 4) * 2.0**-49
        rows = (start[..., None] + rank).clamp(max=len(x.perm) - 1)
        parts.append([(value + lengths_a[..., None])[asked], rows[asked], error[asked]])
        done = blocks.stop
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def by_products(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, own: Tensor, k: int, limit: float
) -> tuple[Tensor, Tensor]:
    """The lists of the kernel ``knn``, and a mask of those that are certain."""
    distance, rows, error = _candidates(x, y, cloud_map, own, k + _SPARE)
    settled = ~(distance[:, -1] - distance[:, k - 1] <= error)
    close = (distance[:, : k + 1].diff() <= error[:, None]) | (
        (distance[:, :k] - limit).abs() <= error[:, None]
    )
    doubtful = (close.any(1) & settled).nonzero()[:, 0]
    for some in doubtful.split(max(_BUDGET // (rows.shape[1] * x.points.shape[1]), 1)):
        distance[some], rows[some] = _ranked_exactly(
            x, y.points[some], rows[some], distance[some].isfinite()
        )
    return rows[:, :k].masked_fill(distance[:, :k] >= limit, -1).int(), settled
