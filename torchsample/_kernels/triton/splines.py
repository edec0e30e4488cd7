"""The weights of ``splines.spline_weights`` and their adjoint, on a block of small systems.

A block has a target in each row, and its k sources in the columns. The source that marks R is
held apart, so that 16 sources fill 16 columns. ``cpu/splines.py`` explains the adjoint.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import MIN_DIVISOR
from ..._core.layout import SortedPoints
from ..._core.splines import FAR, MIN_ROOM, RIDGE, TINY, Spline
from ..._core.sync import constant
from .. import aten
from ..aten.kriging import sum_into_points
from .gather import weighted_scatter
from .helpers import own_items, position
from .launch import ALL_REGISTERS, Value, falls_back_on, launch
from .small_systems import column_of, eliminate, plan_systems

_MIN_DIVISOR = tl.constexpr(MIN_DIVISOR)
_FAR = tl.constexpr(FAR)
_MIN_ROOM = tl.constexpr(MIN_ROOM)
_RIDGE = tl.constexpr(RIDGE)
_TINY = tl.constexpr(TINY)
_ENTRIES = 512  # Of the matrices of one program, which is one warp.


@triton.jit
def _dot(a: Value, b: Value) -> Value:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def _times(point: Value, factor: Value) -> tuple[Value, Value, Value]:
    return point[0] * factor, point[1] * factor, point[2] * factor


@triton.jit
def _sum_rows(values: Value) -> Value:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def _load_offsets(sources: Value, source: Value, on: Value, target: Value) -> tuple[Value, ...]:
    x, y, z = position(sources, source, on)
    return (
        tl.where(on, x - target[0], 0.0),
        tl.where(on, y - target[1], 0.0),
        tl.where(on, z - target[2], 0.0),
    )


@triton.jit
def _narrow(point: Value, dtype: tl.constexpr) -> tuple[Value, Value, Value]:
    return (
        tl.minimum(tl.maximum(point[0], -_FAR), _FAR).to(dtype),
        tl.minimum(tl.maximum(point[1], -_FAR), _FAR).to(dtype),
        tl.minimum(tl.maximum(point[2], -_FAR), _FAR).to(dtype),
    )


@triton.jit
def _load_sources(
    lists: Value, row: Value, count: Value, k: Value, rank: Value
) -> tuple[Value, ...]:
    """Return the k sources and the last one, each with whether it is present."""
    first = lists + row * (k + 1)
    nearest = tl.load(first, row < count, other=0)
    source = tl.load(first + rank, (row < count) & (rank < k), other=-1)
    last = tl.load(first + k, row < count, other=-1)
    present = (source >= 0) & ((source != nearest) | (rank == 0))
    marks = (last >= 0) & (last != nearest)
    return tl.where(present, source, nearest), present, tl.where(marks, last, nearest), marks


@triton.jit
def _scale(near: Value, last: Value, present: Value, dtype: tl.constexpr) -> tuple[Value, ...]:
    """Return both in units of the mean length of ``near``, and the reciprocal of that unit."""
    widest = tl.maximum(tl.maximum(tl.abs(near[0]), tl.abs(near[1])), tl.abs(near[2]))
    largest = tl.max(widest, 1, keep_dims=True)
    shrink = 1 / tl.maximum(largest, tl.full((), _MIN_DIVISOR, tl.float64))
    small = _narrow(_times(near, shrink), dtype)
    total = _sum_rows(tl.sqrt(_dot(small, small)))
    per_unit = _sum_rows(present.to(dtype)) / tl.where(total > 0, total, 1.0)
    small_last = _narrow(_times(last, shrink), dtype)
    return _times(small, per_unit), _times(small_last, per_unit), shrink * per_unit.to(tl.float64)


@triton.jit
def _pair_offsets(near: Value) -> tuple[Value, Value, Value]:
    return (
        near[0][:, :, None] - near[0][:, None, :],
        near[1][:, :, None] - near[1][:, None, :],
        near[2][:, :, None] - near[2][:, None, :],
    )


@triton.jit
def _covariances(near: Value, squares: Value, factor: Value, bend: Value, rank: Value) -> Value:
    """Apply ``splines._covariances``."""
    lower = rank[:, :, None] >= rank[:, None, :]
    r = tl.sqrt(squares)
    own = factor * squares
    far_r = tl.where(lower, r[:, :, None], r[:, None, :])
    far_factor = tl.where(lower, factor[:, :, None], factor[:, None, :])
    step = _pair_offsets(near)
    d = tl.sqrt(_dot(step, step))
    inner = near[0][:, :, None] * near[0][:, None, :] + near[1][:, :, None] * near[1][:, None, :]
    inner += near[2][:, :, None] * near[2][:, None, :]
    gap = 2 * inner - tl.where(lower, squares[:, None, :], squares[:, :, None])
    rise = gap * (far_r * (d + bend) + bend * d) / ((far_r + d + _TINY) * (d + bend))
    return tl.where(lower, own[:, None, :], own[:, :, None]) + far_factor * rise


@triton.jit
def _solve(
    near: Value, present: Value, inverse_reach: Value, bend: Value, nugget: Value, change: Value,
    ranks: tl.constexpr,
) -> tuple[Value, Value]:  # fmt: skip
    """Return the weights, and their multipliers for the gradient ``change``."""
    rank = tl.arange(0, ranks)[None, :]
    squares = _dot(near, near)
    factor = (1 + bend) / (tl.sqrt(squares) + bend)
    room = tl.maximum(1 - squares * inverse_reach, tl.full((), _MIN_ROOM, squares.dtype))
    ridge = tl.full((), _RIDGE, squares.dtype) * factor * squares
    noise = nugget * squares / (room * room) + ridge + _TINY
    diagonal = tl.where(rank[:, :, None] == rank[:, None, :], noise[:, :, None], 0.0)
    c = _covariances(near, squares, factor, bend, rank) + diagonal

    others = present & (rank > 0)
    with_nearest = tl.sum(tl.where(rank[:, None, :] == 0, c, 0.0), 2)
    right = tl.where(others, column_of(with_nearest, rank, 0) - with_nearest, 0.0)
    matrix = c - with_nearest[:, None, :] + right[:, :, None]
    matrix = tl.where(others[:, :, None] & others[:, None, :], matrix, diagonal)
    change = tl.where(others, change - column_of(change, rank, 0), 0.0)
    weight, multiplier = eliminate(matrix, noise, right, change, ranks)
    weight = tl.where(rank == 0, 1 - _sum_rows(weight), weight)
    multiplier = tl.where(rank == 0, -_sum_rows(multiplier), multiplier)

    on = (present & (squares == 0)).to(squares.dtype)
    copies = _sum_rows(on)
    return tl.where(copies > 0, on / tl.maximum(copies, 1.0), weight), multiplier


@triton.jit(do_not_specialize=["count", "k"])
def _tables(
    sources: Value, source_perm: Value, targets: Value, target_perm: Value, lists: Value,
    splines: Value, index: Value, out: Value, count: Value, k: Value, ranks: tl.constexpr,
    size: tl.constexpr,
) -> None:  # fmt: skip
    """The second axis of the grid is the spline."""
    row, rank = own_items(size)[:, None], tl.arange(0, ranks)[None, :]
    level = tl.program_id(1)
    dtype = out.dtype.element_ty
    source, present, last_source, marks = _load_sources(lists, row, count, k, rank)
    target = position(targets, row, row < count)
    near, last, _ = _scale(
        _load_offsets(sources, source, present, target),
        _load_offsets(sources, last_source, marks, target),
        present,
        dtype,
    )
    inverse_reach = marks.to(dtype) / tl.maximum(_dot(last, last), _TINY)
    bend = tl.load(splines + 2 * level).to(dtype)
    nugget = tl.load(splines + 2 * level + 1).to(dtype)
    no_change = tl.zeros((size, ranks), dtype)
    weight = _solve(near, present, inverse_reach, bend, nugget, no_change, ranks)[0]

    place = tl.load(target_perm + row, row < count, other=0) * (k + 1)
    inside = (row < count) & (rank < k)
    tl.store(index + place + rank, tl.load(source_perm + source), inside & (level == 0))
    tl.store(index + place + k, tl.load(source_perm + last_source), (row < count) & (level == 0))
    place += level.to(tl.int64) * count * (k + 1)
    tl.store(out + place + rank, weight, inside)
    tl.store(out + place + k, 0.0, row < count)


def _upload(splines: Sequence[Spline], device: torch.device) -> Tensor:
    return constant(tuple(splines), device, lambda: torch.tensor(splines, dtype=torch.float64))


@falls_back_on(aten.spline_tables)
def spline_tables(
    x: SortedPoints,
    y: SortedPoints,
    neighbors: Tensor,
    splines: Sequence[Spline],
    dtype: torch.dtype,
) -> Any:
    count, columns = neighbors.shape
    plan = plan_systems(x.points, columns - 1, _ENTRIES)
    index = x.perm.new_empty(count, columns)
    weights = x.perm.new_empty(len(splines), count, columns, dtype=dtype)
    launch(
        _tables, (triton.cdiv(count, plan["size"]), len(splines)), x.points, x.perm, y.points,
        y.perm, neighbors.contiguous(), _upload(splines, index.device), index, weights, count,
        columns - 1, **plan, warps=1, maxnreg=ALL_REGISTERS,
    )  # fmt: skip
    return index, weights


@triton.jit
def _slope(squares: Value, bend: Value) -> Value:
    """Return g'(d) / d, from d^2."""
    wide = tl.sqrt(squares) + bend
    return (1 + bend) * (wide + bend) / (wide * wide)


