"""An approximate Cholesky factor of the Laplacian on one cloud's free rows.

After Kyng and Sachdeva, and Gao, Kyng and Spielman. The fixed rows are one ground node. To
eliminate a row is to join its neighbours by a clique, and in its place goes a random tree that is
the same on average, so the edges never multiply. Pivots are sums of positive weights, which keeps
a faint tie to the ground exact.

Rows go in rounds that each take a random quarter of the rest along the Morton curve, so memory
is read nearly in order, and an edge can be listed at the end that goes first alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._core.constants import MAX_POINTS, MIN_DIVISOR
from ...._core.layout import hash31
from ...._jit.compile import Array, aligned_rows, inline, int64, kernel
from ...._jit.simd import at, lanes, load, muladd, prefetch, put, splat, store
from .cloud import Cloud, Poll

_ROUND_SHARE = 0.25
_SLICE = 2**16  # Rows between two chances for Ctrl-C.
_SHORT_LIST = 48  # Up to this many neighbours are sorted by counting.
_FOUR = lanes(4)


class Factor(NamedTuple):
    """U^T D U, in the order of elimination. The ground comes last."""

    turn: Array  # For each row of the cloud, its place in that order.
    start: Array  # int64 [free + 1]: the entries of each place, padded to whole fours.
    owner: Array  # The place of each four, so that one loop goes over all without a branch.
    later: Array  # uint32: the column of each entry, which is a later place.
    share: Array  # Minus the entry of U. In float32, its rounding would drown a faint tie.
    inverse_pivot: Array
    ties: Array  # For each row of the cloud, its weight to the ground.


class _Edges(NamedTuple):
    """A linked list for each place, of its edges to later ones."""

    head: Array
    links: Array  # int32 [E, 4]: the other end, the next edge or -1, and room for the weight.
    weight: Array  # The same memory as float64 [E, 2], so that an edge is one cache line's miss.
    seen: Array  # By place: where among the current neighbours it is, if it is.
    ends: Array  # The current neighbours.
    sums: Array  # Their weights.
    sorted_sums: Array  # The same, lightest first.
    rest: Array  # The total of `sorted_sums` from each on.


@inline
def _link(edges: _Edges, edge: int, one: int, other: int, weight: float) -> None:
    first = min(one, other)
    put(edges.links, 4 * edge, max(one, other))
    put(edges.links, 4 * edge + 1, at(edges.head, first))
    put(edges.weight, 2 * edge + 1, weight)
    put(edges.head, first, edge)


@kernel
def _list_edges(
    start: int, stop: int, used: int, cloud: Cloud, factor: Factor, edges: _Edges
) -> int:
    """Link the edges of some rows after the ``used`` ones, and return how many there are then."""
    ground = len(edges.head)
    for row in range(start, stop):
        own = at(factor.turn, row)
        if own == ground:
            continue
        tie = at(cloud.confidence, row) if len(cloud.confidence) else 0.0
        for edge in range(at(cloud.rowptr, row), at(cloud.rowptr, row + 1)):
            other = at(factor.turn, at(cloud.col, edge) - cloud.start)
            weight = at(cloud.weight, edge)
            tie += weight if other == ground else 0.0
            if (own < other) & (other < ground) & (weight > 0):
                _link(edges, used, own, other, weight)
                used += 1
        put(factor.ties, row, tie)
        if tie > 0:
            _link(edges, used, own, ground, tie)
            used += 1
    return used


@inline
def _gather_neighbors(edges: _Edges, place: int) -> int:
    """List the distinct neighbours of a place with their weights; return their number."""
    count, edge = 0, at(edges.head, place)
    while edge >= 0:
        other = at(edges.links, 4 * edge)
        where = min(int64(at(edges.seen, other)), count)
        put(edges.ends, count, -1)
        put(edges.sums, count, 0.0)
        # Without a branch: stay if `seen` is right about this neighbour, or else append it.
        where = count + ((where - count) & -int64(at(edges.ends, where) == other))
        put(edges.ends, where, other)
        put(edges.sums, where, at(edges.sums, where) + at(edges.weight, 2 * edge + 1))
        put(edges.seen, other, where)
        count += where == count
        edge = at(edges.links, 4 * edge + 1)
    return count


@inline
def _sort_by_weight(edges: _Edges, count: int, later: Array, weights: Array) -> None:
    """Write the neighbours with their weights, the lightest first."""
    if count <= _SHORT_LIST:  # Counting has no branches to guess.
        for i in range(count):
            weight, rank = at(edges.sums, i), 0
            for j in range(count):
                rank += (at(edges.sums, j) < weight) | ((at(edges.sums, j) == weight) & (j < i))
            put(later, rank, at(edges.ends, i))
            put(weights, rank, weight)
        return
    gap = 1
    for i in range(count):
        put(later, i, at(edges.ends, i))
        put(weights, i, at(edges.sums, i))
        gap = 3 * gap + 1 if 9 * gap < i else gap
    while gap:  # Shell's sort.
        for i in range(gap, count):
            end, weight, j = at(later, i), at(weights, i), i
            while j >= gap and at(weights, j - gap) > weight:
                later[j], weights[j] = later[j - gap], weights[j - gap]
                j -= gap
            later[j], weights[j] = end, weight
        gap //= 3


@inline
def _draw(rest: Array, low: int, high: int, level: float) -> int:
    """Find the last place from ``low`` to ``high`` where the falling ``rest`` tops ``level``."""
    size = high - low + 1
    while size > 1:
        half = size >> 1
        low += half & -int64(at(rest, low + half) > level)
        size -= half
    return low


@inline
def _fetch_list(edges: _Edges, place: int, depth: int) -> None:
    """Start to bring in an edge of a coming list, whose earlier ones have arrived."""
    edge = at(edges.head, place)
    for _ in range(depth):
        edge = at(edges.links, 4 * max(edge, 0) + 1)
    prefetch(edges.links, 4 * edge)


@inline
def _join_neighbors(edges: _Edges, place: int, count: int, later: Array, inverse: float) -> None:
    """Join each sorted neighbour to a random heavier one, in the records that ``place`` frees."""
    edge = int64(at(edges.head, place))
    bits = np.uint64(place + 1) * np.uint64(0x9E3779B97F4A7C15)
    for i in range(count - 1):
        bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        uniform = int64(bits >> np.uint64(11)) * 2.0**-53
        heavier = at(edges.rest, i + 1)
        j = _draw(edges.rest, i + 1, count - 1, heavier * uniform)
        following = int64(at(edges.links, 4 * edge + 1))
        weight = at(edges.sorted_sums, i) * (heavier * inverse)
        _link(edges, edge, int64(at(later, i)), int64(at(later, j)), weight)
        edge = following


@kernel
def _eliminate(start: int, stop: int, edges: _Edges, factor: Factor) -> int:
    """Eliminate places until ``stop``, or until the factor is full; return the next."""
    for place in range(start, stop):
        _fetch_list(edges, min(place + 12, stop - 1), 0)
        _fetch_list(edges, min(place + 6, stop - 1), 1)
        _fetch_list(edges, min(place + 3, stop - 1), 2)
        _fetch_list(edges, min(place + 1, stop - 1), 3)
        first = at(factor.start, place)
        count = _gather_neighbors(edges, place)
        if first + count + 4 > len(factor.later):
            return place
        later = factor.later[first:]
        _sort_by_weight(edges, count, later, edges.sorted_sums)
        pivot = 0.0
        for i in range(count - 1, -1, -1):
            pivot += at(edges.sorted_sums, i)
            put(edges.rest, i, pivot)
        inverse = 1 / pivot if pivot > MIN_DIVISOR else 0.0
        _join_neighbors(edges, place, count, later, inverse)

        put(factor.inverse_pivot, place, inverse)
        for i in range(count):
            put(factor.share, first + i, at(edges.sorted_sums, i) * inverse)
        store(later, count, splat(place, later, _FOUR))  # Padding, whose share is zero.
        store(factor.share, first + count, splat(0.0, factor.share, _FOUR))
        end = (first + count + 3) & -4
        for four in range(first >> 2, end >> 2):
            put(factor.owner, four, place)
        put(factor.start, place + 1, end)
    return stop


def _order_rows(fixed: Array) -> Array:
    """Return each row's place in the elimination. All fixed rows share the last."""
    free = np.flatnonzero(~fixed)
    chance = (hash31(np.arange(len(free))) + 1).astype(np.float32) / np.float32(2**31)
    rounds = (np.log(chance) / np.float32(math.log(1 - _ROUND_SHARE))).astype(np.uint8)
    turn = np.full(len(fixed), len(free), np.int32)
    turn[free[np.argsort(rounds, kind="stable")]] = np.arange(len(free))
    return turn


