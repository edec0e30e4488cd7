"""Which sample serves each point, for pooling."""

import torch
from torch import Tensor

from .._core.layout import CSR
from .._core.ops import detached, indices_like, operation
from .._core.segment import arange_like, invert_perm, ptr2index
from .._kernels import kernels_for
from ..graph.graph import Graph, csr_of
from ..graph.neighbors import neighbor_table
from .boundary import checked_index, checked_sample_map


@operation("assign", fake=lambda index, csr, *_: indices_like(index, CSR(*csr).perm.shape[0]))
def _assign(index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None) -> Tensor:
    csr = CSR(*topology)
    kernels = kernels_for(weight)
    sample_of_row = checked_sample_map(index, csr)
    if len(sample_of_row) and pos is None:
        source = kernels.propagate_sources(
            csr, weight, kernels.degree(csr, weight), sample_of_row, 0.0, None
        )
        cloud = ptr2index(csr.ptr, len(sample_of_row))
        first = torch.full_like(csr.ptr, len(index))
        first.scatter_reduce_(
            0, cloud, sample_of_row.masked_fill(sample_of_row < 0, len(index)), "amin"
        )
        sample_of_row = source.where(source >= 0, first[cloud])
    elif len(sample_of_row) and pos is not None:
        clouds = len(csr.ptr) - 1
        cloud = ptr2index(csr.ptr, len(pos))[invert_perm(csr.perm)]
        served = neighbor_table(pos[index], pos, 1, cloud[index], cloud, None, clouds)[:, 0]
        return served.index_put((index,), arange_like(len(index), index))
    return torch.empty_like(sample_of_row).scatter_(0, csr.perm, sample_of_row)


def assign(index: Tensor, graph: Graph) -> Tensor:
    """For each point, the place in ``index`` of the sample that serves it.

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
    return _assign(
        index, list(csr_of(graph).csr), csr_of(graph).weight.detach(), detached(graph.pos)
    )
