"""The entries that reach the maximum of their cell, and their shares of its gradient."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...aten import fused as plain
from ..helpers import own_items
from ..launch import Value, falls_back_on, launch

_BLOCK = 1024


@triton.jit
def _find_entries(
    cell: Value, entries: Value, channels: Value, size: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Return this program's entries of [N, C], their places in [cells, C], and a mask."""
    entry = own_items(size)
    on = entry < entries
    own_cell = tl.load(cell + entry // channels, on, other=0)
    return entry, own_cell * channels + entry % channels, on


@triton.jit(do_not_specialize=["entries", "channels"])
def _mark(
    x: Value, maximum: Value, winners: Value, cell: Value, entries: Value, channels: Value,
    size: tl.constexpr,
) -> None:  # fmt: skip
    entry, place, on = _find_entries(cell, entries, channels, size)
    value = tl.load(x + entry, on)
    tl.store(winners + entry, (value == tl.load(maximum + place, on)) | (value != value), on)


@triton.jit(do_not_specialize=["entries", "channels"])
def _count(
    winners: Value, counts: Value, cell: Value, entries: Value, channels: Value, size: tl.constexpr
) -> None:
    entry, place, on = _find_entries(cell, entries, channels, size)
    tl.atomic_add(counts + place, 1, tl.load(winners + entry, on, other=0) != 0, sem="relaxed")


@triton.jit(do_not_specialize=["entries", "channels"])
def _share(
    gradient: Value, winners: Value, counts: Value, out: Value, cell: Value, entries: Value,
    channels: Value, size: tl.constexpr,
) -> None:  # fmt: skip
    entry, place, on = _find_entries(cell, entries, channels, size)
    wins = tl.load(winners + entry, on, other=0) != 0
    share = tl.load(gradient + place, wins, other=0.0) / tl.load(counts + place, wins, other=1)
    tl.store(out + entry, share, on)


def _launch_on_entries(kernel: Any, winners: Tensor, *tensors: Tensor) -> None:
    contiguous = (tensor.contiguous() for tensor in tensors)
    grid = (triton.cdiv(winners.numel(), _BLOCK),)
    launch(kernel, grid, *contiguous, winners.numel(), winners.shape[1], size=_BLOCK)


@falls_back_on(plain.mark_winners)
def mark_winners(x: Tensor, cell: Tensor, maximum: Tensor) -> Tensor:
    winners = x.new_empty(x.shape, dtype=torch.bool)
    _launch_on_entries(_mark, winners, x, maximum, winners, cell)
    return winners


@falls_back_on(plain.share_among_winners)
def share_among_winners(gradient: Tensor, cell: Tensor, winners: Tensor) -> Tensor:
    counts = gradient.new_zeros(gradient.shape, dtype=torch.int32)
    out = gradient.new_empty(winners.shape)
    _launch_on_entries(_count, winners, winners, counts, cell)
    _launch_on_entries(_share, winners, gradient, winners, counts, out, cell)
    return out
