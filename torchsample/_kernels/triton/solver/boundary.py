"""Find the degrees, the fixed rows of a solve, and the sample from which each row starts.

Small clouds take one launch. Large ones are split into parts, and take a launch for each hop.
"""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.constants import WEAK_EDGE
from ...._core.layout import CSR, Boundary
from ...._core.sync import is_asynchronous
from ... import aten
from ..assemble import row_sums
from ..helpers import own_items
from ..launch import Value, falls_back_on, launch
from .parts import WHOLE_BITS, Part, count_slots, find_cloud, find_part, needs_split
from .sources import Edges, Points, fix_lost_rows, spread_one_hop, spread_to_the_end

# The phases. The first two have a program for each cloud, and the others one for each part.
_ALL, _REMAINING_HOPS, _MARK, _HOP, _FIX = map(tl.constexpr, range(5))
# The tallies of a cloud. A degree is not negative, so its bits order as it does.
_TALLIES = tl.constexpr(3)
_LARGEST_DEGREE, _SAMPLES, _LAST_HOP = map(tl.constexpr, range(3))
_WEAK_EDGE = tl.constexpr(WEAK_EDGE)
_PART_BITS = 9
# Each hop goes from one array to the other, so these numbers are even.
_FIRST_HOPS = 4  # Before the first wait. Later, as many again as so far.
BLIND_HOPS = 16  # Where the host may not wait. One program for each cloud takes any others.


@triton.jit(do_not_specialize=["samples", "count"])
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
def _mark_samples(
    rowptr: Value,
    weight: Value,
    confidence: Value,
    points: Points,
    part: Part,
    results: Value,
    smallest: Value,
    soft: tl.constexpr,
    size: tl.constexpr,
) -> tuple[Value, Value]:
    """Write the degrees and the samples. Return the largest degree and the number of samples."""
    source, fixed, sampled, degree = results
    largest = tl.zeros((size,), tl.float64)
    served = tl.zeros((size,), tl.int32)
    first = part.start
    while first < part.stop:
        row = first + tl.arange(0, size)
        on = row < part.stop
        place = tl.load(points.places + tl.load(points.perm + row, on, other=0), on, other=0)
        place = tl.minimum(tl.maximum(place.to(tl.int64), 0), points.samples) - 1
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
        largest = tl.maximum(largest, total)
        served += (place >= 0).to(tl.int32)
        first += size
    return tl.max(largest, 0), tl.sum(served, 0)


@triton.jit(do_not_specialize=["samples", "dims", "clouds", "bits", "hop"])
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
    tallies: Value,
    sound: Value,
    samples: Value,
    dims: Value,
    clouds: Value,
    bits: Value,
    hop: Value,
    phase: tl.constexpr,
    soft: tl.constexpr,
    min_share: tl.constexpr,
    floor: tl.constexpr,
    tiny: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """Run one phase, or all. Without cut-offs, their three constants are 0."""
    if phase < _MARK:
        part = find_cloud(ptr, tl.program_id(0), bits)
    else:
        part = find_part(ptr, tl.program_id(0), clouds, bits)
    points = Points(pos, dims, perm, places, samples)
    smallest = tl.full((), tiny, tl.float64)
    tallies += part.cloud.to(tl.int64) * _TALLIES

    if phase == _ALL or phase == _MARK:
        results = source, fixed, sampled, degree
        largest, served = _mark_samples(
            rowptr, weight, confidence, points, part, results, smallest, soft, size
        )
    else:
        largest = tl.load(tallies + _LARGEST_DEGREE).to(tl.float64, bitcast=True)
        served = tl.load(tallies + _SAMPLES)
    min_degree = tl.maximum(largest * tl.full((), floor, tl.float64), smallest)
    edges = Edges(rowptr, col, weight, degree, min_degree, tl.full((), min_share, tl.float64))

    if phase == _ALL:
        tl.debug_barrier()
        spread_to_the_end(edges, part, source, spare, size)
    elif phase == _MARK:
        tl.atomic_max(tallies + _LARGEST_DEGREE, largest.to(tl.int64, bitcast=True), sem="relaxed")
        tl.atomic_add(tallies + _SAMPLES, served.to(tl.int64), sem="relaxed")
    elif phase == _HOP:
        odd = (hop & 1) != 0
        reached = spread_one_hop(
            edges, part, source if odd else spare, spare if odd else source, size
        )
        tl.atomic_max(tallies + _LAST_HOP, hop.to(tl.int64), reached, sem="relaxed")
    elif phase == _REMAINING_HOPS:  # noqa: SIM102
        if tl.load(tallies + _LAST_HOP) == hop:
            spread_to_the_end(edges, part, source, spare, size)

    if phase == _ALL or phase == _FIX:
        tl.atomic_min(sound, 0, (served == 0) & (part.start < part.stop), sem="relaxed")
        fix_lost_rows(points, find_cloud(ptr, part.cloud, bits), part, source, fixed, size)


