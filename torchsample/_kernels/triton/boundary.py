"""Which sample holds each point before a solve: one program for each cloud."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import WEAK_DEGREE, WEAK_EDGE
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
    trust: Value,
    places: Value,
    sound: Value,
    samples: Value,
    count: Value,
    soft: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """``places`` gets one more than each sample's place, negative where it is ignored."""
    place = own_items(size)
    on = place < samples
    point = tl.load(index + place, on, other=0)
    good, mark = (point >= 0) & (point < count), (place + 1).to(tl.int32)
    if soft:
        confidence = tl.load(trust + place, on, other=1.0)
        good, mark = good & (confidence >= 0), tl.where(confidence > 0, mark, -mark)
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
    least, best = tl.full(point.shape, INF, tl.float64), tl.full(point.shape, LAST, tl.int32)
    while start < stop:
        row = start + tl.arange(0, _SAMPLES)[None, :]
        other = tl.load(perm + row, row < stop, other=0)
        place = tl.load(places + other, row < stop, other=0) - 1
        distance, axis = tl.zeros((point.shape[0], _SAMPLES), tl.float64), 0
        while axis < dims:
            own = tl.load(pos + point * dims + axis, lost, other=0).to(tl.float64)
            offset = own[:, None] - tl.load(pos + other * dims + axis, place >= 0, other=0).to(
                tl.float64
            )
            distance, axis = distance + offset * offset, axis + 1
        distance = tl.where(place >= 0, distance, INF)
        nearest = tl.min(distance, 1)
        first = tl.min(tl.where((distance == nearest[:, None]) & (place >= 0), place, LAST), 1)
        closer = (nearest < least) | ((nearest == least) & (first < best))
        least, best = tl.where(closer, nearest, least), tl.where(closer, first, best)
        start += _SAMPLES
    return tl.where(best < LAST, best, 0)


@triton.jit
def _anchor(
    perm: Value,
    ptr: Value,
    rowptr: Value,
    col: Value,
    weight: Value,
    pos: Value,
    trust: Value,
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
    floor: tl.constexpr,
    tiny: tl.constexpr,
    size: tl.constexpr,
) -> None:
    start, stop = tl.load(ptr + tl.program_id(0)), tl.load(ptr + tl.program_id(0) + 1)
    first, largest, served = start, tl.zeros((), tl.float64), 0
    smallest, weak = tl.full((), tiny, tl.float64), tl.full((), _WEAK_EDGE, tl.float64)
    while first < stop:
        row = first + tl.arange(0, size)
        on = row < stop
        place = tl.load(places + tl.load(perm + row, on, other=0), on, other=0).to(tl.int64) - 1
        place, total = (
            tl.minimum(tl.maximum(place, -1), samples - 1),
            row_sums(rowptr, weight, row, on),
        )
        held = place >= 0
        if soft:
            held &= (tl.load(trust + place, held, other=0.0) * weak >= total) | (total < smallest)
        tl.store(source + row, place, on)
        tl.store(degree + row, total, on)
        tl.store(sampled + row, place >= 0, on)
        tl.store(fixed + row, held, on)
        largest, served = (
            tl.maximum(largest, tl.max(total, 0)),
            served + tl.sum((place >= 0).to(tl.int32), 0),
        )
        first += size
    tl.atomic_min(sound, 0, (served == 0) & (start < stop), sem="relaxed")

    cutoff, growing = tl.maximum(largest * tl.full((), floor, tl.float64), smallest), 1
    while growing > 0:  # One hop at a time, along the heaviest edge.
        tl.debug_barrier()
        first, growing = start, 0
        while first < stop:
            row = first + tl.arange(0, size)
            known, total = (
                tl.load(source + row, row < stop, other=0),
                tl.load(degree + row, row < stop, other=0.0),
            )
            edge, end = edge_range(rowptr, row, (known < 0) & (total >= cutoff))
            heaviest, found, left = total * weak, known, tl.max(end - edge, 0)
            while left > 0:
                offer = tl.load(
                    source + tl.load(col + edge, edge < end, other=0), edge < end, other=-1
                )
                value = tl.load(weight + edge, offer >= 0, other=0.0).to(tl.float64)
                found, heaviest = (
                    tl.where(value > heaviest, offer, found),
                    tl.maximum(value, heaviest),
                )
                edge, left = edge + 1, left - 1
            tl.store(spare + row, found, row < stop)
            growing, first = growing + tl.sum((found != known).to(tl.int32), 0), first + size
        tl.debug_barrier()
        first = start
        while first < stop:
            row = first + tl.arange(0, size)
            tl.store(source + row, tl.load(spare + row, row < stop, other=0), row < stop)
            first += size
    tl.debug_barrier()
    first = start
    while first < stop:
        row = first + tl.arange(0, size)
        lost = tl.load(source + row, row < stop, other=0) < 0
        if tl.max(lost.to(tl.int32), 0) > 0:
            nearest = _nearest_sample(
                pos, perm, places, tl.load(perm + row, lost, other=0), lost, start, stop, dims
            )
            tl.store(source + row, tl.minimum(nearest, samples - 1).to(tl.int64), lost)
            tl.store(fixed + row, lost, lost)
        first += size


@falls_back_on(aten.fused_boundary)
def fused_boundary(
    csr: CSR, weight: Tensor, index: Tensor, pos: Tensor | None, confidence: Tensor | None
) -> Any:
    count = len(csr.perm)
    samples = len(index)
    clouds = len(csr.ptr) - 1
    if pos is None or not samples or not 0 < count <= MAX_MEAN_SIZE * clouds:
        return NotImplemented
    pos = (pos.float() if pos.dtype == torch.bfloat16 else pos).contiguous()
    trust, soft = (weight, False) if confidence is None else (confidence.contiguous(), True)
    places = csr.col.new_zeros(count)
    sound = csr.col.new_ones(())
    launch(
        _scatter_places,
        (triton.cdiv(samples, 256),),
        index.contiguous(),
        trust,
        places,
        sound,
        samples,
        count,
        soft=soft,
        size=256,
    )
    dtypes = torch.int64, torch.int64, torch.bool, torch.bool, torch.float64
    source, spare, fixed, sampled, degree = (csr.perm.new_empty(count, dtype=t) for t in dtypes)
    given = (
        *csr,
        weight.contiguous(),
        pos,
        trust,
        places,
        source,
        spare,
        fixed,
        sampled,
        degree,
        sound,
    )
    limits = {"floor": WEAK_DEGREE[weight.element_size()], "tiny": torch.finfo(weight.dtype).tiny}
    launch(
        _anchor, (clouds,), *given, samples, pos.shape[1], soft=soft, **limits, size=512, warps=16
    )
    return Boundary(source, fixed, sampled), degree, sound
