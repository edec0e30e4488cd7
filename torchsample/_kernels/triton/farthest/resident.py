"""One program picks all the samples of a small cloud, whose gaps it keeps in registers.

The gaps are in float32, in a frame around the cloud. Where rounding leaves several points that
could be the farthest, each is measured in float64 against the picks so far. A cloud that is full of
ties, such as a lattice, begins again in float64.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...fused_interface import SMALL_CLOUD
from ..helpers import INF, LAST, as_bits, position, squared_distance
from ..launch import ALL_REGISTERS, Value, launch
from ..tree import frame_scale, radius_in_frame, to_frame
from .jobs import NO_PICK_YET, Jobs, find_farthest, is_ahead, load_count, load_place, load_rows

MAX_RESIDENT = SMALL_CLOUD
_WARPS = {256: 1, 1024: 4, MAX_RESIDENT: 8}  # By the rows that a variant holds.
# A *rival* is a point that could be the farthest. Each adds this and its row to a sum, so that one
# reduction tells whether there is only one, and which.
_ONE_RIVAL = tl.constexpr(MAX_RESIDENT)
# Coordinates in a frame are below 2, so rounding changes no distance by half as much as this.
_DOUBT = tl.constexpr(2.0**-19)
_FREE_CHECKS = tl.constexpr(32)  # Beyond these, float32 may take one exact check for each pick.


@triton.jit
def _enter_frame(points: Value, row: Value) -> tuple[Value, Value]:
    """The rows in float32, from the middle of their box, and the scale."""
    x, y, z = position(points, row, True)
    low = tl.min(x, 0), tl.min(y, 0), tl.min(z, 0)
    side = tl.max(x, 0) - low[0], tl.max(y, 0) - low[1], tl.max(z, 0) - low[2]
    scale = frame_scale(tl.maximum(tl.maximum(side[0], side[1]), side[2]))
    x = to_frame(x, low[0] + side[0] * 0.5, scale)
    y = to_frame(y, low[1] + side[1] * 0.5, scale)
    z = to_frame(z, low[2] + side[2] * 0.5, scale)
    return (x, y, z), scale


@triton.jit
def _measure_gap(
    points: Value, picks: Value, taken: Value, row: Value, width: tl.constexpr
) -> Value:
    """The exact gap of one row."""
    x, y, z = position(points, row, True)
    gaps = tl.full((width,), NO_PICK_YET, tl.int64)
    done = 0
    while done < taken:
        pick = tl.load(picks + tl.minimum(done + tl.arange(0, width), taken - 1))
        gaps = tl.minimum(gaps, as_bits(squared_distance(points, pick, True, x, y, z)))
        done += width
    return tl.min(gaps, 0)


@triton.jit
def _settle(
    points: Value, perm: Value, picks: Value, taken: Value, rivals: Value, width: tl.constexpr
) -> tuple[Value, Value]:
    """The row and the exact gap of the farthest of ``rivals``, in which LAST is no row."""
    tl.debug_barrier()
    best, best_gap, best_index = 0, tl.full((), -1, tl.int64), tl.zeros((), tl.int64)
    row = tl.min(rivals, 0)
    while row < LAST:
        gap = _measure_gap(points, picks, taken, row, width)
        index = tl.load(perm + row)
        if is_ahead(gap, index, best_gap, best_index):
            best, best_gap, best_index = row, gap, index
        row = tl.min(tl.where(rivals > row, rivals, LAST), 0)
    return best, best_gap


@triton.jit
def _pick_in_float32(
    points: Value, perm: Value, rounded: Value, picks: Value, rows: Value, pick: Value,
    wanted: Value, least_gap: Value, size: tl.constexpr, width: tl.constexpr,
) -> Value:  # fmt: skip
    """Write the picked rows to ``picks``. Return their number, or 0 after too many doubts."""
    row = tl.arange(0, size)
    place, scale = _enter_frame(points, tl.minimum(row, rows - 1))
    for axis in tl.static_range(3):
        tl.store(rounded + row * 3 + axis, place[axis], row < rows)
    tl.store(picks, pick)
    tl.debug_barrier()
    spacing = radius_in_frame(least_gap, scale)
    gaps = tl.where(row < rows, INF, 0.0)
    taken, checks = 1, 0
    while taken < wanted:
        x, y, z = position(rounded, pick, True)
        x, y, z = place[0] - x, place[1] - y, place[2] - z
        gaps = tl.minimum(gaps, tl.fma(z, z, tl.fma(y, y, x * x)))
        largest = tl.max(gaps.to(tl.int32, bitcast=True), 0).to(tl.float32, bitcast=True)
        # The farthest point is surely this far from the picks.
        sure = tl.maximum(tl.sqrt(largest) * (1 - _DOUBT) - _DOUBT, 0.0)
        is_rival = gaps >= sure * sure
        pick = tl.sum(tl.where(is_rival, _ONE_RIVAL + row, 0), 0) - _ONE_RIVAL
        if (pick >= _ONE_RIVAL) | (pick < 0) | (sure <= spacing):
            checks += tl.sum(is_rival.to(tl.int32), 0)
            if (sure > 0) & (checks <= _FREE_CHECKS + taken):
                rivals = tl.where(is_rival, row, LAST)
                pick, gap = _settle(points, perm, picks, taken, rivals, width)
                wanted = tl.where(gap < least_gap, taken, wanted)
            else:  # Leave the cloud to float64.
                taken, wanted = 0, 0
        tl.store(picks + taken, pick, taken < wanted)
        taken += 1
    return wanted


@triton.jit
def _pick_in_float64(
    points: Value, perm: Value, picks: Value, rows: Value, pick: Value, wanted: Value,
    least_gap: Value, size: tl.constexpr,
) -> Value:  # fmt: skip
    """Write the picked rows to ``picks``, and return their number."""
    row = tl.arange(0, size)
    x, y, z = position(points, row, row < rows)
    indices = tl.load(perm + row, row < rows, other=LAST).to(tl.int32)
    gaps = tl.where(row < rows, NO_PICK_YET, -1).to(tl.int64)
    taken = 0
    while taken < wanted:
        tl.store(picks + taken, pick)
        taken += 1
        new = as_bits(squared_distance(points, pick, True, x, y, z))
        gaps = tl.where(row == pick, -1, tl.minimum(gaps, new))
        gap, index = find_farthest(gaps, indices)
        pick = tl.max(tl.where(indices == index, row, 0), 0)
        wanted = tl.where(gap < least_gap, taken, wanted)
    return taken


@triton.jit
def pick_rows(
    points: Value, perm: Value, rounded: Value, picks: Value, rows: Value, pick: Value,
    wanted: Value, least_gap: Value, size: tl.constexpr, width: tl.constexpr,
) -> Value:  # fmt: skip
    """Write up to ``wanted`` rows to ``picks``, beginning with ``pick``. Return their number."""
    taken = _pick_in_float32(
        points, perm, rounded, picks, rows, pick, wanted, least_gap, size, width
    )
    if taken == 0:
        tl.debug_barrier()
        taken = _pick_in_float64(points, perm, picks, rows, pick, wanted, least_gap, size)
    return taken


@triton.jit(do_not_specialize=["first", "least_gap"])
def _pick(
    points: Value, perm: Value, ptr: Value, table: Value, first: Value, rounded: Value, out: Value,
    least_gap: tl.int64, size: tl.constexpr, width: tl.constexpr,
) -> None:  # fmt: skip
    """Rows count from the cloud's first. ``out`` holds rows until they become indices."""
    job = tl.program_id(0)
    start, stop, given = load_rows(table, job, ptr, first)
    points, perm, rounded = points + start * 3, perm + start, rounded + start * 3
    picks = out + load_place(table, job)
    rows = tl.minimum(stop - start, size).to(tl.int32)
    wanted = tl.minimum(load_count(table, job), rows)
    if wanted > 0:
        row = tl.arange(0, size)
        indices = tl.load(perm + row, row < rows, other=LAST)
        lowest = tl.min(indices * size + row, 0) % size
        pick = tl.where(given < 0, lowest, given - start).to(tl.int32)
        taken = pick_rows(points, perm, rounded, picks, rows, pick, wanted, least_gap, size, width)
        tl.debug_barrier()
        indices = tl.load(perm + tl.load(picks + row, row < taken, other=0))
        tl.debug_barrier()
        tl.store(picks + row, indices, row < taken)


def choose_variant(largest: int) -> dict[str, int]:
    """Return the options of a launch whose programs hold ``largest`` rows."""
    size = min(size for size in _WARPS if size >= largest)
    warps = _WARPS[size]
    return {"size": size, "width": 32 * warps, "warps": warps, "maxnreg": ALL_REGISTERS}


def pick_in_registers(ordered: SortedPoints, jobs: Jobs, out: Tensor) -> None:
    perm, ptr, points, _ = ordered
    rounded = torch.empty_like(points, dtype=torch.float32)
    launch(
        _pick, (len(jobs.sizes),), points, perm, ptr, jobs.table, jobs.first, rounded, out,
        jobs.least_gap, **choose_variant(int(jobs.sizes.max())),
    )  # fmt: skip
