"""From lists of neighbours to a symmetric weighted graph, without sorting edges.

A row holds the point's own neighbours, nearest first, and then the points that chose
it without being chosen, in row order.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import INCOMING, MIN_WIDTH, OUTGOING, WEIGHT_OFFSET, WIDTH_FLOOR
from ..._core.layout import CSR, SortedPoints
from ..._jit.compile import Array, array, inline, kernel, unsigned
from ..._jit.simd import any_lane, at, convert, lane_sum, lanes, load, load_first, put, splat
from ..._jit.threads import run, spans

_FOUR = lanes(4)
_ROW = lanes(16)
_WORK = 2**27  # The comparisons of one piece, after which Ctrl-C gets its chance.


@inline
def squared_distance(a: Array, i: int, b: Array, j: int) -> float:
    """Compute the squared distance between row ``i`` of ``a`` and row ``j`` of ``b``."""
    dims = a.shape[1]
    i, j = i * dims, j * dims
    x, y, z = at(a, i) - at(b, j), at(a, i + 1) - at(b, j + 1), at(a, i + 2) - at(b, j + 2)
    total = x * x + y * y + z * z
    for d in range(3, dims):
        x = at(a, i + d) - at(b, j + d)
        total += x * x
    return total


@inline
def _is_listed(neighbors: Array, row: int, point: int) -> bool:
    """Return whether ``point`` is among the neighbours of ``row``."""
    k = neighbors.shape[1]
    if 4 <= k <= 8:
        head, tail = load(neighbors, row * k, _FOUR), load(neighbors, row * k + k - 4, _FOUR)
        return any_lane((head == point) | (tail == point))
    listed = False
    for rank in range(k):
        listed |= at(neighbors, row * k + rank) == point
    return listed


@kernel
def _measure_edges(
    start: int,
    stop: int,
    neighbors: Array,
    points: Array,
    mutual: Array,
    own: Array,
    mean: Array,
    one_way: Array,
) -> int:
    """Count and measure each point's edges; list those that go one way, and return their number.

    Each edge is written to ``one_way``, and the next writes over it if it is mutual.
    """
    k, count = neighbors.shape[1], 0
    for i in range(start, stop):
        total, listed = 0.0, 0
        for rank in range(k):
            j = at(neighbors, i * k + rank)
            if j < 0:
                break
            is_mutual = _is_listed(neighbors, j, i)
            put(mutual, i * k + rank, is_mutual)
            put(one_way, 2 * count, i)
            put(one_way, 2 * count + 1, j)
            count += 1 - is_mutual
            total += math.sqrt(squared_distance(points, i, points, j))
            listed += 1
        own[i], mean[i] = listed, total / max(listed, 1)
    return count


@kernel
def _count_incoming(one_way: Array, lengths: Array) -> None:
    for edge in range(len(one_way)):
        lengths[one_way[edge, 1]] += 1


@kernel
def _place_incoming(
    one_way: Array, rowptr: Array, filled: Array, col: Array, direction: Array
) -> None:
    for edge in range(len(one_way)):
        row = one_way[edge, 1]
        place = rowptr[row] + filled[row]
        col[place] = one_way[edge, 0]
        direction[place] = INCOMING
        filled[row] += 1


@kernel
def _place_outgoing(
    start: int,
    stop: int,
    neighbors: Array,
    mutual: Array,
    own: Array,
    rowptr: Array,
    col: Array,
    direction: Array,
) -> None:
    k = neighbors.shape[1]
    for i in range(start, stop):
        for rank in range(own[i]):
            edge = np.uint64(rowptr[i] + rank)
            col[edge] = at(neighbors, i * k + rank)
            direction[edge] = OUTGOING + INCOMING * at(mutual, i * k + rank)


def symmetrize(ordered: SortedPoints, neighbors: Tensor) -> tuple[CSR, Tensor, Tensor]:
    lists = array(neighbors)
    points = array(ordered.points)
    count, k = lists.shape
    mutual = np.empty((count, k), np.uint8)
    own = np.empty(count, np.int32)
    mean = np.empty(count)
    pieces = spans(count, max_size=min(_WORK // (k * k), 65536))
    one_way: dict[int, Array] = {}  # By the start of a piece.

    def measure(start: int, stop: int) -> None:
        pairs = np.empty(((stop - start) * k + 1, 2), np.uint32)
        found = _measure_edges(start, stop, lists, points, mutual, own, mean, pairs)
        one_way[start] = pairs[:found].copy()

    run(measure, pieces)
    rowptr = np.zeros(count + 1, np.int64)
    rowptr[1:] = own
    for start, _ in pieces:
        _count_incoming(one_way[start], rowptr[1:])
    edges = np.cumsum(rowptr, out=rowptr)[-1]
    col = np.empty(edges, np.int32)
    direction = np.empty(edges, np.uint8)
    run(_place_outgoing, pieces, lists, mutual, own, rowptr, col, direction)
    for start, _ in pieces:
        _place_incoming(one_way[start], rowptr, own, col, direction)
    csr = CSR(ordered.perm, ordered.ptr, torch.from_numpy(rowptr), torch.from_numpy(col))
    return csr, torch.from_numpy(direction), torch.from_numpy(mean)


@kernel
def _exponents(
    start: int, stop: int, rowptr: Array, col: Array, points: Array, sharpness: Array, out: Array
) -> None:
    for i in range(start, stop):
        for edge in range(rowptr[i], rowptr[i + 1]):
            j = at(col, edge)
            factor = at(sharpness, i) * at(sharpness, j)
            out[np.uint64(edge)] = -0.5 * squared_distance(points, i, points, j) * factor


@kernel
def _average_directions(weight: Array, direction: Array, offset: Any, tiny: Any) -> None:
    """Add ``offset``, halve the edges that go one way, and set weights under ``tiny`` to 0.

    Both numbers have the type of ``weight``, which keeps the arithmetic in it.
    """
    half = weight.dtype.type(0.5)
    for edge in range(len(weight)):
        value = at(weight, edge) + offset
        value = value if at(direction, edge) == OUTGOING + INCOMING else value * half
        put(weight, edge, value if value >= tiny else tiny - tiny)


def _natural_widths(mean: Array, ptr: Array, adaptive: bool) -> Array:
    """Compute ``formulas.natural_widths``."""
    starts = ptr[:-1]
    sizes = np.diff(ptr)
    if adaptive:
        width = mean / 2
    else:
        cloud_means = np.add.reduceat(mean, starts) / sizes
        width = np.repeat(cloud_means / 3, sizes)
    if width.min() >= WIDTH_FLOOR * width.max() > 0:  # No floor can apply.
        return width
    positive = width > 0
    logs = np.add.reduceat(np.log(np.where(positive, width, 1.0)), starts)
    counts = np.add.reduceat(positive, starts, dtype=np.int64)
    geometric_means = np.exp(logs / np.maximum(counts, 1))
    return np.maximum(width, np.repeat(WIDTH_FLOOR * geometric_means, sizes))


def edge_weights(
    ordered: SortedPoints,
    csr: CSR,
    direction: Tensor,
    mean: Tensor,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    points = array(ordered.points)
    weight = np.empty(len(col), np.float64 if dtype == torch.float64 else np.float32)
    if len(col) == 0:
        return torch.from_numpy(weight)
    if sigma is None:
        width = _natural_widths(array(mean), array(ordered.ptr), adaptive)
    else:
        width = array(sigma)[array(ordered.perm)]
    if scale is not None:
        width = width * float(scale)
    sharpness = 1 / np.maximum(width, MIN_WIDTH)
    directions = array(direction)
    tiny = weight.dtype.type(torch.finfo(dtype).tiny)
    offset = weight.dtype.type(WEIGHT_OFFSET if adaptive else 0.0)

    def fill(start: int, stop: int) -> None:
        _exponents(start, stop, rowptr, col, points, sharpness, weight)
        edges = slice(rowptr[start], rowptr[stop])
        with np.errstate(under="ignore"):
            np.exp(weight[edges], out=weight[edges])
        _average_directions(weight[edges], directions[edges], offset, tiny)

    run(fill, spans(len(points), max_size=16384), stage="weights")
    return torch.from_numpy(weight)


@kernel
def _row_sums(start: int, stop: int, rowptr: Array, weight: Array, out: Array) -> None:
    for i in range(start, stop):
        total, end = splat(0.0, out, _ROW), at(rowptr, i + 1)
        for edge in range(at(rowptr, i), end, len(_ROW)):
            total = total + convert(load_first(weight, edge, end - edge, _ROW), out)
        put(out, i, lane_sum(total))


def degree(csr: CSR, weight: Tensor) -> Tensor:
    out = np.empty(len(csr.perm))
    run(_row_sums, spans(len(out)), array(csr.rowptr), array(weight), out)
    return torch.from_numpy(out)


@kernel
def _shortest(start: int, stop: int, rowptr: Array, col: Array, points: Array, out: Array) -> None:
    for i in range(start, stop):
        least = np.inf
        for edge in range(rowptr[i], rowptr[i + 1]):
            j = at(col, edge)
            distance = squared_distance(points, i, points, j)
            least = distance if distance < least and j != i else least
        out[i] = math.sqrt(least)


def min_edge_length(csr: CSR, points: Tensor) -> Tensor:
    out = np.empty(len(points))
    run(_shortest, spans(len(out)), array(csr.rowptr), unsigned(csr.col), array(points), out)
    return torch.from_numpy(out)
