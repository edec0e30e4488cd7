"""The kernel of a solve. It runs one phase, or for small clouds all of them in turn.

A phase reads what other parts have written only in earlier phases. So a launch between two phases
does for a split cloud what a barrier does for a whole one, and no program waits for another.
"""

import triton
import triton.language as tl

from ... import tolerances
from ..helpers import INF
from ..launch import Value
from . import signals, steps, storage
from .matrix import SHARE_OF_ORDER1, Matrix, store_first_factor
from .parts import Part, as_one_part, find_cloud, find_part
from .signals import Signal
from .storage import ADJOINT, FORWARD, HITTING_TIME, Work, load_of_cloud, max_parts, store_of_cloud

# These have a program for each cloud. REMAINING_STEPS ends a solve that the host cannot watch.
ALL, PREPARE, REMAINING_STEPS, CONCLUDE = map(tl.constexpr, range(4))
# These have one for each part. The two FACTOR phases come before a product at order 2.
# REFUSE judges a solve that the host cannot watch.
MEASURE, GUESS, FACTOR_OF_X, RESIDUAL, FACTOR_OF_Z, TURN, MOVE, WRITE, REFUSE = map(
    tl.constexpr, range(4, 13)
)
RESTART = tl.constexpr(-1)  # As the step of REMAINING_STEPS: go on from a new residual.
# These are compiled once for both orders, or for all modes.
ANY_ORDER = MEASURE, GUESS, MOVE, CONCLUDE
ANY_MODE = FACTOR_OF_X, FACTOR_OF_Z, TURN

_ADJOINT_TIME_OFFSET = tl.constexpr(tolerances.ADJOINT_TIME_OFFSET)
_MAX_TIME = tl.constexpr(tolerances.MAX_TIME_ON_DEVICE)
_AIM = tl.constexpr(tolerances.AIM)
_ADJOINT_AIM = tl.constexpr(tolerances.ADJOINT_AIM)
_ROUNDING = tl.constexpr(tolerances.ROUNDING)
_MAX_TIME_RESIDUAL = tl.constexpr(tolerances.MAX_TIME_RESIDUAL)


@triton.jit
def _error_scale(time: Value, mode: tl.constexpr, order: tl.constexpr) -> Value:
    """Compute ``tolerances.error_scale``."""
    scale = time
    if mode == ADJOINT:
        scale = tl.sqrt(time + _ADJOINT_TIME_OFFSET)
    elif order == 2:
        scale = time * time / (1 + SHARE_OF_ORDER1 * time)
    return scale


@triton.jit
def _prepare(
    work: Work,
    whole: Part,
    times: Value,
    aim: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
) -> None:
    """Fix a cloud's units, and the residual at which its steps end."""
    signals.choose_units(work, whole, mode)
    zero = tl.zeros(work.lane.shape, work.x.dtype.element_ty)
    time = zero + 1.0 if mode == HITTING_TIME else zero + tl.load(times + whole.cloud)
    allowed = tl.where(time >= _MAX_TIME, INF, aim / _error_scale(time, mode, order))
    store_of_cloud(work, whole, storage.TIME, time)
    store_of_cloud(work, whole, storage.ALLOWED, allowed)
    store_of_cloud(work, whole, storage.STEPS, zero)
    store_of_cloud(work, whole, storage.ACTIVE_RHO + 1, zero)


@triton.jit
def _load_active_rho(work: Work, part: Part, step: Value) -> Value:
    return load_of_cloud(work, part, storage.ACTIVE_RHO + (step & 1))


@triton.jit
def _write(
    matrix: Matrix,
    signal: Signal,
    work: Work,
    part: Part,
    keeps_out: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
) -> None:
    if mode == FORWARD:
        signals.write_values(matrix, signal, work, part, order)
    if mode == ADJOINT:
        signals.write_gradients(matrix, signal, work, part, keeps_out, order)


@triton.jit
def _conclude(
    matrix: Matrix,
    signal: Signal,
    work: Work,
    whole: Part,
    times: Value,
    bits: Value,
    mode: tl.constexpr,
) -> None:
    """Note a cloud's residual. A hitting time that is not known becomes ``_MAX_TIME``."""
    residual = max_parts(work, whole, storage.PEAK)
    store_of_cloud(work, whole, storage.RESIDUAL, residual)
    if mode == HITTING_TIME:
        longest = tl.maximum(max_parts(work, whole, storage.GREATEST), 1.0)
        bound = tl.minimum(longest / (1 - residual), _MAX_TIME)
        time = tl.where(residual <= _MAX_TIME_RESIDUAL, bound, _MAX_TIME)
        tl.store(times + whole.cloud + work.lane, time)
    if mode == ADJOINT:
        signals.collect_lost_rows(matrix, signal, work, whole, bits)


@triton.jit
def _is_refused(
    of_clouds: Value, work: Work, part: Part, clouds: Value, aim: Value, mode: tl.constexpr,
    order: tl.constexpr,
) -> Value:  # fmt: skip
    """Apply the rule of ``schedule._judge`` to every channel of a cloud, in all groups."""
    limit = aim / (_ADJOINT_AIM if mode == ADJOINT else _AIM)
    eps: tl.constexpr = 2.0**-work.x.dtype.element_ty.fp_mantissa_width
    accepted = tl.full(work.lane.shape, 1, tl.int32)
    group = 0
    while group < tl.num_programs(1):
        fields = (group * clouds + part.cloud).to(tl.int64) * storage.CLOUD_FIELDS
        time = tl.load(of_clouds + storage.offsets(work, fields + storage.TIME))
        residual = tl.load(of_clouds + storage.offsets(work, fields + storage.RESIDUAL))
        error = _error_scale(time, mode, order) * (residual + _ROUNDING * eps)
        accepted &= ((error <= limit) & (time < _MAX_TIME)).to(tl.int32)
        group += 1
    return tl.min(accepted) == 0


