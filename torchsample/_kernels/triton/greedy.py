"""The exact greedy selection of RAGS: one program for each block.

A block's scores lie in the order that breaks their ties, so the first of the highest is picked.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.formulas import low_pass_entries
from ..._core.layout import CSR, Quota
from ..._core.segment import arange_like, edge_rows, invert_perm, lexsort, ptr2index, tie_hashes
from .. import aten
from .assemble import degree
from .balls import (
    SLAB,
    WARPS,
    Ball,
    LowPass,
    Vectors,
    apply_q,
    make_vectors,
    start_ball,
    take_result,
)
from .helpers import INF, LAST
from .launch import ALL_REGISTERS, Unsupported, Value, falls_back_on, launch

# Beyond these sizes, rounds over the whole device should be quicker than one program.
_MAX_CLOUD = 2**15
_MAX_BLOCK = 64**3  # A default block that is full of voxels.
_UNITS = tl.constexpr(2.0**40)  # Norms are summed in integers, since a ball's order can vary.
_SOURCES = tl.constexpr(16)  # Whose norms are found together.
_SCANNED = tl.constexpr(4 * SLAB.value)


@triton.jit
def _sum_squares(ball: Ball, vectors: Vectors) -> Value:
    """Take the result, and return the squared norm of each of its columns."""
    total = tl.zeros((vectors.slab.shape[0], _SOURCES), tl.int64)
    first = 0
    while first < ball.end:
        value = take_result(ball, vectors, first)[2]
        total += (value * value * _UNITS).to(tl.int64)
        first += vectors.slab.shape[0]
    return tl.sum(total, 0).to(tl.float64) / _UNITS


@triton.jit
def _find_best(scores: Value, start: Value, stop: Value) -> Value:
    """Return the first place with the highest score."""
    highest = tl.full((_SCANNED,), -INF, tl.float64)
    best = tl.full((_SCANNED,), LAST, tl.int32)
    first = start
    while first < stop:
        place = first + tl.arange(0, _SCANNED)
        score = tl.load(scores + place, place < stop, other=-INF)
        best = tl.where(score > highest, place.to(tl.int32), best)
        highest = tl.where(score > highest, score, highest)
        first += _SCANNED
    found = tl.min(tl.where(highest == tl.max(highest, 0), best, LAST), 0)
    return tl.minimum(found, stop - 1)  # No place is found among scores that are NaN.


@triton.jit
def _lower_scores(
    z: LowPass,
    degree: Value,
    ball: Ball,
    vectors: Vectors,
    scores: Value,
    places: Value,
    norm: Value,
) -> Ball:
    """Subtract what the ball's source explains of each row. Q^T is D Q D^-1."""
    ball = apply_q(z, ball, vectors)
    first = 0
    while first < ball.end:
        row, on, value = take_result(ball, vectors, first)
        tl.store(vectors.seed + row, value / tl.load(degree + row), on)
        first += SLAB
    tl.debug_barrier()

    ball = apply_q(z, ball, vectors)
    first = 0
    while first < ball.end:
        row, on, value = take_result(ball, vectors, first)
        value *= tl.load(degree + row)
        score = scores + tl.load(places + row)
        tl.store(score, tl.load(score, on, other=0.0) - value * value / norm, on)
        first += SLAB
    tl.debug_barrier()
    return ball


@triton.jit(do_not_specialize=["count"])
def _pick(
    plan: Value,
    rowptr: Value,
    col: Value,
    entries: Value,
    diagonal: Value,
    degree: Value,
    members: Value,
    scores: Value,
    ranked: Value,
    places: Value,
    norms: Value,
    balls: Value,
    marks: Value,
    wide_memory: Value,
    narrow_memory: Value,
    count: Value,
) -> None:
    """A row of ``plan`` has the block's range in ``members``, its count and its hops.

    ``scores`` and ``norms`` are by place: ``ranked`` has each place's row, and ``places`` is its
    inverse. A picked row scores minus infinity.
    """
    plan += tl.program_id(0).to(tl.int64) * 4
    start = tl.load(plan)
    stop = tl.load(plan + 1)
    budget = tl.load(plan + 2)
    z = LowPass(rowptr, col, entries, diagonal, tl.load(plan + 3).to(tl.int32))
    zero = tl.zeros((), tl.int32)
    ball = Ball(balls + start, marks, zero, zero, zero)

    wide = make_vectors(wide_memory, count, 2 * SLAB // _SOURCES, _SOURCES)
    first = tl.where(budget > 0, start, stop)
    while first < stop:
        number = tl.minimum(stop - first, _SOURCES).to(tl.int32)
        ball = apply_q(z, start_ball(ball, wide, members + first, number), wide)
        norm = _sum_squares(ball, wide)
        column = tl.arange(0, _SOURCES)
        place = tl.load(places + tl.load(members + first + column, column < number, other=0))
        tl.store(norms + place, norm, column < number)
        tl.store(scores + place, norm, column < number)
        first += _SOURCES
    tl.debug_barrier()

    narrow = make_vectors(narrow_memory, count, SLAB, 1)
    while budget > 0:
        best = _find_best(scores, start, stop)
        ball = start_ball(ball, narrow, ranked + best, zero + 1)
        tl.store(scores + best, -INF)
        ball = _lower_scores(z, degree, ball, narrow, scores, places, tl.load(norms + best))
        budget -= 1


@falls_back_on(aten.greedy)
def greedy(
    csr: CSR, weight: Tensor, quota: Quota, members: Tensor | None = None, self_loops: bool = True
) -> Any:
    ptr, counts, hops = quota
    count = len(csr.perm)
    segment_name, limit = ("cloud", _MAX_CLOUD) if members is None else ("block", _MAX_BLOCK)
    if (ptr.diff() > limit).any():
        raise Unsupported(f"a {segment_name} has more than {limit:,} points")
    members = arange_like(count, weight) if members is None else members.contiguous()
    segment = ptr2index(ptr.to(weight.device), count)[invert_perm(members)]
    rows = edge_rows(csr)
    kept = weight.double() * (segment[rows] == segment[csr.col.long()])
    total = degree(csr, weight if self_loops else kept)
    factor, diagonal = low_pass_entries(total)
    ranked = lexsort(segment, tie_hashes(csr))
    places = invert_perm(ranked)
    scores = torch.zeros_like(total)
    launch(
        _pick,
        (len(counts),),
        torch.stack([ptr[:-1], ptr[1:], counts, hops], 1).to(weight.device),
        *(csr.rowptr, csr.col, kept * factor[rows], diagonal, total.where(factor > 0, 1.0)),
        *(members, scores, ranked, places),
        torch.empty_like(total),
        torch.empty_like(members, dtype=torch.int32),
        torch.zeros_like(members, dtype=torch.int32),
        total.new_zeros(3, count, _SOURCES.value),
        total.new_zeros(3, count),
        count,
        warps=WARPS,
        maxnreg=ALL_REGISTERS,
    )
    return (scores == -torch.inf)[places]
