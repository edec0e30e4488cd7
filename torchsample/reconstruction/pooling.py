"""From the features of all points to those of the samples."""

import torch
from torch import Tensor

from .._core import checks
from ..graph.graph import Graph
from .assign import assign
from .boundary import checked_index
from .fit import fit_values
from .problem import as_columns, shaped_like

REDUCTIONS = ("select", "max", "mean", "fit")


def pool(x: Tensor, index: Tensor, graph: Graph, reduce: str, order: int | str) -> Tensor:
    index = checked_index(index, graph)
    if reduce == "select":
        checks.check_tensor(x, "x")
        checks.check_rows(x, "x", graph.num_nodes, graph.device)
        return x.index_select(0, index)
    checks.check_signal(x, "x", graph.num_nodes, graph.device)
    if reduce == "fit":
        return fit_values(x, index, graph, order=order)
    cell = assign(index, graph)
    columns = as_columns(x, torch.promote_types(x.dtype, torch.float32))
    shape = index.shape[0], columns.shape[1]
    if reduce == "max":
        target = cell[:, None].expand_as(columns)
        return shaped_like(
            columns.new_full(shape, -torch.inf).scatter_reduce(0, target, columns, "amax"), x
        )
    sizes = torch.zeros_like(index).index_add(0, cell, torch.ones_like(cell))
    return shaped_like(columns.new_zeros(shape).index_add(0, cell, columns) / sizes[:, None], x)