@triton.jit
def _converge(
    matrix: Matrix,
    signal: Signal,
    work: Work,
    whole: Part,
    max_steps: Value,
    mode: tl.constexpr,
    order: tl.constexpr,
) -> None:
    """Solve a whole cloud from its guess, and end on a residual that is computed from x.

    The residual that the steps update drifts. So they start once more if the true one is too large.
    """
    step = 0
    starts = 0
    going = tl.full((), True, tl.int1)
    while going:
        tl.debug_barrier()
        if order == 2:
            store_first_factor(matrix, work, whole, work.x)
            tl.debug_barrier()
        steps.compute_residual(matrix, signal, work, whole, mode, order)
        tl.debug_barrier()
        rho = steps.find_active_rho(work, whole)
        going = (starts < 2) & (step < max_steps) & (tl.max(rho) > 0)
        if going:
            step = steps.iterate(matrix, work, whole, rho, rho * 0, step, max_steps, mode, order)
        starts += 1


@triton.jit(do_not_specialize=["count", "clouds", "bits", "step", "max_steps", "soft", "keeps_out"])
def _solve(
    given: Value,
    out: Value,
    pulled: Value,
    vectors: Value,
    of_parts: Value,
    of_clouds: Value,
    times: Value,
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
    clouds: Value,
    channels: Value,
    bits: Value,
    aim: Value,
    max_steps: Value,
    soft: Value,
    keeps_out: Value,
    step: Value,
    phase: tl.constexpr,
    mode: tl.constexpr,
    order: tl.constexpr,
    size: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Solve until the estimated error is ``aim``. For the hitting time, that is its residual."""
    group = tl.program_id(1).to(tl.int64)
    length = count.to(tl.int64) * width
    x = vectors + group * length
    stride = tl.num_programs(1) * length
    lane = tl.arange(0, width)[None, :]
    work = Work(
        x,
        x + stride,
        x + 2 * stride,
        x + 3 * stride,
        x + 4 * stride,
        of_parts + group * ((count >> bits) + clouds) * (storage.PART_FIELDS * width),
        of_clouds + group * clouds * (storage.CLOUD_FIELDS * width),
        tl.arange(0, size)[:, None],
        lane,
    )
    matrix = Matrix(rowptr, col, weight, fixed, degree, confidence, soft != 0)
    picks = perm if mode == ADJOINT else source
    channel = tl.program_id(1) * width + lane
    signal = Signal(given, picks, out, pulled, channel, channels, perm, source, sampled)
    if phase == ALL:
        part = as_one_part(find_cloud(ptr, tl.program_id(0), bits))
    elif phase < MEASURE:
        part = find_cloud(ptr, tl.program_id(0), bits)
    else:
        part = find_part(ptr, tl.program_id(0), clouds, bits)

    if phase == ALL:
        signals.measure(matrix, signal, work, part, mode)
        tl.debug_barrier()
        _prepare(work, part, times, aim, mode, order)
        tl.debug_barrier()
        signals.store_guess(signal, work, part, mode)
        _converge(matrix, signal, work, part, max_steps, mode, order)
        _write(matrix, signal, work, part, keeps_out != 0, mode, order)
        tl.debug_barrier()
        _conclude(matrix, signal, work, part, times, bits, mode)
    elif phase == MEASURE:
        signals.measure(matrix, signal, work, part, mode)
    elif phase == PREPARE:
        _prepare(work, part, times, aim, mode, order)
    elif phase == GUESS:
        signals.store_guess(signal, work, part, mode)
    elif phase == FACTOR_OF_X:
        store_first_factor(matrix, work, part, work.x)
    elif phase == RESIDUAL:
        steps.compute_residual(matrix, signal, work, part, mode, order)
    elif phase == FACTOR_OF_Z:
        if tl.max(steps.find_active_rho(work, part)) > 0:
            store_first_factor(matrix, work, part, work.z)
    elif phase == TURN:
        rho = steps.find_active_rho(work, part)
        store_of_cloud(work, part, storage.ACTIVE_RHO + (step & 1), rho)
        if tl.max(rho) > 0:
            steps.turn(matrix, work, part, rho, _load_active_rho(work, part, step - 1), order)
    elif phase == MOVE:
        rho = _load_active_rho(work, part, step)
        if tl.max(rho) > 0:
            steps.move(matrix, work, part, rho, step, mode)
    elif phase == REMAINING_STEPS:
        rho = steps.find_active_rho(work, part)
        earlier = tl.where(step == RESTART, 0.0, _load_active_rho(work, part, step - 1))
        if step == RESTART:
            step = tl.max(load_of_cloud(work, part, storage.STEPS)).to(tl.int32)
        steps.iterate(matrix, work, as_one_part(part), rho, earlier, step, max_steps, mode, order)
    elif phase == WRITE:
        _write(matrix, signal, work, part, keeps_out != 0, mode, order)
    elif phase == REFUSE:
        if _is_refused(of_clouds, work, part, clouds, aim, mode, order):
            signals.write_nan(signal, work, part, keeps_out != 0, mode)
    else:
        _conclude(matrix, signal, work, part, times, bits, mode)
