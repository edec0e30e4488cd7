"""Hard solves for a back end on another device: the factor is sequential, so the CPU has it."""

from torch import Tensor

from .._core.layout import Problem, SolveInfo, Stopping
from .._core.memo import keep_notes_for, notes_of
from .._core.segment import invert_perm


def _on_host(problem: Problem, weight: Tensor) -> tuple[Problem, Tensor]:
    """The copy is kept, and with it the factor, for as long as the problem lives."""
    if weight.device.type == "cpu":
        return problem, weight
    notes = notes_of(problem)
    if "host" not in notes:
        confidence = None if problem.confidence is None else problem.confidence.cpu()
        copied = Problem.unpack([part.cpu() for part in problem.pack()])
        keep_notes_for(copied.degree)
        notes["host"] = copied._replace(confidence=confidence), weight.cpu()
    return notes["host"]


def rescue(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping, hard: Tensor,
    x: Tensor, info: SolveInfo,
) -> tuple[Tensor, SolveInfo]:  # fmt: skip
    """Replace the result of a solve in the clouds of the mask of rows ``hard``."""
    from . import cpu

    exact, outcome = cpu.solve(*_on_host(problem, weight), values.cpu(), order, stopping)
    x = exact.to(x.device).where(hard[invert_perm(problem.csr.perm), None], x)
    return x, outcome._replace(residual=max(info.residual, outcome.residual))


def rescue_adjoint(
    problem: Problem, weight: Tensor, gradient: Tensor, order: int, stopping: Stopping,
    hard: Tensor, pulled: Tensor, multiplier: Tensor, info: SolveInfo,
) -> tuple[Tensor, Tensor, SolveInfo]:  # fmt: skip
    from . import cpu

    copied, weight = _on_host(problem, weight)
    hard = hard[invert_perm(problem.csr.perm), None]
    options = order, stopping, len(multiplier) > 0
    exact, exact_multiplier, outcome = cpu.solve_adjoint(copied, weight, gradient.cpu(), *options)
    pulled = exact.to(hard.device).where(hard[problem.samples], pulled)
    multiplier = exact_multiplier.to(hard.device).where(hard[: len(multiplier)], multiplier)
    return pulled, multiplier, outcome._replace(residual=max(info.residual, outcome.residual))
