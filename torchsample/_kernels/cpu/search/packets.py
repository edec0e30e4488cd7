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

from ...._jit.compile import Array, aligned, inline, int64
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
    select,
    splat,
    store,
)
from ..morton import AXIS, LEAF, RIGHT, START, STOP, Tree
from ..wide_tree import FAN, LEVELS, WideTree
from .ranking import Ranking, clear_lists, distances_to, insert, take_queries, write_lists

MAX_NEIGHBORS = 48
_SERIALS = 1024
_MAX_LEAVES = 96
# A key is off by under 1,024 for its serial, and under 520 for rounding. That holds for the
# rounding of coordinates too, which are taken from the packet's centre, once every distance
# has had this share of the packet's squared radius added.
_MARGIN = 4096
_RADIUS_SHARE = 2.0**-16
_SMALLEST, _LARGEST = 1e-30, 1e30  # Squared distances that float32 handles.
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
        aligned((k + 1) * LEAF, np.int32),
        aligned((_SERIALS + 1) * LEAF, np.int32),
        np.empty(_SERIALS + LEAF, np.int32),
        np.empty((3, _SERIALS + LEAF), np.float32),
        aligned(6 * FAN, np.float32),
        np.empty(_MAX_LEAVES + FAN + 1, np.int64),
        np.empty(LEVELS * FAN, np.int64),
    )


@inline
def _window(tree: Tree, node: int, queries: Array, lane: int, size: int) -> tuple[int, int]:
    """``size`` rows around a query, within the smallest node that has so many."""
    nodes = tree.nodes
    low = start = int64(at(nodes, 4 * node + START))
    high = stop = int64(at(nodes, 4 * node + STOP))
    while stop - start > size:
        low, high = start, stop
        coordinate = at(queries, at(nodes, 4 * node + AXIS) * LEAF + lane)
        beyond = int64(coordinate > at(tree.boxes, 7 * node + 6))
        node += 1 + (at(nodes, 4 * node + RIGHT) - 1 & -beyond)
        start, stop = int64(at(nodes, 4 * node + START)), int64(at(nodes, 4 * node + STOP))
    first = max(min((start + stop - size) >> 1, high - size), low)
    return first, min(first + size, high)


@inline
def _middle(coordinates: Any, wide: WideTree) -> Any:
    return wide.axes.dtype.type((lowest(coordinates) + highest(coordinates)) / 2)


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
    return bits(muladd(z, z, muladd(y, y, muladd(x, x, floor))))


@inline
def _rank(
    packet: Packet, queries: Any, own: Any, first: int, last: int, kept: int, k: int, bound: Any
) -> int:
    """Merge the candidates ``first`` to ``last`` into ``best``; return how many keys are kept."""
    best, keys, coordinates = packet.best, packet.keys, packet.coordinates
    x, y, z, floor = queries
    end = kept
    for serial in range(first, last):
        dx = x - at(coordinates, serial)
        dy = y - at(coordinates, _SERIALS + LEAF + serial)
        dz = z - at(coordinates, 2 * (_SERIALS + LEAF) + serial)
        key = _squares(dx, dy, dz, floor) & -_SERIALS | serial
        if own is not None:
            key = select(own == at(packet.rows, serial), _NONE + serial, key)
        store(keys, end * LEAF, key)
        end += any_lane(key < bound)
    store(keys, end * LEAF, splat(_NONE, keys, _LANES))
    for pair in range(kept, end, 2):
        one, other = load(keys, pair * LEAF, _LANES), load(keys, (pair + 1) * LEAF, _LANES)
        low, high = minimum(one, other), maximum(one, other)
        before = two_before = splat(0, best, _LANES)
        for rank in range(k + 1):
            held = load(best, rank * LEAF, _LANES)
            merged = minimum(maximum(before, low), maximum(two_before, high))
            store(best, rank * LEAF, minimum(held, merged))
            two_before, before = before, held
    return end


@inline
def _gap(low: Any, high: Any, other_low: Any, other_high: Any) -> Any:
    return maximum(maximum(low - other_high, other_low - high), 0.0)


@inline
def _list_leaves(
    packet: Packet, wide: WideTree, cloud: int, centre: Any, half: Any, queries: Any, bound: Any
) -> int:
    """List the leaves that come within some lane's bound; return their number."""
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
    """No key from here on can be among the first ``k``."""
    return load(best, (k - 1) * LEAF, _LANES) + _MARGIN