def _make_edges(free: int, room: int) -> _Edges:
    records = aligned_rows(room, 2, np.float64)
    return _Edges(
        head=np.full(free, -1, np.int32),
        links=records.view(np.int32),
        weight=records,
        seen=np.zeros(free + 1, np.int32),
        ends=np.empty(free + 2, np.int32),
        sums=np.empty(free + 2),
        sorted_sums=np.empty(free + 2),
        rest=np.empty(free + 2),
    )


def _double_room(factor: Factor) -> Factor:
    return factor._replace(
        owner=np.tile(factor.owner, 2),
        later=np.tile(factor.later, 2),
        share=np.tile(factor.share, 2),
    )


def factorize(cloud: Cloud, poll: Poll) -> Factor:
    """Factor L + C on the free rows of a cloud."""
    size = len(cloud.fixed)
    free = len(cloud.listed)
    room = len(cloud.col) // 2 + free + 1
    if room > MAX_POINTS:
        raise MemoryError("a cloud of over 2**31 edges is too large to factor; cut it into tiles")
    edges = _make_edges(free, room)
    factor = Factor(
        turn=_order_rows(cloud.fixed),
        start=np.zeros(free + 1, np.int64),
        owner=np.empty(room, np.uint32),
        later=np.empty(4 * room, np.uint32),
        share=np.empty(4 * room),
        inverse_pivot=np.empty(free),
        ties=np.zeros(size),
    )
    used = 0
    for row in range(0, size, 4 * _SLICE):
        poll(0.0)
        used = _list_edges(row, min(row + 4 * _SLICE, size), used, cloud, factor, edges)
    done = 0
    while done < free:
        poll(done / free)
        goal = min(done + _SLICE, free)
        done = _eliminate(done, goal, edges, factor)
        if done < goal:
            factor = _double_room(factor)
    return factor


