"""Conjugate gradients in one launch: one program for each cloud and group of channels.

The system is that of the plain-torch kernel, in the weights' own precision: it sums weighted
differences, which leaves nothing to cancel. An earlier launch of the same kernel solves for the
hitting time, which the rule of ``tolerances`` needs.

The functions below pass four tuples around:

* ``graph`` is (rowptr, col, weight).
* ``rows`` is (fixed, degree, confidence).
* ``inputs`` is (given, picks, channels), where ``picks`` names each row's row of ``given``.
* ``units`` is (centre, scale, mean, largest degree). A channel that is not finite has a NaN scale.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import ORDER1_WEIGHT
from ..._core.layout import Problem, SolveInfo, Stopping
from ..._core.memo import cache_of
from ..._core.segment import ptr2index
from ..._core.sync import is_asynchronous
from .. import aten, tolerances
from .boundary import MAX_MEAN_SIZE
from .helpers import INF, edge_range
from .launch import Value, block, falls_back_on, launch

_FORWARD = tl.constexpr(0)
_ADJOINT = tl.constexpr(1)
_HITTING_TIME = tl.constexpr(2)
_TINY = tl.constexpr(1e-37)
_ORDER1_WEIGHT = tl.constexpr(ORDER1_WEIGHT)
_ADJOINT_TIME_OFFSET = tl.constexpr(tolerances.ADJOINT_TIME_OFFSET)
_MAX_TIME = tl.constexpr(tolerances.MAX_TIME_ON_DEVICE)
_MAX_TIME_RESIDUAL = tl.constexpr(tolerances.MAX_TIME_RESIDUAL)
_MIN_DEGREE = tl.constexpr(tolerances.MIN_QUICK_DEGREE)
_NOISE = tl.constexpr(tolerances.NOISE)


@triton.jit
def _offsets(row: Value, width: tl.constexpr) -> Value:
    return row * width + tl.arange(0, width)[None, :]


@triton.jit
def _own_channels(width: tl.constexpr) -> Value:
    return _offsets(tl.program_id(1), width)


@triton.jit
def _divide(a: Value, b: Value, on: Value) -> Value:
    return tl.where(on & (b > 0), a / tl.where(b > 0, b, 1.0), 0.0)


@triton.jit
def _error_scale(time: Value, mode: tl.constexpr, order: tl.constexpr) -> Value:
    """Compute ``tolerances.error_scale``."""
    scale = time
    if mode == _ADJOINT:
        scale = tl.sqrt(time + _ADJOINT_TIME_OFFSET)
    elif order == 2:
        scale = time * time / (1 + _ORDER1_WEIGHT * time)
    return scale


@triton.jit
def _laplacian(
    graph: Value, vector: Value, row: Value, on: Value, own: Value, width: tl.constexpr
) -> Value:
    """Return some rows of L times ``vector``, whose entries there are ``own``."""
    rowptr, col, weight = graph
    edge, stop = edge_range(rowptr, row, on)
    total = tl.zeros_like(own)
    left = tl.max(stop - edge)
    while left > 0:
        other = tl.load(col + edge, edge < stop, other=0).to(tl.int64)
        value = tl.load(vector + _offsets(other, width), edge < stop, other=0.0)
        total += tl.load(weight + edge, edge < stop, other=0.0) * (own - value)
        edge += 1
        left -= 1
    return total


@triton.jit
def _describe_rows(
    rows: Value, row: Value, on: Value, dtype: tl.constexpr, soft: tl.constexpr
) -> tuple[Value, Value, Value]:
    """Return whether a row is free, its confidence, and that plus its degree."""
    fixed, degree, confidence = rows
    free = on & (tl.load(fixed + row, on, other=1) == 0)
    own_confidence = tl.load(confidence + row, free & soft, other=0.0).to(dtype)
    diagonal = tl.load(degree + row, free, other=1.0).to(dtype) + own_confidence
    return free, own_confidence, diagonal


@triton.jit
def _first_factor(
    graph: Value,
    degree: Value,
    vector: Value,
    out: Value,
    start: Value,
    stop: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Put D^-1 L times ``vector`` in ``out``."""
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        own = tl.load(vector + _offsets(row, width), row < stop, other=0.0)
        total = tl.load(degree + row, row < stop, other=1.0).to(own.dtype)
        product = _laplacian(graph, vector, row, row < stop, own, width)
        tl.store(out + _offsets(row, width), product / tl.where(total > 0, total, 1.0), row < stop)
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
    """Return some rows of M times ``vector``. At order 2, ``halfway`` has its first factor."""
    source = vector if order == 1 else halfway
    own = tl.load(source + _offsets(row, width), on, other=0.0)
    total = _laplacian(graph, source, row, on, own, width)
    if order == 2:
        own_degree = tl.load(degree + row, on, other=0.0).to(own.dtype)
        total += tl.full((), _ORDER1_WEIGHT, own.dtype) * own_degree * own
    return total


