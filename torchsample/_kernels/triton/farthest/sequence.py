"""Finish a large cloud pick by pick, where the rounds have not sufficed."""

import triton
import triton.language as tl

from ..helpers import LAST, position
from ..launch import Value
from ..tree import FAN, advance, begin_walk, get_height, get_place, is_new, leave_only
from .groups import (
    find_near_children,
    list_slots,
    load_groups,
    load_leader,
    lower_gaps,
    store_leaders,
)
from .jobs import find_farthest, is_ahead, load_count

_AT_ONCE = tl.constexpr(256)  # Groups.


@triton.jit
def _find_next(leaders: Value, start: Value, stop: Value) -> tuple[Value, Value]:
    """The gap and the slot of the first among some leaders."""
    gaps = tl.full((_AT_ONCE,), -1, tl.int64)
    indices = tl.full((_AT_ONCE,), LAST, tl.int32)
    slots = tl.zeros((_AT_ONCE,), tl.int32)
    while start < stop:
        entry = start + tl.arange(0, _AT_ONCE)
        gap, index, slot = load_leader(leaders, entry, entry < stop)
        better = is_ahead(gap, index, gaps, indices)
        gaps = tl.where(better, gap, gaps)
        indices = tl.where(better, index, indices)
        slots = tl.where(better, slot, slots)
        start += _AT_ONCE
    top, lowest = find_farthest(gaps, indices)
    return top, tl.max(tl.where((gaps == top) & (indices == lowest), slots, 0), 0)


@triton.jit(do_not_specialize=["progress", "groups", "least_gap"])
def finish_in_sequence(
    points: Value, gaps: Value, group_ptr: Value, table: Value, corners: Value, indices: Value,
    leaders: Value, taken: Value, progress: Value, groups: Value, least_gap: tl.int64,
) -> None:  # fmt: skip
    """``progress`` is that of the last round, whose picks are made again when their turn comes."""
    job = tl.program_id(0)
    start, stop = load_groups(group_ptr, job)
    left = load_count(table, job) - tl.load(progress + 2 * job + 1)
    left = tl.where(tl.load(progress + 2 * job) >= least_gap, left, 0)
    while left > 0:
        tl.debug_barrier()
        top, pick = _find_next(leaders, groups * FAN + start, groups * FAN + stop)
        left = tl.where(top >= least_gap, left - 1, 0)
        tl.store(taken + pick, top, top >= least_gap)
        place = position(points, pick, True)
        walk = begin_walk(start, stop - 1, groups)
        root = get_height(walk)
        while get_height(walk) <= root:
            if get_height(walk) == 0:
                group = get_place(walk)
                slot = list_slots(group)
                new = lower_gaps(tl.load(gaps + slot), position(points, slot, True), points, pick)
                tl.store(gaps + slot, new)
                store_leaders(leaders, indices, new, group, groups)
            elif is_new(walk):
                near = find_near_children(walk, corners, groups, start, stop, place, place, top)
                walk = leave_only(walk, near)
            walk = advance(walk, groups)
