"""Operations between the caller's list of edges and the compressed rows."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.ops import indices_like, operation, register_autograd, unknown_size
from .._core.segment import arange_like, edge_rows, endpoints, invert_perm
from .._kernels import kernels_for


def csr_like(like: Tensor, points: Any, edges: Any) -> list[Tensor]:
    """In a fake, the fields of a CSR."""
    rows = [indices_like(like, size) for size in (points, unknown_size(), points + 1)]
    return [*rows, like.new_empty(edges, dtype=torch.int32)]


def _fake_compress(edge_index: Tensor, count: int, *_: Any) -> list[Tensor]:
    edges = edge_index.shape[1]
    return [*csr_like(edge_index, count, edges), indices_like(edge_index, edges)]


@operation("compress_edges", fake=_fake_compress)
def compress_edges(
    edge_index: Tensor, count: int, pos: Tensor | None, batch: Tensor | None
) -> list[Tensor]:
    """The fields of a CSR, and the place in it of each listed edge."""
    checks.check_cloud_values(pos, batch)
    if edge_index.numel():
        low, high = checks.extremes(edge_index)
        if low < 0 or high >= count:
            raise ValueError(f"edge_index must lie in [0, {count}), got {low} to {high}")
        if batch is not None:
            source, target = batch[edge_index]
            checks.require((source == target).all(), "edge_index must not join two clouds of batch")
    points = edge_index.new_zeros(count, 1) if pos is None else pos
    ordered = kernels_for(points).morton_sort(points, batch)
    row, col = invert_perm(ordered.perm)[edge_index]
    row, edges = row.sort(stable=True)
    rowptr = torch.searchsorted(row, arange_like(count + 1, row))
    return [ordered.perm, ordered.ptr, rowptr, col[edges].int(), invert_perm(edges)]


def _one_per_edge(csr: list[Tensor]) -> Tensor:
    return torch.empty_like(CSR(*csr).col, dtype=torch.int64)


@operation("sorted_edges", fake=_one_per_edge)
def sorted_edges(topology: list[Tensor]) -> Tensor:
    """The places of the edges, by the caller's source and then target."""
    source, target = endpoints(CSR(*topology))
    return (source * len(CSR(*topology).perm) + target).argsort(stable=True)


@operation("reverse_edges", fake=_one_per_edge)
def reverse_edges(topology: list[Tensor]) -> Tensor:
    """The place of each edge's other direction."""
    csr = CSR(*topology)
    row = edge_rows(csr)
    col = csr.col.long()
    count = len(csr.perm)
    forward = (row * count + col).sort(stable=True)
    backward = (col * count + row).sort(stable=True)
    checks.require(
        (forward.values == backward.values).all(),
        "edge_index must list both directions of each edge (see PyG's to_undirected)",
    )
    return torch.empty_like(row).scatter_(0, forward.indices, backward.indices)


@operation("valid_weights", fake=lambda weight: weight.new_empty(weight.shape))
def valid_weights(weight: Tensor) -> Tensor:
    """A copy, so that a compiler cannot drop the check."""
    if len(weight):
        low, high = checks.extremes(weight)
        if not 0 <= low <= high < torch.inf:
            raise ValueError(f"edge_weight must be finite and non-negative, got {low} to {high}")
    return weight.clone(memory_format=torch.contiguous_format)


register_autograd(valid_weights, lambda ctx, gradient: gradient)
