"""Launch the phases of a solve, and judge its result by the rule of ``tolerances``.

Small clouds take one launch. Large ones take two for each step, or three at order 2. An earlier
solve finds the hitting time, which the rule needs.
"""

import math
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from ...._core.layout import Problem, SolveInfo, Stopping
from ...._core.memo import cache_of
from ...._core.progress import report
from ...._core.segment import ptr2index
from ...._core.sync import is_asynchronous
from ... import aten, tolerances
from ..launch import block, falls_back_on, launch
from . import phases, storage
from .parts import WHOLE_BITS, count_slots, needs_split
from .phases import _solve

MIN_PART_BITS = 9  # A part holds whole slabs, and a slab has at most 512 rows.
# A part sums the slots of its cloud, so there should be only enough to fill the device.
_PARTS_OF_CLOUD, _PARTS_OF_BATCH = 256, 1024
_STEPS_BETWEEN_WAITS = 4  # At first. Later, a quarter of the steps so far.


class _Goal(NamedTuple):
    mode: Any
    order: int
    aim: float  # The estimated error at which a channel stops.
    max_steps: int
    watched: bool  # Whether the host may wait for the device, and will judge the result.


def _choose_bits(count: int, clouds: int) -> int:
    rows = max(count // (clouds * _PARTS_OF_CLOUD), count // _PARTS_OF_BATCH)
    return max(rows.bit_length(), MIN_PART_BITS)


class _Solver:
    """The memory of one solve, and the order of its launches."""

    def __init__(
        self,
        problem: Problem,
        weight: Tensor,
        goal: _Goal,
        times: Tensor,
        given: Tensor,
        out: Tensor,
        pulled: Tensor,
    ) -> None:
        csr, boundary, degree, _, confidence = problem
        self.goal = goal
        self.count = len(degree)
        self.clouds = len(csr.ptr) - 1
        self.split = needs_split(csr, goal.watched)
        bits = _choose_bits(self.count, self.clouds) if self.split else WHOLE_BITS
        self.slots = count_slots(csr, bits)
        channels = given.shape[1]
        if goal.mode == storage.HITTING_TIME:
            width = 1
        else:
            width = 4 if channels <= 4 else 16 if self.split else block(8, 16)
        self.groups = triton.cdiv(channels, width)
        self.of_clouds = weight.new_empty(
            self.groups, self.clouds, storage.CLOUD_FIELDS.value, width
        )
        self.arguments = (
            given.contiguous(),
            out,
            pulled,
            weight.new_empty(3 + goal.order, self.groups, self.count, width),
            weight.new_empty(self.groups, self.slots, storage.PART_FIELDS.value, width),
            self.of_clouds,
            times,
            *csr,
            weight.contiguous(),
            *boundary,
            degree,
            degree if confidence is None else confidence,
            self.count,
            self.clouds,
            channels,
            bits,
            goal.aim,
            min(goal.max_steps, 2**31 - 1),
            int(confidence is not None),
            int(len(out) > 0),
        )
        # A slab has a number for each thread, also where a warp has 64. Spare warps would repeat
        # the loads of others, and race with their stores.
        size = block(min(2048 // width, 512), 512)
        self.options = {"size": size, "width": width, "warps": 8 if width == 1 else 16}

    def _launch(self, phase: Any, step: int = 0) -> None:
        programs = self.clouds if phase.value < phases.MEASURE.value else self.slots
        launch(
            _solve,
            (programs, self.groups),
            *self.arguments,
            step,
            phase=phase.value,
            mode=(storage.FORWARD if phase in phases.ANY_MODE else self.goal.mode).value,
            order=1 if phase in phases.ANY_ORDER else self.goal.order,
            **self.options,
        )

    def _compute_residual(self) -> None:
        if self.goal.order == 2:
            self._launch(phases.FACTOR_OF_X)
        self._launch(phases.RESIDUAL)

    def _take_step(self, step: int) -> None:
        if self.goal.order == 2:
            self._launch(phases.FACTOR_OF_Z)
        self._launch(phases.TURN, step)
        self._launch(phases.MOVE, step)

    def _has_moved(self, step: int) -> bool:
        """Wait, and return whether any channel has taken the latest step, which has this number."""
        return bool(self.of_clouds[:, :, storage.ACTIVE_RHO.value + step % 2].any())

    def _step_while_watching(self, first: int) -> int:
        """Take steps from ``first`` on until no channel moves, and return the next one."""
        next_wait = first + 2 * _STEPS_BETWEEN_WAITS
        for step in range(first, self.goal.max_steps):
            self._take_step(step)
            if step + 1 == next_wait:
                report("solve", step / self.goal.max_steps)
                if not self._has_moved(step):
                    return step + 1
                next_wait += max(_STEPS_BETWEEN_WAITS, step // 4)
        return self.goal.max_steps

    def _converge_while_watching(self) -> None:
        """Do what ``phases._converge`` does for a whole cloud."""
        step = self._step_while_watching(0)
        self._compute_residual()
        if step < self.goal.max_steps and self.goal.mode != storage.HITTING_TIME:
            self._take_step(step)
            if self._has_moved(step):
                self._step_while_watching(step + 1)
                self._compute_residual()

    def _step_blindly(self) -> None:
        """Launch the steps that are likely, and leave any others to one program for each cloud.

        A needless step costs its launches. One that is left costs more, the larger its cloud is.
        """
        steps = self.goal.max_steps
        if self.goal.aim > 0:
            likely = self.goal.order * math.isqrt(self.count // self.clouds) // 4
            steps = min(likely // 2 if self.goal.mode == storage.HITTING_TIME else likely, steps)
        for step in range(steps):
            report("solve", step / steps)
            self._take_step(step)
        if steps < self.goal.max_steps:
            self._launch(phases.REMAINING_STEPS, steps)
        self._compute_residual()
        if self.goal.aim > 0 and self.goal.mode != storage.HITTING_TIME:
            self._launch(phases.REMAINING_STEPS, phases.RESTART.value)
            self._compute_residual()

    def refuse(self) -> None:
        """Make the result NaN in each cloud that is not accepted, without a wait."""
        self._launch(phases.REFUSE)

    def run(self) -> Tensor:
        """Solve, and return the numbers of the clouds as [groups, B, fields, channels]."""
        if not self.split:
            self._launch(phases.ALL)
            return self.of_clouds
        self._launch(phases.MEASURE)
        self._launch(phases.PREPARE)
        self._launch(phases.GUESS)
        self._compute_residual()
        if self.goal.watched:
            self._converge_while_watching()
        else:
            self._step_blindly()
        if self.goal.mode != storage.HITTING_TIME:
            self._launch(phases.WRITE)
            report("solve", 1.0)
        self._launch(phases.CONCLUDE)
        return self.of_clouds


def _bound_hitting_times(problem: Problem, weight: Tensor, watched: bool) -> Tensor:
    """Return a bound on each cloud's hitting time, which all solves of the problem share."""
    cache = cache_of(problem)
    if cache.hitting_time is None:
        times = weight.new_empty(len(problem.csr.ptr) - 1)
        unused = times[:, None]
        steps = tolerances.MAX_QUICK_STEPS
        goal = _Goal(storage.HITTING_TIME, 1, tolerances.TIME_AIM, steps, watched)
        _Solver(problem, weight, goal, times, unused, unused, unused).run()
        cache.hitting_time = times
    return cache.hitting_time


def _judge(problem: Problem, of_clouds: Tensor, goal: _Goal, tol: float) -> SolveInfo:
    """Apply the rule of acceptance on the host, in one wait."""
    worst = of_clouds.cpu().amax((0, 3))
    time = worst[:, storage.TIME.value]
    scale = tolerances.error_scale(time, goal.order, goal.mode == storage.ADJOINT)
    eps = torch.finfo(worst.dtype).eps
    error = tolerances.estimate_error(worst[:, storage.RESIDUAL.value], scale, eps)
    error = error.where(time < tolerances.MAX_TIME_ON_DEVICE, torch.inf)
    limit = tolerances.error_limit(tol)
    refused = ~(error <= limit)
    unsolved = None
    if refused.any():
        unsolved = refused.to(of_clouds.device)[ptr2index(problem.csr.ptr, len(problem.degree))]
    return SolveInfo(
        converged=unsolved is None,
        iterations=int(worst[:, storage.STEPS.value].max()),
        residual=tol * float(error.max()) / limit,
        finite=not worst[:, storage.SCALE.value].isnan().any(),
        unsolved=unsolved,
    )


def _run(
    problem: Problem,
    weight: Tensor,
    given: Tensor,
    out: Tensor,
    pulled: Tensor | None,
    order: int,
    stopping: Stopping,
) -> SolveInfo:
    """Solve into ``out``. With ``pulled``, solve the adjoint and write the gradient to that."""
    watched = stopping.tol > 0 and not is_asynchronous()
    if stopping.tol > 0:
        times = _bound_hitting_times(problem, weight, watched)
        max_steps = min(stopping.max_iter, tolerances.MAX_QUICK_STEPS)
    else:
        times = weight.new_ones(len(problem.csr.ptr) - 1)
        max_steps = stopping.max_iter
    limit = tolerances.error_limit(stopping.tol)
    if pulled is None:
        goal = _Goal(storage.FORWARD, order, tolerances.AIM * limit, max_steps, watched)
        pulled = out  # Unused.
    else:
        goal = _Goal(storage.ADJOINT, order, tolerances.ADJOINT_AIM * limit, max_steps, watched)
    solver = _Solver(problem, weight, goal, times, given, out, pulled)
    of_clouds = solver.run()
    if watched:
        return _judge(problem, of_clouds, goal, stopping.tol)
    if stopping.tol > 0:
        solver.refuse()
    return SolveInfo(True, max_steps, math.nan)


@falls_back_on(aten.solve)
def solve(problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping) -> Any:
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
    channels = gradient.shape[1]
    multiplier = gradient.new_empty(len(gradient) if multipliers else 0, channels)
    pulled = gradient.new_zeros(len(problem.samples), channels)
    return pulled, multiplier, _run(problem, weight, gradient, multiplier, pulled, order, stopping)
