"""What one phase of a solve leaves for the next.

A program works on some rows of one group of channels. It leaves its sums in its part's slot. After
a barrier or in the next launch, those of a cloud are combined in the order of their slots.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..helpers import INF
from ..launch import Value
from .parts import Part

# What is solved for.
FORWARD, ADJOINT, HITTING_TIME = map(tl.constexpr, range(3))

# The numbers of a part, for each channel.
PART_FIELDS = tl.constexpr(10)
NEGATED_LEAST, GREATEST, TOTAL, POISON, SAMPLES, DEGREE = map(tl.constexpr, range(6))
RHO, PEAK, CURVATURE, LOST = map(tl.constexpr, range(6, 10))

# The numbers of a cloud, for each channel. ACTIVE_RHO has two places, for even and odd steps.
CLOUD_FIELDS = tl.constexpr(12)
LOW, HIGH, CENTRE, SCALE, MEAN, LARGEST_DEGREE = map(tl.constexpr, range(6))
TIME, ALLOWED, STEPS, RESIDUAL, ACTIVE_RHO = map(tl.constexpr, range(6, 11))


class Work(NamedTuple):
    """The memory of one group of channels, and the shape of the slab that a program holds."""

    x: Value
    z: Value  # The residual over the diagonal.
    p: Value  # The direction.
    q: Value  # The matrix times p, over the diagonal.
    halfway: Value  # At order 2, the first factor of a product.
    of_parts: Value
    of_clouds: Value
    slab: Value  # [rows, 1]: 0, 1, 2 and so on.
    lane: Value  # [1, channels]: likewise.


@triton.jit
def offsets(work: Work, row: Value) -> Value:
    """Return where the channels of some rows lie in a vector."""
    return row * work.lane.shape[1] + work.lane


@triton.jit
def zero_slab(work: Work) -> Value:
    return tl.zeros((work.slab.shape[0], work.lane.shape[1]), work.x.dtype.element_ty)


@triton.jit
def store_of_part(work: Work, part: Part, field: Value, value: Value) -> None:
    tl.store(work.of_parts + offsets(work, part.slot * PART_FIELDS + field), value)


@triton.jit
def load_of_part(work: Work, slot: Value, field: Value) -> Value:
    return tl.load(work.of_parts + offsets(work, slot * PART_FIELDS + field))


@triton.jit
def store_of_cloud(work: Work, part: Part, field: Value, value: Value) -> None:
    """Store a number of the cloud, if this is its first part."""
    at = offsets(work, part.cloud.to(tl.int64) * CLOUD_FIELDS + field)
    tl.store(work.of_clouds + at, value, part.slot == part.first_slot)


@triton.jit
def load_of_cloud(work: Work, part: Part, field: Value) -> Value:
    return tl.load(work.of_clouds + offsets(work, part.cloud.to(tl.int64) * CLOUD_FIELDS + field))


@triton.jit
def sum_rows(slab: Value) -> Value:
    return tl.sum(slab, 0)[None, :]


@triton.jit
def max_rows(slab: Value) -> Value:
    return tl.max(slab, 0)[None, :]


@triton.jit
def _combine(work: Work, part: Part, field: Value, adds: tl.constexpr) -> Value:
    if part.slots == 1:
        result = load_of_part(work, part.first_slot, field)
    else:
        neutral: tl.constexpr = 0.0 if adds else -INF
        combined = zero_slab(work) + neutral
        done = 0
        while done < part.slots:
            number = done + work.slab
            at = offsets(work, (part.first_slot + number) * PART_FIELDS + field)
            value = tl.load(work.of_parts + at, number < part.slots, other=neutral)
            combined = combined + value if adds else tl.maximum(combined, value)
            done += work.slab.shape[0]
        result = sum_rows(combined) if adds else max_rows(combined)
    return result


@triton.jit
def sum_parts(work: Work, part: Part, field: Value) -> Value:
    """Return the sum of a field over all parts of the cloud."""
    return _combine(work, part, field, True)


@triton.jit
def max_parts(work: Work, part: Part, field: Value) -> Value:
    """Return the maximum of a field over all parts of the cloud."""
    return _combine(work, part, field, False)
