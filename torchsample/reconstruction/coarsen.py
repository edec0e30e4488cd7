"""The graph of the samples, which is the next level of a network."""

from typing import Any

import torch
from torch import Tensor

from .._core.functional import needs_derivative
from .._core.layout import CSR
from .._core.ops import detached, indices_like, operation, unknown_size, widest_float
from .._core.segment import edge_rows, endpoints
from .._core.sync import asynchronous
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.edges import csr_like
from ..graph.graph import Graph, batch_of, csr_of, from_parts, has_given_edges, named_parts, pos_of
from .assign import assign_in_space
from .boundary import checked_index, checked_sample_map


def _fake_coarsen(index: Tensor, topology: list[Tensor], weight: Tensor, *_: Any) -> list[Tensor]:
    edges = unknown_size()
    place = indices_like(index, edges)
    cell = torch.empty_like(CSR(*topology).perm)
    return [*csr_like(index, index.shape[0], edges), weight.new_empty(edges), place, cell]


@operation("coarsen", fake=_fake_coarsen)
def _coarsen(
    index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None
) -> list[Tensor]:
    """Return the fields of a CSR, its weights, the place of each sorted edge, and each row's cell.

    With ``pos``, a point belongs to the sample that is nearest in space.
    """
    csr = CSR(*topology)
    kernels = kernels_for(weight)
    with asynchronous(False):  # The number of edges depends on the data.
        sample_of_row = checked_sample_map(index, csr)
        cell = kernels.grow_cells(csr, weight, sample_of_row, None)
        if pos is not None and len(pos):
            cell = assign_in_space(index, csr, pos)[csr.perm].where(cell >= 0, -1)
        coarse, mean, place = kernels.contract(csr, weight, sample_of_row, cell, len(index))
    return [*coarse, mean, place, cell]


def _fake_merged(cell: Tensor, topology: list[Tensor], *_: Any) -> Tensor:
    return torch.empty_like(CSR(*topology).col, dtype=torch.int64)


@operation("merged_edges", fake=_fake_merged)
def _merged_edges(
    cell: Tensor, topology: list[Tensor], coarse: list[Tensor], place: Tensor
) -> Tensor:
    """Return the coarse edge that each edge went into, or their number for one in no such edge."""
    csr = CSR(*topology)
    source = cell[edge_rows(csr)]
    target = cell[csr.col.long()]
    coarse_source, coarse_target = endpoints(CSR(*coarse))
    keys = (coarse_source * len(cell) + coarse_target)[place]
    found = torch.searchsorted(keys, source * len(cell) + target)
    joins = (source >= 0) & (target >= 0) & (source != target)
    places = torch.cat([place, place.new_full((1,), len(place))])
    return places[found.where(joins, len(place))]


def _traced_means(weight: Tensor, merged: Tensor, edges: int) -> Tensor:
    """Compute the coarse weights again, in operations that autograd and the compiler can follow."""
    wide = weight.to(widest_float(weight))
    zeros = wide.new_zeros(edges + 1)
    counts = zeros.index_add(0, merged, torch.ones_like(wide))
    means = zeros.index_add(0, merged, wide / counts[merged])
    return means.narrow(0, 0, edges).to(weight.dtype)


@in_one_piece
def coarsen(index: Tensor, graph: Graph) -> Graph:
    """Return the graph of the samples: two are joined if an edge joins their cells.

    A sample's cell holds the points that :func:`assign` gives it, apart from those that no path
    joins to any sample. A coarse edge has the mean weight of the edges between its two cells.
    The result counts as a graph of given edges, so the next level follows them too.

    Args:
        index: Distinct points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points.

    Returns:
        A graph on ``S`` points, numbered as in ``index``, with their positions and clouds. Its
        ``edge_index`` is sorted, and has no repeats and no self-loops. Its weights are
        differentiable in those of ``graph``.

    Raises:
        ValueError: If ``index`` repeats a point, is out of range, or misses a cloud.

    Example:
        >>> path = Graph(torch.tensor([[0, 1, 1, 2, 2, 3, 3, 4], [1, 0, 2, 1, 3, 2, 4, 3]]))
        >>> coarsen(torch.tensor([0, 2, 4]), path).edge_index
        tensor([[0, 1, 1, 2],
                [1, 0, 2, 1]])
    """
    index = checked_index(index, graph)
    csr, weight = csr_of(graph)
    pos = pos_of(graph)
    batch = batch_of(graph)
    searched = None if has_given_edges(graph) else detached(pos)
    *coarse, mean, place, cell = _coarsen(index, list(csr), weight.detach(), searched)
    if needs_derivative(weight):
        # The value stays the kernel's, so that the next level does not depend on autograd.
        merged = _merged_edges(cell, list(csr), coarse, place)
        traced = _traced_means(weight, merged, mean.shape[0])
        mean = mean + (traced - traced.detach())
    pos = None if pos is None else pos.index_select(0, index)
    batch = None if batch is None else batch.index_select(0, index)
    return from_parts(named_parts(coarse, weight=mean, pos=pos, batch=batch, place=place))
