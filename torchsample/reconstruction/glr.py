"""Reconstruction by graph Laplacian regularisation."""

from torch import Tensor

from .._core import checks
from ..graph.graph import Graph
from .boundary import checked_index
from .problem import HarmonicExtension, as_columns, shaped_like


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
    extension = HarmonicExtension(index, graph, values.dtype, order, tol, max_iter)
    return shaped_like(extension.matvec(as_columns(values, extension.dtype)), values)
