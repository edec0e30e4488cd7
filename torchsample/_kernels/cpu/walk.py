"""The low-pass filter Z = (I + D^-1 A) / 2, laid out for local products.

Rows are padded to a common length that fits nearly all of them, because a loop over
5, 6 or 7 edges costs more in mispredicted branches than in arithmetic.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..layout import Topology, scramble
from .jit import Array, array, inline, kernel, unsigned
from .pool import run, spans
from .simd import at

QUAD = 4  # Row lengths are multiples of this.
_scramble = inline(scramble)


class Walk(NamedTuple):
    rowptr: Array
    col: Array  # uint32; padding points at its own row.
    step: Array  # Z off the diagonal; 0 in padding.
    stay: Array  # Z on the diagonal.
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
    count_cut: bool,
    walk: Walk,
) -> None:
    for i in range(start, stop):
        while bounds[segment + 1] <= i:
            segment += 1
        low, high = bounds[segment], bounds[segment + 1]
        out, degree = walk.rowptr[i], 0.0
        for edge in range(rowptr[members[i]], rowptr[members[i] + 1]):
            j, value = at(place, at(col, edge)), at(weight, edge)
            kept = (low <= j) & (j < high) & (value > 0)
            walk.col[np.uint64(out)], walk.step[np.uint64(out)] = j, value
            degree += value if kept | count_cut else 0.0
            out += kept
        for edge in range(out, walk.rowptr[i + 1]):
            walk.col[np.uint64(edge)], walk.step[np.uint64(edge)] = i, 0.0
        linked = degree > 1e-290
        walk.degree[i], walk.stay[i] = (degree if linked else 1.0), (0.5 if linked else 1.0)
        scale = 0.5 / degree if linked else 0.0
        for edge in range(walk.rowptr[i], walk.rowptr[i + 1]):
            walk.step[np.uint64(edge)] *= scale


def make_walk(
    topology: Topology, weight: Tensor, bounds: Array, members: Array | None, count_cut: bool
) -> Walk:
    """Z on the slots ``members``, in that order, without the edges between ``bounds``.

    With ``count_cut``, a degree still includes the edges that were dropped.
    """
    rowptr, col, count = array(topology.rowptr), unsigned(topology.col), len(topology.order)
    place = np.arange(count)
    if members is None:
        members = place
    else:
        place[members] = place.copy()
    least = min(int(np.ceil((len(col) / count + 1) / QUAD)), 4) * QUAD
    padded = np.zeros(count + 1, np.int64)
    _padded_lengths(members, rowptr, least, padded)
    edges = padded[-1]
    walk = Walk(
        padded, np.empty(edges, np.uint32), np.empty(edges), np.empty(count), np.empty(count)
    )
    args = rowptr, col, array(weight), members, place, bounds

    def fill(start: int, stop: int) -> None:
        _fill(start, stop, *args, np.searchsorted(bounds, start, "right") - 1, count_cut, walk)

    run(fill, spans(count))
    return walk


@kernel
def _rank_within_clouds(order: Array, ptr: Array, rank: Array, seen: Array) -> None:
    for cloud in range(len(ptr) - 1):
        for slot in range(ptr[cloud], ptr[cloud + 1]):
            rank[order[slot]] = cloud
    for i in range(len(order)):
        cloud = rank[i]
        rank[i] = seen[cloud]
        seen[cloud] += 1


@kernel
def _write_tags(start: int, stop: int, rank: Array, salt: int, tags: Array) -> None:
    for i in range(start, stop):
        tags[i] = _scramble(rank[i] ^ salt) << 32 | i


def tie_tags(topology: Topology, members: Array | None, salt: int, padding: int) -> Array:
    """Per row: a hash of the index within the cloud in the high word, the row in the low."""
    order, ptr = array(topology.order), array(topology.ptr)
    rank = order
    if len(ptr) > 2:
        rank = np.empty_like(order)
        _rank_within_clouds(order, ptr, rank, np.zeros_like(ptr))
        rank = rank[order]
    tags = np.zeros(len(order) + padding, np.int64)
    run(
        _write_tags,
        spans(len(order), 65536),
        rank if members is None else rank[members],
        salt,
        tags,
    )
    return tags