@kernel
def substitute_forward(
    start: int, stop: int, factor: Factor, work: Array, energy: Array, width: Any
) -> None:
    """Apply D^-1 U^-T to some places of ``work``, and add their part of r . z to ``energy``."""
    count = len(width)
    for four in range(factor.start[start] >> 2, factor.start[stop] >> 2):
        value = load(work, at(factor.owner, four) * count, width)
        for entry in range(4 * four, 4 * four + 4):
            offset = at(factor.later, entry) * count
            store(work, offset, muladd(at(factor.share, entry), value, load(work, offset, width)))
    total = load(energy, 0, width)
    for place in range(start, stop):
        value = load(work, place * count, width)
        scaled = value * at(factor.inverse_pivot, place)
        store(work, place * count, scaled)
        total = muladd(value, scaled, total)
    store(energy, 0, total)


@kernel
def substitute_backward(start: int, stop: int, factor: Factor, work: Array, width: Any) -> None:
    """Apply U^-1 to some places of ``work``, the last first."""
    count = len(width)
    for four in range((factor.start[stop] >> 2) - 1, (factor.start[start] >> 2) - 1, -1):
        total = splat(0.0, work, width)
        own = at(factor.owner, four) * count
        for entry in range(4 * four, 4 * four + 4):
            other = load(work, at(factor.later, entry) * count, width)
            total = muladd(at(factor.share, entry), other, total)
        store(work, own, load(work, own, width) + total)
