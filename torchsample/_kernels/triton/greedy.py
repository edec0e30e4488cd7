"""The exact greedy selection of RAGS: one program for each block.

A column of Q is spread on the ball that it reaches. The ball grows a layer at a time, and an
atomic mark lets each point in once. Its order can vary, so the squared norms are summed in
integers; every other sum follows a row's own edges.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.formulas import low_pass_entries
from ..._core.layout import CSR, Quota
from ..._core.segment import arange_like, edge_rows, invert_perm, ptr2index, tie_hashes
from .. import aten
from .assemble import degree
from .helpers import INF, LAST, edge_range
from .launch import ALL_REGISTERS, Value, block, falls_back_on, launch

_MAX_BLOCK, _MIN_BLOCKS = 32768, 2  # Otherwise rounds over the whole device are quicker.
_UNITS = tl.constexpr(2.0**40)
_SOURCES = tl.constexpr(16)  # Whose norms are found together.


@triton.jit
def _grow(
    graph: Value,
    marks: Value,
    ball: Value,
    stamp: Value,
    begin: Value,
    end: Value,
    size: tl.constexpr,
) -> Value:
    """Add the neighbours of the places ``begin`` to ``end`` to the ball; return its new end."""
    rowptr, col, step = graph
    last = end
    while begin < last:
        place = begin + tl.arange(0, size)
        edge, stop = edge_range(rowptr, tl.load(ball + place, place < last, other=0), place < last)
        left = tl.max(stop - edge, 0)
        while left > 0:
            on = tl.load(step + edge, edge < stop, other=0.0) > 0
            other = tl.load(col + edge, on, other=0)
            fresh = on & (
                tl.atomic_max(marks + other, stamp + other * 0, on, sem="relaxed") < stamp
            )
            tl.store(ball + end + tl.cumsum(fresh.to(tl.int32), 0) - 1, other, fresh)
            end, edge, left = end + tl.sum(fresh.to(tl.int32), 0), edge + 1, left - 1
        begin += size
    tl.debug_barrier()
    return end


@triton.jit
def _apply_q(
    graph: Value,
    diag: Value,
    marks: Value,
    ball: Value,
    vectors: Value,
    count: Value,
    stamp: Value,
    begin: Value,
    end: Value,
    hops: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> tuple[Value, Value, Value]:
    """Horner's rule on the seed in ``vectors``. Gives the last layer, and the result's place.

    The three vectors are zero outside the ball.
    """
    rowptr, col, step = graph
    lane, stride = tl.arange(0, width)[None, :], (count + tl.zeros((), tl.int64)) * _SOURCES
    hop = 0
    while hop < hops:
        begin, end = end, _grow(graph, marks, ball, stamp, begin, end, size)
        source, target = vectors + stride * (2 - hop % 2), vectors + stride * (1 + hop % 2)
        first = 0
        while first < end:
            place = first + tl.arange(0, size)[:, None]
            on = place < end
            row = tl.load(ball + place, on, other=0).to(tl.int64)
            at = row * _SOURCES + lane
            own = tl.load(vectors + at, on, other=0.0) + tl.load(
                source + at, on & (hop > 0), other=0.0
            )
            total = tl.load(diag + row, on, other=0.0) * own
            edge, stop = edge_range(rowptr, row, on)
            left = tl.max(stop - edge)
            while left > 0:
                entry = tl.load(step + edge, edge < stop, other=0.0)
                other = tl.load(col + edge, entry > 0, other=0).to(tl.int64) * _SOURCES + lane
                value = tl.load(source + other, (entry > 0) & (hop > 0), other=0.0)
                total += entry * (value + tl.load(vectors + other, entry > 0, other=0.0))
                edge, left = edge + 1, left - 1
            tl.store(target + at, total, on)
            first += size
        tl.debug_barrier()
        hop += 1
    return begin, end, vectors + stride * (2 - hops % 2)


@triton.jit
def _take(
    ball: Value,
    vectors: Value,
    result: Value,
    count: Value,
    place: Value,
    end: Value,
    width: tl.constexpr,
) -> tuple[Value, Value]:
    """The rows and the results at some places, whose vectors are then cleared."""
    row = tl.load(ball + place, place < end, other=0).to(tl.int64)
    at = row * _SOURCES + tl.arange(0, width)[None, :]
    value = tl.load(result + at, place < end, other=0.0)
    for number in tl.static_range(3):
        tl.store(
            vectors + (count + tl.zeros((), tl.int64)) * _SOURCES * number + at,
            value * 0,
            place < end,
        )
    return row, value


@triton.jit
def _pick(
    rowptr: Value,
    col: Value,
    step: Value,
    diag: Value,
    degree: Value,
    members: Value,
    ties: Value,
    plan: Value,
    marks: Value,
    balls: Value,
    vectors: Value,
    norms: Value,
    scores: Value,
    count: Value,
    size: tl.constexpr,
) -> None:
    """A row of ``plan`` has the block's range in ``members``, its count and its hops."""
    plan += tl.program_id(0).to(tl.int64) * 4
    start, stop, budget, hops = (
        tl.load(plan),
        tl.load(plan + 1),
        tl.load(plan + 2),
        tl.load(plan + 3).to(tl.int32),
    )
    graph, ball, lane = (rowptr, col, step), balls + start, tl.arange(0, _SOURCES)
    zero, stamp = tl.zeros((), tl.int32), tl.zeros((), tl.int32)
    first = tl.where(budget > 0, start, stop)
    while first < stop:
        stamp += 1
        on = first + lane < stop
        sources = tl.load(members + first + lane, on, other=0)
        tl.store(ball + lane, sources.to(tl.int32), on)
        tl.store(marks + sources, stamp + lane * 0, on)
        tl.store(vectors + sources * _SOURCES + lane, tl.full((_SOURCES,), 1.0, tl.float64), on)
        tl.debug_barrier()
        number = tl.minimum(stop - first, _SOURCES).to(tl.int32)
        _, end, result = _apply_q(
            graph, diag, marks, ball, vectors, count, stamp, zero, number, hops, size, _SOURCES
        )
        total, done = tl.zeros((_SOURCES,), tl.int64), 0
        while done < end:
            values = _take(
                ball, vectors, result, count, done + tl.arange(0, size)[:, None], end, _SOURCES
            )[1]
            total, done = total + tl.sum((values * values * _UNITS).to(tl.int64), 0), done + size
        tl.store(norms + sources, total.to(tl.float64) / _UNITS, on)
        tl.store(scores + sources, total.to(tl.float64) / _UNITS, on)
        tl.debug_barrier()
        first += _SOURCES

    while budget > 0:
        best, key, first = tl.full((), -INF, tl.float64), tl.full((), 2**62, tl.int64), start
        while first < stop:
            place = first + tl.arange(0, 8 * size)
            rows = tl.load(members + place, place < stop, other=0)
            score = tl.load(scores + rows, place < stop, other=-INF)
            most = tl.max(score, 0)
            lowest = tl.min(tl.where(score == most, tl.load(ties + rows) << 31 | rows, 2**62), 0)
            key = tl.where(
                most > best, lowest, tl.where(most == best, tl.minimum(key, lowest), key)
            )
            best, first = tl.maximum(best, most), first + 8 * size
        pick, stamp = key & LAST, stamp + 1
        tl.debug_barrier()
        tl.store(scores + pick, tl.full((), -INF, tl.float64))
        tl.store(ball, pick.to(tl.int32))
        tl.store(marks + pick, stamp)
        tl.store(vectors + pick * _SOURCES, tl.full((), 1.0, tl.float64))
        tl.debug_barrier()
        layer, end, result = _apply_q(
            graph, diag, marks, ball, vectors, count, stamp, zero, zero + 1, hops, size, 1
        )
        done = 0
        while done < end:  # Q^T = D Q D^-1
            places = done + tl.arange(0, size)[:, None]
            row, value = _take(ball, vectors, result, count, places, end, 1)
            tl.debug_barrier()
            tl.store(vectors + row * _SOURCES, value / tl.load(degree + row), places < end)
            done += size
        tl.debug_barrier()
        layer, end, result = _apply_q(
            graph, diag, marks, ball, vectors, count, stamp, layer, end, hops, size, 1
        )
        done, norm = 0, tl.load(norms + pick)
        while done < end:
            places = done + tl.arange(0, size)[:, None]
            row, value = _take(ball, vectors, result, count, places, end, 1)
            value *= tl.load(degree + row)
            tl.store(
                scores + row,
                tl.load(scores + row, places < end, other=0.0) - value * value / norm,
                places < end,
            )
            done += size
        tl.debug_barrier()
        budget -= 1


