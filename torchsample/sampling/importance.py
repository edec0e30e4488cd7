"""Which points coverage sampling may choose among, so that their density is the wanted one."""

import torch
from torch import Tensor

from .._core.constants import MIN_DIVISOR
from .._core.layout import CSR, SortedPoints, hash31
from .._core.segment import CloudReducer, counts2ptr, invert_perm

_UNIT = 2**30  # Chances are summed as integers, so that totals are exact.


def _compute_chances(importance: Tensor, counts: Tensor, clouds: CloudReducer) -> Tensor:
    """Return chances in proportion to ``importance``, at most 1, that add up to ``counts``."""
    importance = importance / _spread_to_rows(importance, "max", clouds)
    sure = torch.zeros_like(importance, dtype=torch.bool)
    while True:
        rest = importance.masked_fill(sure, 0.0)
        left = counts - clouds.reduce(sure.double())
        chance = rest / _spread_to_rows(rest, "sum", clouds) * left[clouds.of_row]
        reached = chance >= 1 - 1e-12
        if not reached.any():
            return chance.masked_fill(sure, 1.0)
        sure |= reached


def _spread_to_rows(values: Tensor, how: str, clouds: CloudReducer) -> Tensor:
    """Give each row the sum or the maximum of its cloud, as a divisor that is never 0."""
    return clouds.reduce(values, how).clamp(min=MIN_DIVISOR)[clouds.of_row]


def _count_rows(mask: Tensor, ptr: Tensor) -> Tensor:
    return counts2ptr(mask)[ptr].diff()


def _draw_systematically(chance: Tensor, ptr: Tensor, clouds: CloudReducer, seed: int) -> Tensor:
    """Draw a row wherever the running sum of the chances passes a whole number."""
    running = counts2ptr((chance * _UNIT).ceil().long())
    offset = running[ptr[:-1]][clouds.of_row] - hash31(seed) % _UNIT
    return (running[1:] - offset) // _UNIT > (running[:-1] - offset) // _UNIT


def find_candidates(
    layout: CSR | SortedPoints,
    repeated: Tensor,
    importance: Tensor | None,
    counts: Tensor,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """Return masks of the points that are kept for sure, and of those to choose the rest among.

    Points come in three tiers: distinct positions, those of importance 0, and repeated ones. A
    tier is looked at only when all of the one before is kept.
    """
    perm, ptr = layout.perm, layout.ptr
    clouds = CloudReducer(ptr, len(perm))
    weight = torch.ones_like(perm).double() if importance is None else importance.double()[perm]
    tier = (weight == 0).long().masked_fill(repeated[perm], 2)
    totals = torch.stack([_count_rows(tier <= last, ptr) for last in range(2)])
    deciding_tier = (totals < counts).sum(0)[clouds.of_row]
    sure = tier < deciding_tier
    weight = weight.masked_fill(tier > 0, 1.0).where(tier == deciding_tier, 0.0)
    chance = _compute_chances(weight, counts - _count_rows(sure, ptr), clouds)
    sure |= chance == 1
    # Thin no more than the likeliest point needs, so that coverage has the most to choose from.
    chance = chance.masked_fill(sure, 0.0)
    chance = chance / _spread_to_rows(chance, "max", clouds)
    drawn = _draw_systematically(chance, ptr, clouds, seed)
    row_of_point = invert_perm(perm)
    return sure[row_of_point], drawn[row_of_point]