def _spread_in_parts(run: Callable[[Any, int], None], tallies: Tensor, may_wait: bool) -> None:
    """Launch hops until one reaches no row. ``run`` takes a phase and a hop, counted from 1."""
    taken = 0
    planned = _FIRST_HOPS if may_wait else BLIND_HOPS
    while True:
        for hop in range(taken + 1, planned + 1):
            run(_HOP, hop)
        if not may_wait:
            run(_REMAINING_HOPS, planned)
            return
        if tallies.cpu()[:, _LAST_HOP.value].max() < planned:
            return
        taken = planned
        planned *= 2


def _find_places(index: Tensor, confidence: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """Return the results of :func:`_scatter_places`."""
    places = index.new_zeros(count, dtype=torch.int32)
    sound = places.new_ones(())
    launch(
        _scatter_places,
        (triton.cdiv(len(index), 256),),
        index.contiguous(),
        places if confidence is None else confidence,
        places,
        sound,
        len(index),
        count,
        soft=confidence is not None,
        size=256,
    )
    return places, sound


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
    clouds = len(csr.ptr) - 1
    if count == 0 or len(index) == 0:
        return None
    if pos is not None and pos.dtype == torch.bfloat16:
        pos = pos.float()
    if confidence is not None:
        confidence = confidence.contiguous()
    places, sound = _find_places(index, confidence, count)

    may_wait = floor is None and not is_asynchronous()  # A solve with `tol=0` has cut-offs.
    split = needs_split(csr, may_wait)
    bits = _PART_BITS if split else WHOLE_BITS
    dtypes = torch.int64, torch.int64, torch.bool, torch.bool, torch.float64
    source, spare, fixed, sampled, degree = (csr.perm.new_empty(count, dtype=t) for t in dtypes)
    tallies = csr.perm.new_zeros(clouds, _TALLIES.value) if split else spare
    weight = weight.contiguous()
    arguments = (
        *csr,
        weight,
        weight if pos is None else pos.contiguous(),  # What is missing is never read.
        weight if confidence is None else confidence,
        *(places, source, spare, fixed, sampled, degree, tallies, sound),
        len(index),
        0 if pos is None else pos.shape[1],
        clouds,
        bits,
    )

    def run(phase: Any, hop: int = 0) -> None:
        launch(
            _anchor,
            (clouds if phase.value < _MARK.value else count_slots(csr, bits),),
            *arguments,
            hop,
            phase=phase.value,
            soft=confidence is not None,
            min_share=0.0 if floor is None else WEAK_EDGE,
            floor=0.0 if floor is None else floor,
            tiny=0.0 if floor is None else torch.finfo(weight.dtype).tiny,
            size=2**_PART_BITS,
            warps=8,
        )

    if split:
        run(_MARK)
        _spread_in_parts(run, tallies, may_wait)
        run(_FIX)
    else:
        run(_ALL)
    return Boundary(source, fixed, sampled), degree, sound
