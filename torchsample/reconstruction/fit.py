"""Values for the samples that rebuild the whole signal best."""

import torch
from torch import Tensor

from .._core import checks
from .._core.segment import cloud_of_points
from ..graph.graph import Graph, csr_of
from .boundary import checked_index
from .problem import HarmonicExtension, as_columns, shaped_like

_STEPS = 5
# Where a set leaves islands unsampled, the adjoint would take thousands of iterations.
_ADJOINT_STEPS = 200
_SLACK = 30  # Inner solves give directions only, so their tolerance is this much looser.


def _quotient(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    usable = b > 1e-100
    return (a / b.where(usable, 1.0) * usable).to(dtype)


def fit_values(x: Tensor, index: Tensor, graph: Graph, *, order: int = 1) -> Tensor:
    r"""The values to store in place of ``x[index]``.

    With :math:`H` the map of :func:`reconstruct`, a few steps of least-squares conjugate
    gradients approach :math:`\arg\min_v \|Hv - x\|^2`. In no channel of any cloud is
    the result worse than ``x[index]``. It may leave the range of ``x``.

    Args:
        x: The true values, shape ``(N,)`` or ``(N, C)``.
        index: The samples, shape ``(S,)``.
        graph: The graph that will rebuild them.
        order: The order that will rebuild them.

    Returns:
        Shape ``(S,)`` or ``(S, C)``. Differentiable in ``x`` and in the weights.
    """
    index = checked_index(index, graph)
    checks.check_signal(x, "x", graph.num_nodes, graph.device)
    h = HarmonicExtension(index, graph, x.dtype, order)
    target, tol = as_columns(x, h.dtype), _SLACK * h.tol
    residual = target - h.matvec(target[index.clamp(0, graph.num_nodes - 1)])
    cloud = cloud_of_points(csr_of(graph).csr)
    sample_cloud, start = cloud[index], target[index]

    def dot(a: Tensor, b: Tensor, group: Tensor) -> Tensor:
        totals = torch.zeros_like(target, dtype=torch.float64)
        return totals.index_add(0, group, a.double() * b)

    # A sample that serves many points needs a smaller step.
    share = h.rmatvec(torch.ones_like(target[:, :1]), tol, _ADJOINT_STEPS).clamp(min=1)
    values, direction, before = start, torch.zeros_like(start), dot(residual, residual, cloud)
    previous = torch.zeros_like(before)
    for _ in range(_STEPS):
        gradient = h.rmatvec(residual, tol, _ADJOINT_STEPS)
        rho = dot(gradient, gradient / share, sample_cloud)
        kept = _quotient(rho[sample_cloud], previous[sample_cloud], h.dtype)
        direction, previous = gradient / share + kept * direction, rho
        change = h.matvec(direction, tol)
        length = _quotient(dot(residual, change, cloud), dot(change, change, cloud), h.dtype)
        values = values + length[sample_cloud] * direction
        residual = residual - length[cloud] * change
    with torch.no_grad():
        residual = target - h.matvec(values.to(x.dtype).to(h.dtype))
        better = dot(residual, residual, cloud) < before
    return shaped_like(values.where(better[sample_cloud], start), x)
