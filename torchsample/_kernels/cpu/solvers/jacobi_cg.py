"""Conjugate gradients with the degrees as preconditioner: for order 2, and for ``tol=0``.

With P = D^-1 L, the system is A = P at order 1 and A = P P + 0.1 P at order 2. It is symmetric in
the inner product that the degrees weight. :func:`_solve_one` is the algorithm, and the kernels
before it are its passes over some chunks of one cloud. It takes no confidence.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._core.constants import MIN_DIVISOR, ORDER1_WEIGHT
from ...._core.layout import Problem
from ...._jit.compile import Array, aligned, array, helper, inline, int64, kernel, unsigned
from ...._jit.simd import at, lanes, load, magnitude, maximum, muladd, splat, store
from ...._jit.threads import Scratch, run, spans
from .buffers import (
    SolveBuffers,
    load_scaled,
    load_scaling,
    measure_channels,
    write_pull,
    write_row,
)
from .rows import laplacian_row
from .tasks import ITERATIONS, NOT_FINITE, RESIDUAL, Solver, report_step, run_tasks, shared

_CHUNK = 512  # Sums are formed for each chunk, so threads cannot change their order.
_LONG_ROW = 31
_MAX_SMALL = 32767  # The rows of a cloud that one thread solves alone.
_MAX_WORK = 2**23  # Rows times steps between two chances for Ctrl-C.
# The columns of `_System.chunks`.
_START, _FREE_STOP, _STOP = range(3)
# The rows of `_State.sums`: four inner products, and the largest residual.
_PQ, _ZQ, _QQ, _ZZ, _PEAK = range(5)


class _System(NamedTuple):
    rowptr: Array
    col: Array
    weight: Array
    listed: Array  # uint32: each chunk's free rows and then its fixed ones, by length.
    chunks: Array  # [M, 3]
    first_chunk: Array  # [B + 1]
    largest: Array  # [B]: the largest degree.
    inverse: Array  # 1 / degree
    relative_degree: Array  # The degree over its cloud's largest.
    order: int


class _Job(NamedTuple):
    system: _System
    buffers: SolveBuffers
    aim: Array  # [B]: the residual at which a channel stops.
    max_iter: int
    noise: float  # A squared residual under this cannot give a step.


class _State(NamedTuple):
    """The vectors of one cloud and one group of channels. z, p and q are 0 on the fixed rows."""

    x: Array
    z: Array  # The residual over the degree.
    p: Array
    q: Array  # A p
    halfway: Array  # At order 2: P p, or P x.
    sums: Array  # [chunks, 5, lanes]
    alpha: Array  # By lane, as all below.
    beta: Array
    rho: Array  # z . z
    peak: Array  # The largest residual.
    units: Array


def _make_state(size: int, count: int, dtype: Any, order: int) -> _State:
    x, z, p, q = (aligned(size * count, dtype) for _ in range(4))
    halfway = aligned(size * count if order == 2 else 0, dtype)
    sums = np.empty((size // _CHUNK + 1, 5, count), dtype)
    alpha, beta = np.empty((2, count), dtype)
    rho, peak = np.empty((2, count))
    return _State(x, z, p, q, halfway, sums, alpha, beta, rho, peak, np.empty(4 * count, dtype))


@inline
def _sort_key(system: _System, fixed: Array, row: int) -> int:
    length = min(system.rowptr[row + 1] - system.rowptr[row], _LONG_ROW)
    return length + (_LONG_ROW + 1) * fixed[row]  # A branch here would be hard to predict.


@kernel
def _list_rows(
    first: int, last: int, system: _System, cloud: Array, fixed: Array, degree: Array, places: Array
) -> None:
    """Sort each chunk by counting, and scale the degrees. Equal rows make loops predictable."""
    for chunk in range(first, last):
        start = system.chunks[chunk, _START]
        stop = system.chunks[chunk, _STOP]
        for key in range(len(places)):
            places[key] = 0
        for row in range(start, stop):
            places[_sort_key(system, fixed, row)] += 1
            system.relative_degree[row] = degree[row] / system.largest[cloud[chunk]]
            system.inverse[row] = 1 / degree[row]
            if system.inverse[row] == np.inf:
                system.inverse[row] = 0.0
        used = start
        for key in range(len(places)):
            places[key], used = used, used + places[key]
        system.chunks[chunk, _FREE_STOP] = places[_LONG_ROW + 1]
        for row in range(start, stop):
            key = _sort_key(system, fixed, row)
            system.listed[places[key]] = row
            places[key] += 1


def _make_system(problem: Problem, weight: Array, order: int) -> _System:
    ptr = array(problem.csr.ptr)
    degree = array(problem.degree)
    sizes = np.diff(ptr)
    chunks_per_cloud = -(-sizes // _CHUNK)
    first_chunk = np.append(0, np.cumsum(chunks_per_cloud))
    cloud = np.repeat(np.arange(len(sizes)), chunks_per_cloud)
    chunks = np.empty((len(cloud), 3), np.int64)
    chunks[:, _START] = ptr[cloud] + (np.arange(len(cloud)) - first_chunk[cloud]) * _CHUNK
    chunks[:, _STOP] = np.minimum(chunks[:, _START] + _CHUNK, ptr[cloud + 1])
    largest = np.ones(len(sizes))
    largest[sizes > 0] = np.maximum.reduceat(degree, ptr[:-1][sizes > 0])
    system = _System(
        rowptr=array(problem.csr.rowptr),
        col=unsigned(problem.csr.col),
        weight=weight,
        listed=np.empty(len(degree), np.uint32),
        chunks=chunks,
        first_chunk=first_chunk,
        largest=np.where(largest > MIN_DIVISOR, largest, 1.0),
        inverse=np.empty(len(degree), weight.dtype),
        relative_degree=np.empty(len(degree), weight.dtype),
        order=order,
    )
    fixed = array(problem.boundary.fixed)
    places = Scratch(lambda: np.empty(2 * (_LONG_ROW + 1), np.int64))
    run(_list_rows, spans(len(chunks), 32), system, cloud, fixed, degree, places)
    return system


@inline
def _first_row(system: _System, cloud: int) -> int:
    return system.chunks[system.first_chunk[cloud], _START]


@inline
def _product_row(system: _System, source: Array, row: int, base: int, width: Any) -> Any:
    """Return a row of A v. ``source`` is v at order 1, and P v at order 2."""
    product = laplacian_row(system, source, row, base, width) * at(system.inverse, row)
    if system.order == 2:
        product = muladd(ORDER1_WEIGHT, load(source, (row - base) * len(width), width), product)
    return product


@kernel
def _load_chunks(
    first: int, last: int, cloud: int, channel: int, job: _Job, state: _State, width: Any
) -> None:
    """Put the first guess in x, and clear q."""
    system = job.system
    base = _first_row(system, cloud)
    zero = splat(0.0, state.x, width)
    scaling = load_scaling(state.units, width)
    for row in range(system.chunks[first, _START], system.chunks[last - 1, _STOP]):
        guess = zero
        if not job.buffers.adjoint:
            guess = load_scaled(job.buffers, row, channel, scaling, state.units, width)
        store(state.x, (row - base) * len(width), guess)
        store(state.q, (row - base) * len(width), zero)


@kernel
def _first_factor_chunks(
    first: int, last: int, cloud: int, system: _System, vector: Array, out: Array, width: Any
) -> None:
    """Put P times ``vector`` in ``out``."""
    base = _first_row(system, cloud)
    for place in range(system.chunks[first, _START], system.chunks[last - 1, _STOP]):
        row = at(system.listed, place)
        value = laplacian_row(system, vector, row, base, width) * at(system.inverse, row)
        store(out, (row - base) * len(width), value)


@kernel
def _multiply_chunks(
    first: int, last: int, cloud: int, system: _System, vector: Array, state: _State, width: Any
) -> None:
    """Put A times ``vector`` in q, after its first factor, and sum q's inner products."""
    count = len(width)
    base = _first_row(system, cloud)
    source = state.halfway if system.order == 2 else vector
    for chunk in range(first, last):
        pq = zq = qq = splat(0.0, source, width)
        for place in range(system.chunks[chunk, _START], system.chunks[chunk, _FREE_STOP]):
            row = at(system.listed, place)
            offset = (row - base) * count
            q = _product_row(system, source, row, base, width)
            store(state.q, offset, q)
            weighted = q * at(system.relative_degree, row)
            pq = muladd(load(state.p, offset, width), weighted, pq)
            zq = muladd(load(state.z, offset, width), weighted, zq)
            qq = muladd(q, weighted, qq)
        sums = state.sums[chunk - system.first_chunk[cloud]]
        store(sums, _PQ * count, pq)
        store(sums, _ZQ * count, zq)
        store(sums, _QQ * count, qq)


