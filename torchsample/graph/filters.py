"""The low-pass filter Z, the interpolators Q(p), and the rule for p."""

import warnings

import torch
from torch import Tensor

from .._core import checks
from .._core.formulas import hops_for_rate, low_pass_entries
from .._core.ops import widest_float
from .._core.segment import endpoints
from .._core.torch_private import in_one_piece
from .graph import Graph, check_graph, csr_of, sparse_matrix

RULES = ("uniform", "random")


def low_pass_values(graph: Graph) -> tuple[Tensor, Tensor]:
    """Compute the entries of Z: one for each stored edge, and the diagonal."""
    csr, weight = csr_of(graph)
    factor, diagonal = low_pass_entries(graph.degree.to(widest_float(weight)))
    source, _ = endpoints(csr)
    return (weight * factor[source]).to(weight.dtype), diagonal.to(weight.dtype)


@in_one_piece
def low_pass(graph: Graph) -> Tensor:
    """Build the low-pass filter :math:`Z = (I + D^{-1} A) / 2`.

    A point of degree 0 has :math:`Z_{ii} = 1`. ``torchsample.reference`` has the dense form.

    Args:
        graph: A graph on ``N`` points.

    Returns:
        A coalesced sparse COO tensor ``(N, N)``, differentiable in the weights.

    Raises:
        TypeError: If ``graph`` is no :class:`Graph`.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> low_pass(graph).to_dense().tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """
    check_graph(graph)
    entries, diagonal = low_pass_values(graph)
    return sparse_matrix(graph, entries, diagonal)


@in_one_piece
def interpolators(graph: Graph, p: int) -> Tensor:
    r"""Build :math:`Q(p) = Z + Z^2 + \dots + Z^p`, whose columns are the interpolating vectors.

    ``torchsample.reference`` has the dense form.

    Args:
        graph: A graph on ``N`` points.
        p: The highest power.

    Returns:
        As :func:`low_pass`. On a surface it has about :math:`4 p^2` entries per point.

    Raises:
        ValueError: If ``p`` is below 1.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> interpolators(graph, 2).to_dense().tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """
    checks.check_count(p, "p")
    total = z = low_pass(graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        for _ in range(int(p) - 1):
            total = (z + torch.sparse.mm(z, total)).coalesce()
    return total


def hops(ratio: float, rule: str = "uniform") -> int:
    r"""Return the paper's number of hops p for a sampling rate :math:`\alpha`.

    ``"uniform"`` gives :math:`\lceil 1 / 2\alpha \rceil`, and ``"random"`` gives
    :math:`\lceil -1 / (2 \ln(1 - \alpha)) \rceil`.

    Args:
        ratio: The rate, in (0, 1].
        rule: ``"uniform"`` or ``"random"``.

    Returns:
        At least 1. The samplers cap it at 10.

    Raises:
        ValueError: If ``ratio`` is out of range, or ``rule`` is unknown.

    Example:
        >>> hops(0.1), hops(0.25), hops(0.4), hops(0.4, "random")
        (5, 2, 2, 1)
    """
    checks.check_ratio(ratio)
    checks.check_choice(rule, "rule", RULES)
    return hops_for_rate(float(ratio), rule)
