"""Find the fixed rows of a solve and each row's sample, with one program for each cloud."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import WEAK_EDGE
from ..._core.layout import CSR, Boundary
from .. import aten
from .assemble import row_sums
from .helpers import INF, LAST, edge_range, own_items
from .launch import Value, falls_back_on, launch

MAX_MEAN_SIZE = 32768  # Larger clouds would leave most of the device idle.
_WEAK_EDGE = tl.constexpr(WEAK_EDGE)
_SAMPLES = tl.constexpr(8)  # At a time, for a point that no sample reaches.


@triton.jit
def _scatter_places(
    index: Value,
    confidence: Value,
    places: Value,
    sound: Value,
    samples: Value,
    count: Value,
    soft: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """Give each sampled point one more than its place in ``index``, negated if it is ignored.

    ``sound`` becomes 0 if an index is out of range or repeats, or a confidence is negative.
    """
    place = own_items(size)
    on = place < samples
    point = tl.load(index + place, on, other=0)
    good = (point >= 0) & (point < count)
    mark = (place + 1).to(tl.int32)
    if soft:
        own_confidence = tl.load(confidence + place, on, other=1.0)
        good &= own_confidence >= 0
        mark = tl.where(own_confidence > 0, mark, -mark)
    earlier = tl.atomic_add(places + point, mark, on & good, sem="relaxed")
    tl.atomic_min(sound + place * 0, mark * 0, on & (~good | (earlier != 0)), sem="relaxed")


@triton.jit
def _nearest_sample(
    pos: Value,
    perm: Value,
    places: Value,
    point: Value,
    lost: Value,
    start: Value,
    stop: Value,
    dims: Value,
) -> Value:
    """Return the place of the sample nearest to each ``lost`` point, the earliest of equals."""
    least = tl.full(point.shape, INF, tl.float64)
    best = tl.full(point.shape, LAST, tl.int32)
    while start < stop:
        row = start + tl.arange(0, _SAMPLES)[None, :]
        other = tl.load(perm + row, row < stop, other=0)
        place = tl.load(places + other, row < stop, other=0) - 1
        distance = tl.zeros((point.shape[0], _SAMPLES), tl.float64)
        axis = 0
        while axis < dims:
            own = tl.load(pos + point * dims + axis, lost, other=0).to(tl.float64)
            theirs = tl.load(pos + other * dims + axis, place >= 0, other=0).to(tl.float64)
            offset = own[:, None] - theirs
            distance += offset * offset
            axis += 1
        distance = tl.where(place >= 0, distance, INF)
        nearest = tl.min(distance, 1)
        first = tl.min(tl.where((distance == nearest[:, None]) & (place >= 0), place, LAST), 1)
        closer = (nearest < least) | ((nearest == least) & (first < best))
        least = tl.where(closer, nearest, least)
        best = tl.where(closer, first, best)
        start += _SAMPLES
    return tl.where(best < LAST, best, 0)


@triton.jit
def _spread_one_hop(
    graph: Value,
    degree: Value,
    source: Value,
    spare: Value,
    min_degree: Value,
    min_share: Value,
    start: Value,
    stop: Value,
    size: tl.constexpr,
) -> Value:
    """Give rows without a source the one across their heaviest edge; return how many got one."""
    rowptr, col, weight = graph
    tl.debug_barrier()
    reached = 0
    first = start
    while first < stop:
        row = first + tl.arange(0, size)
        known = tl.load(source + row, row < stop, other=0)
        total = tl.load(degree + row, row < stop, other=0.0)
        edge, end = edge_range(rowptr, row, (known < 0) & (total >= min_degree))
        heaviest = total * min_share
        found = known
        left = tl.max(end - edge, 0)
        while left > 0:
            neighbor = tl.load(col + edge, edge < end, other=0)
            offer = tl.load(source + neighbor, edge < end, other=-1)
            value = tl.load(weight + edge, offer >= 0, other=0.0).to(tl.float64)
            found = tl.where(value > heaviest, offer, found)
            heaviest = tl.maximum(value, heaviest)
            edge += 1
            left -= 1
        tl.store(spare + row, found, row < stop)
        reached += tl.sum((found != known).to(tl.int32), 0)
        first += size
    tl.debug_barrier()
    while start < stop:
        row = start + tl.arange(0, size)
        tl.store(source + row, tl.load(spare + row, row < stop, other=0), row < stop)
        start += size
    return reached


@triton.jit
def _anchor(
    perm: Value,
    ptr: Value,
    rowptr: Value,
    col: Value,
    weight: Value,
    pos: Value,
    confidence: Value,
    places: Value,
    source: Value,
    spare: Value,
    fixed: Value,
    sampled: Value,
    degree: Value,
    sound: Value,
    samples: Value,
    dims: Value,
    soft: tl.constexpr,
    min_share: tl.constexpr,
    floor: tl.constexpr,
    tiny: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """Fill one cloud's boundary and degrees. Without cut-offs, their three constants are 0."""
    start = tl.load(ptr + tl.program_id(0))
    stop = tl.load(ptr + tl.program_id(0) + 1)
    smallest = tl.full((), tiny, tl.float64)

    # The degrees, and the samples themselves.
    largest = tl.zeros((), tl.float64)
    served = 0
    first = start
    while first < stop:
        row = first + tl.arange(0, size)
        on = row < stop
        place = tl.load(places + tl.load(perm + row, on, other=0), on, other=0).to(tl.int64) - 1
        place = tl.minimum(tl.maximum(place, -1), samples - 1)
        total = row_sums(rowptr, weight, row, on)
        held = place >= 0
        if soft:
            own_confidence = tl.load(confidence + place, held, other=0.0)
            outweighs = own_confidence * tl.full((), _WEAK_EDGE, tl.float64) >= total
            held &= outweighs | (total < smallest)
        tl.store(source + row, place, on)
        tl.store(degree + row, total, on)
        tl.store(sampled + row, place >= 0, on)
        tl.store(fixed + row, held, on)
        largest = tl.maximum(largest, tl.max(total, 0))
        served += tl.sum((place >= 0).to(tl.int32), 0)
        first += size
    tl.atomic_min(sound, 0, (served == 0) & (start < stop), sem="relaxed")

    # The rows that they reach.
    graph = (rowptr, col, weight)
    min_degree = tl.maximum(largest * tl.full((), floor, tl.float64), smallest)
    share = tl.full((), min_share, tl.float64)
    reached = 1
    while reached > 0:
        reached = _spread_one_hop(
            graph, degree, source, spare, min_degree, share, start, stop, size
        )
    tl.debug_barrier()

    # All others are fixed at the nearest sample.
    first = start
    while first < stop:
        row = first + tl.arange(0, size)
        lost = tl.load(source + row, row < stop, other=0) < 0
        if tl.max(lost.to(tl.int32), 0) > 0:
            point = tl.load(perm + row, lost, other=0)
            nearest = _nearest_sample(pos, perm, places, point, lost, start, stop, dims)
            tl.store(source + row, tl.minimum(nearest, samples - 1).to(tl.int64), lost)
            tl.store(fixed + row, lost, lost)
        first += size


