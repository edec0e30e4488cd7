"""What kriging and splines share: a block with a target in each row, each with a small system."""

import triton
import triton.language as tl
from torch import Tensor

from .launch import Unsupported, Value, block

_MAX_NEIGHBORS = 16


def plan_systems(points: Tensor, k: int, entries: int) -> dict[str, int]:
    """Return the shape of a block whose matrices have about so many ``entries`` in all."""
    if points.shape[1] != 3:
        raise Unsupported("the points have more than three dimensions")
    if k > _MAX_NEIGHBORS:
        raise Unsupported(f"k is above {_MAX_NEIGHBORS}")
    ranks = max(triton.next_power_of_2(k), 2)
    return {"ranks": ranks, "size": block(min(entries // ranks**2, 128))}


@triton.jit
def column_of(values: Value, rank: Value, place: tl.constexpr) -> Value:
    return tl.sum(tl.where(rank == place, values, 0.0), 1, keep_dims=True)


@triton.jit
def _sweep(right: Value, line: Value, inverse: Value, rank: Value, pivot: tl.constexpr) -> Value:
    solved = column_of(right, rank, pivot) * inverse
    return tl.where(rank == pivot, solved, right - line * solved)


@triton.jit
def eliminate(
    matrix: Value, least: Value, first: Value, second: Value, ranks: tl.constexpr
) -> tuple[Value, Value]:
    """Solve positive definite systems for two right-hand sides, by the sweep operator.

    That is Gauss-Jordan elimination which keeps the matrix symmetric, so a pivot's row also serves
    as its column. ``least`` bounds the pivots, so that rounding cannot undercut it.
    """
    rank = tl.arange(0, ranks)[None, :]
    for pivot in tl.static_range(ranks):
        line = tl.sum(tl.where(rank[:, :, None] == pivot, matrix, 0.0), 1)
        inverse = 1 / column_of(tl.maximum(line, least), rank, pivot)
        first = _sweep(first, line, inverse, rank, pivot)
        second = _sweep(second, line, inverse, rank, pivot)
        factor = (line * inverse)[:, :, None]
        matrix = tl.where(rank[:, None, :] == pivot, factor, matrix - factor * line[:, None, :])
    return first, second
