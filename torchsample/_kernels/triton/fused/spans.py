"""Find the rows of clouds that follow one another. Bad bounds give an empty cloud, and a flag."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...._core.constants import MAX_COORDINATE
from ...fused_interface import Spans
from ..helpers import lower_bound
from ..launch import Value

FULL, LENGTHS, ENDS = map(tl.constexpr, range(3))  # What the bounds are.
_LIMIT = tl.constexpr(MAX_COORDINATE)


class Layout(NamedTuple):
    points: Value
    bounds: Value
    kind: Value
    count: Value  # Of all rows, with the padding.
    clouds: Value


def describe(x: Spans, spare: Tensor) -> tuple[Any, ...]:
    """Return a ``Layout`` without its ``clouds``. Any int64 ``spare`` stands for missing bounds."""
    points = x.points.contiguous()
    count = points.numel() // points.shape[-1]
    if x.bounds is None:
        return points, spare, FULL.value, count
    return points, x.bounds.contiguous(), (ENDS if x.is_flat else LENGTHS).value, count


@triton.jit
def find_rows(x: Layout, cloud: Value) -> tuple[Value, Value, Value]:
    """The first row of a cloud, its number of rows, and whether its bounds are valid."""
    size = x.count // x.clouds
    bound = tl.load(x.bounds + cloud, x.kind != FULL, other=0)
    before = tl.load(x.bounds + cloud - 1, (x.kind == ENDS) & (cloud > 0), other=0)
    start = tl.where(x.kind == ENDS, before, cloud * size)
    rows = tl.where(x.kind == FULL, size, bound - before)
    fits = (before >= 0) & (bound <= x.count) & ((cloud < x.clouds - 1) | (bound == x.count))
    sound = (rows >= 0) & tl.where(x.kind == ENDS, fits, rows <= size)
    return tl.where(sound, start, 0), tl.where(sound, rows, 0).to(tl.int32), sound


@triton.jit
def find_cloud(x: Layout, row: Value) -> tuple[Value, Value]:
    """The cloud of each row, and whether the row is one of its points."""
    if x.kind == ENDS:
        cloud = lower_bound(x.bounds, x.clouds, row + 1)
    else:
        cloud = row // (x.count // x.clouds)
    cloud = tl.minimum(cloud, x.clouds - 1)
    start, rows, _ = find_rows(x, cloud)
    return cloud, (row >= start) & (row < start + rows)


@triton.jit
def is_finite(value: Value) -> Value:
    return tl.abs(value.to(tl.float64)) <= _LIMIT


@triton.jit
def check_share(x: Layout, dims: tl.constexpr, size: tl.constexpr) -> Value:
    """Whether this program's share of the bounds and of the positions is valid."""
    sound = tl.full((size,), 1, tl.int1)
    first = tl.program_id(0).to(tl.int64) * size
    while first < tl.maximum(x.count, x.clouds):
        item = first + tl.arange(0, size)
        sound &= find_rows(x, tl.minimum(item, x.clouds - 1))[2]
        is_real = find_cloud(x, item)[1]
        for axis in range(dims):
            sound &= is_finite(tl.load(x.points + item * dims + axis, is_real, other=0))
        first += tl.num_programs(0) * size
    return tl.min(sound.to(tl.int32), 0) > 0
