"""The low-pass filter Z, the interpolators Q(p), and the rule for p."""

import math
import warnings

import torch
from torch import Tensor

from .._kernels import checks
from .edges import endpoints
from .graph import Graph, check_graph, sparse_matrix


def low_pass_entries(graph: Graph) -> tuple[Tensor, Tensor]:
    """Z on each stored edge, and on the diagonal."""
    degree, source = graph.degree, endpoints(graph._topology)[0]
    linked = degree > 0
    stay = 1 - linked.to(degree.dtype) / 2
    return graph._weight / degree.where(linked, 1.0)[source] / 2, stay


def low_pass(graph: Graph) -> Tensor:
    r""":math:`Z = (I + D^{-1} A) / 2`, with :math:`Z_{ii} = 1` at a point of degree 0.

    Returns:
        A coalesced sparse COO tensor ``(N, N)``, differentiable in the weights.
    """
    check_graph(graph)
    return sparse_matrix(graph, *low_pass_entries(graph))


def interpolators(graph: Graph, p: int) -> Tensor:
    r""":math:`Q(p) = Z + Z^2 + \dots + Z^p`, whose columns are the interpolating vectors.

    Returns:
        As :func:`low_pass`. On a surface it has about :math:`4 p^2` entries per point.
    """
    checks.check_count(p, "p")
    total = z = low_pass(graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        for _ in range(p - 1):
            total = (z + torch.sparse.mm(z, total)).coalesce()
    return total


def hops(ratio: float, rule: str = "uniform") -> int:
    r"""The paper's p for a sampling rate :math:`\alpha`.

    ``"uniform"`` gives :math:`\lceil 1 / 2\alpha \rceil`, and ``"random"`` gives
    :math:`\lceil -1 / (2 \ln(1 - \alpha)) \rceil`.

    Example:
        >>> hops(0.1), hops(0.25), hops(0.4), hops(0.4, "random")
        (5, 2, 2, 1)
    """
    checks.check_ratio(ratio)
    checks.check_choice(rule, "rule", ("uniform", "random"))
    if ratio == 1:
        return 1
    return math.ceil(0.5 / (ratio if rule == "uniform" else -math.log1p(-ratio)) - 1e-9)