@triton.jit
def _load_given(inputs: Value, row: Value, on: Value, mean: Value, width: tl.constexpr) -> Value:
    """Load the values that some rows start from, or their incoming gradients."""
    given, picks, channels = inputs
    channel = _own_channels(width)
    pick = tl.load(picks + row, on, other=0)
    wanted = on & (pick >= 0) & (channel < channels)
    return tl.where(pick >= 0, tl.load(given + pick * channels + channel, wanted, other=0.0), mean)


@triton.jit
def _measure_channels(
    inputs: Value,
    sampled: Value,
    degree: Value,
    start: Value,
    stop: Value,
    dtype: tl.constexpr,
    mode: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> tuple[Value, Value, Value, Value]:
    """Return ``units``, the least and the greatest given value, and the number of samples."""
    zero = tl.zeros((1, width), dtype)
    low = zero + INF
    high = zero - INF
    total = zero
    poison = zero  # Zero times a value is NaN unless the value is finite.
    largest = tl.full((), _TINY, dtype)
    samples = tl.zeros((), tl.int32)
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        row_degree = tl.load(degree + row, row < stop, other=0.0).to(dtype)
        largest = tl.maximum(largest, tl.max(row_degree))
        if mode != _HITTING_TIME:
            is_sample = tl.load(sampled + row, row < stop, other=0) != 0
            on = row < stop if mode == _ADJOINT else is_sample
            value = _load_given(inputs, row, on, zero, width)
            low = tl.minimum(low, tl.min(tl.where(on, value, INF), 0)[None, :])
            high = tl.maximum(high, tl.max(tl.where(on, value, -INF), 0)[None, :])
            total += tl.sum(value, 0)[None, :]
            poison += tl.sum(value * 0, 0)[None, :]
            samples += tl.sum(is_sample.to(tl.int32))
        start += size
    centre = low * 0.5 + high * 0.5 if mode == _FORWARD else zero
    scale = tl.maximum(tl.maximum(high - centre, centre - low), _TINY) + poison
    mean = tl.minimum(tl.maximum(total / tl.maximum(samples, 1), low), high) + poison
    return (centre, scale, mean, largest), low, high, samples


@triton.jit
def _load_problem(
    inputs: Value,
    rows: Value,
    units: Value,
    row: Value,
    on: Value,
    mode: tl.constexpr,
    soft: tl.constexpr,
    width: tl.constexpr,
) -> tuple[Value, Value]:
    """Return for some rows the first guess, and the right-hand side over the diagonal."""
    centre, scale, mean, largest = units
    free, confidence, diagonal = _describe_rows(rows, row, on, scale.dtype, soft)
    guess = tl.zeros((row.shape[0], width), scale.dtype)
    rhs = guess + tl.where(free, 1.0, 0.0)
    if mode != _HITTING_TIME:
        value = _load_given(inputs, row, on, mean, width)
        value = tl.where(scale > 0, (value - centre) / scale, 0.0)
        if mode == _FORWARD:
            guess = value
            rhs = tl.where(free, value * (confidence / diagonal), 0.0)
        else:
            rhs = tl.where(free, value * (largest / diagonal), 0.0)
    return guess, rhs


@triton.jit
def _multiply(
    graph: Value,
    rows: Value,
    vector: Value,
    halfway: Value,
    q: Value,
    largest: Value,
    start: Value,
    stop: Value,
    order: tl.constexpr,
    soft: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> Value:
    """Put (M + C) times ``vector`` over the diagonal in ``q``; return their inner product."""
    degree = rows[1]
    tl.debug_barrier()
    if order == 2:
        _first_factor(graph, degree, vector, halfway, start, stop, size, width)
    curvature = tl.zeros((size, width), largest.dtype)
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        free, confidence, diagonal = _describe_rows(rows, row, row < stop, largest.dtype, soft)
        own = tl.load(vector + _offsets(row, width), free, other=0.0)
        product = _penalty(graph, degree, vector, halfway, row, free, order, width)
        product += confidence * own
        tl.store(q + _offsets(row, width), product / diagonal, row < stop)
        curvature += own * (product / largest)
        start += size
    tl.debug_barrier()
    return tl.sum(curvature, 0)[None, :]


@triton.jit
def _step(
    rows: Value,
    vectors: Value,
    alpha: Value,
    largest: Value,
    start: Value,
    stop: Value,
    mode: tl.constexpr,
    soft: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> tuple[Value, Value]:
    """Move x along p and z along q. Return z . z and the largest residual."""
    x, z, p, q = vectors
    squares = tl.zeros((size, width), largest.dtype)
    peak = tl.zeros((size, width), largest.dtype)
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        on = row < stop
        at = _offsets(row, width)
        moved = tl.load(x + at, on, other=0.0) + alpha * tl.load(p + at, on, other=0.0)
        residual = tl.load(z + at, on, other=0.0) - alpha * tl.load(q + at, on, other=0.0)
        tl.store(x + at, moved, on)
        tl.store(z + at, residual, on)
        plain = residual * (_describe_rows(rows, row, on, largest.dtype, soft)[2] / largest)
        squares += residual * plain
        peak = tl.maximum(peak, tl.abs(plain if mode == _ADJOINT else residual))
        start += size
    tl.debug_barrier()
    return tl.sum(squares, 0)[None, :], tl.max(peak, 0)[None, :]


@triton.jit
def _turn(
    z: Value,
    p: Value,
    beta: Value,
    start: Value,
    stop: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Choose the next direction."""
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        at = _offsets(row, width)
        kept = beta * tl.load(p + at, row < stop, other=0.0)
        tl.store(p + at, tl.load(z + at, row < stop, other=0.0) + kept, row < stop)
        start += size


@triton.jit
def _largest_residual(
    inputs: Value,
    rows: Value,
    units: Value,
    q: Value,
    start: Value,
    stop: Value,
    mode: tl.constexpr,
    soft: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> Value:
    """With the product of x in ``q``, compute the largest residual afresh; NaN counts as inf."""
    largest = units[3]
    peak = tl.zeros((), largest.dtype)
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        on = row < stop
        rhs = _load_problem(inputs, rows, units, row, on, mode, soft, width)[1]
        residual = tl.abs(rhs - tl.load(q + _offsets(row, width), on, other=0.0))
        diagonal = _describe_rows(rows, row, on, largest.dtype, soft)[2]
        if mode == _ADJOINT:
            residual *= diagonal / largest
        trusted = (residual < INF) & (diagonal >= _MIN_DEGREE)
        peak = tl.maximum(peak, tl.max(tl.where(trusted, residual, INF)))
        start += size
    return peak


@triton.jit
def _bound_time(x: Value, residual: Value, start: Value, stop: Value, size: tl.constexpr) -> Value:
    """Bound the hitting time from its estimate ``x``, or return ``_MAX_TIME`` for unknown."""
    longest = tl.full((), 1.0, residual.dtype)
    while start < stop:
        row = start + tl.arange(0, size)
        longest = tl.maximum(longest, tl.max(tl.load(x + row, row < stop, other=0.0)))
        start += size
    bound = tl.minimum(longest / (1 - residual), _MAX_TIME)
    return tl.where(residual <= _MAX_TIME_RESIDUAL, bound, _MAX_TIME)


@triton.jit
def _write_values(
    inputs: Value,
    fixed: Value,
    units: Value,
    low: Value,
    high: Value,
    x: Value,
    perm: Value,
    out: Value,
    start: Value,
    stop: Value,
    order: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    centre, scale, mean, _ = units
    channels = inputs[2]
    channel = _own_channels(width)
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        on = row < stop
        result = tl.load(x + _offsets(row, width), on, other=0.0) * scale + centre
        if order == 1:
            result = tl.where(scale > 0, tl.minimum(tl.maximum(result, low), high), result)
        held = tl.load(fixed + row, on, other=0) != 0
        result = tl.where(held, _load_given(inputs, row, held, mean, width), result)
        point = tl.load(perm + row, on, other=0)
        tl.store(out + point * channels + channel, result, on & (channel < channels))
        start += size


@triton.jit
def _write_gradients(
    graph: Value,
    inputs: Value,
    rows: Value,
    units: Value,
    x: Value,
    halfway: Value,
    source: Value,
    out: Value,
    pulled: Value,
    start: Value,
    stop: Value,
    order: tl.constexpr,
    soft: tl.constexpr,
    keep_out: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> Value:
    """Write lambda and add to the samples' gradients. Return the gradient of the cloud's mean."""
    _, perm, channels = inputs
    zero, scale, _mean, largest = units
    channel = _own_channels(width)
    of_mean = zero
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        on = (row < stop) & (channel < channels)
        free, confidence, _diagonal = _describe_rows(rows, row, row < stop, scale.dtype, soft)
        held = (row < stop) & ~free
        product = _penalty(graph, rows[1], x, halfway, row, held, order, width)
        pull = _load_given(inputs, row, held, zero, width) - product / largest * scale
        result = tl.load(x + _offsets(row, width), row < stop, other=0.0) * scale
        pull = tl.where(free, result * (confidence / largest), pull)
        sample = tl.load(source + row, row < stop, other=0)
        of_mean += tl.sum(tl.where(sample < 0, pull, 0.0), 0)[None, :]
        # Only points that no sample reaches share a sample, and so the order of this sum.
        adds = on & (sample >= 0) & (held | (confidence > 0))
        tl.atomic_add(pulled + sample * channels + channel, pull, adds, sem="relaxed")
        if keep_out:
            point = tl.load(perm + row, row < stop, other=0)
            tl.store(out + point * channels + channel, result / largest, on)
        start += size
    return of_mean


@triton.jit
def _add_to_samples(
    share: Value,
    source: Value,
    sampled: Value,
    pulled: Value,
    channels: Value,
    start: Value,
    stop: Value,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Add ``share`` to the gradient of each sample of a cloud."""
    channel = _own_channels(width)
    tl.debug_barrier()
    while start < stop:
        row = start + tl.arange(0, size)[:, None]
        is_sample = tl.load(sampled + row, row < stop, other=0) != 0
        target = pulled + tl.load(source + row, is_sample, other=0) * channels + channel
        shares = tl.broadcast_to(share, (size, width))
        tl.atomic_add(target, shares, is_sample & (channel < channels), sem="relaxed")
        start += size


@triton.jit
def _solve(
    given: Value,
    out: Value,
    pulled: Value,
    scratch: Value,
    times: Value,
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
    aim: Value,
    max_steps: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
    soft: tl.constexpr,
    keep_out: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Solve until the estimated error is ``aim``. For the hitting time, that is its residual."""
    cloud = tl.program_id(0)
    group = tl.program_id(1)
    dtype: tl.constexpr = weight.dtype.element_ty
    start = tl.load(ptr + cloud)
    stop = tl.load(ptr + cloud + 1)
    length = (tl.zeros((), tl.int64) + count) * width
    x = scratch + group * length * (3 + order)
    z = x + length  # The residual over the diagonal.
    p = x + 2 * length
    q = x + 3 * length
    halfway = x + (2 + order) * length
    graph = (rowptr, col, weight)
    rows = (fixed, degree, confidence)
    inputs = (given, perm if mode == _ADJOINT else source, channels)
    units, low, high, samples = _measure_channels(
        inputs, sampled, degree, start, stop, dtype, mode, size, width
    )
    largest = units[3]

    # Step -1 goes from zero to the guess in p, so z starts as the right-hand side.
    first = start
    while first < stop:
        row = first + tl.arange(0, size)[:, None]
        guess, rhs = _load_problem(inputs, rows, units, row, row < stop, mode, soft, width)
        tl.store(x + _offsets(row, width), tl.zeros_like(guess), row < stop)
        tl.store(p + _offsets(row, width), guess, row < stop)
        tl.store(z + _offsets(row, width), rhs, row < stop)
        first += size

    time = tl.full((), 1.0, dtype) if mode == _HITTING_TIME else tl.load(times + cloud)
    error_scale = _error_scale(time, mode, order)
    rho = tl.zeros((1, width), dtype)
    active = rho > 0
    steps = tl.full((), -1, tl.int32)
    going = tl.full((), 1, tl.int32)
    while going > 0:
        curvature = _multiply(
            graph, rows, p, halfway, q, largest, start, stop, order, soft, size, width
        )
        alpha = tl.where(steps < 0, 1.0, _divide(rho, curvature, active))
        next_rho, peak = _step(
            rows, (x, z, p, q), alpha, largest, start, stop, mode, soft, size, width
        )
        beta = _divide(next_rho, rho, active)
        rho = next_rho
        active = (peak * error_scale > aim) & (rho > _NOISE) & (rho < INF)
        steps += 1
        going = tl.where(steps < max_steps, tl.max(active.to(tl.int32)), 0)
        if going > 0:
            _turn(z, p, beta, start, stop, size, width)

    _multiply(graph, rows, x, halfway, q, largest, start, stop, order, soft, size, width)
    residual = _largest_residual(inputs, rows, units, q, start, stop, mode, soft, size, width)
    if mode == _HITTING_TIME:
        tl.store(times + cloud, _bound_time(x, residual, start, stop, size))
    else:
        outcome = outcomes + (cloud * tl.num_programs(1) + group) * 4
        tl.store(outcome, time)
        tl.store(outcome + 1, steps.to(dtype))
        tl.store(outcome + 2, residual)
        tl.store(outcome + 3, tl.max(tl.where((units[1] > 0) | (start == stop), 0, 1)).to(dtype))
    if mode == _FORWARD:
        _write_values(
            inputs, fixed, units, low, high, x, perm, out, start, stop, order, size, width
        )
    if mode == _ADJOINT:
        of_mean = _write_gradients(
            graph, inputs, rows, units, x, halfway, source, out, pulled, start, stop,
            order, soft, keep_out, size, width,
        )  # fmt: skip
        if tl.max((of_mean != 0).to(tl.int32)) > 0:
            share = of_mean / samples
            _add_to_samples(share, source, sampled, pulled, channels, start, stop, size, width)


def _launch_solve(
    problem: Problem,
    weight: Tensor,
    given: Tensor,
    out: Tensor,
    pulled: Tensor,
    times: Tensor,
    *,
    aim: float,
    max_steps: int,
    mode: Any,
    order: int,
    width: int,
) -> Tensor:
    """Return [B, groups, 4]: the hitting time, the steps, the residual, and 1 if not finite."""
    csr, boundary, degree, _, confidence = problem
    clouds = len(csr.ptr) - 1
    channels = given.shape[1]
    groups = triton.cdiv(channels, width)
    outcomes = weight.new_empty(clouds, groups, 4)
    launch(
        _solve,
        (clouds, groups),
        given.contiguous(),
        out,
        pulled,
        weight.new_empty(groups, 3 + order, len(degree), width),
        times,
        outcomes,
        *csr,
        weight.contiguous(),
        *boundary,
        degree,
        degree if confidence is None else confidence,
        len(degree),
        channels,
        aim,
        max_steps,
        mode=mode.value,
        order=order,
        soft=confidence is not None,
        keep_out=mode.value != _HITTING_TIME.value and len(out) > 0,
        size=block(256, 512),
        width=width,
        warps=16,
    )
    return outcomes


def _bound_hitting_times(problem: Problem, weight: Tensor) -> Tensor:
    """Return a bound on each cloud's hitting time, which all solves of the problem share."""
    cache = cache_of(problem)
    if cache.hitting_time is None:
        times = weight.new_empty(len(problem.csr.ptr) - 1)
        unused = times[:, None]
        _launch_solve(
            problem,
            weight,
            unused,
            unused,
            unused,
            times,
            aim=tolerances.TIME_AIM,
            max_steps=tolerances.MAX_QUICK_STEPS,
            mode=_HITTING_TIME,
            order=1,
            width=1,
        )
        cache.hitting_time = times
    return cache.hitting_time


def _judge(problem: Problem, outcomes: Tensor, order: int, adjoint: bool, tol: float) -> SolveInfo:
    """Apply the rule of acceptance on the host, in one wait."""
    time, steps, residual, not_finite = outcomes.cpu().amax(1).unbind(1)
    scale = tolerances.error_scale(time, order, adjoint)
    error = tolerances.estimate_error(residual, scale, torch.finfo(outcomes.dtype).eps)
    error = error.where(time < tolerances.MAX_TIME_ON_DEVICE, torch.inf)
    limit = tolerances.error_limit(tol)
    refused = ~(error <= limit)
    unsolved = None
    if refused.any():
        unsolved = refused.to(outcomes.device)[ptr2index(problem.csr.ptr, len(problem.degree))]
    worst = tol * float(error.max()) / limit
    return SolveInfo(unsolved is None, int(steps.max()), worst, not not_finite.any(), unsolved)


def _run(
    problem: Problem,
    weight: Tensor,
    given: Tensor,
    out: Tensor,
    pulled: Tensor | None,
    order: int,
    stopping: Stopping,
) -> SolveInfo:
    """Solve into ``out``. With ``pulled``, solve the adjoint and add the gradient to that."""
    adjoint = pulled is not None
    if stopping.tol > 0:
        times = _bound_hitting_times(problem, weight)
        max_steps = min(stopping.max_iter, tolerances.MAX_QUICK_STEPS)
    else:
        times = weight.new_ones(len(problem.csr.ptr) - 1)
        max_steps = stopping.max_iter
    share = tolerances.ADJOINT_AIM if adjoint else tolerances.AIM
    outcomes = _launch_solve(
        problem,
        weight,
        given,
        out,
        out if pulled is None else pulled,
        times,
        aim=share * tolerances.error_limit(stopping.tol),
        max_steps=max_steps,
        mode=_ADJOINT if adjoint else _FORWARD,
        order=order,
        width=4 if given.shape[1] <= 4 else block(8, 16),
    )
    if stopping.tol == 0 or is_asynchronous():
        return SolveInfo(True, max_steps, math.nan)
    return _judge(problem, outcomes, order, adjoint, stopping.tol)


def _has_small_clouds(problem: Problem) -> bool:
    return len(problem.degree) <= MAX_MEAN_SIZE * (len(problem.csr.ptr) - 1)


@falls_back_on(aten.solve)
def solve(problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping) -> Any:
    if not _has_small_clouds(problem):
        return NotImplemented
    x = values.new_empty(len(problem.degree), values.shape[1])
    return x, _run(problem, weight, values, x, None, order, stopping)


@falls_back_on(aten.solve_adjoint)
def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> Any:
    if not _has_small_clouds(problem):
        return NotImplemented
    channels = gradient.shape[1]
    multiplier = gradient.new_empty(len(gradient) if multipliers else 0, channels)
    pulled = gradient.new_zeros(len(problem.samples), channels)
    return pulled, multiplier, _run(problem, weight, gradient, multiplier, pulled, order, stopping)
