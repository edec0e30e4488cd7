"""The voxels that keep their chroma: RABS in integers, or a lattice. Frozen in version 1."""

import math

import numpy as np

from .._jit.compile import Array, helper, int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle
from .._jit.threads import Scratch, run, spans, weighted_spans
from .lattice_graph import LatticeGraph
from .voxels import Voxels

_BITS = 20  # Numbers are multiples of 2**-20, and every product is rounded down.
_BLOCK_BITS = 18  # Of a key: cells of 64 voxels a side.
_MOST_HOPS = 10
# The rows of the scratch array. By voxel: a vector, its next power, the sum of the powers, and
# whether the voxel is listed. The last row is that list.
_VALUE, _NEXT, _SUM, _LISTED, _ROWS = range(5)

# The rows, the columns, and Z[col, row] above Z[row, col].
Filter = tuple[Array, Array, Array]


@helper
def _spread(z: Filter, side: int, start: int, stop: int, p: int, work: Array, size: int) -> int:
    """Put Q (side 0) or its transpose times the listed values in the sums; count the listed."""
    rowptr, col, steps = z
    for _ in range(p):
        for place in range(size):
            row = work[_ROWS, place]
            value = work[_VALUE, row]
            work[_NEXT, row] += value >> 1
            for edge in range(rowptr[start + row], rowptr[start + row + 1]):
                other = int64(col[edge]) - start
                if 0 <= other < stop - start:
                    work[_NEXT, other] += (steps[side, edge] * value) >> _BITS
                    work[_ROWS, size] = other
                    size += 1 - work[_LISTED, other]
                    work[_LISTED, other] = 1
        for place in range(size):
            row = work[_ROWS, place]
            work[_SUM, row] += work[_NEXT, row]
            work[_VALUE, row] = work[_NEXT, row]
            work[_NEXT, row] = 0
    return size


@helper
def _spread_impulse(
    z: Filter, voxel: int, start: int, stop: int, p: int, work: Array
) -> tuple[int, int]:
    """Put a voxel's column of Q in the values; return the listed count and its squared norm."""
    work[_ROWS, 0] = voxel - start
    work[_LISTED, voxel - start] = 1
    work[_VALUE, voxel - start] = 1 << _BITS
    size = _spread(z, int64(0), start, stop, p, work, int64(1))
    norm = 0
    for row in work[_ROWS, :size]:
        norm += work[_SUM, row] * work[_SUM, row]
        work[_VALUE, row] = work[_SUM, row]
        work[_SUM, row] = 0
    return size, norm >> _BITS


@kernel
def _score(
    first: int, last: int, bounds: Array, block_of: Array, z: Filter, p: int, scores: Array,
    work: Array,
) -> None:  # fmt: skip
    """Score the voxels ``first`` to ``last``. Scores are whole, so doubles hold them exactly."""
    for voxel in range(first, last):
        block = block_of[voxel]
        size, norm = _spread_impulse(z, voxel, bounds[block], bounds[block + 1], p, work)
        scores[voxel] = norm
        for row in work[_ROWS, :size]:
            work[_VALUE, row] = work[_LISTED, row] = 0


@kernel
def _pick(
    first: int, last: int, bounds: Array, counts: Array, z: Filter, p: int, tags: Array,
    scores: Array, work: Array, heap: Heap,
) -> None:  # fmt: skip
    """Pick ``counts`` more voxels in each of the blocks ``first`` to ``last``."""
    for block in range(first, last):
        if counts[block] == 0:
            continue
        start, stop = bounds[block], bounds[block + 1]
        groups = fill(heap, scores, tags, start, stop)
        for _ in range(counts[block]):
            voxel = settle(heap, groups, scores, tags, start, stop)
            scores[voxel] = -np.inf
            size, norm = _spread_impulse(z, voxel, start, stop, p, work)
            size = _spread(z, int64(1), start, stop, p, work, size)
            for row in work[_ROWS, :size]:
                if work[_SUM, row]:
                    scores[start + row] -= work[_SUM, row] * work[_SUM, row] // norm
                work[_VALUE, row] = work[_SUM, row] = work[_LISTED, row] = 0


def _make_filter(graph: LatticeGraph) -> Filter:
    half_weight = graph.weight << (_BITS - 1)
    degree_of_col = graph.degree[graph.col]
    degree_of_row = np.repeat(graph.degree, np.diff(graph.rowptr))
    steps = np.stack([half_weight // degree_of_col, half_weight // degree_of_row])
    return graph.rowptr, graph.col, steps


def rabs_set(voxels: Voxels, graph: LatticeGraph, ratio: float) -> Array:
    """Return a mask of the voxels that RABS picks, with self-loops, in blocks of 64 a side."""
    count = len(voxels.keys)
    starts = np.flatnonzero(np.diff(voxels.keys >> _BLOCK_BITS, prepend=-1))
    bounds = np.append(starts, count)
    sizes = np.diff(bounds)
    total = max(math.floor(ratio * count + 1e-9), 1)
    budgets = np.diff(total * bounds // count)
    p = math.ceil(min(0.5 / ratio - 1e-9, _MOST_HOPS))
    z = _make_filter(graph)

    rows = np.arange(count + GROUP)
    hashes = (rows * 2654435761) & (2**31 - 1)
    tags = (hashes << 32) | rows
    scores = np.zeros(count + GROUP)
    work = Scratch(lambda: np.zeros((5, sizes.max() + 1), np.int64))
    heaps = Scratch(lambda: make_heap(sizes.max() // GROUP + 1))

    # The cost of a voxel grows with p. Calls stay short, so that Ctrl-C gets its turn.
    per_call = 2**18 // p**3
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    pieces = spans(count, max_size=per_call)
    run(_score, pieces, bounds, block_of, z, p, scores, work, stage="scores")
    while budgets.any():
        counts = np.minimum(budgets, per_call)
        pieces = weighted_spans(counts, min_size=512, max_size=per_call)
        run(_pick, pieces, bounds, counts, z, p, tags, scores, work, heaps, stage="samples")
        budgets -= counts
    return scores[:count] == -np.inf


def uniform_set(voxels: Voxels, ratio: float) -> Array:
    """Return a mask of the voxels with x + y = z modulo 1 / ratio, or else of the first one."""
    x, y, z = (voxels.cells + voxels.origin).T
    modulus = math.floor(min(1 / ratio, 2**31) + 0.5)
    picked = (x + y - z) % modulus == 0
    if not picked.any():
        picked[0] = True
    return picked
