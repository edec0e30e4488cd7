"""Run a back end's solve, and solve again on the CPU the clouds that it leaves unsolved.

Hard clouds need a factor, whose making is sequential, so only the CPU has it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.layout import CSR, Boundary, Problem, SolveInfo, Stopping
from .._core.memo import attach_cache, cache_of
from .._core.notices import warn
from .._core.segment import counts2ptr, edge_rows, invert_perm
from .._kernels import kernels_for, use_kernels
from .._kernels.interface import Kernels

_NOTICE = (
    "a cloud is too hard to solve on the device, so it is copied to the CPU, which is slower; "
    "the usual causes are a low rate, a hole and faint edges"
)


class _HardClouds(NamedTuple):
    """Some clouds as a problem of their own on the CPU, and where they lie in the whole one."""

    problem: Problem
    weight: Tensor
    rows: Tensor  # A mask of their rows. This and the next two are on the device.
    points: Tensor  # The caller's index of each of their points.
    places: Tensor  # The place in the caller's `index` of each of their samples.


def _named_kernels(name: str, tensor: Tensor) -> Kernels:
    with use_kernels(name):
        return kernels_for(tensor)


def _first_kernels(problem: Problem, weight: Tensor, stopping: Stopping) -> Kernels:
    """Return the back end to try first. The CPU's has no solver for ``tol=0`` with a confidence."""
    kernels = kernels_for(weight)
    if kernels.ON_HOST and stopping.tol == 0 and problem.confidence is not None:
        return _named_kernels("torch", weight)
    return kernels


def _copy_to_host(problem: Problem, weight: Tensor, rows: Tensor) -> _HardClouds:
    """Copy the clouds with these ``rows``. Their points, samples and edges keep their order."""
    csr, boundary, degree, samples, confidence = problem
    kept = rows.nonzero()[:, 0]
    edges = rows[edge_rows(csr)].nonzero()[:, 0]
    is_kept_point = rows[invert_perm(csr.perm)]
    is_kept_sample = is_kept_point[samples]
    places = is_kept_sample.nonzero()[:, 0]
    new_row = counts2ptr(rows)
    new_point = counts2ptr(is_kept_point)
    new_place = counts2ptr(is_kept_sample)

    source = boundary.source[kept]
    copy = Problem(
        CSR(
            perm=new_point[csr.perm[kept]].cpu(),
            ptr=new_row[csr.ptr].cpu().unique_consecutive(),
            rowptr=counts2ptr(csr.rowptr.diff()[kept]).cpu(),
            col=new_row[csr.col[edges].long()].int().cpu(),
        ),
        Boundary(
            source=new_place[source].where(source >= 0, -1).cpu(),
            fixed=boundary.fixed[kept].cpu(),
            sampled=boundary.sampled[kept].cpu(),
        ),
        degree[kept].cpu(),
        new_point[samples[places]].cpu(),
        None if confidence is None else confidence[kept].cpu(),
    )
    attach_cache(copy.degree)
    return _HardClouds(copy, weight[edges].cpu(), rows, is_kept_point.nonzero()[:, 0], places)


def _get_hard_clouds(problem: Problem, weight: Tensor, rows: Tensor) -> _HardClouds:
    """Return some clouds on the CPU. The last copy and its factors last as long as the problem."""
    cache = cache_of(problem)
    if cache.host_copy is None and not weight.is_cpu:
        warn(_NOTICE, once=True)
    if cache.host_copy is None or not torch.equal(cache.host_copy.rows, rows):
        cache.host_copy = _copy_to_host(problem, weight, rows)
    return cache.host_copy


def solve_with_retry(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    """Do what the kernel ``solve`` does, and leave no cloud unsolved."""
    kernels = _first_kernels(problem, weight, stopping)
    # `_kernels/aten/solve.py` is the solver to read first. The CPU's are in `cpu/solvers/`.
    x, info = kernels.solve(problem, weight, values, order, stopping)
    if info.unsolved is None:
        return x, info
    hard = _get_hard_clouds(problem, weight, info.unsolved)
    host_x, host_info = _named_kernels("numba", hard.weight).solve(
        hard.problem, hard.weight, values[hard.places].cpu(), order, stopping
    )
    x.index_copy_(0, hard.points, host_x.to(x.device))
    return x, host_info._replace(finite=info.finite)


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
    hard = _get_hard_clouds(problem, weight, info.unsolved)
    host_pulled, host_multiplier, host_info = _named_kernels("numba", hard.weight).solve_adjoint(
        hard.problem, hard.weight, gradient[hard.points].cpu(), order, stopping, multipliers
    )
    pulled.index_copy_(0, hard.places, host_pulled.to(pulled.device))
    if multipliers:
        multiplier.index_copy_(0, hard.points, host_multiplier.to(pulled.device))
    return pulled, multiplier, host_info._replace(finite=info.finite)
