"""Reconstruction by graph Laplacian regularisation."""

import torch
from torch import Tensor

from .._kernels import checks
from .._kernels.registry import detached
from ..graph.graph import Graph
from .anchors import anchor, checked_index
from .linear_map import extend, pull_back

_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-10
_MAX_ITER = 10_000


class Extension:
    """The map H from samples to all points, prepared once for any number of solves."""

    def __init__(
        self,
        index: Tensor,
        graph: Graph,
        dtype: torch.dtype,
        order: int,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        checks.check_choice(order, "order", (1, 2))
        max_iter = checks.checked_optional_count(max_iter, "max_iter", 0)
        if tol is None:
            tol = _DOUBLE_TOLERANCE if dtype == torch.float64 else _TOLERANCE
        checks.check_number(tol, "tol", zero=True)
        if tol == 0 and max_iter is None:
            raise ValueError("max_iter must be given with tol=0")
        self.order, self.tol = int(order), float(tol)
        self.max_iter = _MAX_ITER if max_iter is None else max_iter
        self.dtype = torch.promote_types(dtype, graph._weight.dtype)
        self.weight, topology = graph._weight.to(self.dtype), list(graph._topology)
        hops = self.max_iter + 1 if tol == 0 else None
        anchors = anchor(index, topology, self.weight.detach(), detached(graph.pos), hops)
        self.system = [*topology, *anchors, index]

    def times(self, values: Tensor, tol: float | None = None) -> Tensor:
        tol = self.tol if tol is None else tol
        return extend(values, self.weight, self.system, self.order, tol, self.max_iter)

    def adjoint_times(self, x: Tensor, tol: float, steps: int) -> Tensor:
        """As near as ``steps`` iterations come."""
        return pull_back(x, self.weight, self.system, self.order, tol, -steps)[0]


def as_columns(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values[:, None] if values.ndim == 1 else values).to(dtype)


def shaped_like(columns: Tensor, values: Tensor) -> Tensor:
    return (columns[:, 0] if values.ndim == 1 else columns).to(values.dtype)


def reconstruct(
    values: Tensor,
    index: Tensor,
    graph: Graph,
    *,
    order: int = 1,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Tensor:
    r"""Extend sampled values to the smoothest signal on the graph.

    .. math:: \min_x x^\top M x \quad \text{s.t.} \quad x_S = \text{values}

    A point that no sample reaches over the edges takes the value of the nearest sample
    of its cloud, or their mean on a graph without positions. The backward pass is one
    more solve, so its memory does not grow with the iterations.

    Args:
        values: Floating point, shape ``(S,)`` or ``(S, C)``.
        index: Distinct points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points.
        order: 1 penalises slope (:math:`M = L`) and stays within the range of the
            samples. 2 penalises curvature (:math:`M = L D^{-1} L + 0.1 L`).
        tol: The relative residual of each channel of each cloud: 1e-4 unless given, or
            1e-10 for float64 values. 0 takes ``max_iter`` steps and never waits for
            the device.
        max_iter: The most steps of conjugate gradients. Stopping short of ``tol`` warns.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``values``. Differentiable in
        ``values`` and in the graph's weights.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [2.0]]), k=2)
        >>> reconstruct(torch.tensor([0.0, 4.0]), torch.tensor([0, 2]), graph)
        tensor([0., 2., 4.])
    """
    index = checked_index(index, graph)
    checks.check_signal(values, "values", index.shape[0], graph.device)
    extension = Extension(index, graph, values.dtype, order, tol, max_iter)
    return shaped_like(extension.times(as_columns(values, extension.dtype)), values)