@kernel
def _restart_chunks(
    first: int, last: int, cloud: int, channel: int, job: _Job, state: _State, width: Any
) -> None:
    """With A x in q, compute the residual afresh and make it the direction."""
    system = job.system
    buffers = job.buffers
    count = len(width)
    base = _first_row(system, cloud)
    scaling = load_scaling(state.units, width)
    for chunk in range(first, last):
        zz = peak = splat(0.0, state.x, width)
        for row in range(system.chunks[chunk, _START], system.chunks[chunk, _STOP]):
            offset = (row - base) * count
            z = 0.0 - load(state.q, offset, width)
            if buffers.adjoint and not buffers.fixed[row]:
                gradient = load_scaled(buffers, row, channel, scaling, state.units, width)
                z = z + gradient / at(system.relative_degree, row)
            store(state.z, offset, z)
            store(state.p, offset, z)
            residual = z * at(system.relative_degree, row)
            zz = muladd(residual, z, zz)
            peak = maximum(magnitude(residual if buffers.adjoint else z), peak)
        sums = state.sums[chunk - system.first_chunk[cloud]]
        store(sums, _ZZ * count, zz)
        store(sums, _PEAK * count, peak)


@kernel
def _step_chunks(first: int, last: int, cloud: int, job: _Job, state: _State, width: Any) -> None:
    """Step along p, update the residual, and choose the next p."""
    system = job.system
    count = len(width)
    base = _first_row(system, cloud)
    alpha = load(state.alpha, 0, width)
    beta = load(state.beta, 0, width)
    for chunk in range(first, last):
        zz = peak = splat(0.0, state.x, width)
        for row in range(system.chunks[chunk, _START], system.chunks[chunk, _STOP]):
            offset = (row - base) * count
            p = load(state.p, offset, width)
            z = load(state.z, offset, width) - alpha * load(state.q, offset, width)
            store(state.x, offset, muladd(alpha, p, load(state.x, offset, width)))
            store(state.z, offset, z)
            store(state.p, offset, muladd(beta, p, z))
            residual = z * at(system.relative_degree, row)
            zz = muladd(residual, z, zz)
            peak = maximum(magnitude(residual if job.buffers.adjoint else z), peak)
        sums = state.sums[chunk - system.first_chunk[cloud]]
        store(sums, _ZZ * count, zz)
        store(sums, _PEAK * count, peak)


