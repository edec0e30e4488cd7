"""Pick many points of a large cloud at once, and restore their order afterwards.

Gaps only shrink. So if no point ahead of a leader is nearer to it than that point's own gap,
nothing can change the leader's gap before its turn, and it changes no gap ahead of it: it can be
taken now. Sorting the picks by the gaps at which they were taken gives the sequential order.

A round is two launches for all clouds. In the first, each group *pulls* the picks that reach it. In
the second, it *offers* the leaders of its leaves. A cloud's *progress* in a round is its largest
gap, and the number of picks that were taken at larger gaps, whose order is thus settled.

A node's *mark* is the last round that took a pick below it. Early picks reach most of a cloud, so
without the marks each group would look at all others to find them.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._core.progress import report
from ...._core.segment import lexsort
from ...._core.sync import is_asynchronous
from ..helpers import LAST, position
from ..launch import ALL_REGISTERS, Value, launch
from ..tree import (
    FAN,
    GROUP,
    advance,
    ascend,
    begin_walk,
    build_tree,
    count_nodes,
    enter_frame,
    get_height,
    get_place,
    is_new,
    leave_only,
    list_child_places,
    measure_boxes,
    radius_in_frame,
    spread,
    widen,
)
from .groups import (
    Slots,
    children_of_cloud,
    find_near_children,
    lay_out,
    list_slots,
    load_groups,
    load_leader,
    lower_gaps,
    pack_children,
    store_leaders,
)
from .jobs import NO_PICK_YET, Jobs, is_ahead, load_count, load_place
from .sequence import finish_in_sequence

_CHECK_EVERY = 16  # The rounds between two synchronisations that ask whether any cloud goes on.
_ROUNDS_PER_DOUBLING = 24  # Of the count. Scans need fewer; lattices and lines can need more.
_PICKS_PER_ROUND = 8  # About so many picks in sequence take as long as a round.


@triton.jit
def _find_reached(
    frames: Value, boxes: Value, place: Value, query: Value, reach: Value
) -> Value:  # fmt: skip
    """[16, queries]: whether a query may be nearer to a child than that child's ``reach``."""
    local, scale, slack = enter_frame(frames, place, query)
    bound = widen(radius_in_frame(reach, scale)[:, None], slack[None, :])
    return (measure_boxes(boxes, place, local) <= bound) & (reach > 0)[:, None]


@triton.jit
def _mark(marks: Value, group: Value, groups: Value, number: Value) -> None:
    """Mark a group and the nodes above it. Whoever is first at a node goes on, for all clouds."""
    walk, is_first = begin_walk(group, group, groups), tl.full((), 1, tl.int1)
    while is_first & (count_nodes(groups, get_height(walk)) > 1):
        is_first = tl.atomic_max(marks + get_place(walk), number, sem="relaxed") < number
        walk = ascend(walk, groups)


@triton.jit
def _find_marked_children(
    walk: Value, marks: Value, groups: Value, start: Value, stop: Value, number: Value
) -> Value:
    on = children_of_cloud(walk, start, stop)
    return pack_children(tl.load(marks + list_child_places(walk, groups), on, other=-1) == number)


