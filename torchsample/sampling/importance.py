"""Which points coverage sampling may choose among, so that their density is the wanted one."""

import torch
from torch import Tensor

from .._core.constants import MIN_DIVISOR
from .._core.layout import CSR, hash31
from .._core.segment import CloudReducer, counts2ptr, invert_perm

_UNIT = 2**30  # Chances are summed as integers, so that totals are exact.


def _chances(importance: Tensor, counts: Tensor, clouds: CloudReducer) -> Tensor:
    """In proportion to ``importance``, at most 1, and ``counts`` in all where that can be."""
    importance = importance / clouds.reduce(importance, "max").clamp(min=MIN_DIVISOR)[clouds.of_row]
    sure = torch.zeros_like(importance, dtype=torch.bool)
    while True:
        rest = importance.masked_fill(sure, 0.0)
        left = counts - clouds.reduce(sure.double())
        chance = (
            rest / clouds.reduce(rest).clamp(min=MIN_DIVISOR)[clouds.of_row] * left[clouds.of_row]
        )
        reached = chance >= 1 - 1e-12
        if not reached.any():
            return chance.masked_fill(sure, 1.0)
        sure |= reached


def candidates(
    csr: CSR, repeated: Tensor, importance: Tensor | None, counts: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Masks of the points that are kept for sure, and of those to choose the rest among.

    Points come in three tiers: distinct positions, those of importance 0, and repeated ones. A
    tier is looked at only when all of the one before is kept.
    """
    ptr = csr.ptr
    clouds = CloudReducer(csr.ptr, len(repeated))
    weight = torch.ones_like(repeated).double() if importance is None else importance.double()
    weight, repeated = weight[csr.perm], repeated[csr.perm]
    tier = (weight == 0).long().masked_fill(repeated, 2)
    totals = torch.stack([counts2ptr(tier <= last)[ptr].diff() for last in range(2)])
    deciding = (totals < counts).sum(0)[clouds.of_row]
    sure = tier < deciding
    weight = weight.masked_fill(tier > 0, 1.0) * (tier == deciding)
    chance = _chances(weight, counts - counts2ptr(sure)[ptr].diff(), clouds)
    sure |= chance == 1
    # Thin no more than the likeliest point needs, at even steps along the Morton curve.
    chance = chance.masked_fill(sure, 0.0)
    chance = chance / clouds.reduce(chance, "max").clamp(min=MIN_DIVISOR)[clouds.of_row]
    running = counts2ptr((chance * _UNIT).ceil().long())
    offset = running[ptr[:-1]][clouds.of_row] - hash31(seed) % _UNIT
    drawn = (running[1:] - offset) // _UNIT > (running[:-1] - offset) // _UNIT
    row_of_point = invert_perm(csr.perm)
    return sure[row_of_point], drawn[row_of_point]
