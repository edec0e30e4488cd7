"""Conjugate gradients with the diagonal as preconditioner, in two phases a step.

The matrix multiplies the residual z, and its product q with the direction follows the direction's
own recurrence. So a program never needs the new direction at another program's rows.
"""

import triton
import triton.language as tl

from ... import tolerances
from ..helpers import INF
from ..launch import Value
from .matrix import Matrix, describe_rows, penalty, store_first_factor
from .parts import Part
from .signals import Signal, load_right_side
from .storage import (
    ADJOINT,
    ALLOWED,
    CURVATURE,
    GREATEST,
    HITTING_TIME,
    LARGEST_DEGREE,
    PEAK,
    RHO,
    STEPS,
    Work,
    load_of_cloud,
    max_parts,
    max_rows,
    offsets,
    store_of_cloud,
    store_of_part,
    sum_parts,
    sum_rows,
    zero_slab,
)

_MIN_DEGREE = tl.constexpr(tolerances.MIN_QUICK_DEGREE)
_NOISE = tl.constexpr(tolerances.NOISE)


@triton.jit
def _divide(a: Value, b: Value) -> Value:
    """Return a / b where both are positive, and 0 elsewhere."""
    return tl.where((a > 0) & (b > 0), a / tl.where(b > 0, b, 1.0), 0.0)


@triton.jit
def compute_residual(
    matrix: Matrix, signal: Signal, work: Work, part: Part, mode: tl.constexpr, order: tl.constexpr
) -> None:
    """Compute z afresh from x, with its sums. A residual that cannot be trusted counts as inf."""
    largest = load_of_cloud(work, part, LARGEST_DEGREE)
    squares = zero_slab(work)
    peak = zero_slab(work)
    longest = zero_slab(work)
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        free, confidence, diagonal = describe_rows(matrix, row, on)
        x = tl.load(work.x + offsets(work, row), free, other=0.0)
        product = penalty(matrix, work, work.x, row, free, order) + confidence * x
        z = load_right_side(matrix, signal, work, part, row, mode) - product / diagonal
        tl.store(work.z + offsets(work, row), z, on)
        plain = z * (diagonal / largest)
        squares += z * plain
        size = tl.abs(plain if mode == ADJOINT else z)
        peak = tl.maximum(peak, tl.where((size < INF) & (diagonal >= _MIN_DEGREE), size, INF))
        longest = tl.maximum(longest, x)
        first += work.slab.shape[0]
    store_of_part(work, part, RHO, sum_rows(squares))
    store_of_part(work, part, PEAK, max_rows(peak))
    if mode == HITTING_TIME:
        store_of_part(work, part, GREATEST, max_rows(longest))


@triton.jit
def find_active_rho(work: Work, part: Part) -> Value:
    """Return the cloud's z . z for each channel that has to go on, and 0 for the others."""
    rho = sum_parts(work, part, RHO)
    short = max_parts(work, part, PEAK) > load_of_cloud(work, part, ALLOWED)
    return tl.where(short & (rho > _NOISE) & (rho < INF), rho, 0.0)


@triton.jit
def turn(
    matrix: Matrix, work: Work, part: Part, rho: Value, earlier_rho: Value, order: tl.constexpr
) -> None:
    """Choose the next direction p, with its product q and their inner product."""
    beta = _divide(rho, earlier_rho)
    largest = load_of_cloud(work, part, LARGEST_DEGREE)
    curvature = zero_slab(work)
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        at = offsets(work, row)
        free, confidence, diagonal = describe_rows(matrix, row, on)
        z = tl.load(work.z + at, on, other=0.0)
        product = penalty(matrix, work, work.z, row, free, order) + confidence * z
        p = z + beta * tl.load(work.p + at, on, other=0.0)
        q = product / diagonal + beta * tl.load(work.q + at, on, other=0.0)
        tl.store(work.p + at, p, on)
        tl.store(work.q + at, q, on)
        curvature += p * (q * (diagonal / largest))
        first += work.slab.shape[0]
    store_of_part(work, part, CURVATURE, sum_rows(curvature))


@triton.jit
def move(
    matrix: Matrix, work: Work, part: Part, rho: Value, step: Value, mode: tl.constexpr
) -> None:
    """Move x along p and z along q, and sum the new residual."""
    alpha = _divide(rho, sum_parts(work, part, CURVATURE))
    largest = load_of_cloud(work, part, LARGEST_DEGREE)
    squares = zero_slab(work)
    peak = zero_slab(work)
    first = part.start
    while first < part.stop:
        row = first + work.slab
        on = row < part.stop
        at = offsets(work, row)
        x = tl.load(work.x + at, on, other=0.0) + alpha * tl.load(work.p + at, on, other=0.0)
        z = tl.load(work.z + at, on, other=0.0) - alpha * tl.load(work.q + at, on, other=0.0)
        diagonal = describe_rows(matrix, row, on)[2]
        tl.store(work.x + at, x, on)
        tl.store(work.z + at, z, on)
        plain = z * (diagonal / largest)
        squares += z * plain
        peak = tl.maximum(peak, tl.abs(plain if mode == ADJOINT else z))
        first += work.slab.shape[0]
    store_of_part(work, part, RHO, sum_rows(squares))
    store_of_part(work, part, PEAK, max_rows(peak))
    store_of_cloud(work, part, STEPS, step + 1)


@triton.jit
def iterate(
    matrix: Matrix,
    work: Work,
    whole: Part,
    rho: Value,
    earlier_rho: Value,
    step: Value,
    max_steps: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
) -> Value:
    """Take all steps from ``step`` on, in one program that has the whole cloud; return the next."""
    while (step < max_steps) & (tl.max(rho) > 0):
        if order == 2:
            store_first_factor(matrix, work, whole, work.z)
            tl.debug_barrier()
        turn(matrix, work, whole, rho, earlier_rho, order)
        tl.debug_barrier()
        move(matrix, work, whole, rho, step, mode)
        tl.debug_barrier()
        earlier_rho = rho
        rho = find_active_rho(work, whole)
        step += 1
    return step
