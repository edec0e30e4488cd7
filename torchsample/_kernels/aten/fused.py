"""The plain forms of the kernels of ``fused_interface``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.layout import CSR, SortedPoints
from ..._core.segment import counts2ptr, invert_perm, ptr2index
from ..winners import share_among_winners as share_among_winners
from .repeats import repeats

_PAIRS_AT_ONCE = 2**20


def scan(*_: Any, **__: Any) -> None:
    """Plain torch always takes the tree."""


scan_farthest = scan


def scan_cylinders(
    x: Tensor, y: Tensor, rotation: Tensor, k: int, low: float, high: float, limit: float
) -> Tensor:
    clouds, size, _ = x.shape
    step = max(_PAIRS_AT_ONCE // (clouds * size), 1)
    coordinates = x.permute(2, 0, 1).contiguous()[:, :, None]
    parts = []
    for centres, matrices in zip(y.split(step, 1), rotation.split(step, 1), strict=True):
        a, b, c = coordinates - centres.permute(2, 0, 1)[..., None]
        columns = matrices.permute(3, 2, 0, 1)[..., None]
        height, u, v = (a * column[0] + b * column[1] + c * column[2] for column in columns)
        hits_so_far = ((height > low) & (height < high) & (u * u + v * v < limit)).cumsum(2)
        ranks = torch.arange(1, k + 1, device=x.device).repeat(*centres.shape[:2], 1)
        parts.append(torch.searchsorted(hits_so_far.contiguous(), ranks))
    index = torch.cat(parts, 1)
    return index.where(index < size, -1)


def list_table(x: SortedPoints, y: SortedPoints, neighbors: Tensor, k: int) -> Tensor:
    rows = neighbors.index_select(0, invert_perm(y.perm))
    rows = pad(rows + 1, (0, k - rows.shape[1]))
    index_after_none = pad(x.perm, (1, 0), value=-1)
    return index_after_none.index_select(0, rows.flatten()).view(rows.shape)


def swap_repeats(
    pos: Tensor,
    layout: CSR | SortedPoints,
    picked: Tensor,
    largest: int,
    find_repeats: Callable[[Tensor, Tensor], Tensor] = repeats,
) -> Tensor:
    perm, ptr = layout.perm, layout.ptr
    cloud = ptr2index(ptr, len(perm))
    picks_first = (~picked).byte().argsort(stable=True)
    repeated = find_repeats(pos[perm[picks_first]], cloud[picks_first])
    repeated = torch.empty_like(repeated).scatter_(0, picks_first, repeated)

    def rank_in_cloud(mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return for each row how many of ``mask`` its cloud has before it, and in all."""
        running = counts2ptr(mask)
        bounds = running[ptr]
        return running[:-1] - bounds[cloud], bounds.diff()[cloud]

    wasted = picked & repeated
    unused = ~(picked | repeated)
    wasted_rank, wasted_count = rank_in_cloud(wasted)
    unused_rank, unused_count = rank_in_cloud(unused)
    swaps = wasted_count.minimum(unused_count)
    dropped = wasted & (wasted_rank < swaps)
    added = unused & (unused_rank * swaps % unused_count.clamp(min=1) < swaps)
    return torch.empty_like(picked).scatter_(0, perm, picked ^ (dropped | added))


def mark_winners(x: Tensor, cell: Tensor, maximum: Tensor) -> Tensor:
    winners = maximum.index_select(0, cell) == x
    winners |= x.isnan()
    return winners
