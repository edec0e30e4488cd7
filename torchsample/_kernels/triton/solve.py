"""Conjugate gradients in one launch: one program for each cloud and group of channels.

The system is that of the plain-torch kernel, in the weights' own precision: it sums weighted
differences, which leaves nothing to cancel. A first launch solves for a right-hand side of ones,
which says by how much an error can exceed a residual. Hard clouds go to the host.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import ORDER1_WEIGHT
from ..._core.layout import Problem, SolveInfo, Stopping
from ..._core.memo import notes_of
from ..._core.segment import ptr2index
from ..._core.sync import is_asynchronous
from .. import aten
from ..host import rescue, rescue_adjoint
from .boundary import MAX_MEAN_SIZE
from .helpers import INF, edge_range
from .launch import Value, block, falls_back_on, launch

_FORWARD = tl.constexpr(0)
_ADJOINT = tl.constexpr(1)
_PROBE = tl.constexpr(2)
_MAX_STEPS, _ERROR_OVER_TOL = 256, 20
_MAX_GAIN = {1: 500, 2: 1500}  # By order. Beyond it, float32 cannot vouch for a result.
_ORDER1_WEIGHT = tl.constexpr(ORDER1_WEIGHT)


@triton.jit
def _laplacian(
    graph: Value, vector: Value, row: Value, on: Value, own: Value, width: tl.constexpr
) -> Value:
    rowptr, col, weight = graph
    edge, stop = edge_range(rowptr, row, on)
    total, left = tl.zeros_like(own), tl.max(stop - edge)
    while left > 0:
        other = tl.load(col + edge, edge < stop, other=0).to(tl.int64)
        value = tl.load(
            vector + other * width + tl.arange(0, width)[None, :], edge < stop, other=0.0
        )
        total += tl.load(weight + edge, edge < stop, other=0.0) * (own - value)
        edge, left = edge + 1, left - 1
    return total


@triton.jit
def _row(
    rows: Value, row: Value, on: Value, dtype: tl.constexpr, soft: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Whether a row is free, its confidence, and that plus its degree."""
    fixed, degree, confidence = rows
    free = on & (tl.load(fixed + row, on, other=1) == 0)
    trust = tl.load(confidence + row, free & soft, other=0.0).to(dtype)
    return (
        free,
        trust,
        tl.where(free, tl.load(degree + row, free, other=1.0).to(dtype) + trust, 1.0),
    )


