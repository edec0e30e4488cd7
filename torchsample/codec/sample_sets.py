"""The voxels that keep their chroma: RABS in integers, or a lattice. Frozen in version 1."""

import math

import numpy as np

from .._jit.compile import Array, helper, int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle
from .._jit.threads import Scratch, run, weighted_spans
from .lattice_graph import LatticeGraph
from .voxels import Voxels

_BITS = 20  # Numbers are multiples of 2**-20, and every product is rounded down.
_BLOCK_BITS = 18  # Of a key: cells of 64 voxels a side.
_VALUE, _NEXT, _SUM, _LISTED, _ROWS = range(5)  # The rows of the scratch array.

# The rows, the columns, and Z[col, row] above Z[row, col].
Filter = tuple[Array, Array, Array]


@helper
def _spread(z: Filter, side: int, start: int, stop: int, p: int, work: Array, size: int) -> int:
    """Put Q (side 0) or its transpose times the listed values in the sums; return the size."""
    rowptr, col, steps = z
    for _ in range(p):
        for place in range(size):
            row = work[_ROWS, place]
            value = work[_VALUE, row]
            work[_NEXT, row] += value >> 1
            for edge in range(rowptr[start + row], rowptr[start + row + 1]):
                other = int64(col[edge]) - start
                if 0 <= other < stop - start:
                    work[_NEXT, other] += steps[side, edge] * value >> _BITS
                    work[_ROWS, size] = other
                    size += 1 - work[_LISTED, other]
                    work[_LISTED, other] = 1
        for place in range(size):
            row = work[_ROWS, place]
            work[_SUM, row] += work[_NEXT, row]
            work[_VALUE, row], work[_NEXT, row] = work[_NEXT, row], 0
    return size


@kernel
def _pick(
    first: int, last: int, bounds: Array, budgets: Array, z: Filter, p: int, tags: Array,
    scores: Array, work: Array, heap: Heap,
) -> None:  # fmt: skip
    """Scores are whole numbers, which doubles hold exactly."""
    for block in range(first, last):
        start, stop, groups = bounds[block], bounds[block + 1], int64(0)
        # The first turns find each voxel's norm, and the others pick.
        for turn in range(start, stop + budgets[block]):
            if turn == stop:
                groups = fill(heap, scores, tags, start, stop)
            voxel = turn if turn < stop else settle(heap, groups, scores, tags, start, stop)
            work[_ROWS, 0], work[_LISTED, voxel - start] = voxel - start, 1
            work[_VALUE, voxel - start] = 1 << _BITS
            size, norm = _spread(z, int64(0), start, stop, p, work, int64(1)), 0
            for row in work[_ROWS, :size]:
                norm += work[_SUM, row] * work[_SUM, row]
                work[_VALUE, row], work[_SUM, row] = work[_SUM, row], 0
            scores[voxel] = norm >> _BITS if turn < stop else -np.inf
            if turn >= stop:
                size = _spread(z, int64(1), start, stop, p, work, size)
            for row in work[_ROWS, :size]:
                if work[_SUM, row]:
                    scores[start + row] -= work[_SUM, row] * work[_SUM, row] // (norm >> _BITS)
                work[_VALUE, row] = work[_SUM, row] = work[_LISTED, row] = 0


def rabs_set(voxels: Voxels, graph: LatticeGraph, ratio: float) -> Array:
    count = len(voxels.keys)
    bounds = np.append(np.flatnonzero(np.diff(voxels.keys >> _BLOCK_BITS, prepend=-1)), count)
    budgets = np.diff(max(math.floor(ratio * count + 1e-9), 1) * bounds // count)
    degrees = graph.degree[graph.col], np.repeat(graph.degree, np.diff(graph.rowptr))
    z = graph.rowptr, graph.col, np.stack([(graph.weight << _BITS - 1) // d for d in degrees])
    p = math.ceil(min(0.5 / ratio - 1e-9, 10))
    rows = np.arange(count + GROUP)
    sizes = np.diff(bounds)
    tags = (rows * 2654435761 & 2**31 - 1) << 32 | rows
    scores = np.zeros(count + GROUP)
    work = Scratch(lambda: np.zeros((5, sizes.max() + 1), np.int64))
    heaps = Scratch(lambda: make_heap(sizes.max() // GROUP + 1))
    run(
        _pick,
        weighted_spans(sizes),
        bounds,
        budgets,
        z,
        p,
        tags,
        scores,
        work,
        heaps,
        stage="samples",
    )
    return scores[:count] == -np.inf


def uniform_set(voxels: Voxels, ratio: float) -> Array:
    """The voxels with x + y = z modulo 1 / ratio; the first one if there are none."""
    x, y, z = (voxels.cells + voxels.origin).T
    picked = (x + y - z) % math.floor(min(1 / ratio, 2**31) + 0.5) == 0
    picked[0] |= not picked.any()
    return picked
