"""The low-pass filter Z = (I + D^-1 A) / 2, laid out for local products.

Rows are padded to a common length that fits nearly all of them, because a loop over
5, 6 or 7 edges costs more in mispredicted branches than in arithmetic.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._core.constants import MIN_DEGREE
from ...._core.layout import CSR
from ...._jit.compile import Array, array, kernel, unsigned
from ...._jit.simd import at
from ...._jit.threads import run, spans

PAIR = 2  # Row lengths are multiples of this.
_LONGEST_PADDED = 16


class LowPass(NamedTuple):
    rowptr: Array
    col: Array  # uint32; padding points at its own row.
    off_diag: Array  # Z off the diagonal; 0 in padding.
    diag: Array  # Z on the diagonal.
    degree: Array  # 1 for an isolated point, so that Z^T = D Z D^-1 holds throughout.


@kernel
def _pad_rows(members: Array, rowptr: Array, least: int, out: Array) -> None:
    """Write the row pointers for lengths that are multiples of PAIR, and at least ``least``."""
    for i in range(len(members)):
        length = rowptr[members[i] + 1] - rowptr[members[i]]
        out[i + 1] = out[i] + max((length + PAIR - 1) // PAIR * PAIR, least)


@kernel
def _fill_rows(
    start: int,
    stop: int,
    rowptr: Array,
    col: Array,
    weight: Array,
    members: Array,
    place: Array,
    bounds: Array,
    segment: int,
    self_loops: bool,
    z: LowPass,
) -> None:
    """Write the rows ``start`` to ``stop`` of Z. The first of them lies in ``segment``."""
    for i in range(start, stop):
        while bounds[segment + 1] <= i:
            segment += 1
        low, high = bounds[segment], bounds[segment + 1]
        out = z.rowptr[i]
        degree = 0.0
        for edge in range(rowptr[members[i]], rowptr[members[i] + 1]):
            j = at(place, at(col, edge))
            value = at(weight, edge)
            kept = (low <= j) & (j < high) & (value > 0)
            z.col[np.uint64(out)] = j
            z.off_diag[np.uint64(out)] = value
            degree += value if kept | self_loops else 0.0
            out += kept  # A dropped edge is overwritten by the next, which saves a branch.
        for edge in range(out, z.rowptr[i + 1]):
            z.col[np.uint64(edge)] = i
            z.off_diag[np.uint64(edge)] = 0.0
        linked = degree > MIN_DEGREE
        z.degree[i] = degree if linked else 1.0
        z.diag[i] = 0.5 if linked else 1.0
        scale = 0.5 / degree if linked else 0.0
        for edge in range(z.rowptr[i], z.rowptr[i + 1]):
            z.off_diag[np.uint64(edge)] *= scale


def make_low_pass(
    csr: CSR, weight: Tensor, bounds: Array, members: Array | None, self_loops: bool
) -> LowPass:
    """Make Z on the rows ``members``, in that order, without edges across ``bounds``.

    With ``self_loops``, a degree still includes the edges that were dropped.
    """
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    count = len(csr.perm)
    place = np.arange(count)
    if members is None:
        members = place
    else:
        place[members] = place.copy()
    mean_length = len(col) / count
    least = min(int(np.ceil((mean_length + 1) / PAIR)) * PAIR, _LONGEST_PADDED)
    padded = np.zeros(count + 1, np.int64)
    _pad_rows(members, rowptr, least, padded)
    edges = padded[-1]
    z = LowPass(
        rowptr=padded,
        col=np.empty(edges, np.uint32),
        off_diag=np.empty(edges),
        diag=np.empty(count),
        degree=np.empty(count),
    )
    weights = array(weight)

    def fill(start: int, stop: int) -> None:
        segment = np.searchsorted(bounds, start, "right") - 1
        _fill_rows(
            start, stop, rowptr, col, weights, members, place, bounds, segment, self_loops, z
        )

    run(fill, spans(count))
    return z