@kernel
def _write_chunks(
    first: int, last: int, cloud: int, channel: int, job: _Job, state: _State, width: Any
) -> None:
    """Write the result. At order 2 the adjoint needs P x in ``halfway``."""
    system = job.system
    buffers = job.buffers
    base = _first_row(system, cloud)
    source = state.halfway if system.order == 2 else state.x
    clip = system.order == 1 and not buffers.adjoint
    unit = 1 / system.largest[cloud] if buffers.adjoint else 1.0
    for row in range(system.chunks[first, _START], system.chunks[last - 1, _STOP]):
        own = load(state.x, (row - base) * len(width), width) * unit
        if len(buffers.out):
            write_row(buffers, row, channel, own, state.units, clip, width)
        if buffers.adjoint and buffers.fixed[row]:
            product = _product_row(system, source, row, base, width)
            product = product * at(system.relative_degree, row)
            write_pull(buffers, row, channel, own, product, state.units, width)


_load = shared(_load_chunks, 32, 512)
_first_factor = shared(_first_factor_chunks, 32, 512)
_multiply = shared(_multiply_chunks, 32, 512)
_restart = shared(_restart_chunks, 32, 512)
_step = shared(_step_chunks, 32, 512)
_write = shared(_write_chunks, 32, 512)


@helper
def _total(sums: Array, chunks: int, which: int, lane: int) -> float:
    total = 0.0
    for chunk in range(chunks):
        total += sums[chunk, which, lane]
    return total


@inline
def _is_active(state: _State, lane: int, aim: float, noise: float) -> bool:
    return state.peak[lane] > aim and noise < state.rho[lane] < np.inf


