"""The paper's truncated series."""

import torch
from torch import Tensor

from .._kernels import checks
from .._kernels.layout import Topology
from .._kernels.registry import indices_like, operation
from ..graph.edges import endpoints
from ..graph.filters import low_pass_entries
from ..graph.graph import Graph
from .anchors import checked_index, places_by_slot
from .glr import as_columns, shaped_like


@operation(lambda index, topology: indices_like(index, topology[0].shape[0]))
def _sample_places(index: Tensor, topology: list[Tensor]) -> Tensor:
    known = places_by_slot(index, Topology(*topology))
    return torch.empty_like(known).scatter_(0, topology[0], known)


def neumann_reconstruct(
    values: Tensor, index: Tensor, graph: Graph, steps: int, *, normalize: bool = False
) -> Tensor:
    r""":math:`\sum_{l=0}^{\text{steps}} (P_R Z)^l P_S f`, which tends to order 1.

    :math:`P_S` keeps the rows of the samples and :math:`P_R` the others. The series is
    differentiated as it stands, to any order, so its memory grows with ``steps``.

    Args:
        values: Floating point, shape ``(S,)`` or ``(S, C)``.
        index: The samples, as for :func:`reconstruct`.
        graph: A graph on ``N`` points.
        steps: The highest power. Few steps pull the values toward zero.
        normalize: Divide by the same series applied to ones, wherever that is positive.
    """
    index = checked_index(index, graph)
    checks.check_signal(values, "values", index.shape[0], graph.device)
    checks.check_count(steps, "steps", 0)
    columns = as_columns(values, torch.promote_types(values.dtype, graph._weight.dtype))
    if normalize:
        columns = torch.cat([columns, columns.new_ones(columns.shape[0], 1)], 1)
    place = _sample_places(index, list(graph._topology))
    sampled, (row, col) = place[:, None] >= 0, endpoints(graph._topology)
    step, stay = (entries[:, None] for entries in low_pass_entries(graph))
    x = start = columns[place].where(sampled, 0.0)
    for _ in range(steps):
        x = start.where(sampled, (stay * x).index_add(0, row, step * x.index_select(0, col)))
    if normalize:
        x = x[:, :-1] / x[:, -1:].where(x[:, -1:] > 0, 1.0)
    return shaped_like(x, values)
