"""The quick search for a few neighbours in three dimensions, for one leaf of queries at a time.

A candidate is one int32 in each query's lane: the bits of its squared distance in float32, with
its serial number in place of the last ten. Minima and maxima alone keep such keys sorted. Two keys
more than ``_MARGIN`` apart are in their true order, and where any are closer, the candidates that
are left are ranked again exactly.

The rows around the packet bound the distance first. Whatever lies within that bound is then
listed and ranked in a few long loops, because branches cost more here than arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._jit.compile import Array, aligned, inline, int64, kernel
from ...._jit.simd import (
    any_lane,
    at,
    bits,
    convert,
    first_bit,
    highest,
    lane_bits,
    lanes,
    load,
    lowest,
    magnitude,
    maximum,
    minimum,
    muladd,
    put,
    splat,
    store,
)
from ..morton import AXIS, LEAF, RIGHT, START, STOP, Tree
from ..wide_tree import FAN, LEVELS, WideTree
from .ranking import Ranking, clear_lists, collect, distances_to, take_queries, write_lists

MAX_NEIGHBORS = 48
_SERIALS = 1024  # The most candidates of a packet.
_MAX_LEAVES = 96
# A key is off by under 1,024 for its serial, and under 520 for rounding. That holds for the
# rounding of coordinates too, which are taken from the packet's centre, once every distance
# has had this share of the packet's squared radius added.
_MARGIN = 4096
_RADIUS_SHARE = 2.0**-16
# The squared distances that float32 handles.
_SMALLEST = 1e-30
_LARGEST = 1e30
_NONE = 0x7F000000  # The key of 1.7e38.
_LANES = lanes(LEAF)
_LANE = np.arange(LEAF, dtype=np.int32)


class Packet(NamedTuple):
    """One thread's working memory."""

    best: Array  # [k + 1, 16]: sorted keys.
    keys: Array  # [_SERIALS + 1, 16]: of the candidates that some lane wanted.
    rows: Array  # By serial.
    coordinates: Array  # float32 [3, _SERIALS + 16], by serial.
    corners: Array  # float32 [6, 16]: one group of boxes.
    leaves: Array
    stack: Array  # Of groups.


def make_packet(k: int) -> Packet:
    return Packet(
        best=aligned((k + 1) * LEAF, np.int32),
        keys=aligned((_SERIALS + 1) * LEAF, np.int32),
        rows=np.empty(_SERIALS + LEAF, np.int32),
        coordinates=np.empty((3, _SERIALS + LEAF), np.float32),
        corners=aligned(6 * FAN, np.float32),
        leaves=np.empty(_MAX_LEAVES + FAN + 1, np.int64),
        stack=np.empty(LEVELS * FAN, np.int64),
    )


@inline
def _window(tree: Tree, node: int, queries: Array, lane: int, size: int) -> tuple[int, int]:
    """Find ``size`` rows around a query, within the smallest node that has so many."""
    nodes = tree.nodes
    low = start = int64(at(nodes, 4 * node + START))
    high = stop = int64(at(nodes, 4 * node + STOP))
    while stop - start > size:
        low, high = start, stop
        coordinate = at(queries, at(nodes, 4 * node + AXIS) * LEAF + lane)
        beyond = int64(coordinate > at(tree.boxes, 7 * node + 6))
        node += 1 + (at(nodes, 4 * node + RIGHT) - 1 & -beyond)  # Either child, without a branch.
        start, stop = int64(at(nodes, 4 * node + START)), int64(at(nodes, 4 * node + STOP))
    first = max(min((start + stop - size) >> 1, high - size), low)
    return first, min(first + size, high)


@inline
def _middle(coordinates: Any) -> float:
    return (lowest(coordinates) + highest(coordinates)) / 2


@inline
def _append(packet: Packet, wide: WideTree, centre: Any, row: int, serial: int) -> None:
    """Put 16 rows in the list of candidates; the next call writes over those not meant."""
    store(packet.rows, serial, load(_LANE, 0, _LANES) + row)
    for axis in range(3):
        offset = load(wide.axes, axis * wide.axes.shape[1] + row, _LANES) - centre[axis]
        store(
            packet.coordinates, axis * (_SERIALS + LEAF) + serial, convert(offset, packet.corners)
        )


@inline
def _squares(x: Any, y: Any, z: Any, floor: Any) -> Any:
    """Return the bits of the squared lengths of offsets, with ``floor`` added."""
    return bits(muladd(z, z, muladd(y, y, muladd(x, x, floor))))


