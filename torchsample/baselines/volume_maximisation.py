"""AVM on one connected graph.

A Chebyshev polynomial H of the Laplacian stands for the ideal low-pass that lets ``count``
frequencies through. Random probes estimate each point's squared norm under H, and each pick
lowers the scores of the points that its impulse response reaches.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigsh

from .._core.layout import Array
from .._jit.compile import helper, int64, kernel
from .._jit.heap import GROUP, Heap, fill, make_heap, settle
from .parts import Poll

DEGREE = 30
_BISECTIONS = 50  # The search for the cut-off need not end by itself.
_VISITS = 2**18  # The kernel returns after reaching so many points, to give Ctrl-C its chance.
_RESPONSE = 2
_LISTED = 3  # Rows of the working array. Rows 0 and 1 take turns to hold T_j.

Rows = tuple[Array, Array, Array]  # A sparse matrix: row pointers, columns and values.


def chebyshev_coefficients(cutoff: float) -> Array:
    """Expand the ideal low-pass, for a cut-off given as a share of the largest eigenvalue."""
    angle = math.acos(2 * cutoff - 1)
    j = np.arange(1, DEGREE + 1)
    return np.concatenate([[1 - angle / math.pi], -2 * np.sin(j * angle) / (math.pi * j)])


def shifted_laplacian(matrix: Any, generator: np.random.Generator) -> Any:
    """Return 2 L / top - I, with top just above the largest eigenvalue."""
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


def _chebyshev_terms(shifted: Any, x: Array, poll: Poll) -> Iterator[Array]:
    """Yield T_j x for j from 0 to the degree."""
    doubled = 2 * shifted
    previous = x
    current = shifted @ x
    yield from (previous, current)
    for _ in range(DEGREE - 1):
        poll()
        following = doubled @ current
        following -= previous
        previous = current
        current = following
        yield current


def _inner_product(a: Array, b: Array) -> float:
    return np.einsum("ij,ij->i", a, b).sum(dtype=float)


def _gram_matrix(shifted: Any, x: Array, poll: Poll) -> Array:
    """Return the product of each T_j x with each T_k x, from T_j T_k = (T_j+k + T_|j-k|) / 2."""
    moments = np.zeros(2 * DEGREE + 1)  # The product of x with each T_j x.
    previous = x
    for j, current in enumerate(_chebyshev_terms(shifted, x, poll)):
        square = _inner_product(current, current)
        moments[2 * j] = 2 * square - moments[0] if j > 0 else square
        if j > 0:
            product = _inner_product(current, previous)
            moments[2 * j - 1] = 2 * product - moments[1] if j > 1 else product
        previous = current
    rows, columns = np.indices((DEGREE + 1, DEGREE + 1))
    return (moments[rows + columns] + moments[abs(rows - columns)]) / 2


def _find_cutoff(gram: Array, count: int) -> tuple[float, float]:
    """Bisect for the cut-off that passes ``count`` frequencies: the last tried, and the next."""
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        coefficients = chebyshev_coefficients(middle)
        passed = round(coefficients @ gram @ coefficients)
        if passed >= count:
            high = middle
        else:
            low = middle
        if passed == count and high - low <= 0.01 * high:
            break
    return middle, (low + high) / 2


@helper
def filter_impulse(rows: Rows, source: int, coefficients: Array, ball: Array, work: Array) -> int:
    """Put H times an impulse in ``work[_RESPONSE]``; list its points in ``ball`` and count them."""
    rowptr, col, value = rows
    ball[0] = source
    work[0, source] = 1.0
    work[_RESPONSE, source] = coefficients[0]
    work[_LISTED, source] = 1.0
    layer_start = 0
    end = 1
    for j in range(1, DEGREE + 1):
        layer_stop = end
        for i in ball[layer_start:layer_stop]:
            for edge in range(rowptr[i], rowptr[i + 1]):
                if work[_LISTED, col[edge]] == 0:
                    work[_LISTED, col[edge]] = 1.0
                    ball[end] = col[edge]
                    end += 1
        layer_start = layer_stop
        current = work[(j - 1) & 1]
        following = work[j & 1]  # It still holds the term before the current one.
        for i in ball[:end]:
            total = 0.0
            for edge in range(rowptr[i], rowptr[i + 1]):
                total += value[edge] * current[col[edge]]
            following[i] = (2 * total if j > 1 else total) - following[i]
            work[_RESPONSE, i] += coefficients[j] * following[i]
    return end


@kernel
def _pick(
    rows: Rows, coefficients: Array, budget: int, scores: Array, tags: Array, heap: Heap,
    ball: Array, work: Array,
) -> int:  # fmt: skip
    """Pick the best scores for a while, and return the budget that is left."""
    start = int64(0)
    stop = len(ball)
    groups = fill(heap, scores, tags, start, stop)
    visits = 0
    while budget and visits < _VISITS:
        pick = settle(heap, groups, scores, tags, start, stop)
        end = filter_impulse(rows, pick, coefficients, ball, work)
        peak = work[_RESPONSE, pick]
        scale = 1 / peak if peak > 1e-100 else 0.0
        for i in ball[:end]:
            scores[i] -= work[_RESPONSE, i] * work[_RESPONSE, i] * scale
            work[0, i] = work[1, i] = work[_RESPONSE, i] = work[_LISTED, i] = 0.0
        scores[pick] = -np.inf
        budget -= 1
        visits += end
    return budget


def largest_volume(
    matrix: Any, count: int, generator: np.random.Generator, poll: Poll = lambda: None
) -> Array:
    """Pick ``count`` points of a connected graph, and return their mask."""
    size = matrix.shape[0]
    shifted = shifted_laplacian(matrix, generator)
    narrow = shifted.astype(np.float32)
    narrow.data[abs(narrow.data) < 1e-9] = 0  # Denormal products are slow.

    num_probes = round(10 * math.log(size))
    probes = generator.standard_normal((size, num_probes), np.float32)
    probes /= np.float32(math.sqrt(num_probes))
    probed_cutoff, cutoff = _find_cutoff(_gram_matrix(narrow, probes, poll), count)
    filtered = np.zeros_like(probes)
    terms = _chebyshev_terms(narrow, probes, poll)
    for coefficient, term in zip(
        chebyshev_coefficients(probed_cutoff).tolist(), terms, strict=True
    ):
        filtered += coefficient * term
    scores = np.append(np.square(filtered).sum(1), np.zeros(GROUP))

    rows = shifted.indptr.astype(np.uint32), shifted.indices.astype(np.uint32), shifted.data
    coefficients = chebyshev_coefficients(cutoff)
    tags = np.arange(len(scores))
    heap = make_heap(size // GROUP + 1)
    ball = np.empty(size, np.uint32)
    work = np.zeros((4, size))
    while count:
        poll()
        count = _pick(rows, coefficients, count, scores, tags, heap, ball, work)
    return scores[:size] == -np.inf
