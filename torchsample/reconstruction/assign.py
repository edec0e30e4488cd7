"""Which sample serves each point, for pooling."""

from typing import Any

import torch
from torch import Tensor

from .._core.layout import CSR
from .._core.ops import detached, indices_like, operation
from .._core.segment import arange_like, invert_perm, ptr2index
from .._kernels import kernels_for
from ..graph.deferred import Selection, select_points
from ..graph.graph import Graph, csr_of
from ..graph.neighbors import neighbor_table
from .boundary import checked_index, checked_sample_map


def _assign_by_hops(csr: CSR, weight: Tensor, sample_of_row: Tensor, samples: int) -> Tensor:
    kernels = kernels_for(weight)
    degree = kernels.degree(csr, weight)
    source = kernels.propagate_sources(csr, weight, degree, sample_of_row, 0.0, None)
    cloud = ptr2index(csr.ptr, len(sample_of_row))
    first_sample = torch.full_like(csr.ptr, samples)
    first_sample.scatter_reduce_(0, cloud, sample_of_row.where(sample_of_row >= 0, samples), "amin")
    source = source.where(source >= 0, first_sample[cloud])
    return torch.empty_like(source).scatter_(0, csr.perm, source)


def assign_nearest(
    index: Tensor, samples: Selection, pos: Tensor, batch: Tensor | None, batch_size: int | None
) -> Tensor:
    """Return each point's nearest sample, and a sample itself. ``index`` is not checked."""
    nearest = neighbor_table(samples.pos, pos, 1, samples.batch, batch, None, batch_size)[:, 0]
    return nearest.index_put((index,), arange_like(index.shape[0], index))


def _fake_assign(index: Tensor, topology: list[Tensor], *_: Any) -> Tensor:
    return indices_like(index, CSR(*topology).perm.shape[0])


@operation("assign", fake=_fake_assign)
def _assign(index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None) -> Tensor:
    csr = CSR(*topology)
    sample_of_row = checked_sample_map(index, csr)
    if len(sample_of_row) == 0:
        return indices_like(index, 0)
    if pos is None:
        return _assign_by_hops(csr, weight, sample_of_row, len(index))
    cloud = ptr2index(csr.ptr, len(pos))[invert_perm(csr.perm)]
    return assign_nearest(index, select_points(index, pos, cloud), pos, cloud, len(csr.ptr) - 1)


def assign(index: Tensor, graph: Graph) -> Tensor:
    """Return, for each point, the place in ``index`` of the sample that serves it.

    A sample serves itself, and any other point is served by the nearest sample of its
    cloud, ties to the lower place. On a graph without positions it is one of the fewest
    hops away, or the cloud's first where no path leads to one.

    Args:
        index: Distinct points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points.

    Returns:
        Places in ``index``, shape ``(N,)``.

    Raises:
        ValueError: If ``index`` repeats a point, is out of range, or misses a cloud.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]))
        >>> assign(torch.tensor([0, 3]), graph)
        tensor([0, 0, 1, 1])
    """
    index = checked_index(index, graph)
    csr, weight = csr_of(graph)
    return _assign(index, list(csr), weight.detach(), detached(graph.pos))
