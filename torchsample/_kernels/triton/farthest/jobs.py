"""What both methods are told of their clouds, and how they compare points.

A point's *gap* is its squared distance to the nearest pick, as the bits of a float64. One point is
*ahead* of another if it has the larger gap, or the same gap and the lower index.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...._core.segment import counts2ptr
from ...._core.sync import uploaded
from ..helpers import LAST, float_bits
from ..launch import Value

NO_PICK_YET = tl.constexpr(float_bits(float("inf")))  # The gap of every point at first.


class Jobs(NamedTuple):
    """A job is one cloud. Only ``table`` and ``first`` are on the device."""

    table: Tensor  # int64 [J, 4]: the cloud, its count, its place in the result, and 1 for `first`.
    first: Tensor  # int64, by cloud: the row of the first pick, if the table says so.
    sizes: Tensor
    counts: Tensor
    least_gap: int  # Of a pick. Only without a spacing is it 0.


def list_jobs(
    ordered: SortedPoints,
    clouds: Tensor,
    first: Tensor | None,
    sizes: Tensor,
    counts: Tensor,
    spacing: float,
) -> Jobs:
    has_first = torch.full_like(clouds, first is not None)
    table = torch.stack([clouds, counts[clouds], counts2ptr(counts)[clouds], has_first], 1)
    return Jobs(
        table=uploaded(table, ordered.perm.device),
        first=ordered.ptr if first is None else first.contiguous(),
        sizes=sizes[clouds],
        counts=counts[clouds],
        least_gap=max(float_bits(spacing * spacing), 1) if spacing else 0,
    )


@triton.jit
def load_count(table: Value, job: Value) -> Value:
    return tl.load(table + job * 4 + 1).to(tl.int32)


@triton.jit
def load_place(table: Value, job: Value) -> Value:
    return tl.load(table + job * 4 + 2)


@triton.jit
def load_rows(table: Value, job: Value, ptr: Value, first: Value) -> tuple[Value, Value, Value]:
    """The range of a job's rows, and the row of its first pick or -1."""
    cloud = tl.load(table + job * 4)
    given = tl.load(first + cloud, tl.load(table + job * 4 + 3) > 0, other=-1)
    return tl.load(ptr + cloud), tl.load(ptr + cloud + 1), given


@triton.jit
def is_ahead(gap: Value, index: Value, other_gap: Value, other_index: Value) -> Value:
    return (gap > other_gap) | ((gap == other_gap) & (index < other_index))


@triton.jit
def find_farthest(gaps: Value, indices: Value) -> tuple[Value, Value]:
    """The gap and the index of the point that is ahead of all others."""
    largest = tl.max(gaps, 0)
    return largest, tl.min(tl.where(gaps == largest, indices, LAST), 0)