@kernel
def _collect_residuals(chunks: int, aim: float, noise: float, state: _State) -> bool:
    """Fill ``rho`` and ``peak`` from the chunks, and return whether a channel has to go on."""
    running = False
    for lane in range(len(state.rho)):
        state.rho[lane] = _total(state.sums, chunks, int64(_ZZ), lane)
        state.peak[lane] = 0.0 if state.rho[lane] < np.inf else np.inf
        for chunk in range(chunks):
            state.peak[lane] = max(state.peak[lane], state.sums[chunk, _PEAK, lane])
        running |= _is_active(state, lane, aim, noise)
    return running


@kernel
def _choose_steps(chunks: int, aim: float, noise: float, state: _State) -> bool:
    """Fill ``alpha`` and ``beta``, and return whether any channel moves."""
    moving = False
    for lane in range(len(state.rho)):
        rho = state.rho[lane]
        pq = _total(state.sums, chunks, int64(_PQ), lane)
        alpha = beta = 0.0
        if _is_active(state, lane, aim, noise) and 0 < pq < np.inf:
            zq = _total(state.sums, chunks, int64(_ZQ), lane)
            qq = _total(state.sums, chunks, int64(_QQ), lane)
            alpha = rho / pq
            # The next rho follows from these sums, which saves a pass.
            beta = 1 + alpha * (alpha * qq - 2 * zq) / rho
            moving = True
        state.alpha[lane] = alpha
        state.beta[lane] = beta if 0 < beta < np.inf else 0.0
    return moving


@helper
def _solve_one(
    cloud: int, channel: int, outcome: Array, state: _State, job: _Job, width: Any
) -> None:
    system = job.system
    first = system.first_chunk[cloud]
    last = system.first_chunk[cloud + 1]
    start = system.chunks[first, _START]
    stop = system.chunks[last - 1, _STOP]
    aim = job.aim[cloud]

    finite = measure_channels(start, stop, channel, job.buffers, state.units, width)
    _load(first, last, cloud, channel, job, state, width)
    if not job.buffers.adjoint:  # The adjoint starts from zero.
        if system.order == 2:
            _first_factor(first, last, cloud, system, state.x, state.halfway, width)
        _multiply(first, last, cloud, system, state.x, state, width)
    _restart(first, last, cloud, channel, job, state, width)

    steps = int64(0)
    while steps < job.max_iter and _collect_residuals(last - first, aim, job.noise, state):
        report_step(steps)
        if system.order == 2:
            _first_factor(first, last, cloud, system, state.p, state.halfway, width)
        _multiply(first, last, cloud, system, state.p, state, width)
        if not _choose_steps(last - first, aim, job.noise, state):
            break
        _step(first, last, cloud, job, state, width)
        steps += 1

    if system.order == 2:
        _first_factor(first, last, cloud, system, state.x, state.halfway, width)
    _multiply(first, last, cloud, system, state.x, state, width)
    _restart(first, last, cloud, channel, job, state, width)
    _collect_residuals(last - first, aim, job.noise, state)
    _write(first, last, cloud, channel, job, state, width)
    for peak in state.peak:
        outcome[RESIDUAL] = max(outcome[RESIDUAL], peak)
    outcome[ITERATIONS] = steps
    outcome[NOT_FINITE] = not finite


@kernel
def _solve_many(
    first: int, last: int, tasks: Array, outcomes: Array, state: _State, job: _Job, width: Any
) -> None:
    for task in range(first, last):
        _solve_one(tasks[task, 0], tasks[task, 1], outcomes[task], state, job, width)


def solve_by_jacobi_cg(
    problem: Problem,
    weight: Array,
    order: int,
    clouds: Array,
    buffers: SolveBuffers,
    aim: Array,
    max_iter: int,
) -> Array:
    """Solve ``clouds`` down to the residuals ``aim`` [B], and return their outcomes."""
    given = buffers.given
    channels = given.shape[1]
    width = lanes(16 if channels > 8 and given.itemsize == 4 else 4)

    def make_state(size: int) -> _State:
        return _make_state(size, len(width), given.dtype, order)

    max_small = min(_MAX_SMALL, _MAX_WORK // max(max_iter, 1))
    solver = Solver(_solve_one, _solve_many, make_state, max_small)
    noise = float(np.finfo(given.dtype).tiny) * 1e6
    job = _Job(_make_system(problem, weight, order), buffers, aim, max_iter, noise)
    ptr = array(problem.csr.ptr)
    return run_tasks(solver, ptr, clouds, range(0, channels, len(width)), job, width)
