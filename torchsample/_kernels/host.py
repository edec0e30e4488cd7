"""Hard solves for a back end on another device: the factor is sequential, so the CPU has it."""

from torch import Tensor

from .._core.layout import Problem, SolveInfo, Stopping
from .._core.memo import keep_notes_for, notes_of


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


def solve_on_host(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    from . import cpu

    x, info = cpu.solve(*_on_host(problem, weight), values.cpu(), order, stopping)
    return x.to(values.device), info


def solve_adjoint_on_host(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool,
) -> tuple[Tensor, Tensor, SolveInfo]:
    from . import cpu

    problem, weight = _on_host(problem, weight)
    options = order, stopping, multipliers
    pulled, multiplier, info = cpu.solve_adjoint(problem, weight, gradient.cpu(), *options)
    return pulled.to(gradient.device), multiplier.to(gradient.device), info
