"""Farthest-point sampling: each step picks one point in every cloud."""

import torch
from torch import Tensor

from ..._core.formulas import squared_norms
from ..._core.layout import SortedPoints
from ..._core.progress import report
from ..._core.segment import CloudReducer, arange_like, invert_perm

_CHECK_EVERY = 64  # The steps between two synchronisations that ask whether any cloud goes on.


def fps(
    ordered: SortedPoints, first: Tensor | None, sizes: Tensor, counts: Tensor, spacing: float
) -> Tensor:
    perm, ptr, points, _ = ordered
    count = len(perm)
    steps = int(counts.max())
    clouds = CloudReducer(ptr, len(perm))
    row_of_point = invert_perm(perm)
    index = perm.double()
    gaps = torch.full_like(index, torch.inf)
    if first is None:
        first = row_of_point[clouds.reduce(index, "min").clamp(max=count - 1).long()]
    pick = first.clamp(0, count - 1)
    active = ptr.diff() > 0
    picks = []
    kept = []
    for step in range(steps):
        picks.append(pick)
        kept.append(active)
        if step % _CHECK_EVERY == 0:
            report("samples", step / steps)
            if spacing and not active.any():
                break
        latest = pick[clouds.of_row]
        gaps = torch.minimum(gaps, squared_norms(points - points[latest]))
        gaps = gaps.masked_fill(latest == arange_like(count, latest), -1)  # Never picked again.
        largest = clouds.reduce(gaps, "max")
        farthest = index.masked_fill(gaps < largest[clouds.of_row], torch.inf)
        lowest = clouds.reduce(farthest, "min")
        pick = row_of_point[lowest.clamp(max=count - 1).long()]
        active = active & (largest >= spacing * spacing)
    report("samples", 1.0)
    within = arange_like(len(picks), perm) < counts.to(perm.device)[:, None]
    return perm[torch.stack(picks, 1)[within & torch.stack(kept, 1)]]
