"""Operations between the caller's list of edges and the compressed rows."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import checks, kernels_for
from .._kernels.device.assemble import edge_rows
from .._kernels.device.segments import count_to, inverted
from .._kernels.layout import Topology
from .._kernels.registry import indices_like, operation, set_gradient, unknown_size


def topology_like(like: Tensor, points: Any, edges: Any) -> list[Tensor]:
    """In a fake, the fields of a Topology."""
    rows = [indices_like(like, size) for size in (points, unknown_size(), points + 1)]
    return [*rows, like.new_empty(edges, dtype=torch.int32)]


def _fake_compress(edge_index: Tensor, count: int, *_: Any) -> list[Tensor]:
    edges = edge_index.shape[1]
    return [*topology_like(edge_index, count, edges), indices_like(edge_index, edges)]


@operation(_fake_compress)
def compress_edges(
    edge_index: Tensor, count: int, pos: Tensor | None, batch: Tensor | None
) -> list[Tensor]:
    """The fields of a Topology, and the place in it of each listed edge."""
    checks.check_cloud_values(pos, batch)
    if edge_index.numel():
        low, high = checks.extremes(edge_index)
        if low < 0 or high >= count:
            raise ValueError(f"edge_index must lie in [0, {count}), got {low} to {high}")
        if batch is not None:
            source, target = batch[edge_index]
            checks.require((source == target).all(), "edge_index must not join two clouds of batch")
    points = edge_index.new_zeros(count, 1) if pos is None else pos
    curve = kernels_for(points).arrange(points, batch)
    row, col = inverted(curve.order)[edge_index]
    row, edges = row.sort(stable=True)
    rowptr = torch.searchsorted(row, count_to(count + 1, row))
    return [curve.order, curve.ptr, rowptr, col[edges].int(), inverted(edges)]


def endpoints(topology: Topology) -> tuple[Tensor, Tensor]:
    """The caller's indices at both ends of each stored edge."""
    return topology.order[edge_rows(topology)], topology.order[topology.col.long()]


def _one_per_edge(topology: list[Tensor]) -> Tensor:
    return torch.empty_like(topology[3], dtype=torch.int64)


@operation(_one_per_edge)
def sorted_edges(topology: list[Tensor]) -> Tensor:
    """The places of the edges, by the caller's source and then target."""
    source, target = endpoints(Topology(*topology))
    return (source * len(topology[0]) + target).argsort(stable=True)


@operation(_one_per_edge)
def reverse_edges(topology: list[Tensor]) -> Tensor:
    """The place of each edge's other direction."""
    graph = Topology(*topology)
    row, col, count = edge_rows(graph), graph.col.long(), len(graph.order)
    forward, backward = (row * count + col).sort(stable=True), (col * count + row).sort(stable=True)
    checks.require(
        (forward.values == backward.values).all(),
        "edge_index must list both directions of each edge (see PyG's to_undirected)",
    )
    return torch.empty_like(row).scatter_(0, forward.indices, backward.indices)


@operation(lambda weight: weight.new_empty(weight.shape))
def valid_weights(weight: Tensor) -> Tensor:
    """A copy, so that a compiler cannot drop the check."""
    if len(weight):
        low, high = checks.extremes(weight)
        if not 0 <= low <= high < torch.inf:
            raise ValueError(f"edge_weight must be finite and non-negative, got {low} to {high}")
    return weight.clone(memory_format=torch.contiguous_format)


set_gradient(valid_weights, lambda ctx, gradient: gradient)
