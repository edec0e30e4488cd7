"""Send each cloud of a batch to the method for its size."""

import torch
from torch import Tensor

from ...._core.layout import SortedPoints
from ... import aten
from ..launch import Unsupported, falls_back_on
from .jobs import list_jobs
from .resident import MAX_RESIDENT, pick_in_registers
from .rounds import pick_in_rounds


@falls_back_on(aten.fps)
def fps(
    ordered: SortedPoints, first: Tensor | None, sizes: Tensor, counts: Tensor, spacing: float
) -> Tensor:
    if ordered.points.shape[1] > 3:
        raise Unsupported("the points have more than three dimensions")
    total = int(counts.sum())
    out = ordered.perm.new_full((total,), -1) if spacing else ordered.perm.new_empty(total)
    is_small = sizes <= MAX_RESIDENT
    for pick, suits in ((pick_in_registers, is_small), (pick_in_rounds, ~is_small)):
        clouds = torch.nonzero(suits & (counts > 0))[:, 0]
        if len(clouds):
            pick(ordered, list_jobs(ordered, clouds, first, sizes, counts, spacing), out)
    return out[out >= 0] if spacing else out
