"""Give each row a sample: one of the fewest hops away, or else the nearest in space."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..helpers import INF, LAST, edge_range
from ..launch import Value
from .parts import Part

# The nearest sample is sought for this many rows at a time, among this many.
_LOST_ROWS = tl.constexpr(16)
_SCANNED_ROWS = tl.constexpr(128)


class Edges(NamedTuple):
    """A graph, and the cut-offs under which an edge carries no sample."""

    rowptr: Value
    col: Value
    weight: Value
    degree: Value
    min_degree: Value
    min_share: Value  # Of the row's degree.


class Points(NamedTuple):
    pos: Value
    dims: Value
    perm: Value
    places: Value  # For each sampled point, one more than its place in `index`.
    samples: Value


@triton.jit
def spread_one_hop(
    edges: Edges, part: Part, source: Value, out: Value, size: tl.constexpr
) -> Value:
    """Give rows without a source the one across their heaviest edge; return whether any got one."""
    reached = tl.zeros((size,), tl.int32)
    first = part.start
    while first < part.stop:
        row = first + tl.arange(0, size)
        on = row < part.stop
        known = tl.load(source + row, on, other=0)
        degree = tl.load(edges.degree + row, on, other=0.0)
        edge, end = edge_range(edges.rowptr, row, (known < 0) & (degree >= edges.min_degree))
        heaviest = degree * edges.min_share
        found = known
        left = tl.max((end - edge).to(tl.int32), 0)
        while left > 0:
            offer = tl.load(source + tl.load(edges.col + edge, edge < end, other=0), edge < end, -1)
            weight = tl.load(edges.weight + edge, offer >= 0, other=0.0).to(tl.float64)
            found = tl.where(weight > heaviest, offer, found)
            heaviest = tl.maximum(weight, heaviest)
            edge += 1
            left -= 1
        tl.store(out + row, found, on)
        reached |= (found != known).to(tl.int32)
        first += size
    return tl.max(reached, 0) > 0


@triton.jit
def spread_to_the_end(
    edges: Edges, whole: Part, source: Value, spare: Value, size: tl.constexpr
) -> None:
    """Take all the hops that are left, in one program that has the whole cloud."""
    going = whole.start < whole.stop
    while going:
        going = spread_one_hop(edges, whole, source, spare, size)
        tl.debug_barrier()
        if going:
            going = spread_one_hop(edges, whole, spare, source, size)
            tl.debug_barrier()


@triton.jit
def _find_nearest_samples(points: Points, whole: Part, row: Value, lost: Value) -> Value:
    """Return the place of the sample nearest to each ``lost`` row, the earliest of equals."""
    point = tl.load(points.perm + row, lost, other=0)
    least = tl.full((_LOST_ROWS, _SCANNED_ROWS), INF, tl.float64)
    best = tl.full((_LOST_ROWS, _SCANNED_ROWS), LAST, tl.int32)
    first = whole.start
    while first < whole.stop:
        scanned = first + tl.arange(0, _SCANNED_ROWS)[None, :]
        other = tl.load(points.perm + scanned, scanned < whole.stop, other=0)
        place = tl.load(points.places + other, scanned < whole.stop, other=0) - 1
        distance = tl.zeros_like(least)
        axis = 0
        while axis < points.dims:
            own = tl.load(points.pos + point * points.dims + axis, lost, other=0)
            theirs = tl.load(points.pos + other * points.dims + axis, place >= 0, other=0)
            offset = own.to(tl.float64) - theirs.to(tl.float64)
            distance += offset * offset
            axis += 1
        closer = (place >= 0) & ((distance < least) | ((distance == least) & (place < best)))
        least = tl.where(closer, distance, least)
        best = tl.where(closer, place, best)
        first += _SCANNED_ROWS
    nearest = tl.min(tl.where(least == tl.min(least, 1)[:, None], best, LAST), 1)[:, None]
    return tl.where(nearest < points.samples, nearest, 0)


@triton.jit
def fix_lost_rows(
    points: Points, whole: Part, part: Part, source: Value, fixed: Value, size: tl.constexpr
) -> None:
    """Fix the rows that no sample reaches, at the nearest one if the points have dimensions."""
    first = part.start
    while first < part.stop:
        slab = first + tl.arange(0, size)
        lost_in_slab = tl.load(source + slab, slab < part.stop, other=0) < 0
        tl.store(fixed + slab, lost_in_slab, lost_in_slab)
        run = tl.min(tl.where(lost_in_slab & (points.dims > 0), slab, LAST), 0)
        while run < LAST:
            row = run + tl.arange(0, _LOST_ROWS)[:, None]
            lost = tl.load(source + row, row < tl.minimum(first + size, part.stop), other=0) < 0
            nearest = _find_nearest_samples(points, whole, row, lost)
            tl.debug_barrier()  # Every warp has loaded these few rows.
            tl.store(source + row, nearest.to(tl.int64), lost)
            run = tl.min(tl.where(lost_in_slab & (slab >= run + _LOST_ROWS), slab, LAST), 0)
        first += size
