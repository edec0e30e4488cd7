"""Exact farthest-point sampling on the wide tree.

Each box knows the largest distance from a point in it to a sample. A new sample opens only the
boxes that it is nearer to than that.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._jit.compile import Array, aligned, aligned_rows, array, inline, kernel
from ..._jit.heap import ROW
from ..._jit.simd import (
    at,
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
from ..._jit.threads import Scratch, weighted_spans
from .search.progress import Progress
from .wide_tree import FAN, WideTree, by_axis, widen

_LANES = lanes(FAN)
_LANE = np.arange(FAN)
_NOBODY = 2**63 - 1
_WORK = 2**22  # The leaves times the axes that a call updates before Ctrl-C gets its chance.
_CLOUDS_AT_ONCE = 1024  # Even the smallest cloud takes a kilobyte while it is sampled.


class _State(NamedTuple):
    gaps: Array  # [L, 16]: by leaf, each row's squared distance to the nearest sample.
    tags: Array  # Those of the Tree, and 16 more.
    largest: Array  # [G, 16]: the largest gap under each child, or -1.
    holder: Array  # [G, 16]: the lowest tag that has it.
    next_row: Array  # By cloud: the next pick, or -1 at the end.
    taken: Array  # By cloud: how many it has.


@inline
def _farthest(gaps: Any, tags: Any) -> tuple[float, int]:
    """Return the largest gap, and the lowest tag that has it."""
    most = highest(gaps)
    return most, lowest(select(gaps == most, tags, _NOBODY))


@inline
def _update_leaf(
    wide: WideTree, state: _State, points: Array, pick: int, leaf: int, slot: int
) -> None:
    """Lower a leaf's gaps to their distances from ``pick``, and update its parent's ``slot``."""
    start, stop = at(wide.leaves, 2 * leaf), at(wide.leaves, 2 * leaf + 1)
    dims, total = points.shape[1], splat(0.0, points, _LANES)
    for d in range(dims):
        axis = load(wide.axes, d * wide.axes.shape[1] + start, _LANES)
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
    """Bring the tree up to date with the sample ``pick``; return how many leaves that took.

    ``opened`` and ``leaves`` list the groups and leaves that it can change, each with its slot in
    its parent.
    """
    dims, count, found, place = points.shape[1], 1, 0, 0
    opened[0, 0] = root
    while place < count:
        group, total = at(opened, 2 * place), splat(0.0, points, _LANES)
        for d in range(dims):
            value, side = at(points, pick * dims + d), (group * 2 * dims + d) * FAN
            below = load(wide.groups, side, _LANES) - value
            above = value - load(wide.groups, side + dims * FAN, _LANES)
            gap = maximum(maximum(below, above), 0.0)
            total = total + gap * gap
        near = lane_bits(total < load(state.largest, group * FAN, _LANES))
        child = at(wide.first, group)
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
    first: int, last: int, clouds: Array, out_ptr: Array, min_gap: float, points: Array,
    wide: WideTree, state: _State, out: Array, opened: Array, leaves: Array,
) -> int:  # fmt: skip
    """Go on picking in ``clouds[first:last]`` until the work is spent; return the new picks."""
    picks = work = 0
    for number in range(first, last):
        cloud = at(clouds, number)
        root, pick, taken = wide.roots[cloud], state.next_row[cloud], state.taken[cloud]
        while pick >= 0 and work < _WORK:
            put(out, out_ptr[cloud] + taken, at(state.tags, pick) >> 32)
            taken += 1
            picks += 1
            work += points.shape[1] * _add_sample(wide, state, points, root, pick, opened, leaves)
            most, tag = _farthest(
                load(state.largest, root * FAN, _LANES), load(state.holder, root * FAN, _LANES)
            )
            has_room = out_ptr[cloud] + taken < out_ptr[cloud + 1]
            pick = tag & ROW if has_room & (most > 0) & (most >= min_gap) else -1
        state.next_row[cloud] = pick
        state.taken[cloud] = taken
    return picks


def _make_state(wide: WideTree, tags: Array, next_row: Array, taken: Array) -> _State:
    """Make the state before the first pick, in which every point is infinitely far."""
    gaps = aligned(len(wide.leaves) * FAN, np.float64)
    gaps[:] = np.inf
    has_child = wide.groups[:, 0] < np.inf
    largest = aligned_rows(len(wide.groups), FAN, np.float64)
    largest[:] = np.where(has_child, np.inf, -1.0)
    holder = aligned_rows(len(wide.groups), FAN, np.int64)
    return _State(gaps, tags, largest, holder, next_row, taken)


def _make_lists(items: int) -> Scratch:
    return Scratch(lambda: np.empty((items, 2), np.int64))


def _lowest_unpicked(ordered: SortedPoints, picked: Array, missing: Array) -> Array:
    """List, cloud by cloud, the ``missing`` lowest indices that are not among ``picked``."""
    perm = array(ordered.perm)
    cloud = np.repeat(np.arange(len(missing)), np.diff(array(ordered.ptr)))
    is_free = np.ones(len(perm), bool)
    is_free[picked] = False
    rows = np.flatnonzero(is_free[perm] & (missing[cloud] > 0))
    cloud = cloud[rows]
    index = np.sort(cloud << 32 | perm[rows]) & ROW
    rank = np.arange(len(rows)) - cloud.searchsorted(cloud)
    return index[rank < missing[cloud]]


def fps(
    ordered: SortedPoints, first: Tensor | None, sizes: Tensor, counts: Tensor, spacing: float
) -> Tensor:
    tree = ordered.tree
    points = array(ordered.points)
    lengths = array(sizes)
    wanted = array(counts)
    if first is None:  # The lowest tag of a tree is that of its lowest index.
        roots = np.minimum(tree.roots[:-1], len(tree.least) - 1)
        first_rows = tree.least[roots] & ROW
    else:
        first_rows = array(first)
    next_row = np.where(wanted > 0, first_rows, -1)
    taken = np.zeros_like(wanted)
    out_ptr = np.append(0, np.cumsum(wanted))
    out = np.empty(out_ptr[-1], np.int64)
    axes = by_axis(points)
    tags = np.concatenate([tree.tags, np.zeros(FAN, np.int64)])
    progress = Progress("samples", len(out))
    for start in range(0, len(lengths), _CLOUDS_AT_ONCE):
        clouds = slice(start, start + _CLOUDS_AT_ONCE)
        bounds = slice(start, start + _CLOUDS_AT_ONCE + 1)
        wide = widen(tree._replace(roots=tree.roots[bounds]), axes)
        state = _make_state(wide, tags, next_row[clouds], taken[clouds])
        opened = _make_lists(len(wide.groups))
        leaves = _make_lists(len(wide.leaves))
        while len(unfinished := np.flatnonzero(state.next_row >= 0)):
            pieces = weighted_spans(lengths[clouds][unfinished])
            progress.run(
                _pick, pieces, unfinished, out_ptr[bounds], spacing * spacing, points, wide, state,
                out, opened, leaves,
            )  # fmt: skip
    progress.finish()
    if (taken == wanted).all():
        return torch.from_numpy(out)
    is_picked = np.arange(len(out)) < np.repeat(out_ptr[:-1] + taken, wanted)
    if spacing:
        return torch.from_numpy(out[is_picked])
    # Only repeated positions were left.
    out[~is_picked] = _lowest_unpicked(ordered, out[is_picked], wanted - taken)
    return torch.from_numpy(out)
