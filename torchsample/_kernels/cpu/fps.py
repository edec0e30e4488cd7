"""Exact farthest-point sampling on the wide tree.

Each box knows the largest distance from a point in it to a sample. A new sample opens only the
boxes that it is nearer to than that.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._core.progress import report
from ..._jit.compile import Array, aligned, aligned_rows, array, inline, kernel
from ..._jit.heap import ROW
from ..._jit.simd import (
    at,
    convert,
    first_bit,
    highest,
    lane_bits,
    lanes,
    load,
    lowest,
    maximum,
    minimum,
    put,
    select,
    splat,
    store,
)
from ..._jit.threads import Scratch, run, weighted_spans
from .wide_tree import FAN, WideTree, widen

_LANES = lanes(FAN)
_LANE = np.arange(FAN)
_NOBODY = 2**63 - 1
_WORK = 2**21  # Leaves between two chances for Ctrl-C.


class _State(NamedTuple):
    gaps: Array  # [L, 16]: by leaf, each row's squared distance to the nearest sample.
    tags: Array  # Those of the Tree, and 16 more.
    largest: Array  # [G, 16]: the largest gap under each child, or -1.
    holder: Array  # [G, 16]: the lowest tag that has it.
    next_row: Array  # By cloud: the next pick, or -1 at the end.
    taken: Array  # By cloud: how many it has.


@inline
def _farthest(gaps: Any, tags: Any) -> tuple[float, int]:
    most = highest(gaps)
    return most, lowest(select(gaps == most, tags, _NOBODY))


@inline
def _update_leaf(
    wide: WideTree, state: _State, points: Array, pick: int, leaf: int, slot: int
) -> None:
    start, stop = at(wide.leaves, 2 * leaf), at(wide.leaves, 2 * leaf + 1)
    dims, total = points.shape[1], splat(0.0, points, _LANES)
    for d in range(dims):
        axis = convert(load(wide.axes, d * wide.axes.shape[1] + start, _LANES), points)
        offset = axis - at(points, pick * dims + d)
        total = total + offset * offset
    gaps = minimum(total, load(state.gaps, leaf * FAN, _LANES))
    store(state.gaps, leaf * FAN, gaps)
    gaps = select(load(_LANE, 0, _LANES) < stop - start, gaps, -1.0)
    most, tag = _farthest(gaps, load(state.tags, start, _LANES))
    put(state.largest, slot, most)
    put(state.holder, slot, tag)


@inline
def _add_sample(
    wide: WideTree, state: _State, points: Array, root: int, pick: int, opened: Array, leaves: Array
) -> int:
    """Bring the tree up to date; return how many leaves that took."""
    dims, count, found, place = points.shape[1], 1, 0, 0
    opened[0, 0] = root
    while place < count:
        group, total = at(opened, 2 * place), splat(0.0, points, _LANES)
        for d in range(dims):
            value, side = at(points, pick * dims + d), (group * 2 * dims + d) * FAN
            below = convert(load(wide.groups, side, _LANES), points) - value
            above = value - convert(load(wide.groups, side + dims * FAN, _LANES), points)
            gap = maximum(maximum(below, above), 0.0)
            total = total + gap * gap
        near, child = (
            lane_bits(total < load(state.largest, group * FAN, _LANES)),
            at(wide.first, group),
        )
        while near:
            lane = first_bit(near)
            near &= near - 1
            if child < 0:
                put(leaves, 2 * found, ~child + lane)
                put(leaves, 2 * found + 1, group * FAN + lane)
                found += 1
            else:
                put(opened, 2 * count, child + lane)
                put(opened, 2 * count + 1, group * FAN + lane)
                count += 1
        place += 1
    for number in range(found):
        _update_leaf(wide, state, points, pick, at(leaves, 2 * number), at(leaves, 2 * number + 1))
    for place in range(count - 1, 0, -1):
        group, slot = at(opened, 2 * place), at(opened, 2 * place + 1)
        most, tag = _farthest(
            load(state.largest, group * FAN, _LANES), load(state.holder, group * FAN, _LANES)
        )
        put(state.largest, slot, most)
        put(state.holder, slot, tag)
    return found


@kernel
def _pick(
    first: int, last: int, clouds: Array, out_ptr: Array, least: float, points: Array,
    wide: WideTree, state: _State, out: Array, opened: Array, leaves: Array,
) -> None:  # fmt: skip
    for cloud in clouds[first:last]:
        root, pick, taken, work = wide.roots[cloud], state.next_row[cloud], state.taken[cloud], 0
        while pick >= 0 and work < _WORK * 3 // points.shape[1]:
            put(out, out_ptr[cloud] + taken, at(state.tags, pick) >> 32)
            taken += 1
            work += _add_sample(wide, state, points, root, pick, opened, leaves)
            most, tag = _farthest(
                load(state.largest, root * FAN, _LANES), load(state.holder, root * FAN, _LANES)
            )
            more = (out_ptr[cloud] + taken < out_ptr[cloud + 1]) & (most > 0) & (most >= least)
            pick = tag & ROW if more else -1
        state.next_row[cloud], state.taken[cloud] = pick, taken


def fps(ordered: SortedPoints, first: Tensor | None, counts: Tensor, spacing: float) -> Tensor:
    points = array(ordered.points)
    ptr = array(ordered.ptr)
    wanted = array(counts)
    if first is None:  # The lowest tag of a tree is that of its lowest index.
        roots = np.minimum(ordered.tree.roots[:-1], len(ordered.tree.least) - 1)
        first = torch.from_numpy(ordered.tree.least[roots] & ROW)
    wide = widen(ordered.tree, points)
    # A place without a child has an empty box, which is infinitely far.
    largest = aligned_rows(len(wide.groups), FAN, np.float64)
    largest[:] = np.where(wide.groups[:, 0] < np.inf, np.inf, -1.0)
    gaps = aligned(len(wide.leaves) * FAN, np.float64)
    gaps[:] = np.inf
    tags = np.pad(ordered.tree.tags, (0, FAN))
    holder = aligned_rows(len(largest), FAN, np.int64)
    state = _State(
        gaps, tags, largest, holder, np.where(wanted > 0, array(first), -1), np.zeros_like(wanted)
    )
    out_ptr = np.append(0, np.cumsum(wanted))
    out = np.empty(out_ptr[-1], np.int64)
    lists = [Scratch(partial(np.empty, (len(a), 2), np.int64)) for a in (wide.groups, wide.leaves)]
    while len(clouds := np.flatnonzero(state.next_row >= 0)):
        report("samples", state.taken.sum() / len(out))
        args = clouds, out_ptr, spacing * spacing, points, wide, state, out, *lists
        run(_pick, weighted_spans(np.diff(ptr)[clouds]), *args)
    report("samples", 1.0)
    if spacing:
        return torch.from_numpy(
            out[np.arange(len(out)) < np.repeat(out_ptr[:-1] + state.taken, wanted)]
        )
    for cloud in np.flatnonzero(state.taken < wanted):  # Only repeated positions are left.
        middle = out_ptr[cloud] + state.taken[cloud]
        stop = out_ptr[cloud + 1]
        rest = np.setdiff1d(
            array(ordered.perm)[ptr[cloud] : ptr[cloud + 1]], out[out_ptr[cloud] : middle]
        )
        out[middle:stop] = rest[: stop - middle]
    return torch.from_numpy(out)
