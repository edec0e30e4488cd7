"""Operations between the caller's list of edges and the compressed rows."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MAX_POINTS
from .._core.layout import CSR
from .._core.ops import indices_like, operation, register_autograd, unknown_size
from .._core.segment import arange_like, edge_rows, endpoints, invert_perm
from .._core.sync import is_asynchronous
from .._kernels import kernels_for


def csr_like(like: Tensor, points: Any, edges: Any) -> list[Tensor]:
    """Make the fields of a CSR for a fake operation."""
    perm = indices_like(like, points)
    ptr = indices_like(like, unknown_size())
    rowptr = indices_like(like, points + 1)
    col = like.new_empty(edges, dtype=torch.int32)
    return [perm, ptr, rowptr, col]


@operation("span_nodes", fake=lambda edge_index: edge_index.new_empty(unknown_size(), 0))
def span_nodes(edge_index: Tensor) -> Tensor:
    """Return a row without columns for each point up to the highest in ``edge_index``.

    The compiler can follow a shape that depends on the data.
    """
    highest = int(checks.extremes(edge_index)[1]) if edge_index.numel() else -1
    checks.require(highest < MAX_POINTS, f"edge_index must lie below {MAX_POINTS}, got {highest}")
    return edge_index.new_empty(max(highest + 1, 0), 0)


def _fake_compress(edge_index: Tensor, count: int, *_: Any) -> list[Tensor]:
    edges = edge_index.shape[1]
    return [*csr_like(edge_index, count, edges), indices_like(edge_index, edges)]


@operation("compress_edges", fake=_fake_compress)
def compress_edges(
    edge_index: Tensor, count: int, pos: Tensor | None, batch: Tensor | None
) -> list[Tensor]:
    """Compress a list of edges. Return the fields of a CSR, and each edge's place in it."""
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
    """Return the places of the edges, sorted by the caller's source and then target."""
    csr = CSR(*topology)
    source, target = endpoints(csr)
    return (source * len(csr.perm) + target).argsort(stable=True)


@operation("reverse_edges", fake=_one_per_edge)
def reverse_edges(topology: list[Tensor]) -> Tensor:
    """Return the place of each edge's other direction."""
    csr = CSR(*topology)
    row = edge_rows(csr)
    col = csr.col.long()
    count = len(csr.perm)
    forward = (row * count + col).sort(stable=True)
    backward = (col * count + row).sort(stable=True)
    checks.require(
        (forward.values == backward.values).all(),
        "edge_index must list both directions of each edge, equally often; "
        "call torch_geometric.utils.to_undirected(edge_index) first",
    )
    return torch.empty_like(row).scatter_(0, forward.indices, backward.indices)


@operation("valid_weights", fake=lambda weight: weight.new_empty(weight.shape))
def valid_weights(weight: Tensor) -> Tensor:
    """Check edge weights, and return a copy, so that a compiler cannot drop the check."""
    rule = "edge_weight must be finite and non-negative"
    if is_asynchronous():
        checks.require(((weight >= 0) & (weight < torch.inf)).all(), rule)
    elif len(weight):
        low, high = checks.extremes(weight)
        if not 0 <= low <= high < torch.inf:
            raise ValueError(f"{rule}, got {low} to {high}")
    return weight.clone(memory_format=torch.contiguous_format)


register_autograd(valid_weights, lambda ctx, gradient: gradient)


@operation("valid_positions", fake=lambda kept, *_: torch.empty_like(kept))
def valid_positions(kept: Tensor, pos: Tensor, name: str) -> Tensor:
    """Check positions under the caller's ``name``, before a call that knows them as ``pos``.

    The result is a copy of ``kept``. Use it, so that a compiler cannot drop the check.
    """
    checks.check_cloud_values(pos, None, None, (name, "batch"))
    return kept.clone()
