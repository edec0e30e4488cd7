"""Choose a spline for each channel of each cloud, by predicting some sources from the others.

Nothing is drawn at random, and all is in float64. So a pass that activation checkpointing repeats
makes the same choice, even on another back end.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.layout import SortedPoints, hash31
from ..._core.ops import operation
from ..._core.segment import arange_like, counts2ptr, ptr2index, segment_reduce
from ..._core.splines import LEVELS
from ..._kernels import kernels_for
from ...graph.backends import match_clouds
from ...graph.limits import cap_by_largest_cloud
from ...graph.sorting import sorted_checked
from .tables import check_system_size

SMOOTHEST = len(LEVELS) - 1
_PROBES = 512  # The most sources of a cloud that are predicted.
# Sums of squared errors tie within this share of the least, plus this share of the squared values.
_RELATIVE_TIE = 1e-9
_ABSOLUTE_TIE = 1e-26


def _pick_probes(x: SortedPoints, batch: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the sources to predict, cloud after cloud, and the bounds of each cloud's among them.

    One is taken from each of equal runs of a cloud's indices, at a hashed place, since even steps
    could follow one edge of a grid. On a device, spare ones at the end make their number fixed.
    """
    sizes = x.ptr.diff()
    counts = sizes.clamp(max=_PROBES)
    ptr = counts2ptr(counts)
    total = int(ptr[-1]) if ptr.is_cpu else min(len(x.perm), _PROBES * len(sizes))
    cloud = ptr2index(ptr, total).clamp(max=len(sizes) - 1)
    number = arange_like(total, ptr) - ptr[cloud]
    size = sizes[cloud]
    count = counts[cloud].clamp(min=1)
    start = number * size // count
    length = (number + 1) * size // count - start
    rank = (x.ptr[cloud] + start + hash31(number) % length.clamp(min=1)).clamp(max=len(x.perm) - 1)
    return rank if batch is None else batch.argsort(stable=True)[rank], ptr


def _weigh_others(
    x: SortedPoints,
    pos: Tensor,
    batch: Tensor | None,
    probes: Tensor,
    k: int,
    batch_size: int | None,
) -> tuple[Tensor, Tensor]:
    """Return the sources of each probe at other positions, and their weights at every level."""
    kernels = kernels_for(pos)
    sources = cap_by_largest_cloud(k, x)
    check_system_size(sources)
    probe_batch = None if batch is None else batch[probes]
    y = kernels.morton_sort(pos[probes], probe_batch, batch_size)
    found = kernels.knn(x, y, match_clouds(x, batch, y, probe_batch, batch_size), sources + 2)
    # The probe and its twins come first. They would predict it equally well at every level.
    twins = ((found >= 0) & (x.points[found] == y.points[:, None]).all(2)).sum(1, keepdim=True)
    places = (twins + arange_like(sources + 1, twins)).clamp(max=sources + 2)
    others = pad(found, (0, 1), value=-1).gather(1, places)
    others[:, 0] = others[:, 0].where(others[:, 0] >= 0, found[:, 0])  # A lone source stays.
    return kernels.spline_tables(x, y, others, LEVELS, torch.float64)


def _find_best(values: Tensor, probes: Tensor, ptr: Tensor, table: tuple[Tensor, Tensor]) -> Tensor:
    """Return the level [B, C] with the least squared error. Ties go to the smoothest.

    A value that is not finite only takes the probes near it, in its own channel, out of the score.
    """
    sources, weights = table
    values = values.double()
    truth = values[probes]
    predictions = [kernels_for(values).weighted_gather(values, sources, own) for own in weights]
    squares = torch.stack([*(p - truth for p in predictions), truth], 1).square()
    squares = squares.where(squares.sum(1, keepdim=True) < torch.inf, 0.0)
    errors, scale = segment_reduce(squares, ptr).split([len(LEVELS), 1], 1)
    bound = errors.amin(1, keepdim=True) * (1 + _RELATIVE_TIE) + _ABSOLUTE_TIE * scale
    return ((errors <= bound) * arange_like(len(LEVELS), ptr)[:, None]).amax(1)


def _fake_levels(values: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    levels = values.new_empty(values.shape, dtype=torch.uint8)
    return levels, values.new_empty(len(LEVELS), dtype=torch.bool)


@operation("spline_levels", fake=_fake_levels)
def choose_levels(
    values: Tensor, pos: Tensor, batch: Tensor | None, k: int, batch_size: int | None
) -> tuple[Tensor, Tensor]:
    """Return the place in ``LEVELS`` for each of ``values`` [S, C], and a mask of those in use."""
    x = sorted_checked(pos, batch, batch_size, ("pos_x", "batch_x"))
    every = arange_like(len(LEVELS), pos)
    if values.numel() == 0:
        return values.new_empty(values.shape, dtype=torch.uint8), every == SMOOTHEST
    probes, ptr = _pick_probes(x, batch)
    best = _find_best(values, probes, ptr, _weigh_others(x, pos, batch, probes, k, batch_size))
    used = ((best[..., None] == every) & (ptr.diff() > 0)[:, None, None]).flatten(0, 1).any(0)
    if batch is None:
        return best[:1].byte().repeat(len(values), 1), used
    cloud = torch.empty_like(x.perm).scatter_(0, x.perm, ptr2index(x.ptr, len(x.perm)))
    return best.byte()[cloud], used