@inline
def _measure(packet: Packet, queries: Any, first: int, last: int, kept: int, bound: Any) -> int:
    """Compute the keys of the candidates ``first`` to ``last``; return the new number of keys.

    Those that are within some lane's ``bound`` follow the ``kept`` keys from before.
    """
    coordinates = packet.coordinates
    x, y, z, floor = queries
    for serial in range(first, last):
        dx = x - at(coordinates, serial)
        dy = y - at(coordinates, _SERIALS + LEAF + serial)
        dz = z - at(coordinates, 2 * (_SERIALS + LEAF) + serial)
        key = _squares(dx, dy, dz, floor) & -_SERIALS | serial
        store(packet.keys, kept * LEAF, key)
        kept += any_lane(key < bound)
    return kept


@inline
def _merge(best: Array, keys: Array, first: int, end: int, k: int) -> None:
    """Merge the keys ``first`` to ``end`` into the sorted keys ``best``, two at a time."""
    store(keys, end * LEAF, splat(_NONE, keys, _LANES))
    for pair in range(first, end, 2):
        one, other = load(keys, pair * LEAF, _LANES), load(keys, (pair + 1) * LEAF, _LANES)
        low, high = minimum(one, other), maximum(one, other)
        before = two_before = splat(0, best, _LANES)
        for rank in range(k + 1):
            held = load(best, rank * LEAF, _LANES)
            merged = minimum(maximum(before, low), maximum(two_before, high))
            store(best, rank * LEAF, minimum(held, merged))
            two_before, before = before, held


@inline
def _gap(low: Any, high: Any, other_low: Any, other_high: Any) -> Any:
    """Return the distance between two intervals."""
    return maximum(maximum(low - other_high, other_low - high), 0.0)


@inline
def _list_leaves(
    packet: Packet, wide: WideTree, cloud: int, centre: Any, half: Any, queries: Any, bound: Any
) -> int:
    """List the leaves that come within some lane's bound; return their number.

    Boxes are tested first against the packet's box, which reaches ``half`` from its ``centre``.
    """
    stack, corners = packet.stack, packet.corners
    x, y, z, floor = queries
    reach, count, top = highest(bound), 0, 1
    stack[0] = wide.roots[cloud]
    while top and count <= _MAX_LEAVES:
        top -= 1
        group = at(stack, top)
        child = at(wide.first, group)
        for side in range(6):
            corner = load(wide.groups, (group * 6 + side) * FAN, _LANES) - centre[side % 3]
            store(corners, side * FAN, convert(corner, corners))
        dx = _gap(load(corners, 0, _LANES), load(corners, 3 * FAN, _LANES), -half[0], half[0])
        dy = _gap(load(corners, FAN, _LANES), load(corners, 4 * FAN, _LANES), -half[1], half[1])
        dz = _gap(load(corners, 2 * FAN, _LANES), load(corners, 5 * FAN, _LANES), -half[2], half[2])
        near = lane_bits(_squares(dx, dy, dz, floor) < reach)
        while near:
            lane = first_bit(near)
            near &= near - 1
            if child >= 0:
                stack[np.uint64(top)] = child + lane
                top += 1
                continue
            dx = _gap(x, x, at(corners, lane), at(corners, 3 * FAN + lane))
            dy = _gap(y, y, at(corners, FAN + lane), at(corners, 4 * FAN + lane))
            dz = _gap(z, z, at(corners, 2 * FAN + lane), at(corners, 5 * FAN + lane))
            packet.leaves[np.uint64(count)] = ~child + lane
            count += any_lane(_squares(dx, dy, dz, floor) < bound)
    return count


@inline
def _bound(best: Array, k: int) -> Any:
    """Return the lowest key that cannot be among the first ``k``."""
    return load(best, (k - 1) * LEAF, _LANES) + _MARGIN


@inline
def _append_leaves(
    packet: Packet, wide: WideTree, centre: Any, leaves: int, low: int, high: int
) -> int:
    """Append the listed leaves, apart from the window's rows ``low`` to ``high``.

    Return the number of candidates, which is above ``_SERIALS`` if they do not fit.
    """
    serial = high - low
    for number in range(leaves):
        leaf = 2 * at(packet.leaves, number)
        begin, end = at(wide.leaves, leaf), at(wide.leaves, leaf + 1)
        begin = begin if begin < low else max(begin, high)
        end = end if end > high else min(end, low)
        _append(packet, wide, centre, begin, serial)
        serial += max(end - begin, 0)
        if serial > _SERIALS:
            break
    return serial


