"""From lists of neighbours to a symmetric weighted graph."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import INCOMING, MIN_WIDTH, OUTGOING, WEIGHT_OFFSET, WIDTH_FLOOR
from ..._core.layout import CSR, SortedPoints
from ..._core.sync import is_asynchronous
from .. import aten
from .helpers import edge_range, lower_bound, own_items
from .launch import Unsupported, Value, block, falls_back_on, launch

_OUTGOING = tl.constexpr(OUTGOING)
_INCOMING = tl.constexpr(INCOMING)
_OFFSET = tl.constexpr(WEIGHT_OFFSET)
_FLOOR = tl.constexpr(WIDTH_FLOOR)
_MIN_WIDTH = tl.constexpr(MIN_WIDTH)
_ROW = tl.constexpr(8)  # Edges of a row at a time.
_MAX_NEIGHBORS = 64


@triton.jit
def _squared_length(
    points: Value, row: Value, other: Value, on: Value, dims: tl.constexpr
) -> Value:
    """Of the edges from ``row`` to ``other``, and 0 for those that are not ``on``."""
    row, other = tl.broadcast(row, other.to(tl.int64))
    total = tl.zeros(other.shape, tl.float64)
    for axis in range(dims):
        offset = tl.load(points + row * dims + axis, on, other=0.0)
        offset -= tl.load(points + other * dims + axis, on, other=0.0)
        total += offset * offset
    return total


@triton.jit(do_not_specialize=["count"])
def _survey(
    points: Value,
    lists: Value,
    lone: Value,
    own: Value,
    mean: Value,
    count: Value,
    k: Value,
    dims: tl.constexpr,
    ranks: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """``lone`` gets each edge's target, or ``count`` where that lists the source too."""
    row = own_items(size)[:, None]
    rank = tl.arange(0, ranks)[None, :]
    inside = (row < count) & (rank < k)
    other = tl.load(lists + row * k + rank, inside, other=-1).to(tl.int64)
    listed = other >= 0
    returned, place = ~listed, 0
    while place < k:
        returned |= tl.load(lists + other * k + place, listed, other=-1) == row
        place += 1
    tl.store(lone + row * k + rank, tl.where(returned, count, other).to(tl.int32), inside)
    length = tl.sqrt(_squared_length(points, row, other, listed, dims))
    number = tl.sum(listed.to(tl.int64), 1)[:, None]
    tl.store(own + row, number, row < count)
    tl.store(mean + row, tl.sum(length, 1)[:, None] / tl.maximum(number, 1), row < count)


@triton.jit(do_not_specialize=["count", "room"])
def _fill(
    lists: Value,
    lone: Value,
    targets: Value,
    entries: Value,
    own_end: Value,
    rowptr: Value,
    col: Value,
    direction: Value,
    count: Value,
    k: Value,
    room: Value,
    size: tl.constexpr,
) -> None:
    """A row has its own list, the points that chose it alone, and its share of the spare room."""
    row = own_items(size)[:, None]
    on, total = row < count, (row * 0 + count) * k
    first, last = (
        lower_bound(targets, tl.max(total), row),
        lower_bound(targets, tl.max(total), row + 1),
    )
    spare = (
        room - tl.load(own_end + count - 1) - lower_bound(targets, tl.max(total), row * 0 + count)
    )
    before, after = (
        tl.load(own_end + row - 1, on & (row > 0), other=0),
        tl.load(own_end + row, on, other=0),
    )
    start = before + first + spare // count * row + spare % count * row // count
    stop = after + last + spare // count * (row + 1) + spare % count * (row + 1) // count
    tl.store(rowptr + row, start, on)
    tl.store(rowptr + row + 1, stop, row == count - 1)
    done, longest = 0, tl.max(tl.where(on, stop - start, 0))
    while done < longest:
        place = done + tl.arange(0, _ROW)[None, :]
        outgoing = on & (place < after - before)
        incoming = on & ~outgoing & (place < after - before + last - first)
        source = tl.load(entries + first + place - (after - before), incoming, other=0) // k
        other = tl.where(
            outgoing,
            tl.load(lists + row * k + place, outgoing, other=0),
            tl.where(incoming, source, row),
        )
        returned = tl.load(lone + row * k + place, outgoing, other=0) == count
        bits = (
            outgoing.to(tl.int32) * _OUTGOING
            + (incoming | (outgoing & returned)).to(tl.int32) * _INCOMING
        )
        tl.store(col + start + place, other.to(tl.int32), on & (start + place < stop))
        tl.store(direction + start + place, bits.to(tl.uint8), on & (start + place < stop))
        done += _ROW


@falls_back_on(aten.symmetrize)
def symmetrize(ordered: SortedPoints, neighbors: Tensor) -> Any:
    count, k = neighbors.shape
    points = ordered.points.contiguous()
    dims = points.shape[1]
    if count == 0:
        return aten.symmetrize(ordered, neighbors)
    if k > _MAX_NEIGHBORS:
        raise Unsupported(f"k is above {_MAX_NEIGHBORS}")
    lists = neighbors.contiguous()
    size = block(32)
    lone = torch.empty_like(lists)
    own = ordered.perm.new_empty(count)
    mean = points.new_empty(count)
    grid = (triton.cdiv(count, size),)
    ranks = triton.next_power_of_2(k)
    launch(
        _survey, grid, points, lists, lone, own, mean, count, k, dims=dims, ranks=ranks, size=size
    )
    targets, entries = lone.view(-1).sort(stable=True)
    own_end = own.cumsum(0)
    if is_asynchronous():
        room = 2 * k * count  # The most edges that there can be.
    else:
        room = int(own_end[-1] + (lone < count).sum())
    rowptr = own.new_empty(count + 1)
    col = lists.new_empty(room)
    direction = lists.new_empty(room, dtype=torch.uint8)
    launch(
        _fill, grid, lists, lone, targets, entries, own_end, rowptr, col, direction, count, k, room,
        size=size,
    )  # fmt: skip
    return CSR(ordered.perm, ordered.ptr, rowptr, col), direction, mean


