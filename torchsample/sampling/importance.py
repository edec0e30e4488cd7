"""Which points coverage sampling may choose among, so that their density is the wanted one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.constants import MIN_DIVISOR
from .._core.layout import CSR, SortedPoints, hash31
from .._core.segment import CloudReducer, arange_like, counts2ptr, invert_perm, lexsort
from .._kernels import may_synchronize
from .inputs import Seed

_UNIT = 2**30  # Chances are summed as integers, so that totals are exact.
_CERTAIN = 1 - 1e-12  # A chance from here on counts as 1.
_LARGEST = 2.0**990  # The sum of 2**31 such numbers is finite.
_QUICK_ROUNDS = 4  # A steep importance makes few rows certain in a round, and is sorted instead.


def _find_certain(importance: Tensor, counts: Tensor, ptr: Tensor, cloud: Tensor) -> Tensor:
    """Mark the rows whose chance reaches 1, in a number of operations that no value changes.

    With the rows before it kept, a row's chance is its share of the importance that is left, times
    the samples that are left. One running sum over all clouds would lose the small shares.
    """
    order = lexsort(cloud, -importance)
    falling = importance[order]
    row = arange_like(len(order), order)
    rows_left = ptr[cloud + 1] - row
    rest = falling
    for power in range((len(row) - 1).bit_length()):
        jump = 2**power
        rest = rest + pad(rest[jump:], (0, jump)).where(rows_left > jump, 0.0)
    samples_left = counts[cloud] - (row - ptr[cloud])
    certain = falling / rest.clamp(min=MIN_DIVISOR) * samples_left >= _CERTAIN
    return torch.empty_like(certain).scatter_(0, order, certain)


def _compute_chances(
    importance: Tensor, counts: Tensor, ptr: Tensor, clouds: CloudReducer
) -> Tensor:
    """Return chances in proportion to ``importance``, at most 1, that add up to ``counts``."""
    importance = _widen_range(importance, clouds)
    sure = torch.zeros_like(importance, dtype=torch.bool)
    for _ in range(_QUICK_ROUNDS if may_synchronize(importance) else 0):
        chance = _share_out(importance, counts, sure, clouds)
        reached = chance >= _CERTAIN
        if not reached.any():
            return chance.masked_fill(sure, 1.0)
        sure |= reached
    sure = _find_certain(importance, counts, ptr, clouds.of_row)
    chance = _share_out(importance, counts, sure, clouds)
    return chance.masked_fill(sure | (chance >= _CERTAIN), 1.0)


def _widen_range(importance: Tensor, clouds: CloudReducer) -> Tensor:
    """Scale each cloud's largest importance to ``_LARGEST``, and let no positive one become 0."""
    largest = _spread_to_rows(importance, "max", clouds)
    scaled = importance / largest.clamp(max=1) * (_LARGEST / largest.clamp(min=1))
    return scaled.clamp(min=MIN_DIVISOR).where(importance > 0, 0.0)


def _share_out(importance: Tensor, counts: Tensor, sure: Tensor, clouds: CloudReducer) -> Tensor:
    """Share the samples that the rows ``sure`` leave among the others, in proportion."""
    rest = importance.masked_fill(sure, 0.0)
    left = counts - clouds.reduce(sure.double())
    return rest / _spread_to_rows(rest, "sum", clouds) * left[clouds.of_row]


def _spread_to_rows(values: Tensor, how: str, clouds: CloudReducer) -> Tensor:
    """Give each row the sum or the maximum of its cloud, as a divisor that is never 0."""
    return clouds.reduce(values, how).clamp(min=MIN_DIVISOR)[clouds.of_row]


def count_rows(mask: Tensor, ptr: Tensor) -> Tensor:
    """Count the rows of ``mask`` in each cloud."""
    return counts2ptr(mask)[ptr].diff()


def _draw_systematically(chance: Tensor, ptr: Tensor, clouds: CloudReducer, seed: Seed) -> Tensor:
    """Draw a row wherever the running sum of the chances passes a whole number."""
    running = counts2ptr((chance * _UNIT).ceil().long())
    offset = running[ptr[:-1]][clouds.of_row] - hash31(seed) % _UNIT
    return (running[1:] - offset) // _UNIT > (running[:-1] - offset) // _UNIT


def find_candidates(
    layout: CSR | SortedPoints,
    repeated: Tensor,
    importance: Tensor | None,
    counts: Tensor,
    seed: Seed,
) -> tuple[Tensor, Tensor]:
    """Return masks of the points that are kept for sure, and of those to choose the rest among.

    Points come in three tiers: distinct positions, those of importance 0, and repeated ones. A
    tier is looked at only when all of the one before is kept.
    """
    perm, ptr = layout.perm, layout.ptr
    clouds = CloudReducer(ptr, len(perm))
    weight = torch.ones_like(perm).double() if importance is None else importance.double()[perm]
    tier = (weight == 0).long().masked_fill(repeated[perm], 2)
    totals = torch.stack([count_rows(tier <= last, ptr) for last in range(2)])
    deciding_tier = (totals < counts).sum(0)[clouds.of_row]
    sure = tier < deciding_tier
    weight = weight.masked_fill(tier > 0, 1.0).where(tier == deciding_tier, 0.0)
    chance = _compute_chances(weight, counts - count_rows(sure, ptr), ptr, clouds)
    sure |= chance == 1
    # Thin no more than the likeliest point needs, so that coverage has the most to choose from.
    chance = chance.masked_fill(sure, 0.0)
    chance = chance / _spread_to_rows(chance, "max", clouds)
    drawn = _draw_systematically(chance, ptr, clouds, seed)
    row_of_point = invert_perm(perm)
    return sure[row_of_point], drawn[row_of_point]