@inline
def _is_in_doubt(best: Array, k: int) -> bool:
    """Return whether two keys of a lane lie so close that their order may be wrong."""
    closest = splat(_NONE, best, _LANES)
    for rank in range(k):
        step = load(best, (rank + 1) * LEAF, _LANES) - load(best, rank * LEAF, _LANES)
        closest = minimum(closest, step)
    return any_lane(closest < _MARGIN)


@inline
def _collect_exactly(
    packet: Packet, ranking: Ranking, points: Array, tags: Array, kept: int, queries: int, k: int
) -> bool:
    """Collect what may be among each query's first ``k``, and return whether it all fits."""
    bound = _bound(packet.best, k)
    clear_lists(ranking, queries, np.inf)
    for number in range(kept):
        wanting = lane_bits(load(packet.keys, number * LEAF, _LANES) < bound) & (1 << queries) - 1
        if wanting:
            row = at(packet.rows, at(packet.keys, number * LEAF) & _SERIALS - 1)
            distance = distances_to(ranking, points, row)
            if collect(ranking, MAX_NEIGHBORS, wanting, distance, at(tags, row)):
                return False
    return True


@kernel
def search_by_packets(
    first: int, last: int, groups: Array, targets: Array, points: Array, tree: Tree,
    wide: WideTree, skip_self: bool, neighbors: Array, ranking: Ranking, packet: Packet,
) -> int:  # fmt: skip
    """Answer the groups of queries that suit this search; return the number of queries.

    The steps stand here, and not in a helper, because LLVM would optimise that twice.
    """
    k, best, keys = neighbors.shape[1], packet.best, packet.keys
    single = packet.corners  # It names the type float32.
    none = splat(_NONE, best, _LANES)
    zero = int64(0)
    answered = 0
    for group in range(first, last):
        start, stop, cloud = groups[group, 0], groups[group, 1], groups[group, 2]
        take_queries(ranking, targets, start, stop, skip_self)
        x = load(ranking.queries, 0, _LANES)
        y = load(ranking.queries, LEAF, _LANES)
        z = load(ranking.queries, 2 * LEAF, _LANES)
        centre = _middle(x), _middle(y), _middle(z)
        qx = convert(x - centre[0], single)
        qy = convert(y - centre[1], single)
        qz = convert(z - centre[2], single)
        half = highest(magnitude(qx)), highest(magnitude(qy)), highest(magnitude(qz))
        radius = half[0] * half[0] + half[1] * half[1] + half[2] * half[2]
        if cloud < 0 or not radius < _LARGEST:
            continue
        queries = qx, qy, qz, splat(_RADIUS_SHARE * radius + _SMALLEST, single, _LANES)

        # The rows around the queries give each a bound.
        root = at(tree.roots, cloud)
        low, high = _window(tree, root, ranking.queries, (stop - start) >> 1, LEAF + 2 * k)
        if skip_self and not low <= start < stop <= high:
            continue
        for row in range(low, high, LEAF):
            _append(packet, wide, centre, row, row - low)
        window = _measure(packet, queries, zero, high - low, zero, none)
        if window < high - low:  # Some are too far for float32.
            continue
        if skip_self:
            for lane in range(LEAF):
                own = at(ranking.own, lane) - low
                put(keys, own * LEAF + lane, _NONE + own)
        for rank in range(k + 1):
            store(best, rank * LEAF, none)
        _merge(best, keys, zero, window, k)
        bound = _bound(best, k)
        if any_lane(bound > _NONE):  # Too few points, or too far.
            continue

        # Then come all other rows within the bounds.
        leaves = _list_leaves(packet, wide, cloud, centre, half, queries, bound)
        if leaves > _MAX_LEAVES:
            continue
        candidates = _append_leaves(packet, wide, centre, leaves, low, high)
        if candidates > _SERIALS:
            continue
        kept = _measure(packet, queries, window, candidates, window, bound)
        _merge(best, keys, window, kept, k)

        if not _is_in_doubt(best, k):
            for lane in range(stop - start):
                for rank in range(k):
                    serial = at(best, rank * LEAF + lane) & _SERIALS - 1
                    put(neighbors, (start + lane) * k + rank, at(packet.rows, serial))
        elif _collect_exactly(packet, ranking, points, tree.tags, kept, stop - start, k):
            write_lists(ranking, start, stop, neighbors)
        else:
            continue
        groups[group, 0] = stop
        answered += stop - start
    return answered