@triton.jit
def _widths(
    mean: Value, ptr: Value, width: Value, adaptive: tl.constexpr, size: tl.constexpr
) -> None:
    """``formulas.natural_widths``, with one program for each cloud."""
    start, stop = tl.load(ptr + tl.program_id(0)), tl.load(ptr + tl.program_id(0) + 1)
    total, positive, first = tl.zeros((size,), tl.float64), tl.zeros((size,), tl.float64), start
    while first < stop:
        row = first + tl.arange(0, size)
        value = tl.load(mean + row, row < stop, other=0.0)
        total += tl.log(tl.where(value > 0, value / 2, 1.0)) if adaptive else value
        positive += (value > 0).to(tl.float64)
        first += size
    if adaptive:
        typical = tl.exp(tl.sum(total, 0) / tl.maximum(tl.sum(positive, 0), 1.0))
        lowest = tl.full((), _FLOOR, tl.float64) * typical
    else:
        lowest = tl.sum(total, 0) / tl.maximum(stop - start, 1) / 3
        lowest = tl.where(lowest > 0, lowest, tl.full((), _FLOOR, tl.float64))
    while start < stop:
        row = start + tl.arange(0, size)
        tl.store(
            width + row,
            tl.maximum(tl.load(mean + row, row < stop, other=0.0) * (0.5 * adaptive), lowest),
            row < stop,
        )
        start += size


@triton.jit(do_not_specialize=["count"])
def _weigh(
    points: Value,
    rowptr: Value,
    col: Value,
    direction: Value,
    width: Value,
    weight: Value,
    count: Value,
    dims: tl.constexpr,
    adaptive: tl.constexpr,
    tiny: tl.constexpr,
    size: tl.constexpr,
) -> None:
    row = own_items(size)[:, None]
    start, stop = edge_range(rowptr, row, row < count)
    narrowest = tl.full((), _MIN_WIDTH, tl.float64)
    dtype: tl.constexpr = weight.dtype.element_ty
    own = 1 / tl.maximum(tl.load(width + row, row < count, other=1.0), narrowest)
    left = tl.max(stop - start)
    while left > 0:
        edge = start + tl.arange(0, _ROW)[None, :]
        on = edge < stop
        other, bits = (
            tl.load(col + edge, on, other=0),
            tl.load(direction + edge, on, other=0).to(tl.int32),
        )
        sharpness = own / tl.maximum(tl.load(width + other, on, other=1.0), narrowest)
        exponent = tl.minimum(0.5 * _squared_length(points, row, other, on, dims) * sharpness, 1e4)
        value = tl.exp(-exponent.to(dtype)) + tl.full((), _OFFSET * adaptive, dtype)
        value *= tl.where(bits == _OUTGOING + _INCOMING, 1.0, tl.where(bits > 0, 0.5, 0.0))
        tl.store(weight + edge, tl.where(value >= tl.full((), tiny, dtype), value, 0.0), on)
        start, left = start + _ROW, left - _ROW


@falls_back_on(aten.edge_weights)
def edge_weights(
    ordered: SortedPoints,
    csr: CSR,
    direction: Tensor,
    mean: Tensor,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
    dtype: torch.dtype,
) -> Any:
    if len(csr.col) == 0:
        return aten.edge_weights(ordered, csr, direction, mean, adaptive, sigma, scale, dtype)
    if sigma is None:
        width = torch.empty_like(mean)
        clouds = len(csr.ptr) - 1
        launch(_widths, (clouds,), mean, csr.ptr, width, adaptive=adaptive, size=1024, warps=8)
    else:
        width = sigma[csr.perm]
    if scale is not None:
        width = width * scale
    points = ordered.points.contiguous()
    weight = mean.new_empty(len(csr.col), dtype=dtype)
    size = block(32)
    grid = (triton.cdiv(len(mean), size),)
    launch(
        _weigh, grid, points, csr.rowptr, csr.col, direction, width, weight, len(mean),
        dims=points.shape[1], adaptive=adaptive, tiny=torch.finfo(dtype).tiny, size=size,
    )  # fmt: skip
    return weight


@triton.jit
def row_sums(rowptr: Value, weight: Value, row: Value, on: Value) -> Value:
    edge, stop = edge_range(rowptr, row, on)
    total, left = tl.zeros(row.shape, tl.float64), tl.max(stop - edge)
    while left > 0:
        total += tl.load(weight + edge, edge < stop, other=0.0).to(tl.float64)
        edge, left = edge + 1, left - 1
    return total


@triton.jit(do_not_specialize=["count"])
def _degree(rowptr: Value, weight: Value, out: Value, count: Value, size: tl.constexpr) -> None:
    row = own_items(size)
    tl.store(out + row, row_sums(rowptr, weight, row, row < count), row < count)


@falls_back_on(aten.degree)
def degree(csr: CSR, weight: Tensor) -> Tensor:
    out = torch.empty_like(csr.perm, dtype=torch.float64)
    size = 128
    grid = (triton.cdiv(len(out), size),)
    launch(_degree, grid, csr.rowptr, weight.contiguous(), out, len(out), size=size)
    return out