@triton.jit(do_not_specialize=["groups"])
def _take_first(
    first: Value, picks: Value, marks: Value, taken: Value, now: Value, groups: Value
) -> None:
    """Round 0 takes each cloud's first pick."""
    job = tl.program_id(0)
    slot = tl.load(first + job).to(tl.int32)
    tl.store(picks + slot // FAN, slot)
    tl.store(taken + slot, NO_PICK_YET)
    tl.store(now + 2 * job, NO_PICK_YET)
    _mark(marks, slot // GROUP, groups, 0)


@triton.jit(do_not_specialize=["before", "now", "after", "groups", "number", "least_gap"])
def _pull(
    points: Value, gaps: Value, job_of_group: Value, group_ptr: Value, table: Value, frames: Value,
    corners: Value, boxes: Value, indices: Value, leaders: Value, picks: Value, marks: Value,
    before: Value, now: Value, after: Value, groups: Value, number: Value, least_gap: tl.int64,
) -> None:  # fmt: skip
    """``before``, ``now`` and ``after`` are the progress of three rounds. It stays 0 at the end."""
    group, leaf = tl.program_id(0), tl.arange(0, FAN)
    job = tl.load(job_of_group + group)
    start, stop = load_groups(group_ptr, job)
    tl.store(after + 2 * job + tl.arange(0, 2), 0, group == start)
    reach = tl.load(leaders + 2 * (group * FAN + leaf))
    top = tl.max(reach, 0)
    is_short = tl.load(before + 2 * job + 1) < load_count(table, job)
    if is_short & (tl.load(before + 2 * job) >= least_gap):
        slot = list_slots(group)
        own, gap = position(points, slot, True), tl.load(gaps + slot)
        low, high = position(corners, 2 * group, True), position(corners, 2 * group + 1, True)
        walk = begin_walk(start, stop - 1, groups)
        root, changed = get_height(walk), 0
        while get_height(walk) <= root:
            if get_height(walk) == 0:
                offered = tl.load(picks + get_place(walk) * FAN + leaf)
                if tl.max(offered, 0) >= 0:
                    query = position(points, offered, offered >= 0)
                    reached = _find_reached(frames, boxes, group, query, reach)
                    offered = tl.max(tl.where(reached, offered[None, :], -1), 0)
                    pick = tl.max(offered, 0)
                    while pick >= 0:
                        gap, changed = lower_gaps(gap, own, points, pick), 1
                        pick = tl.max(tl.where(offered < pick, offered, -1), 0)
            elif is_new(walk):
                near = find_near_children(walk, corners, groups, start, stop, low, high, top)
                marked = _find_marked_children(walk, marks, groups, start, stop, number - 1)
                walk = leave_only(walk, near & marked)
            walk = advance(walk, groups)
        if changed > 0:
            tl.store(gaps + slot, gap)
            top = store_leaders(leaders, indices, gap, group, groups)
        tl.atomic_max(now + 2 * job, top, sem="relaxed")


@triton.jit
def _find_blocked(
    frames: Value, boxes: Value, leaders: Value, group: Value, query: Value, gap: Value,
    index: Value,
) -> Value:  # fmt: skip
    """Whether each query is in the reach of one of a group's leaves that is ahead of it."""
    reach, lowest, _ = load_leader(leaders, group * FAN + tl.arange(0, FAN), True)
    ahead = is_ahead(reach[:, None], lowest[:, None], gap[None, :], index[None, :])
    return tl.max((ahead & _find_reached(frames, boxes, group, query, reach)).to(tl.int32), 0) > 0


@triton.jit(do_not_specialize=["now", "groups", "number", "least_gap"])
def _offer(
    points: Value, job_of_group: Value, group_ptr: Value, frames: Value, boxes: Value,
    leaders: Value, picks: Value, marks: Value, taken: Value, now: Value, groups: Value,
    number: Value, least_gap: tl.int64,
) -> None:  # fmt: skip
    """Take the leaders that no leaf blocks. A near one mostly does, so the walk goes outward."""
    group, child = tl.program_id(0), tl.arange(0, FAN)
    job = tl.load(job_of_group + group)
    top = tl.load(now + 2 * job)
    if top >= least_gap:
        is_settled = tl.load(taken + group * GROUP + tl.arange(0, GROUP)) > top
        settled = tl.sum(is_settled.to(tl.int32), 0)
        tl.atomic_add(now + 2 * job + 1, settled.to(tl.int64), settled > 0, sem="relaxed")

        gap, index, slot = load_leader(leaders, group * FAN + child, True)
        query = position(points, slot, True)
        free = gap >= least_gap
        start, stop = load_groups(group_ptr, job)
        root = get_height(begin_walk(start, stop - 1, groups))
        walk, highest = begin_walk(group, group, groups), 0
        while (get_height(walk) <= root) & (tl.max(free.to(tl.int32), 0) > 0):
            if get_height(walk) > highest:
                walk, highest = spread(walk, group), get_height(walk)
            place = get_place(walk)
            if get_height(walk) == 0:
                free &= ~_find_blocked(frames, boxes, leaders, place, query, gap, index)
            elif is_new(walk):  # Above the groups, the cloud's largest gap bounds a node's.
                on = children_of_cloud(walk, start, stop)
                known = on & (get_height(walk) == 1)
                reach = tl.load(leaders + 2 * (place * FAN + child), known, other=0)
                reach = tl.where(on & ~known, top, reach)
                rivals = free[None, :] & (reach[:, None] >= gap[None, :])
                rivals &= _find_reached(frames, boxes, place, query, reach)
                walk = leave_only(walk, pack_children(tl.max(rivals.to(tl.int32), 1)))
            walk = advance(walk, groups)
        tl.store(picks + group * FAN + child, tl.where(free, slot, -1))
        tl.store(taken + slot, gap, free)
        if tl.max(free.to(tl.int32), 0) > 0:
            _mark(marks, group, groups, number)


@triton.jit(do_not_specialize=["least_gap"])
def _collect(
    order: Value, indices: Value, taken: Value, job_of_group: Value, group_ptr: Value,
    table: Value, out: Value, least_gap: tl.int64,
) -> None:  # fmt: skip
    """Write each cloud's first slots in ``order`` to ``out``, as indices."""
    group = tl.program_id(0)
    job = tl.load(job_of_group + group)
    lane = tl.arange(0, GROUP)
    slot = tl.load(order + group * GROUP + lane)
    rank = (group - tl.load(group_ptr + job)) * GROUP + lane
    index = tl.load(indices + slot)
    on = (rank < load_count(table, job)) & (tl.load(taken + slot) >= least_gap) & (index < LAST)
    tl.store(out + load_place(table, job) + rank, index, on)


def _plan_rounds(count: int) -> int:
    """Return the most rounds to run. Each settles at least one pick after the first."""
    usual = math.ceil(_ROUNDS_PER_DOUBLING * math.log2(count))
    if is_asynchronous():  # All of them are launched, needed or not.
        return min(count - 1, usual)
    return min(count - 1, max(usual, count // _PICKS_PER_ROUND))


def _take_picks(slots: Slots, jobs: Jobs, points_in_all: int) -> Tensor:
    """Return the gap at which each slot was taken, or 0. More may be taken than are wanted."""
    points, perm, gaps, job_of_group, group_ptr, first = slots
    frames, corners, boxes, _, _, indices, _ = build_tree(points, perm, points_in_all)
    groups, fan = len(job_of_group), FAN.value
    least_gap = max(jobs.least_gap, 1)
    leaders = gaps.new_full((groups * (fan + 1), 2), NO_PICK_YET.value)
    taken = torch.zeros_like(gaps)
    picks = indices.new_full((groups * fan,), -1)  # By leaf: its pick in the last round.
    marks = indices.new_full((len(frames),), -1)
    before, now, after = gaps.new_zeros(3, len(first), 2)
    launch(_take_first, (len(first),), first, picks, marks, taken, before, groups, warps=1)
    options = {"warps": 1, "maxnreg": ALL_REGISTERS}

    count = int(jobs.counts.max())
    rounds = _plan_rounds(count)
    for number in range(1, rounds + 1):
        launch(
            _pull, (groups,), points, gaps, job_of_group, group_ptr, jobs.table, frames, corners,
            boxes, indices, leaders, picks, marks, before, now, after, groups, number, least_gap,
            **options,
        )  # fmt: skip
        launch(
            _offer, (groups,), points, job_of_group, group_ptr, frames, boxes, leaders, picks,
            marks, taken, now, groups, number, least_gap, **options,
        )  # fmt: skip
        before, now, after = now, after, before
        if number % _CHECK_EVERY == 0 and not is_asynchronous():
            largest, settled = before.cpu().unbind(1)
            missing = (jobs.counts - settled).clamp(min=0) * (largest >= least_gap)
            report("samples", 1 - int(missing.sum()) / int(jobs.counts.sum()))
            if not missing.any():
                return taken
    if rounds < count - 1:
        launch(
            finish_in_sequence, (len(first),), points, gaps, group_ptr, jobs.table, corners,
            indices, leaders, taken, before, groups, least_gap, **options,
        )  # fmt: skip
    return taken


def pick_in_rounds(ordered: SortedPoints, jobs: Jobs, out: Tensor) -> None:
    """Once only repeated positions are left, the sort takes them by rising index."""
    slots = lay_out(ordered, jobs)
    taken = _take_picks(slots, jobs, len(ordered.perm))
    order = lexsort(-taken, slots.perm)
    if len(jobs.sizes) > 1:
        order = order[slots.job_of_group[order // GROUP.value].argsort(stable=True)]
    launch(
        _collect, (len(slots.job_of_group),), order, slots.perm, taken, slots.job_of_group,
        slots.group_ptr, jobs.table, out, jobs.least_gap,
    )  # fmt: skip
    report("samples", 1.0)
