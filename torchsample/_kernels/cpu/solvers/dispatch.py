"""Choose a solver for each cloud.

An easy cloud gets over-relaxation at order 1, and the fused conjugate gradients at order 2. A
hard one, or one on which those fall short, gets conjugate gradients with an approximate factor.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import Problem, SolveInfo, Stopping
from ...._core.memo import notes_of
from ...._core.progress import report
from ...._jit.compile import Array, array
from ...._jit.simd import lanes
from ...._jit.threads import run
from ... import aten
from ...pullback import gather_pull
from .buffers import SHORT, Transfer, make_transfer
from .cholesky import Factor, factorize
from .hitting_time import time_walks
from .jacobi_cg import fused_cg
from .pcg import Cloud, conjugate_gradients
from .sor import Rows, free_rows
from .sor_driver import relax

_MAX_TIME_AT_ORDER_2 = 150
_FUSED_STEPS = 250  # Then the factor is the quicker way.


class _Plan(NamedTuple):
    """What all solves of one problem share."""

    rows: Rows
    longest: Array
    factors: dict[int, Factor]


def _plan_for(problem: Problem, weight: Array) -> _Plan:
    notes = notes_of(problem)
    if "plan" not in notes:
        notes["plan"] = _Plan(*time_walks(problem, weight), {})
    return notes["plan"]


class _AbandonedError(Exception):
    """The calling thread has left, as after Ctrl-C."""


def _solve_hard(
    problem: Problem, plan: _Plan, clouds: Array, transfer: Transfer, order: int, stopping: Stopping
) -> Array:
    ptr = array(problem.csr.ptr).tolist()
    graph = plan.rows[:3]
    abandoned = threading.Event()
    caller = threading.get_ident()

    def poll(stage: str, fraction: float) -> None:
        if abandoned.is_set():
            raise _AbandonedError
        if threading.get_ident() == caller:
            report(stage, fraction)

    def share_out(task: Callable[[int], None], count: int) -> None:
        def guarded(number: int, _: int) -> None:
            try:
                task(number)
            except _AbandonedError:
                pass
            except BaseException:
                abandoned.set()
                raise

        try:
            run(guarded, [(number, number + 1) for number in range(count)])
        except BaseException:
            abandoned.set()
            raise

    missing = [cloud for cloud in clouds.tolist() if cloud not in plan.factors]

    def factor_one(number: int) -> None:
        cloud = missing[number]
        rows = ptr[cloud], ptr[cloud + 1], graph, transfer.fixed, transfer.confidence
        plan.factors[cloud] = factorize(*rows, partial(poll, "factor"))

    width = lanes(16 if transfer.given.shape[1] > 8 else 4)
    groups = range(0, transfer.given.shape[1], len(width))
    outcomes = np.zeros((len(clouds), len(groups), 4))

    def solve_one(number: int) -> None:
        place, group = divmod(number, len(groups))
        cloud = int(clouds[place])
        rows = Cloud(
            ptr[cloud],
            ptr[cloud + 1],
            *graph,
            array(problem.degree),
            order,
            free_rows(plan.rows, cloud),
        )
        options = transfer, stopping, width, partial(poll, "solve")
        outcomes[place, group] = conjugate_gradients(
            rows, plan.factors[cloud], groups[group], *options
        )

    share_out(factor_one, len(missing))
    share_out(solve_one, len(clouds) * len(groups))
    report("solve", 1.0)
    return outcomes.max(1)


def _solve(
    problem: Problem, weight: Tensor, transfer: Transfer, order: int, stopping: Stopping
) -> SolveInfo:
    ptr = array(problem.csr.ptr)
    filled = np.diff(ptr) > 0
    outcomes = np.zeros((len(ptr) - 1, 4))
    if stopping.tol == 0:
        outcomes[filled] = fused_cg(
            problem, weight, np.flatnonzero(filled), transfer, order, stopping, None
        )
    else:
        plan = _plan_for(problem, array(weight))
        # Below this, rounding would keep the quick solvers from ever being sure.
        reachable = stopping.tol > plan.longest * np.finfo(transfer.given.dtype).eps / 4
        if order == 2:
            reachable &= (plan.longest <= _MAX_TIME_AT_ORDER_2) & (problem.confidence is None)
        easy = np.flatnonzero(reachable)
        if len(easy) and order == 1:
            outcomes[easy] = relax(plan.rows, ptr, easy, transfer, stopping)
        elif len(easy):
            brief = stopping._replace(max_iter=min(stopping.max_iter, _FUSED_STEPS))
            outcomes[easy] = fused_cg(problem, weight, easy, transfer, order, brief, plan.rows.time)
        hard = np.flatnonzero(filled & (~reachable | (outcomes[:, SHORT] > 0)))
        if len(hard):
            outcomes[hard] = _solve_hard(problem, plan, hard, transfer, order, stopping)
    short, iterations, residual, not_finite = outcomes.max(0)
    return SolveInfo(not short, int(iterations), float(residual), not not_finite)


def solve(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    if stopping.tol == 0 and problem.confidence is not None:
        return aten.solve(problem, weight, values, order, stopping)
    transfer = make_transfer(problem, array(values), False)
    info = _solve(problem, weight, transfer, order, stopping)
    return torch.from_numpy(transfer.out), info


def solve_adjoint(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool = True,
) -> tuple[Tensor, Tensor, SolveInfo]:
    if stopping.tol == 0 and problem.confidence is not None:
        return aten.solve_adjoint(problem, weight, gradient, order, stopping, multipliers)
    transfer = make_transfer(problem, array(gradient), True, multipliers)
    info = _solve(problem, weight, transfer, order, stopping)
    pulled = torch.from_numpy(transfer.pull)
    if len(pulled) > len(problem.samples):
        rows = np.flatnonzero(transfer.slot >= 0)
        pull = torch.from_numpy(transfer.pull[transfer.slot[rows]])
        pulled = gather_pull(problem, torch.from_numpy(rows), pull)
    return pulled, torch.from_numpy(transfer.out), info
