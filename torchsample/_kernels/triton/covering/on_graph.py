"""Coverage sampling: one warp for each strip, and one launch for each pass.

With H = Z - I/2, Q is 3/4 I + 2 H + H^2 for two hops, and 7/8 I + 11/4 H + 5/2 H^2 + H^3 for
three. Coverage is added in integers, so the order of the programs cannot change it. What a strip
gives to others arrives after the pass.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.constants import MIN_DEGREE
from ...._core.layout import CSR, Quota, Schedule, plan_strips
from ...._core.progress import report
from ...._core.sync import uploaded
from ... import aten
from ..assemble import degree
from ..helpers import edge_range
from ..launch import ALL_REGISTERS, Value, falls_back_on, launch
from .seeds import hash31, read_seed

STRIP, PASSES = 128, 8
COVERAGE = Schedule(STRIP, PASSES, apart=True, caps_rows=True)
_UNITS = tl.constexpr(2.0**36)
_ROW = tl.constexpr(8)  # Edges of a row at a time.
_LONGEST = tl.constexpr(256)  # Only a crowd of duplicates gives a row more, and those carry little.
_MIN_DEGREE = tl.constexpr(MIN_DEGREE)


@triton.jit
def _step(col: Value, weight: Value, degree: Value, edge: Value, on: Value) -> tuple[Value, Value]:
    """An edge's column, and its entry of H."""
    other = tl.load(col + edge, on, other=0).to(tl.int64)
    value, total = tl.load(weight + edge, on, other=0.0), tl.load(degree + other, on, other=1.0)
    total = tl.maximum(total, tl.full((), _MIN_DEGREE, tl.float64)).to(value.dtype)
    return other, tl.where(value > 0, 0.5 * value / tl.maximum(total, value), 0.0)


@triton.jit
def _give(
    own: Value, spill: Value, low: Value, high: Value, row: Value, value: Value, on: Value
) -> None:
    units, inside = (value * _UNITS).to(tl.int64), (row >= low) & (row < high)
    tl.atomic_add(own + row, units, on & inside, sem="relaxed")
    tl.atomic_add(spill + row, units, on & ~inside, sem="relaxed")


@triton.jit
def _two_hops(
    rowptr: Value,
    col: Value,
    weight: Value,
    degree: Value,
    own: Value,
    spill: Value,
    low: Value,
    high: Value,
    source: Value,
    once: Value,
    twice: Value,
) -> None:
    """Add ``once`` H + ``twice`` H^2, times an impulse at ``source``."""
    first = tl.load(rowptr + source)
    last = tl.minimum(tl.load(rowptr + source + 1), first + _LONGEST)
    while first < last:
        edge = first + tl.arange(0, _ROW)[:, None]
        near, value = _step(col, weight, degree, edge, edge < last)
        _give(own, spill, low, high, near, once * value, once * value > 0)
        start, stop = edge_range(rowptr, near, value > 0)
        left = tl.minimum(tl.max(stop - start), _LONGEST)
        while left > 0:
            onward = start + tl.arange(0, _ROW)[None, :]
            far, factor = _step(col, weight, degree, onward, onward < stop)
            _give(own, spill, low, high, far, twice * value * factor, factor > 0)
            start, left = start + _ROW, left - _ROW
        first += _ROW


@triton.jit(do_not_specialize=["seed", "turn"])
def _cover(
    rowptr: Value,
    col: Value,
    weight: Value,
    degree: Value,
    strips: Value,
    own: Value,
    arrived: Value,
    spill: Value,
    picked: Value,
    seed: Value,
    turn: Value,
    passes: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """A row of ``strips`` has its bounds, its budget, its hops and the first row of its cloud."""
    plan = strips + tl.program_id(0).to(tl.int64) * 5
    low, high, budget, hops = tl.load(plan), tl.load(plan + 1), tl.load(plan + 2), tl.load(plan + 3)
    row = low + tl.arange(0, size)
    on, whole = row < high, budget == high - low
    earlier = tl.load(picked + row, row < tl.where(turn > 0, high, low), other=0) != 0
    taken = tl.where(turn > 0, earlier, whole) | ~on
    tl.atomic_add(own + row, tl.load(arrived + row, on, other=0), on, sem="relaxed")
    tl.store(arrived + row, tl.zeros((size,), tl.int64), on)
    key = hash31((row - tl.load(plan + 4)) ^ read_seed(seed)) * size + tl.arange(0, size)
    left = tl.where(whole, 0, budget * (turn + 1) // passes - budget * turn // passes).to(tl.int32)
    while left > 0:
        tl.debug_barrier()
        level = tl.where(taken, 2**62, tl.load(own + row, on, other=0, cache_modifier=".cg"))
        pick = low + tl.min(tl.where(level == tl.min(level, 0), key, 2**62), 0) % size
        taken |= row == pick
        tl.debug_barrier()
        once, twice = tl.where(hops > 2, 2.75, 2.0), tl.where(hops > 2, 2.5, 1.0)
        _two_hops(rowptr, col, weight, degree, own, spill, low, high, pick, once, twice)
        edge = tl.load(rowptr + pick)
        last = tl.where(hops > 2, tl.minimum(tl.load(rowptr + pick + 1), edge + _LONGEST), edge)
        while edge < last:
            near, value = _step(col, weight, degree, edge, edge < last)
            if value > 0:
                _two_hops(
                    rowptr, col, weight, degree, own, spill, low, high, near, value * 0, value
                )
            edge += 1
        left -= 1
    tl.store(picked + row, taken, on)


@falls_back_on(aten.coverage)
def coverage(csr: CSR, weight: Tensor, quota: Quota, seed: int | Tensor) -> Tensor:
    ptr, counts, hops = (part.numpy() for part in quota)
    bounds, budgets, cloud = plan_strips(ptr, counts, STRIP)
    plan = np.stack([bounds[:-1], bounds[1:], budgets, hops[cloud], ptr[cloud]], 1)
    strips = uploaded(torch.from_numpy(plan), weight.device)
    picked = torch.empty_like(csr.perm, dtype=torch.bool)
    # With rows of an odd length, the alignment would change, and the kernel be compiled again.
    own, arrived, spill = csr.perm.new_zeros(3, len(picked) + len(picked) % 2)
    graph = csr.rowptr, csr.col, weight.contiguous(), degree(csr, weight)
    for turn in range(PASSES):
        report("samples", turn / PASSES)
        launch(
            _cover,
            (len(plan),),
            *graph,
            strips,
            own,
            arrived,
            spill,
            picked,
            seed,
            turn,
            passes=PASSES,
            size=STRIP,
            warps=1,
            maxnreg=ALL_REGISTERS,
        )
        arrived, spill = spill, arrived
    report("samples", 1.0)
    return picked
