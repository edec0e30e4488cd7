"""Swap the picks that repeat a position for unused positions, with one program for each cloud.

The rows find their equals in rounds. Each row that is still open claims a slot by the hash of its
position, and the lowest *rank* wins: picks rank before other rows. The winner is the first of its
position, and settles the rows that share it. The others try again with another hash.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import CSR, SortedPoints
from ...aten import fused as plain
from ..covering.repeats import hash_position, is_same_position, repeats
from ..helpers import LAST
from ..launch import Value, falls_back_on, launch

MAX_ROWS = 16384  # A larger cloud would keep one program too long, and takes a sort.
_BLOCK = 1024
_SLOTS = tl.constexpr(2)  # For each row.
_NOT_PICKED = tl.constexpr(2**30)  # Added to the rank of such a row.
_OPEN, _FIRST, _REPEATED = map(tl.constexpr, range(3))


@triton.jit
def _take_turn(
    pos: Value, perm: Value, picked: Value, slots: Value, state: Value, rows: Value, dims: Value,
    turn: Value, claims: tl.constexpr, size: tl.constexpr,
) -> Value:  # fmt: skip
    """Claim slots, or else read who has won them. Return whether any row stays open."""
    left = tl.zeros((size,), tl.int32)
    first = 0
    tl.debug_barrier()
    while first < rows:
        row = first + tl.arange(0, size)
        on = tl.load(state + row, row < rows, other=_FIRST) == _OPEN
        point = tl.load(perm + row, on, other=0)
        key = hash_position(tl.zeros((size,), tl.int64) + turn, pos, point, on, dims)
        slot = slots + ((key >> 32).to(tl.int32) & LAST) % (_SLOTS * rows)
        if claims:  # A later turn has lower claims, so the slots need no clearing.
            rank = tl.where(tl.load(picked + row, on, other=0) != 0, row, row + _NOT_PICKED)
            tl.atomic_min(slot, tl.cast(-turn, tl.int64) << 32 | rank, on, sem="relaxed")
        else:
            winner = tl.load(slot, on, other=0, cache_modifier=".cg").to(tl.int32) & _NOT_PICKED - 1
            other = tl.load(perm + winner, on, other=0)
            settled = (on & (winner == row)) | is_same_position(pos, point, other, on, dims)
            tl.store(state + row, tl.where(winner == row, _FIRST, _REPEATED), settled)
            left |= (on & ~settled).to(tl.int32)
        first += size
    return tl.max(left, 0) > 0


@triton.jit
def _load_roles(picked: Value, state: Value, row: Value, rows: Value) -> tuple[Value, Value, Value]:
    """Return 1 for the rows that are picked, for the wasted picks, and for unused positions."""
    is_pick = tl.load(picked + row, row < rows, other=0) != 0
    is_first = tl.load(state + row, row < rows, other=_REPEATED) == _FIRST
    return is_pick, (is_pick & ~is_first).to(tl.int32), (is_first & ~is_pick).to(tl.int32)


@triton.jit
def _swap(
    pos: Value, perm: Value, ptr: Value, picked: Value, slots: Value, state: Value, out: Value,
    dims: Value, size: tl.constexpr,
) -> None:  # fmt: skip
    start = tl.load(ptr + tl.program_id(0))
    rows = (tl.load(ptr + tl.program_id(0) + 1) - start).to(tl.int32)
    perm, picked, state, slots = perm + start, picked + start, state + start, slots + _SLOTS * start
    lane = tl.arange(0, size)
    first = 0
    while first < _SLOTS * rows:
        tl.store(slots + first + lane, 0, first + lane < _SLOTS * rows)
        tl.store(state + first + lane, _OPEN, first + lane < rows)
        first += size
    turn, going = 1, rows > 0
    while going:
        _take_turn(pos, perm, picked, slots, state, rows, dims, turn, True, size)
        going = _take_turn(pos, perm, picked, slots, state, rows, dims, turn, False, size)
        turn += 1
    tl.debug_barrier()

    first, all_wasted, all_unused = 0, lane * 0, lane * 0
    while first < rows:
        _, wasted, unused = _load_roles(picked, state, first + lane, rows)
        first, all_wasted, all_unused = first + size, all_wasted + wasted, all_unused + unused
    spare = tl.sum(all_unused, 0)
    swaps = tl.minimum(tl.sum(all_wasted, 0), spare)

    first, wasted_before, unused_before = 0, 0, 0
    while first < rows:
        row = first + lane
        is_pick, wasted, unused = _load_roles(picked, state, row, rows)
        if swaps > 0:
            is_pick &= (wasted == 0) | (wasted_before + tl.cumsum(wasted, 0) > swaps)
            rank = unused_before + tl.cumsum(unused, 0) - 1
            is_pick |= (unused > 0) & (rank * swaps % spare < swaps)
            wasted_before += tl.sum(wasted, 0)
            unused_before += tl.sum(unused, 0)
        tl.store(out + tl.load(perm + row, row < rows, other=0), is_pick, row < rows)
        first += size


@falls_back_on(plain.swap_repeats)
def swap_repeats(pos: Tensor, layout: CSR | SortedPoints, picked: Tensor, largest: int) -> Tensor:
    if largest > MAX_ROWS:
        return plain.swap_repeats(pos, layout, picked, largest, repeats)
    perm, ptr = layout.perm, layout.ptr
    pos = (pos.float() if pos.dtype == torch.bfloat16 else pos).contiguous()
    slots = perm.new_empty(_SLOTS.value * len(perm))
    state = torch.empty_like(perm, dtype=torch.int32)
    out = torch.empty_like(picked)
    launch(
        _swap, (len(ptr) - 1,), pos, perm, ptr, picked, slots, state, out, pos.shape[1],
        size=_BLOCK, warps=16,
    )  # fmt: skip
    return out
