"""The state of large clouds, and the steps on one group of its rows.

Each cloud is padded to whole groups of the tree, and a *slot* is a row of that layout. The farthest
point of a leaf or a group is its *leader*.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._core.segment import counts2ptr
from ...._core.sync import uploaded
from ..helpers import LAST, as_bits, box_distance, lower_bound, position, squared_distance
from ..launch import Value, launch
from ..tree import FAN, GROUP, check_rows, children_within, list_child_places
from .jobs import NO_PICK_YET, Jobs, find_farthest, load_rows


class Slots(NamedTuple):
    points: Tensor  # float64 [S, 3]. A slot that only pads repeats its cloud's last point.
    perm: Tensor  # int64 [S], with LAST for such a slot.
    gaps: Tensor  # int64 [S]
    job_of_group: Tensor  # int32 [G]
    group_ptr: Tensor  # int64 [J + 1]
    first: Tensor  # int64 [J]: the slot of the first pick.


@triton.jit(do_not_specialize=["first", "jobs"])
def _fill_slots(
    points: Value, perm: Value, ptr: Value, table: Value, first: Value, slot_points: Value,
    slot_perm: Value, gaps: Value, job_of_group: Value, group_ptr: Value, first_slots: Value,
    jobs: Value,
) -> None:  # fmt: skip
    """``first_slots`` gets each slot in its low half, under its rank as a first pick."""
    group = tl.program_id(0)
    job = lower_bound(group_ptr + 1, jobs, group + 1)
    tl.store(job_of_group + group, job)
    start, stop, given = load_rows(table, job, ptr, first)
    slot = group * GROUP + tl.arange(0, GROUP)
    row = start + slot - tl.load(group_ptr + job) * GROUP
    place = position(points, tl.maximum(tl.minimum(row, stop - 1), 0), True)
    for axis in tl.static_range(3):
        tl.store(slot_points + slot * 3 + axis, place[axis])
    index = tl.load(perm + row, row < stop, other=LAST)
    tl.store(slot_perm + slot, index)
    tl.store(gaps + slot, tl.where(row < stop, NO_PICK_YET, 0))
    rank = tl.where(row == given, -1, index)
    tl.atomic_min(first_slots + job, tl.min(rank << 32 | slot, 0), sem="relaxed")


def lay_out(ordered: SortedPoints, jobs: Jobs) -> Slots:
    perm, ptr, points, _ = ordered
    group_ptr = counts2ptr((jobs.sizes + GROUP.value - 1) // GROUP.value)
    groups = int(group_ptr[-1])
    check_rows(groups * GROUP.value)
    slots = Slots(
        points=points.new_empty(groups * GROUP.value, 3),
        perm=perm.new_empty(groups * GROUP.value),
        gaps=perm.new_empty(groups * GROUP.value),
        job_of_group=perm.new_empty(groups, dtype=torch.int32),
        group_ptr=uploaded(group_ptr, perm.device),
        first=perm.new_full((len(jobs.sizes),), 2**63 - 1),
    )
    launch(
        _fill_slots, (groups,), points, perm, ptr, jobs.table, jobs.first, *slots, len(jobs.sizes)
    )
    return slots._replace(first=slots.first & LAST.value)


@triton.jit
def load_groups(group_ptr: Value, job: Value) -> tuple[Value, Value]:
    return tl.load(group_ptr + job).to(tl.int32), tl.load(group_ptr + job + 1).to(tl.int32)


@triton.jit
def list_slots(group: Value) -> Value:
    """[16, 16]: each column is a leaf."""
    return group * GROUP + tl.arange(0, FAN)[None, :] * FAN + tl.arange(0, FAN)[:, None]


@triton.jit
def lower_gaps(gaps: Value, own: Value, points: Value, pick: Value) -> Value:
    return tl.minimum(gaps, as_bits(squared_distance(points, pick, True, own[0], own[1], own[2])))


@triton.jit
def store_leaders(
    leaders: Value, indices: Value, gaps: Value, group: Value, groups: Value
) -> Value:  # fmt: skip
    """Store the leaders of a group's leaves and its own, whose gap is returned.

    ``leaders`` has two words for each leaf, and after those for each group: the gap, and the index
    above the slot.
    """
    slot = list_slots(group)
    index = tl.load(indices + slot)
    gap, lowest = find_farthest(gaps, index)
    holder = tl.max(tl.where(index == lowest[None, :], slot, 0), 0)
    _store_leader(leaders, group * FAN + tl.arange(0, FAN), gap, lowest, holder)
    top, top_index = find_farthest(gap, lowest)
    top_holder = tl.max(tl.where(lowest == top_index, holder, 0), 0)
    _store_leader(leaders, groups * FAN + group, top, top_index, top_holder)
    return top


@triton.jit
def _store_leader(leaders: Value, entry: Value, gap: Value, index: Value, slot: Value) -> None:
    tl.store(leaders + 2 * entry, gap)
    tl.store(leaders + 2 * entry + 1, index.to(tl.int64) << 32 | slot)


@triton.jit
def load_leader(leaders: Value, entry: Value, on: Value) -> tuple[Value, Value, Value]:
    """A gap, an index and a slot."""
    tag = tl.load(leaders + 2 * entry + 1, on, other=0)
    gap = tl.load(leaders + 2 * entry, on, other=0)
    return gap, (tag >> 32).to(tl.int32), tag.to(tl.int32)


@triton.jit
def pack_children(chosen: Value) -> Value:
    """Turn [16] flags into the mask of a walk."""
    return tl.sum(chosen.to(tl.int32) << tl.arange(0, FAN), 0)


@triton.jit
def children_of_cloud(walk: Value, start: Value, stop: Value) -> Value:
    """[16]: whether each child has rows of the groups from ``start`` to before ``stop``."""
    return tl.reshape(children_within(walk, start * GROUP, stop * GROUP), (FAN,))


@triton.jit
def find_near_children(
    walk: Value, corners: Value, groups: Value, start: Value, stop: Value, low: Value, high: Value,
    reach: Value,
) -> Value:  # fmt: skip
    """The mask of the nodes below that are nearer to a box than the gap ``reach``."""
    on = children_of_cloud(walk, start, stop)
    place = list_child_places(walk, groups)
    lower, upper = position(corners, 2 * place, on), position(corners, 2 * place + 1, on)
    return pack_children(on & (as_bits(box_distance(lower, upper, low, high)) < reach))
