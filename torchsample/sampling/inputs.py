"""What the graph samplers do with their common arguments."""

import torch
from torch import Tensor

from .._kernels import checks, quiet
from .._kernels.device.assemble import edge_rows, keep_edges
from .._kernels.device.segments import count_to
from .._kernels.layout import Topology
from ..graph.build import build_graph
from ..graph.graph import Graph, check_graph
from .budgets import Budgets, Count, Ratio, budgets_for, checked_amount

_MOST_COINCIDENT = 64

# A sampler's operation takes `pos` and a `job`: the fields of a Topology, the weights,
# the amount, and the batches of the graph and of the call where there are any.


def checked_job(
    pos: Tensor,
    batch: Tensor | None,
    ratio: Ratio,
    num_samples: Count,
    graph: Graph | None,
    weights: str,
    batch_size: int | None,
) -> list[Tensor]:
    checks.check_positions(pos)
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    amount, pos = checked_amount(ratio, num_samples), pos.detach()
    if graph is None:
        graph, batch = build_graph(pos, batch, weights=weights, batch_size=batch_size), None
    check_graph(graph)
    graph = graph.detach()
    checks.check_rows(pos, "pos", graph.num_nodes, graph.device)
    if graph.pos is None or (graph.batch is None and batch is not None):
        known = batch if graph.batch is None else graph.batch
        graph = Graph(graph.edge_index, graph.edge_weight, graph.num_nodes, pos, known)
    batches = [ids for ids in (graph.batch, batch) if ids is not None]
    return [*graph._topology, graph._weight, amount, *batches]


def open_job(pos: Tensor, job: list[Tensor]) -> tuple[Topology, Tensor, Budgets]:
    """Check the values, and give the graph and the budgets."""
    order, ptr, rowptr, col, weight, amount, *batches = job
    checks.check_cloud_values(pos, None)
    if len(batches) == 2 and batches[0] is not batches[1]:
        checks.require((quiet(batches[0]) == quiet(batches[1])).all(), "batch must be the graph's")
    budgets = budgets_for(amount, order, ptr, batches[0] if batches else None)
    return Topology(order, ptr, rowptr, col), weight, budgets


def without_crowds(topology: Topology, weight: Tensor, pos: Tensor) -> tuple[Topology, Tensor]:
    """Cut the rows of the few points that thousands of duplicates all have as neighbours.

    The duplicates keep their own edges. What is lost has a share of the degree that
    shrinks with their number, and keeping it would make every local spread global.
    """
    rowptr = quiet(topology.rowptr)
    if (rowptr[1:] - rowptr[:-1]).max() <= _MOST_COINCIDENT:
        return topology, weight
    row, points = edge_rows(topology), pos[topology.order]
    late = (count_to(len(row), row) - topology.rowptr[row] >= _MOST_COINCIDENT).nonzero()[:, 0]
    apart = (points[row[late]] != points[topology.col[late].long()]).any(1)
    return keep_edges(
        topology, weight, torch.ones_like(row, dtype=torch.bool).scatter_(0, late, apart)
    )
