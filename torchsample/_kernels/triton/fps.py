"""Exact farthest-point sampling: one program for each cloud.

The program keeps, for each chunk of rows, a box and the farthest point. A pick updates only the
chunks that it can change.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._core.layout import SortedPoints
from ..._core.segment import counts2ptr, invert_perm
from ..._core.sync import uploaded
from .. import aten
from .helpers import INF, LAST, position, squared_distance, squared_gap
from .launch import Value, falls_back_on, launch

_CHUNK = 512  # Rows.
# The kernel is compiled for these two numbers of chunks in a cloud.
_FEW_CHUNKS = 128
_MAX_CHUNKS = 2048


@triton.jit
def _farthest(gaps: Value, tags: Value) -> tuple[Value, Value]:
    most = tl.max(gaps, 0)
    return most, tl.min(tl.where(gaps == most, tags, LAST), 0)


@triton.jit
def _pick(
    points: Value,
    perm: Value,
    ptr: Value,
    row_of_point: Value,
    first: Value,
    out_ptr: Value,
    gaps: Value,
    out: Value,
    given_first: tl.constexpr,
    chunks: tl.constexpr,
    size: tl.constexpr,
) -> None:
    cloud, chunk, lane = tl.program_id(0), tl.arange(0, chunks), tl.arange(0, size)
    start, stop = tl.load(ptr + cloud), tl.load(ptr + cloud + 1)
    x_low = tl.zeros((chunks,), tl.float64)
    y_low, z_low, x_high, y_high, z_high = x_low, x_low, x_low, x_low, x_low
    largest, holder = x_low - 1, tl.full((chunks,), LAST, tl.int32)
    number = tl.zeros((), tl.int64)
    while start + number * size < stop:
        row = start + number * size + lane
        x, y, z = position(points, tl.minimum(row, stop - 1), row >= 0)
        mine = chunk == number
        x_low, x_high = tl.where(mine, tl.min(x, 0), x_low), tl.where(mine, tl.max(x, 0), x_high)
        y_low, y_high = tl.where(mine, tl.min(y, 0), y_low), tl.where(mine, tl.max(y, 0), y_high)
        z_low, z_high = tl.where(mine, tl.min(z, 0), z_low), tl.where(mine, tl.max(z, 0), z_high)
        lowest = tl.min(tl.load(perm + row, row < stop, other=LAST).to(tl.int32), 0)
        largest, holder = tl.where(mine, INF, largest), tl.where(mine, lowest, holder)
        tl.store(gaps + row, tl.full((size,), INF, tl.float64), row < stop)
        number += 1
    point = tl.min(holder, 0)
    if given_first:
        point = tl.load(perm + tl.load(first + cloud)).to(tl.int32)
    place, end = tl.load(out_ptr + cloud), tl.load(out_ptr + cloud + 1)
    while place < end:
        tl.debug_barrier()
        tl.store(out + place, point.to(tl.int64))
        pick = tl.load(row_of_point + point).to(tl.int64)
        a, b, c = position(points, pick, pick >= 0)
        gap = (
            squared_gap(x_low, x_high, a, a)
            + squared_gap(y_low, y_high, b, b)
            + squared_gap(z_low, z_high, c, c)
        )
        waiting = tl.where((gap < largest) | (chunk == (pick - start) // size), chunk, LAST)
        current = tl.min(waiting, 0)
        while current < LAST:
            rows = start + current * size + lane
            on = rows < stop
            new = tl.minimum(
                tl.load(gaps + rows, on, other=-1.0), squared_distance(points, rows, on, a, b, c)
            )
            new = tl.where(rows == pick, -1.0, new)
            tl.store(gaps + rows, new, on)
            most, tag = _farthest(new, tl.load(perm + rows, on, other=LAST).to(tl.int32))
            largest, holder = (
                tl.where(chunk == current, most, largest),
                tl.where(chunk == current, tag, holder),
            )
            waiting = tl.where(chunk == current, LAST, waiting)
            current = tl.min(waiting, 0)
        point, place = _farthest(largest, holder)[1], place + 1


@falls_back_on(aten.fps)
def fps(ordered: SortedPoints, first: Tensor | None, counts: Tensor, spacing: float) -> Any:
    perm, ptr, points, _ = ordered
    if spacing or points.shape[1] > 3 or len(perm) > _CHUNK * _MAX_CHUNKS:
        return NotImplemented
    chunks = _FEW_CHUNKS if len(perm) <= _CHUNK * _FEW_CHUNKS else _MAX_CHUNKS
    out = perm.new_empty(int(counts.sum()))
    out_ptr = uploaded(counts2ptr(counts), perm.device)
    gaps = points.new_empty(len(perm))
    first_rows = ptr if first is None else first.contiguous()  # Without `first`, it is not read.
    launch(
        _pick, (len(counts),), points, perm, ptr, invert_perm(perm), first_rows, out_ptr, gaps,
        out, given_first=first is not None, chunks=chunks, size=_CHUNK,
        warps=4 if chunks == _FEW_CHUNKS else 16,
    )  # fmt: skip
    return out
