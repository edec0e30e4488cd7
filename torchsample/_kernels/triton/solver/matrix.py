"""Products with the penalty M, a slab of rows at a time.

The system is that of the plain-torch kernel, in the weights' own precision: it sums weighted
differences, which leaves nothing to cancel.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...._core.constants import ORDER1_WEIGHT
from ..helpers import edge_range
from ..launch import Value
from .parts import Part
from .storage import Work, offsets

SHARE_OF_ORDER1 = tl.constexpr(ORDER1_WEIGHT)


class Matrix(NamedTuple):
    rowptr: Value
    col: Value
    weight: Value
    fixed: Value
    degree: Value
    confidence: Value
    soft: Value  # Whether there is a confidence.


@triton.jit
def describe_rows(matrix: Matrix, row: Value, on: Value) -> tuple[Value, Value, Value]:
    """Return whether a row is free, its confidence, and that plus its degree."""
    dtype: tl.constexpr = matrix.weight.dtype.element_ty
    free = on & (tl.load(matrix.fixed + row, on, other=1) == 0)
    confidence = tl.load(matrix.confidence + row, on & matrix.soft, other=0.0).to(dtype)
    degree = tl.load(matrix.degree + row, on, other=0.0).to(dtype)
    return free, confidence, tl.where(free, degree + confidence, 1.0)


@triton.jit
def _laplacian(
    matrix: Matrix, work: Work, vector: Value, row: Value, on: Value, own: Value
) -> Value:
    """Return some rows of L times ``vector``, whose entries there are ``own``."""
    edge, stop = edge_range(matrix.rowptr, row, on)
    total = tl.zeros_like(own)
    left = tl.max((stop - edge).to(tl.int32))
    while left > 0:
        other = tl.load(matrix.col + edge, edge < stop, other=0).to(tl.int64)
        weight = tl.load(matrix.weight + edge, edge < stop, other=0.0)
        total += weight * (own - tl.load(vector + offsets(work, other), edge < stop, other=0.0))
        edge += 1
        left -= 1
    return total


@triton.jit
def store_first_factor(matrix: Matrix, work: Work, part: Part, vector: Value) -> None:
    """Put D^-1 L times ``vector`` in ``work.halfway``, as a product at order 2 needs."""
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        own = tl.load(vector + offsets(work, row), on, other=0.0)
        degree = tl.load(matrix.degree + row, on, other=1.0).to(own.dtype)
        product = _laplacian(matrix, work, vector, row, on, own)
        tl.store(work.halfway + offsets(work, row), product / tl.where(degree > 0, degree, 1.0), on)
        first += work.slab.shape[0]


@triton.jit
def penalty(
    matrix: Matrix, work: Work, vector: Value, row: Value, on: Value, order: tl.constexpr
) -> Value:
    """Return some rows of M times ``vector``, and 0 where ``on`` is false."""
    source = vector if order == 1 else work.halfway
    own = tl.load(source + offsets(work, row), on, other=0.0)
    total = _laplacian(matrix, work, source, row, on, own)
    if order == 2:
        degree = tl.load(matrix.degree + row, on, other=0.0).to(own.dtype)
        total += tl.full((), SHARE_OF_ORDER1, own.dtype) * degree * own
    return total
