"""Sums over a few rows each. Features may be of half precision; sums are in the weights' type."""

import triton
import triton.language as tl
from torch import Tensor

from ..._core.layout import CSR
from .. import aten
from .helpers import edge_range, lower_bound, own_items
from .launch import Value, block, falls_back_on, launch

_TERMS = tl.constexpr(4)  # Of a sum, whose loads are under way together.


def _tiling(channels: int) -> dict[str, int]:
    width = min(max(triton.next_power_of_2(channels), 4), 64)
    return {"size": block(1024 // width), "width": width}


@triton.jit(do_not_specialize=["count"])
def _gather(
    x: Value,
    index: Value,
    weight: Value,
    out: Value,
    count: Value,
    k: Value,
    channels: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row, channel = own_items(size)[:, None], tl.program_id(1) * width + tl.arange(0, width)[None, :]
    on = (row < count) & (channel < channels)
    total, rank = tl.zeros((size, width), weight.dtype.element_ty), 0
    while rank < k:
        source = tl.load(index + row * k + rank, row < count, other=0)
        factor = tl.load(weight + row * k + rank, row < count, other=0.0)
        value = tl.load(x + source * channels + channel, on & (factor != 0), other=0.0)
        total = tl.fma(factor.broadcast_to(size, width), value.to(total.dtype), total)
        rank += 1
    tl.store(out + row * channels + channel, total.to(out.dtype.element_ty), on)


@falls_back_on(aten.weighted_gather)
def weighted_gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    count, k = index.shape
    channels = x.shape[1]
    tiling = _tiling(x.shape[1])
    out = x.new_empty(count, channels)
    grid = triton.cdiv(count, tiling["size"]), triton.cdiv(channels, tiling["width"])
    launch(
        _gather,
        grid,
        x.contiguous(),
        index.contiguous(),
        weight.contiguous(),
        out,
        count,
        k,
        channels,
        **tiling,
    )
    return out


@triton.jit(do_not_specialize=["total_entries", "count"])
def _scatter(
    gradient: Value,
    sources: Value,
    entries: Value,
    weight: Value,
    out: Value,
    total_entries: Value,
    count: Value,
    k: Value,
    channels: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row, channel = own_items(size)[:, None], tl.program_id(1) * width + tl.arange(0, width)[None, :]
    ends = lower_bound(sources, total_entries, row + tl.arange(0, 2)[None, :])
    place, stop = tl.min(ends, 1, keep_dims=True), tl.max(ends, 1, keep_dims=True)
    total, left = tl.zeros((size, width), weight.dtype.element_ty), tl.max(stop - place)
    while left > 0:
        for _ in tl.static_range(_TERMS):
            entry = tl.load(entries + place, place < stop, other=0)
            factor = tl.load(weight + entry, place < stop, other=0.0)
            value = tl.load(
                gradient + entry // k * channels + channel,
                (factor != 0) & (channel < channels),
                other=0.0,
            )
            total += factor * value.to(total.dtype)
            place += 1
        left -= _TERMS
    tl.store(
        out + row * channels + channel,
        total.to(out.dtype.element_ty),
        (row < count) & (channel < channels),
    )


@falls_back_on(aten.weighted_scatter)
def weighted_scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    channels = gradient.shape[1]
    tiling = _tiling(gradient.shape[1])
    out = gradient.new_empty(rows, channels)
    sources, entries = index.flatten().int().sort(stable=True)  # int32 halves a sort's passes.
    grid = triton.cdiv(rows, tiling["size"]), triton.cdiv(channels, tiling["width"])
    launch(
        _scatter, grid, gradient.contiguous(), sources, entries, weight.contiguous(), out,
        index.numel(), rows, index.shape[1], channels, **tiling,
    )  # fmt: skip
    return out


@triton.jit(do_not_specialize=["count"])
def _edge_dot(
    rowptr: Value,
    col: Value,
    perm: Value,
    a: Value,
    b: Value,
    out: Value,
    count: Value,
    channels: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row = own_items(size)[:, None]
    edge, stop = edge_range(rowptr, row, row < count)
    own, left = tl.load(perm + row, row < count, other=0) * channels, tl.max(stop - edge)
    while left > 0:
        other = tl.load(perm + tl.load(col + edge, edge < stop, other=0)) * channels
        total, first = tl.zeros((size, width), out.dtype.element_ty), 0
        while first < channels:
            channel = first + tl.arange(0, width)[None, :]
            on = (edge < stop) & (channel < channels)
            along = tl.load(a + own + channel, on, other=0.0) - tl.load(
                a + other + channel, on, other=0.0
            )
            total += along * (
                tl.load(b + own + channel, on, other=0.0)
                - tl.load(b + other + channel, on, other=0.0)
            )
            first += width
        tl.store(out + edge, tl.sum(total, 1)[:, None], edge < stop)
        edge, left = edge + 1, left - 1


@falls_back_on(aten.edge_dot)
def edge_dot(csr: CSR, a: Tensor, b: Tensor) -> Tensor:
    out = a.new_empty(len(csr.col))
    tiling = _tiling(a.shape[1])
    given = csr.rowptr, csr.col, csr.perm, a.contiguous(), b.contiguous(), out
    launch(_edge_dot, (triton.cdiv(len(a), tiling["size"]),), *given, *a.shape, **tiling)
    return out
