"""AVM on one connected graph."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigsh

from .._core.layout import Array
from .._jit.compile import helper, int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle

DEGREE, _BISECTIONS = 30, 50
Rows = tuple[Array, Array, Array]


def chebyshev_coefficients(cutoff: float) -> Array:
    """Of the ideal low-pass, for a cut-off as a share of the largest eigenvalue."""
    angle = math.acos(2 * cutoff - 1)
    j = np.arange(1, DEGREE + 1)
    return np.concatenate([[1 - angle / math.pi], -2 * np.sin(j * angle) / (math.pi * j)])


def shifted_laplacian(matrix: Any, generator: np.random.Generator) -> Any:
    """2 L / top - I, with top just above the largest eigenvalue."""
    count = matrix.shape[0]
    matrix = matrix.copy()
    matrix.data /= matrix.data.max()
    laplacian = sparse.diags_array(matrix.sum(1)) - matrix
    try:
        if count <= 64:
            top = 1.01 * np.linalg.eigvalsh(laplacian.toarray())[-1]
        else:
            start = generator.standard_normal(count)
            top = 1.01 * eigsh(laplacian, 1, tol=5e-3, v0=start, return_eigenvectors=False)[0]
    except ArpackError:
        top = 2 * laplacian.diagonal().max()
    return sparse.csr_array(laplacian * (2 / top) - sparse.eye_array(count))


def _polynomials(shifted: Any, x: Array) -> Iterator[Array]:
    """T_j x for j from 0 to the degree."""
    doubled = 2 * shifted
    before = x
    current = shifted @ x
    yield from (before, current)
    for _ in range(DEGREE - 1):
        following = doubled @ current
        following -= before
        before, current = current, following
        yield current


def _gram(shifted: Any, x: Array) -> Array:
    """The products of each T_j x with each T_k x, from T_j T_k = (T_j+k + T_|j-k|) / 2."""
    moments = np.zeros(2 * DEGREE + 1)
    before = x
    for j, current in enumerate(_polynomials(shifted, x)):
        own, mixed = (
            np.einsum("ij,ij->i", current, other).sum(dtype=float) for other in (current, before)
        )
        moments[2 * j] = 2 * own - moments[0] if j else own
        before = current
        if j:
            moments[2 * j - 1] = 2 * mixed - moments[1] if j > 1 else mixed
    rows, columns = np.indices((DEGREE + 1, DEGREE + 1))
    return (moments[rows + columns] + moments[abs(rows - columns)]) / 2


@helper
def filter_impulse(rows: Rows, source: int, coefficients: Array, ball: Array, work: Array) -> int:
    """Put H times an impulse in ``work[2]``, on the points that ``ball`` then lists."""
    rowptr, col, value = rows
    ball[0], begin, end = source, 0, 1
    work[0, source], work[2, source], work[3, source] = 1.0, coefficients[0], 1.0
    for j in range(1, DEGREE + 1):
        layer, current, following = end, work[(j - 1) & 1], work[j & 1]
        for i in ball[begin:layer]:
            for edge in range(rowptr[i], rowptr[i + 1]):
                if work[3, col[edge]] == 0:
                    work[3, col[edge]], ball[end] = 1.0, col[edge]
                    end += 1
        for i in ball[:end]:
            total = 0.0
            for edge in range(rowptr[i], rowptr[i + 1]):
                total += value[edge] * current[col[edge]]
            following[i] = (2 * total if j > 1 else total) - following[i]
            work[2, i] += coefficients[j] * following[i]
        begin = layer
    return end


@kernel
def _pick(
    rows: Rows, coefficients: Array, count: int, scores: Array, tags: Array, heap: Heap,
    ball: Array, work: Array,
) -> None:  # fmt: skip
    start, stop = int64(0), len(ball)
    groups = fill(heap, scores, tags, start, stop)
    for _ in range(count):
        pick = settle(heap, groups, scores, tags, start, stop)
        end = filter_impulse(rows, pick, coefficients, ball, work)
        scale = 1 / work[2, pick] if work[2, pick] > 1e-100 else 0.0
        for i in ball[:end]:
            scores[i] -= work[2, i] * work[2, i] * scale
            work[0, i] = work[1, i] = work[2, i] = work[3, i] = 0.0
        scores[pick] = -np.inf


def largest_volume(matrix: Any, count: int, generator: np.random.Generator) -> Array:
    """A mask of ``count`` points."""
    size = matrix.shape[0]
    shifted = shifted_laplacian(matrix, generator)
    probes = round(10 * math.log(size))
    x = generator.standard_normal((size, probes), np.float32) / np.float32(math.sqrt(probes))
    single = shifted.astype(np.float32)
    single.data[abs(single.data) < 1e-9] = 0  # Denormal products are slow.
    gram = _gram(single, x)
    bottom = 0.0
    top = 1.0
    for _ in range(_BISECTIONS):
        middle = (bottom + top) / 2
        coefficients = chebyshev_coefficients(middle)
        passed = round(coefficients @ gram @ coefficients)
        bottom, top = (bottom, middle) if passed >= count else (middle, top)
        if passed == count and top - bottom <= 0.01 * top:
            break
    filtered = np.zeros_like(x)
    for coefficient, term in zip(coefficients.tolist(), _polynomials(single, x), strict=True):
        filtered += coefficient * term
    scores = np.append(np.square(filtered).sum(1), np.zeros(GROUP))
    rows = shifted.indptr.astype(np.uint32), shifted.indices.astype(np.uint32), shifted.data
    scratch = make_heap(size // GROUP + 1), np.empty(size, np.uint32), np.zeros((4, size))
    final = chebyshev_coefficients((bottom + top) / 2)
    _pick(rows, final, count, scores, np.arange(len(scores)), *scratch)
    return scores[:size] == -np.inf
