"""The low-pass filter Z = (I + D^-1 A) / 2, laid out for local products.

Rows are padded to a common length that fits nearly all of them, because a loop over
5, 6 or 7 edges costs more in mispredicted branches than in arithmetic.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._core.constants import MIN_DEGREE
from ..._core.layout import CSR, hash31
from ..._jit.compile import Array, array, inline, kernel, unsigned
from ..._jit.simd import at, put
from ..._jit.threads import run, spans

QUAD = 4  # Row lengths are multiples of this.
_hash31 = inline(hash31)


class LowPass(NamedTuple):
    rowptr: Array
    col: Array  # uint32; padding points at its own row.
    off_diag: Array  # Z off the diagonal; 0 in padding.
    diag: Array  # Z on the diagonal.
    degree: Array  # 1 for an isolated point, so that Z^T = D Z D^-1 holds throughout.


@kernel
def _padded_lengths(members: Array, rowptr: Array, least: int, out: Array) -> None:
    for i in range(len(members)):
        length = rowptr[members[i] + 1] - rowptr[members[i]]
        out[i + 1] = out[i] + max((length + QUAD - 1) // QUAD * QUAD, least)


@kernel
def _fill(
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
    for i in range(start, stop):
        while bounds[segment + 1] <= i:
            segment += 1
        low, high = bounds[segment], bounds[segment + 1]
        out, degree = z.rowptr[i], 0.0
        for edge in range(rowptr[members[i]], rowptr[members[i] + 1]):
            j, value = at(place, at(col, edge)), at(weight, edge)
            kept = (low <= j) & (j < high) & (value > 0)
            z.col[np.uint64(out)], z.off_diag[np.uint64(out)] = j, value
            degree += value if kept | self_loops else 0.0
            out += kept
        for edge in range(out, z.rowptr[i + 1]):
            z.col[np.uint64(edge)], z.off_diag[np.uint64(edge)] = i, 0.0
        linked = degree > MIN_DEGREE
        z.degree[i], z.diag[i] = (degree if linked else 1.0), (0.5 if linked else 1.0)
        scale = 0.5 / degree if linked else 0.0
        for edge in range(z.rowptr[i], z.rowptr[i + 1]):
            z.off_diag[np.uint64(edge)] *= scale


def make_low_pass(
    csr: CSR, weight: Tensor, bounds: Array, members: Array | None, self_loops: bool
) -> LowPass:
    """Z on the rows ``members``, in that order, without the edges between ``bounds``.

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
    least = min(int(np.ceil((len(col) / count + 1) / QUAD)), 4) * QUAD
    padded = np.zeros(count + 1, np.int64)
    _padded_lengths(members, rowptr, least, padded)
    edges = padded[-1]
    z = LowPass(
        padded, np.empty(edges, np.uint32), np.empty(edges), np.empty(count), np.empty(count)
    )
    args = rowptr, col, array(weight), members, place, bounds

    def fill(start: int, stop: int) -> None:
        _fill(start, stop, *args, np.searchsorted(bounds, start, "right") - 1, self_loops, z)

    run(fill, spans(count))
    return z


@kernel
def _rank_within_clouds(perm: Array, ptr: Array, rank: Array, seen: Array) -> None:
    for cloud in range(len(ptr) - 1):
        for row in range(ptr[cloud], ptr[cloud + 1]):
            rank[perm[row]] = cloud
    for i in range(len(perm)):
        cloud = rank[i]
        rank[i] = seen[cloud]
        seen[cloud] += 1


@kernel
def _write_keys(start: int, stop: int, rank: Array, seed: int, keys: Array) -> None:
    for i in range(start, stop):
        put(keys, i, _hash31(at(rank, i) ^ seed) << 32 | i)


@kernel
def _rank_if_grouped(perm: Array, ptr: Array, rank: Array) -> bool:
    """The index within the cloud, if the caller too has one cloud after the other."""
    outside = 0
    for cloud in range(len(ptr) - 1):
        start, stop = ptr[cloud], ptr[cloud + 1]
        for row in range(start, stop):
            put(rank, row, at(perm, row) - start)
            outside |= at(perm, row) - start
    return outside >= 0


def tie_keys(csr: CSR, members: Array | None, seed: int, padding: int) -> Array:
    """Per row: a hash of the index within the cloud in the high word, the row in the low."""
    perm = array(csr.perm)
    ptr = array(csr.ptr)
    rank = perm
    if len(ptr) > 2:
        rank = np.empty_like(perm)
        if not _rank_if_grouped(perm, ptr, rank):
            _rank_within_clouds(perm, ptr, rank, np.zeros_like(ptr))
            rank = rank[perm]
    tags = np.zeros(len(perm) + padding, np.int64)
    run(
        _write_keys,
        spans(len(perm), 65536),
        rank if members is None else rank[members],
        seed,
        tags,
    )
    return tags
