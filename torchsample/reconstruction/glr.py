"""Reconstruction by graph Laplacian regularisation."""

from torch import Tensor

from .._core import checks
from .._core.torch_private import in_one_piece
from ..graph.graph import Graph
from .automatic import ORDERS, AutomaticBlend, choose_blend_weights
from .boundary import checked_index
from .problem import HarmonicExtension, as_columns, shaped_like


def check_order(order: int | str, confidence: object = None) -> None:
    checks.check_choice(order, "order", ORDERS)
    if order == "auto" and confidence is not None:
        raise ValueError("confidence needs order 1 or 2, got order='auto'")


@in_one_piece
def reconstruct(
    values: Tensor,
    index: Tensor,
    graph: Graph,
    *,
    order: int | str = 1,
    tol: float | None = None,
    max_iter: int | None = None,
    confidence: float | Tensor | None = None,
) -> Tensor:
    r"""Extend sampled values to the smoothest signal on the graph.

    .. math:: \min_x x^\top M x \quad \text{s.t.} \quad x_S = \text{values}

    A point that no positive weights join to a sample takes the value of the nearest sample
    of its cloud, or their mean on a graph without positions. The backward pass is one
    more solve, so its memory does not grow with the iterations.
    ``torchsample.reference.reconstruct`` is order 1 on dense matrices.

    Args:
        values: Floating point, shape ``(S,)`` or ``(S, C)``.
        index: Distinct points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points.
        order: 1 penalises slope (:math:`M = L`) and stays within the range of the
            samples. 2 penalises curvature (:math:`M = L D^{-1} L + 0.1 L`). ``"auto"`` blends
            order 2 with kriging, with the weights that best predict some of a channel's samples
            from the others. It is the most accurate, and may improve between releases.
        tol: The accuracy: 1e-4 unless given, or 1e-10 for float64 values. Every point is within
            ``39 * tol`` of its channel's range in its cloud of the exact solution, which is
            1/255 at 1e-4. 0 takes ``max_iter`` steps of conjugate gradients,
            checks nothing, and never waits for the device.
        max_iter: The most steps of a solver.
        confidence: A non-negative number or shape ``(S,)``, at order 1 or 2. The constraint
            becomes the cost :math:`\sum_{i \in S} c_i (x_i - \text{values}_i)^2`. Infinity
            holds a sample to its value, and 0 ignores it.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``values``. Differentiable in
        ``values``, ``confidence`` and the graph's weights, also in forward mode and under
        ``torch.func``. With ``"auto"``, also in the positions. A value that is not finite spoils
        its channel in its own component of the graph.

    Raises:
        TypeError: If ``values`` is not floating point, or ``index`` does not hold integers.
        ValueError: If shapes disagree, ``index`` repeats a point or is out of range, or a cloud
            has no sample of positive confidence.
        RuntimeError: If the result or its gradient falls short of the default ``tol``.

    Warns:
        ConvergenceWarning: In place of that error, if you have set ``tol`` or ``max_iter``.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [2.0]]), k=2)
        >>> reconstruct(torch.tensor([0.0, 4.0]), torch.tensor([0, 2]), graph).round(decimals=3)
        tensor([0., 2., 4.])
    """
    index = checked_index(index, graph)
    checks.check_signal(values, "values", index.shape[0], graph.device)
    check_order(order, confidence)
    if order == "auto":
        blend = AutomaticBlend(index, graph, values.dtype, tol, max_iter)
        columns = as_columns(values, blend.dtype)
        blend_weights = choose_blend_weights(columns, index, graph)
        return shaped_like(blend.matvec(columns, blend_weights), values)
    # `problem.py` sets the system up, `derivatives.py` differentiates, and `solve.py` solves.
    extension = HarmonicExtension(index, graph, values.dtype, tol, max_iter, confidence)
    columns = as_columns(values, extension.dtype)
    return shaped_like(extension.matvec(columns, int(order)), values)