@triton.jit
def _pull_between(near: Value, weight: Value, multiplier: Value, bend: Value) -> tuple[Value, ...]:
    """Return the part of the gradient that comes from the distances between the sources."""
    step = _pair_offsets(near)
    slope = _times(step, _slope(_dot(step, step), bend))
    strength = multiplier[:, :, None] * weight[:, None, :]
    pull = _times(slope, strength + weight[:, :, None] * multiplier[:, None, :])
    return tl.sum(pull[0], 2), tl.sum(pull[1], 2), tl.sum(pull[2], 2)


@triton.jit(do_not_specialize=["count", "k"])
def _pullback(
    sources: Value, targets: Value, lists: Value, spline: Value, gradient: Value, out: Value,
    count: Value, k: Value, ranks: tl.constexpr, size: tl.constexpr,
) -> None:  # fmt: skip
    row, rank = own_items(size)[:, None], tl.arange(0, ranks)[None, :]
    dtype = gradient.dtype.element_ty
    source, present, last_source, marks = _load_sources(lists, row, count, k, rank)
    target = position(targets, row, row < count)
    near, last, per_unit = _scale(
        _load_offsets(sources, source, present, target),
        _load_offsets(sources, last_source, marks, target),
        present,
        dtype,
    )
    inverse_reach = marks.to(dtype) / tl.maximum(_dot(last, last), _TINY)
    bend = tl.load(spline).to(dtype)
    nugget = tl.load(spline + 1).to(dtype)
    change = tl.load(gradient + row * (k + 1) + rank, present, other=0.0)
    weight, multiplier = _solve(near, present, inverse_reach, bend, nugget, change, ranks)

    squares = _dot(near, near)
    share = squares * inverse_reach
    least_room = tl.full((), _MIN_ROOM, dtype)
    fading = 1 / tl.maximum(1 - share, least_room)
    steady = 2 * nugget * weight * fading * fading
    leaving = tl.where(1 - share > least_room, 2 * steady * fading * share, 0.0)
    slope = _slope(squares, bend) * (1 + weight * tl.full((), _RIDGE, dtype)) + steady + leaving
    own = _times(_times(near, slope), multiplier)
    between = _pull_between(near, weight, multiplier, bend)
    pull = between[0] - own[0], between[1] - own[1], between[2] - own[2]
    last_pull = _times(last, _sum_rows(multiplier * (leaving * share)))

    on_unit = _sum_rows(_dot(pull, near)) + _dot(last_pull, last)
    on_unit /= tl.maximum(_sum_rows(present.to(dtype)), 1.0)
    direction = _times(near, 1 / tl.maximum(tl.sqrt(squares), _TINY))
    place = out + row * (k + 1) * 3
    for axis in tl.static_range(3):
        value = (pull[axis] - on_unit * direction[axis]).to(tl.float64) * per_unit
        tl.store(place + rank * 3 + axis, value, (row < count) & (rank < k))
        tl.store(place + k * 3 + axis, last_pull[axis].to(tl.float64) * per_unit, row < count)


@falls_back_on(aten.spline_pullback)
def spline_pullback(x: Tensor, y: Tensor, sources: Tensor, spline: Spline, gradient: Tensor) -> Any:
    count, columns = sources.shape
    plan = plan_systems(x, columns - 1, _ENTRIES)
    out = x.new_empty(count, columns, 3)
    launch(
        _pullback, (triton.cdiv(count, plan["size"]),), x, y, sources.contiguous(),
        _upload([spline], x.device), gradient.contiguous(), out, count, columns - 1, **plan,
        warps=1, maxnreg=ALL_REGISTERS,
    )  # fmt: skip
    return sum_into_points(out, sources, len(x), weighted_scatter)
