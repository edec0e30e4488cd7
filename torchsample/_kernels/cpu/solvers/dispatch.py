"""Choose a solver for each cloud, and accept its result by the rule of ``tolerances``.

An easy cloud gets over-relaxation at order 1, and conjugate gradients with the degrees at order 2.
A hard one, or one whose result is not accepted, gets conjugate gradients with a factor.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import Problem, SolveInfo, Stopping
from ...._core.memo import cache_of
from ...._core.progress import report
from ...._jit.compile import Array, array
from ...._jit.simd import lanes
from ...._jit.threads import run
from ... import tolerances
from ...pullback import sum_into_samples
from .buffers import SolveBuffers, adjoint_buffers, forward_buffers
from .cholesky import Factor, factorize
from .cloud import Cloud, Poll, extract_cloud
from .faint_groups import Merged, cap_faint_groups
from .hitting_time import bound_hitting_times
from .jacobi_cg import solve_by_jacobi_cg
from .pcg import FactoredSolve
from .rows import Rows, make_rows
from .sor import solve_by_sor
from .tasks import OUTCOME_COLUMNS, RESIDUAL

_ERROR = RESIDUAL  # In the outcomes of this file, the estimated error replaces the residual.


class _Factored(NamedTuple):
    cloud: Cloud
    merged: Merged
    factor: Factor


class Plan(NamedTuple):
    """What all solves of one problem share."""

    rows: Rows
    hitting_time: Array  # [B]: a bound, which is infinite for a hard or empty cloud.
    factored: dict[int, _Factored]  # By cloud, made on first use.


def _plan_for(problem: Problem, weight: Array) -> Plan:
    cache = cache_of(problem)
    if cache.cpu_plan is None:
        rows = make_rows(problem, weight)
        cache.cpu_plan = Plan(rows, bound_hitting_times(problem, rows), {})
    return cache.cpu_plan


class _AbandonedError(Exception):
    """Another thread has failed or left, as after Ctrl-C."""


def _run_long_tasks(task: Callable[[int, Poll], None], count: int, stage: str) -> None:
    """Call ``task(number, poll)`` on the threads. Once one raises, the others end at a poll."""
    abandoned = threading.Event()
    caller = threading.get_ident()

    def poll(number: int, fraction: float) -> None:
        if abandoned.is_set():
            raise _AbandonedError
        if threading.get_ident() == caller:
            report(stage, (number + fraction) / count)

    def run_one(number: int, _: int) -> None:
        try:
            with np.errstate(all="ignore"):  # What overflows shows in the estimated error.
                task(number, partial(poll, number))
        except _AbandonedError:
            pass
        except BaseException:
            abandoned.set()
            raise

    try:
        run(run_one, [(number, number + 1) for number in range(count)])
    finally:
        abandoned.set()


def _factor_clouds(problem: Problem, plan: Plan, clouds: list[int]) -> None:
    missing = [cloud for cloud in clouds if cloud not in plan.factored]

    def factor_one(number: int, poll: Poll) -> None:
        cloud = extract_cloud(problem, plan.rows, missing[number])
        cloud, merged = cap_faint_groups(cloud, poll)
        plan.factored[missing[number]] = _Factored(cloud, merged, factorize(cloud, poll))

    _run_long_tasks(factor_one, len(missing), "factor")


def _solve_hard(
    problem: Problem,
    plan: Plan,
    clouds: list[int],
    buffers: SolveBuffers,
    order: int,
    stopping: Stopping,
) -> Array:
    """Solve ``clouds`` with their factors, and return their outcomes."""
    _factor_clouds(problem, plan, clouds)
    width = lanes(16 if buffers.given.shape[1] > 8 else 4)
    channels = range(0, buffers.given.shape[1], len(width))
    outcomes = np.zeros((len(clouds), len(channels), OUTCOME_COLUMNS))

    def solve_one(number: int, poll: Poll) -> None:
        place, group = divmod(number, len(channels))
        cloud, _, factor = plan.factored[clouds[place]]
        task = FactoredSolve(cloud, factor, order, buffers, channels[group], width, poll)
        outcomes[place, group] = task.run(stopping)

    _run_long_tasks(solve_one, len(clouds) * len(channels), "solve")
    for number in clouds if len(buffers.out) else ():
        cloud, merged, _ = plan.factored[number]
        points = buffers.perm[cloud.start :]
        buffers.out[points[merged.rows]] = buffers.out[points[merged.leaders]]
    report("solve", 1.0)
    return outcomes.max(1)


def _solve_easy(
    problem: Problem, plan: Plan, buffers: SolveBuffers, order: int, stopping: Stopping
) -> Array:
    """Solve the easy clouds, and return the outcomes of all. A hard one has an infinite error."""
    ptr = array(problem.csr.ptr)
    outcomes = np.zeros((len(ptr) - 1, OUTCOME_COLUMNS))
    outcomes[np.diff(ptr) > 0, _ERROR] = np.inf
    if order == 2 and problem.confidence is not None:
        return outcomes

    max_time = tolerances.MAX_TIME_ON_CPU[order]
    eps = float(np.finfo(buffers.given.dtype).eps)
    scale = tolerances.error_scale(plan.hitting_time.clip(max=max_time), order, buffers.adjoint)
    allowed = tolerances.allowed_residual(stopping.tol, scale, eps)
    easy = np.flatnonzero((plan.hitting_time <= max_time) & (allowed > eps))
    if len(easy) == 0:
        return outcomes

    if order == 1:
        found = solve_by_sor(plan.rows, ptr, easy, buffers, allowed, stopping.max_iter)
    else:
        aim = allowed * (tolerances.ADJOINT_AIM if buffers.adjoint else tolerances.AIM)
        steps = min(stopping.max_iter, tolerances.MAX_QUICK_STEPS)
        found = solve_by_jacobi_cg(problem, plan.rows.weight, order, easy, buffers, aim, steps)
    found[:, _ERROR] = tolerances.estimate_error(found[:, RESIDUAL], scale[easy], eps)
    outcomes[easy] = found
    return outcomes


def _solve_unchecked(
    problem: Problem, weight: Array, buffers: SolveBuffers, order: int, steps: int
) -> SolveInfo:
    """Take a given number of steps, for ``tol=0``."""
    sizes = np.diff(array(problem.csr.ptr))
    clouds = np.flatnonzero(sizes)
    aim = np.zeros(len(sizes))
    outcomes = solve_by_jacobi_cg(problem, weight, order, clouds, buffers, aim, steps)
    iterations, _, not_finite = outcomes.max(0)
    return SolveInfo(True, int(iterations), np.nan, not not_finite)


def _solve(
    problem: Problem, weight: Array, buffers: SolveBuffers, order: int, stopping: Stopping
) -> SolveInfo:
    if stopping.tol == 0:
        return _solve_unchecked(problem, weight, buffers, order, stopping.max_iter)
    plan = _plan_for(problem, weight)
    limit = tolerances.error_limit(stopping.tol)
    outcomes = _solve_easy(problem, plan, buffers, order, stopping)
    hard = np.flatnonzero(outcomes[:, _ERROR] > limit).tolist()
    if hard:
        outcomes[hard] = _solve_hard(problem, plan, hard, buffers, order, stopping)
    iterations, error, not_finite = outcomes.max(0).tolist()
    return SolveInfo(error <= limit, int(iterations), stopping.tol * error / limit, not not_finite)


def solve(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    buffers = forward_buffers(problem, array(values))
    info = _solve(problem, array(weight), buffers, order, stopping)
    return torch.from_numpy(buffers.out), info


def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> tuple[Tensor, Tensor, SolveInfo]:
    buffers = adjoint_buffers(problem, array(gradient), multipliers)
    info = _solve(problem, array(weight), buffers, order, stopping)
    pulled = torch.from_numpy(buffers.pull)
    if len(pulled) > len(problem.samples):  # Some points that are no samples are fixed.
        rows = np.flatnonzero(buffers.slot >= 0)
        pull = torch.from_numpy(buffers.pull[buffers.slot[rows]])
        pulled = sum_into_samples(problem, torch.from_numpy(rows), pull)
    return pulled, torch.from_numpy(buffers.out), info
