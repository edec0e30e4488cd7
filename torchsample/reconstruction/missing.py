"""Keep what is not finite within its component of the graph.

The kernels give up on such a channel in the whole cloud. So it is solved once more with finite
stand-ins, and that result serves the components that nothing spoils.
"""

import numpy as np
import torch
from torch import Tensor

from .._core.forks import importing
from .._core.layout import Problem, SolveInfo, Stopping
from .._core.segment import arange_like, edge_rows, invert_perm, ptr2index
from .._kernels.pullback import sum_into_samples
from .retry import solve_adjoint_with_retry, solve_with_retry


def replace_missing(values: Tensor, cloud: Tensor) -> Tensor:
    """Replace what is not finite by the last finite value of its cloud, or else by the next.

    The rows follow the Morton curve, so that value lies nearby. A cloud without one gets 0.
    """
    place = arange_like(len(values), cloud)[:, None]
    finite = values.isfinite()
    before = place.where(finite, 0).cummax(0).values
    after = place.where(finite, len(values) - 1).flip(0).cummin(0).values.flip(0)
    result = torch.zeros_like(values)
    for donor in (after, before):
        usable = finite.gather(0, donor) & (cloud[donor] == cloud[:, None])
        result = values.gather(0, donor).where(usable, result)
    return result


def _spread_over_components(problem: Problem, weight: Tensor, marked: Tensor) -> Tensor:
    """Extend a mask [N, C] by row to all the rows that positive weights join to a marked one."""
    with importing:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

    csr = problem.csr
    row, col = torch.stack([edge_rows(csr), csr.col.long()])[:, weight > 0].cpu().numpy()
    edges = coo_array((np.ones(len(row), bool), (row, col)), shape=(len(marked), len(marked)))
    count, labels = connected_components(edges, directed=False)
    component = torch.from_numpy(labels).long().to(marked.device)
    totals = component.new_zeros(count, marked.shape[1]).index_add_(0, component, marked.long())
    return (totals > 0)[component]


def solve_around_missing(
    problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
) -> tuple[Tensor, SolveInfo]:
    """Solve, with NaN only in the components that have a sample which is not finite."""
    x, info = solve_with_retry(problem, weight, values, order, stopping)
    if info.finite:
        return x, info
    source, fixed, sampled = problem.boundary
    places = source[sampled]
    cloud = ptr2index(problem.csr.ptr, len(source))[sampled]
    filled = values.index_put((places,), replace_missing(values[places], cloud))
    clean, info = solve_with_retry(problem, weight, filled, order, stopping)
    missing = ~values.isfinite()[source] & sampled[:, None]
    keeps_first = _spread_over_components(problem, weight, missing) | fixed[:, None]
    return x.where(keeps_first[invert_perm(problem.csr.perm)], clean), info


def solve_adjoint_around_missing(
    problem: Problem,
    weight: Tensor,
    gradient: Tensor,
    order: int,
    stopping: Stopping,
    multipliers: bool,
) -> tuple[Tensor, Tensor, SolveInfo]:
    """Solve the adjoint, with NaN only where a gradient that is not finite can flow."""
    first = solve_adjoint_with_retry(problem, weight, gradient, order, stopping, multipliers)
    if first[2].finite:
        return first
    finite = gradient.isfinite()
    pulled, multiplier, info = solve_adjoint_with_retry(
        problem, weight, gradient.where(finite, 0.0), order, stopping, multipliers
    )
    perm = problem.csr.perm
    spoilt = _spread_over_components(problem, weight, ~finite[perm])
    rows = (problem.boundary.fixed | problem.boundary.sampled).nonzero()[:, 0]
    reached = sum_into_samples(problem, rows, spoilt[rows].to(pulled.dtype)) > 0
    if multipliers:
        multiplier = multiplier.masked_fill(spoilt[invert_perm(perm)], torch.nan)
    return pulled.masked_fill(reached, torch.nan), multiplier, info