@falls_back_on(aten.fused_boundary)
def fused_boundary(
    csr: CSR,
    weight: Tensor,
    index: Tensor,
    pos: Tensor | None,
    confidence: Tensor | None,
    floor: float | None = None,
) -> Any:
    count = len(csr.perm)
    samples = len(index)
    clouds = len(csr.ptr) - 1
    if pos is None or not samples or not 0 < count <= MAX_MEAN_SIZE * clouds:
        return NotImplemented
    if pos.dtype == torch.bfloat16:
        pos = pos.float()
    soft = confidence is not None
    confidence = weight if confidence is None else confidence.contiguous()  # Unread unless soft.
    places = csr.col.new_zeros(count)
    sound = csr.col.new_ones(())
    launch(
        _scatter_places,
        (triton.cdiv(samples, 256),),
        index.contiguous(),
        confidence,
        places,
        sound,
        samples,
        count,
        soft=soft,
        size=256,
    )
    dtypes = torch.int64, torch.int64, torch.bool, torch.bool, torch.float64
    source, spare, fixed, sampled, degree = (csr.perm.new_empty(count, dtype=t) for t in dtypes)
    launch(
        _anchor,
        (clouds,),
        *csr,
        weight.contiguous(),
        pos.contiguous(),
        confidence,
        places,
        source,
        spare,
        fixed,
        sampled,
        degree,
        sound,
        samples,
        pos.shape[1],
        soft=soft,
        min_share=0.0 if floor is None else WEAK_EDGE,
        floor=0.0 if floor is None else floor,
        tiny=0.0 if floor is None else torch.finfo(weight.dtype).tiny,
        size=512,
        warps=16,
    )
    return Boundary(source, fixed, sampled), degree, sound