@inline
def _rank_on_a_grid(
    packet: Packet, ranking: Ranking, points: Array, tags: Array, count: int, k: int
) -> bool:
    """Rank by integers of a distance, an index and a serial, if the distances leave room."""
    best, spare = ranking.tags, splat(0, tags, _LANES)
    for rank in range(k):
        store(best, rank * LEAF, splat(2**63 - 1, best, _LANES))
    for number in range(count):
        serial = at(packet.keys, number)
        row = at(packet.rows, serial)
        distance = bits(distances_to(ranking, points, row))
        spare = spare | distance
        if any_lane((spare & 2**31 * _SERIALS - 1) > 0):
            return False
        key, before = distance | (at(tags, row) >> 32) * _SERIALS + serial, splat(0, best, _LANES)
        for rank in range(k):
            held = load(best, rank * LEAF, _LANES)
            store(best, rank * LEAF, minimum(held, maximum(before, key)))
            before = held
    for place in range(k * LEAF):
        put(packet.best, place, at(best, place) & _SERIALS - 1)
    return True


@inline
def _list_contenders(packet: Packet, kept: int, k: int) -> int:
    """Put the serials that may be among the first ``k`` at the start of ``keys``."""
    bound, count, keys = _bound(packet.best, k), 0, packet.keys
    for number in range(kept):
        key = load(keys, number * LEAF, _LANES)
        put(keys, count, at(keys, number * LEAF) & _SERIALS - 1)
        count += any_lane(key < bound)
    return count


@inline
def search_packet(
    start: int, stop: int, cloud: int, targets: Array, points: Array, tree: Tree, wide: WideTree,
    skip_self: bool, neighbors: Array, ranking: Ranking, packet: Packet,
) -> bool:  # fmt: skip
    """Fill the rows ``start`` to ``stop`` of ``neighbors``, or return False."""
    k, best, single = neighbors.shape[1], packet.best, packet.corners
    take_queries(ranking, targets, start, stop, skip_self)
    own = load(ranking.own, 0, _LANES)
    x = load(ranking.queries, 0, _LANES)
    y = load(ranking.queries, LEAF, _LANES)
    z = load(ranking.queries, 2 * LEAF, _LANES)
    centre = _middle(x, wide), _middle(y, wide), _middle(z, wide)
    qx = convert(x - centre[0], single)
    qy = convert(y - centre[1], single)
    qz = convert(z - centre[2], single)
    half = highest(magnitude(qx)), highest(magnitude(qy)), highest(magnitude(qz))
    radius = half[0] * half[0] + half[1] * half[1] + half[2] * half[2]
    if not radius < _LARGEST:
        return False
    queries = qx, qy, qz, splat(_RADIUS_SHARE * radius + _SMALLEST, single, _LANES)

    low, high = _window(tree, tree.roots[cloud], ranking.queries, (stop - start) // 2, LEAF + 2 * k)
    if skip_self and not low <= start < stop <= high:
        return False
    for row in range(low, high, LEAF):
        _append(packet, wide, centre, row, row - low)
    none = splat(_NONE, best, _LANES)
    for rank in range(k + 1):
        store(best, rank * LEAF, none)
    kept = _rank(packet, queries, own, int64(0), high - low, int64(0), k, none)
    bound = _bound(best, k)
    if any_lane(bound > _NONE):  # Too few points, or too far.
        return False

    leaves, serial = _list_leaves(packet, wide, cloud, centre, half, queries, bound), high - low
    if leaves > _MAX_LEAVES:
        return False
    for number in range(leaves):
        leaf = 2 * at(packet.leaves, number)
        begin, end = at(wide.leaves, leaf), at(wide.leaves, leaf + 1)
        begin, end = (
            (begin if begin < low else max(begin, high)),
            (end if end > high else min(end, low)),
        )
        _append(packet, wide, centre, begin, serial)
        serial += max(end - begin, 0)
        if serial > _SERIALS:
            return False
    kept = _rank(packet, queries, None, high - low, serial, kept, k, bound)

    closest = none
    for rank in range(k):
        step = load(best, (rank + 1) * LEAF, _LANES) - load(best, rank * LEAF, _LANES)
        closest = minimum(closest, step)
    if any_lane(closest < _MARGIN):
        count = _list_contenders(packet, kept, k)
        if not _rank_on_a_grid(packet, ranking, points, tree.tags, count, k):
            clear_lists(ranking, k, np.inf)
            for number in range(count):
                row = at(packet.rows, at(packet.keys, number))
                tag = splat(at(tree.tags, row), tree.tags, _LANES)
                insert(ranking, k, distances_to(ranking, points, row), tag)
            write_lists(ranking, start, stop, neighbors)
            return True
    for lane in range(stop - start):
        for rank in range(k):
            row = at(packet.rows, at(best, rank * LEAF + lane) & _SERIALS - 1)
            put(neighbors, (start + lane) * k + rank, row)
    return True