@falls_back_on(aten.greedy)
def greedy(
    csr: CSR, weight: Tensor, quota: Quota, members: Tensor | None = None, self_loops: bool = True
) -> Any:
    ptr, counts, hops = quota
    count = len(csr.perm)
    if len(counts) < _MIN_BLOCKS or ptr.diff().max() > _MAX_BLOCK:
        return NotImplemented
    plan = torch.stack([ptr[:-1], ptr[1:], counts, hops], 1).to(weight.device)
    members = arange_like(count, weight) if members is None else members.contiguous()
    segment = ptr2index(ptr.to(weight.device), count)[invert_perm(members)]
    rows = edge_rows(csr)
    kept = weight.double() * (segment[rows] == segment[csr.col.long()])
    total = degree(csr, weight if self_loops else kept)
    factor, diag = low_pass_entries(total)
    scores = torch.zeros_like(total)
    balls = torch.empty_like(members, dtype=torch.int32)
    filters = csr.rowptr, csr.col, kept * factor[rows], diag, total.where(factor > 0, 1.0)
    state = (
        torch.zeros_like(balls),
        balls,
        total.new_zeros(3, count, _SOURCES.value),
        torch.empty_like(total),
        scores,
    )
    launch(
        _pick,
        (len(counts),),
        *filters,
        members,
        tie_hashes(csr),
        plan,
        *state,
        count,
        size=block(64),
        maxnreg=ALL_REGISTERS,
    )
    return scores == -torch.inf
