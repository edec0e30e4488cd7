"""Run a back end's solve, and solve again on the CPU the clouds that it leaves unsolved.

Hard clouds need a factor, whose making is sequential, so only the CPU has it.
"""

from torch import Tensor

from .._core.layout import Problem, SolveInfo, Stopping
from .._core.memo import attach_cache, cache_of
from .._core.segment import invert_perm
from .._kernels import kernels_for, use_kernels
from .._kernels.interface import Kernels


def _named_kernels(name: str, tensor: Tensor) -> Kernels:
    with use_kernels(name):
        return kernels_for(tensor)


def _first_kernels(problem: Problem, weight: Tensor, stopping: Stopping) -> Kernels:
    """Return the back end to try first. The CPU's has no solver for ``tol=0`` with a confidence."""
    kernels = kernels_for(weight)
    if kernels.ON_HOST and stopping.tol == 0 and problem.confidence is not None:
        return _named_kernels("torch", weight)
    return kernels


def _copy_to_host(problem: Problem, weight: Tensor) -> tuple[Problem, Tensor]:
    """Return the problem on the CPU. The copy and its factors last as long as the problem."""
    if weight.is_cpu:
        return problem, weight
    cache = cache_of(problem)
    if cache.host_copy is None:
        copy = Problem.unpack([part.cpu() for part in problem.pack()])
        if problem.confidence is not None:
            copy = copy._replace(confidence=problem.confidence.cpu())
        attach_cache(copy.degree)
        cache.host_copy = copy, weight.cpu()
    return cache.host_copy


def solve_with_retry(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    """Do what the kernel ``solve`` does, and leave no cloud unsolved."""
    kernels = _first_kernels(problem, weight, stopping)
    x, info = kernels.solve(problem, weight, values, order, stopping)
    if info.unsolved is None:
        return x, info
    unsolved = info.unsolved[invert_perm(problem.csr.perm), None]
    on_host, host_weight = _copy_to_host(problem, weight)
    kernels = _named_kernels("numba", host_weight)
    host_x, info = kernels.solve(on_host, host_weight, values.cpu(), order, stopping)
    return host_x.to(x.device).where(unsolved, x), info


def solve_adjoint_with_retry(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool,
) -> tuple[Tensor, Tensor, SolveInfo]:
    """Do what the kernel ``solve_adjoint`` does, and leave no cloud unsolved."""
    kernels = _first_kernels(problem, weight, stopping)
    pulled, multiplier, info = kernels.solve_adjoint(
        problem, weight, gradient, order, stopping, multipliers
    )
    if info.unsolved is None:
        return pulled, multiplier, info
    unsolved = info.unsolved[invert_perm(problem.csr.perm), None]
    on_host, host_weight = _copy_to_host(problem, weight)
    kernels = _named_kernels("numba", host_weight)
    host_pulled, host_multiplier, info = kernels.solve_adjoint(
        on_host, host_weight, gradient.cpu(), order, stopping, multipliers
    )
    pulled = host_pulled.to(pulled.device).where(unsolved[problem.samples], pulled)
    if multipliers:
        multiplier = host_multiplier.to(pulled.device).where(unsolved, multiplier)
    return pulled, multiplier, info
