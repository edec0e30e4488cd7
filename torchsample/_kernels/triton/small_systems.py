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
def eliminate(
    matrix: Value, least: Value, first: Value, second: Value, ranks: tl.constexpr
) -> tuple[Value, Value]:
    """Solve positive definite systems for two right-hand sides, by Gauss-Jordan elimination.

    ``least`` bounds the pivots, so that rounding cannot undercut it.
    """
    rank = tl.arange(0, ranks)[None, :]
    diagonal = least
    for pivot in tl.static_range(ranks):
        line = tl.sum(tl.where(rank[:, :, None] == pivot, matrix, 0.0), 1)
        column = tl.sum(tl.where(rank[:, None, :] == pivot, matrix, 0.0), 2)
        diagonal = tl.where(rank == pivot, tl.maximum(column, least), diagonal)
        factor = tl.where(rank == pivot, 0.0, column / column_of(diagonal, rank, pivot))
        first -= factor * column_of(first, rank, pivot)
        second -= factor * column_of(second, rank, pivot)
        matrix -= factor[:, :, None] * line[:, None, :]
    return first / diagonal, second / diagonal