@triton.jit
def _halfway(
    graph: Value,
    degree: Value,
    vector: Value,
    out: Value,
    start: Value,
    stop: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """At order 2, D^-1 L times a vector."""
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        at = row * width + tl.arange(0, width)[None, :]
        own = tl.load(vector + at, row < stop, other=0.0)
        total = tl.load(degree + row, row < stop, other=1.0).to(own.dtype)
        tl.store(
            out + at,
            _laplacian(graph, vector, row, row < stop, own, width)
            / tl.where(total > 0, total, 1.0),
            row < stop,
        )
        start += size
    tl.debug_barrier()


@triton.jit
def _penalty(
    graph: Value,
    degree: Value,
    vector: Value,
    halfway: Value,
    row: Value,
    on: Value,
    order: tl.constexpr,
    width: tl.constexpr,
) -> Value:
    source = vector if order == 1 else halfway
    own = tl.load(source + row * width + tl.arange(0, width)[None, :], on, other=0.0)
    total = _laplacian(graph, source, row, on, own, width)
    if order == 2:
        total += (
            tl.full((), _ORDER1_WEIGHT, own.dtype)
            * tl.load(degree + row, on, other=0.0).to(own.dtype)
            * own
        )
    return total


@triton.jit
def _quotient(a: Value, b: Value, on: Value) -> Value:
    return tl.where(on & (b > 0), a / tl.where(b > 0, b, 1.0), 0.0)


@triton.jit
def _solve(
    given: Value,
    out: Value,
    pulled: Value,
    scratch: Value,
    gains: Value,
    outcomes: Value,
    perm: Value,
    ptr: Value,
    rowptr: Value,
    col: Value,
    weight: Value,
    source: Value,
    fixed: Value,
    sampled: Value,
    degree: Value,
    confidence: Value,
    count: Value,
    channels: Value,
    bound: Value,
    max_gain: Value,
    max_steps: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
    soft: tl.constexpr,
    keep_out: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    cloud, group = tl.program_id(0), tl.program_id(1)
    dtype: tl.constexpr = weight.dtype.element_ty
    start, stop = tl.load(ptr + cloud), tl.load(ptr + cloud + 1)
    length = (group.to(tl.int64) * 0 + count) * width
    x = scratch + group * length * (3 + order)
    z, p, q, halfway = x + length, x + 2 * length, x + 3 * length, x + (2 + order) * length
    graph, rows = (rowptr, col, weight), (fixed, degree, confidence)
    lane = tl.arange(0, width)[None, :]
    channel, zero = group * width + lane, tl.zeros((1, width), dtype)
    picks = perm if mode == _ADJOINT else source

    low, high, poison, heaviest, first = zero + INF, zero - INF, zero, tl.zeros((), dtype), start
    while first < stop:
        row = first + tl.arange(0, size)[:, None]
        heaviest = tl.maximum(
            heaviest, tl.max(tl.load(degree + row, row < stop, other=0.0).to(dtype))
        )
        if mode != _PROBE:
            on = (row < stop) & (
                (mode == _ADJOINT) | (tl.load(sampled + row, row < stop, other=0) != 0)
            )
            value = tl.load(
                given + tl.load(picks + row, on, other=0) * channels + channel,
                on & (channel < channels),
                other=0.0,
            )
            low = tl.minimum(low, tl.min(tl.where(on, value, INF), 0)[None, :])
            high = tl.maximum(high, tl.max(tl.where(on, value, -INF), 0)[None, :])
            poison += tl.sum(value * 0, 0)[None, :]
        first += size
    centre = low * 0.5 + high * 0.5 if mode == _FORWARD else zero
    scale = tl.maximum(tl.maximum(high - centre, centre - low), 1e-37) + poison
    heaviest, finite = tl.maximum(heaviest, 1e-37), poison == 0

    # The first step goes from zero to the guess in p, so z starts as the right-hand side.
    first = start
    while first < stop:
        row = first + tl.arange(0, size)[:, None]
        on, at = row < stop, row * width + lane
        free, trust, diagonal = _row(rows, row, on, dtype, soft)
        value = tl.zeros((size, width), dtype)
        side = value + tl.where(free, 1.0, 0.0)
        if mode != _PROBE:
            loaded = tl.load(
                given + tl.load(picks + row, on, other=0) * channels + channel,
                on & (channel < channels),
                other=0.0,
            )
            loaded = tl.where(finite, (loaded - centre) / scale, 0.0)
            side *= loaded * (trust if mode == _FORWARD else heaviest) / diagonal
            if mode == _FORWARD:
                value = loaded
        tl.store(x + at, value * 0, on)
        tl.store(p + at, value, on)
        tl.store(z + at, side, on)
        first += size

    gain = tl.full((), 1.0, dtype) if mode == _PROBE else tl.load(gains + cloud)
    rho, error, largest = zero, zero, zero
    steps, going = tl.full((), -1, tl.int32), tl.full((), 1, tl.int32)
    while going > 0:
        tl.debug_barrier()
        if order == 2:
            _halfway(graph, degree, p, halfway, start, stop, size, width)
        curvature, first = tl.zeros((size, width), dtype), start
        while first < stop:
            row = first + tl.arange(0, size)[:, None]
            free, trust, diagonal = _row(rows, row, row < stop, dtype, soft)
            own = tl.load(p + row * width + lane, free, other=0.0)
            product = _penalty(graph, degree, p, halfway, row, free, order, width) + trust * own
            tl.store(q + row * width + lane, product / diagonal, row < stop)
            curvature, first = curvature + own * (product / heaviest), first + size
        active = error > bound
        alpha = tl.where(steps < 0, 1.0, _quotient(rho, tl.sum(curvature, 0)[None, :], active))
        tl.debug_barrier()
        squares, peak, size_of_x = (
            tl.zeros((size, width), dtype),
            tl.zeros((size, width), dtype),
            tl.zeros((size, width), dtype),
        )
        first = start
        while first < stop:
            row = first + tl.arange(0, size)[:, None]
            on, at = row < stop, row * width + lane
            diagonal = _row(rows, row, on, dtype, soft)[2]
            moved = tl.load(x + at, on, other=0.0) + alpha * tl.load(p + at, on, other=0.0)
            residual = tl.load(z + at, on, other=0.0) - alpha * tl.load(q + at, on, other=0.0)
            tl.store(x + at, moved, on)
            tl.store(z + at, residual, on)
            squares += residual * (residual * (diagonal / heaviest))
            # A gradient is wrong by the plain residual, which faint points must not dominate.
            peak = tl.maximum(
                peak, tl.abs(residual * (diagonal / heaviest) if mode == _ADJOINT else residual)
            )
            size_of_x, first = tl.maximum(size_of_x, tl.abs(moved)), first + size
        fresh, largest = tl.sum(squares, 0)[None, :], tl.max(size_of_x, 0)[None, :]
        error = tl.max(peak, 0)[None, :] * (tl.sqrt(gain) * 4 if mode == _ADJOINT else gain)
        error = tl.where(fresh < INF, tl.where(fresh > 1e-30, error, 0.0), INF)
        beta, rho, steps = _quotient(fresh, rho, active), fresh, steps + 1
        going = tl.max(((error > bound) & (error < INF)).to(tl.int32)) * (steps < max_steps).to(
            tl.int32
        )
        tl.debug_barrier()
        first = start
        while (first < stop) & (going > 0):
            row = first + tl.arange(0, size)[:, None]
            at = row * width + lane
            turned = tl.load(z + at, row < stop, other=0.0) + beta * tl.load(
                p + at, row < stop, other=0.0
            )
            tl.store(p + at, turned, row < stop)
            first += size

    worst = tl.max(error)
    if mode == _PROBE:
        tl.store(gains + cloud, tl.where(worst <= bound, tl.maximum(tl.max(largest), 1.0), 1e6))
    else:
        outcome = outcomes + (cloud * tl.num_programs(1) + group) * 4
        tl.store(outcome, ((worst > bound) | (gain > max_gain)).to(dtype))
        tl.store(outcome + 1, steps.to(dtype))
        tl.store(outcome + 2, worst)
        tl.store(outcome + 3, tl.max((~finite).to(dtype)))
        if mode == _ADJOINT and order == 2:
            _halfway(graph, degree, x, halfway, start, stop, size, width)
        while start < stop:
            row = start + tl.arange(0, size)[:, None]
            on = (row < stop) & (channel < channels)
            free, trust, diagonal = _row(rows, row, row < stop, dtype, soft)
            result = tl.load(x + row * width + lane, row < stop, other=0.0) * scale
            place = tl.load(perm + row, row < stop, other=0) * channels + channel
            sample = tl.load(source + row, row < stop, other=0) * channels + channel
            if mode == _FORWARD:
                result += centre
                if order == 1:
                    result = tl.where(finite, tl.minimum(tl.maximum(result, low), high), result)
                tl.store(
                    out + place,
                    tl.where(free, result, tl.load(given + sample, on & ~free, other=0.0)),
                    on,
                )
            else:
                product = _penalty(
                    graph, degree, x, halfway, row, (row < stop) & ~free, order, width
                )
                pull = tl.load(given + place, on & ~free, other=0.0) - product / heaviest * scale
                pull = tl.where(free, result * (trust / heaviest), pull)
                # Only points that no sample reaches share a sample, and so the order of this sum.
                tl.atomic_add(pulled + sample, pull, on & (~free | (trust > 0)), sem="relaxed")
                if keep_out:
                    tl.store(out + place, result / heaviest, on)
            start += size


def _suits(problem: Problem) -> bool:
    """Without the fused boundary, a point may take its cloud's mean."""
    clouds = len(problem.csr.ptr) - 1
    return len(problem.degree) <= MAX_MEAN_SIZE * clouds and "sourced" in notes_of(problem)


def _run(
    problem: Problem,
    weight: Tensor,
    given: Tensor,
    out: Tensor,
    pulled: Tensor | None,
    order: int,
    stopping: Stopping,
) -> tuple[Tensor | None, SolveInfo]:
    """Launch, and give a mask of the rows of the hard clouds if there are any."""
    csr, boundary, degree, _, confidence = problem
    count, channels = (len(degree), given.shape[1])
    clouds = len(csr.ptr) - 1
    system = (
        *csr,
        weight.contiguous(),
        *boundary,
        degree,
        degree if confidence is None else confidence,
    )
    options = {"order": order, "soft": confidence is not None, "size": block(256, 512), "warps": 16}
    notes = notes_of(problem)
    checked = stopping.tol > 0
    gains = notes.get(key := f"gains {order}")
    if gains is None:
        gains = weight.new_empty(clouds) if checked else weight.new_ones(clouds)
        if checked:
            buffers = gains, gains, gains, weight.new_empty(3 + order, count), gains, gains
            limits = 0.25, 0.0, _MAX_STEPS
            launch(
                _solve,
                (clouds, 1),
                *buffers,
                *system,
                count,
                1,
                *limits,
                mode=_PROBE.value,
                keep_out=False,
                width=1,
                **options,
            )
            notes[key] = gains
    width = 4 if channels <= 4 else block(8, 16)
    groups = triton.cdiv(channels, width)
    scratch = weight.new_empty(groups, 3 + order, count, width)
    outcomes = weight.new_empty(clouds, groups, 4)
    buffers = given.contiguous(), out, out if pulled is None else pulled, scratch, gains, outcomes
    max_gain = _MAX_GAIN[order] * (1.0 if weight.dtype == torch.float32 else 100.0)
    limits = (
        _ERROR_OVER_TOL * stopping.tol,
        max_gain,
        min(stopping.max_iter, _MAX_STEPS) if checked else stopping.max_iter,
    )
    mode = (_FORWARD if pulled is None else _ADJOINT).value
    launch(
        _solve,
        (clouds, groups),
        *buffers,
        *system,
        count,
        channels,
        *limits,
        mode=mode,
        keep_out=len(out) > 0,
        width=width,
        **options,
    )
    if not checked or is_asynchronous():
        return None, SolveInfo(True, stopping.max_iter, math.nan)
    hard, steps, error, not_finite = outcomes.cpu().amax(1).unbind(1)
    residual = float(error.masked_fill(hard > 0, 0.0).max()) / _ERROR_OVER_TOL
    info = SolveInfo(True, int(steps.max()), residual, not not_finite.any())
    return (hard > 0).to(out.device)[ptr2index(csr.ptr, count)] if hard.any() else None, info


@falls_back_on(aten.solve)
def solve(problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping) -> Any:
    if not _suits(problem):
        return NotImplemented
    x = values.new_empty(len(problem.degree), values.shape[1])
    hard, info = _run(problem, weight, values, x, None, order, stopping)
    return (
        (x, info)
        if hard is None
        else rescue(problem, weight, values, order, stopping, hard, x, info)
    )


@falls_back_on(aten.solve_adjoint)
def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> Any:
    if not _suits(problem):
        return NotImplemented
    multiplier = gradient.new_empty(len(gradient) * multipliers, gradient.shape[1])
    pulled = gradient.new_zeros(len(problem.samples), gradient.shape[1])
    hard, info = _run(problem, weight, gradient, multiplier, pulled, order, stopping)
    if hard is None:
        return pulled, multiplier, info
    return rescue_adjoint(
        problem, weight, gradient, order, stopping, hard, pulled, multiplier, info
    )
