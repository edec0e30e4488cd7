"""Reconstruct by the paper's truncated series."""

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.ops import indices_like, operation
from .._core.segment import endpoints
from ..graph.filters import low_pass_values
from ..graph.graph import Graph, csr_of
from .boundary import checked_index, checked_sample_map
from .problem import as_columns, shaped_like, working_dtype


@operation("sample_places", fake=lambda index, csr: indices_like(index, CSR(*csr).perm.shape[0]))
def _sample_places(index: Tensor, topology: list[Tensor]) -> Tensor:
    """Check ``index``, and return each point's place in it, or -1."""
    csr = CSR(*topology)
    sample_of_row = checked_sample_map(index, csr)
    return torch.empty_like(sample_of_row).scatter_(0, csr.perm, sample_of_row)


def neumann_reconstruct(
    values: Tensor, index: Tensor, graph: Graph, steps: int, *, normalize: bool = False
) -> Tensor:
    r"""Spread sampled values by a few steps of a low-pass filter, which tends to order 1.

    .. math:: \sum_{l=0}^{\text{steps}} (P_R Z)^l P_S f

    :math:`P_S` keeps the rows of the samples and :math:`P_R` the others. The series is
    differentiated as it stands, to any order, so its memory grows with ``steps``.

    ``torchsample.reference`` has the dense form.

    Args:
        values: Floating point, shape ``(S,)`` or ``(S, C)``.
        index: The samples, as for :func:`reconstruct`.
        graph: A graph on ``N`` points.
        steps: The highest power. Few steps pull the values toward zero.
        normalize: Divide by the same series applied to ones, wherever that is positive.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``values``.

    Raises:
        ValueError: If ``steps`` is negative, or as :func:`reconstruct` does.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> neumann_reconstruct(torch.tensor([4.0]), torch.tensor([0]), graph, 2)
        tensor([4., 3.])
    """
    index = checked_index(index, graph)
    checks.check_signal(values, "values", index.shape[0], graph.device)
    checks.check_count(steps, "steps", 0)
    csr, weight = csr_of(graph)
    columns = as_columns(values, working_dtype(values.dtype, weight))
    if normalize:
        columns = torch.cat([columns, columns.new_ones(columns.shape[0], 1)], 1)
    place = _sample_places(index, list(csr))
    sampled = place[:, None] >= 0
    row, col = endpoints(csr)
    off_diag, diag = (entries[:, None] for entries in low_pass_values(graph))
    x = start = columns[place].where(sampled, 0.0)
    for _ in range(steps):
        neighbors = x.index_select(0, col)
        # A weight of 0 must not pass on a NaN, but it keeps its gradient otherwise.
        neighbors = neighbors.where((off_diag != 0) | neighbors.isfinite(), 0.0)
        filtered = (diag * x).index_add(0, row, off_diag * neighbors)
        x = start.where(sampled, filtered)
    if normalize:
        of_ones = x[:, -1:]
        x = x[:, :-1] / of_ones.where(of_ones > 0, 1.0)
    return shaped_like(x, values)
