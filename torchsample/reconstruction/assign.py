"""Which sample serves each point, for pooling."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.ops import detached, indices_like, operation
from .._core.segment import point_clouds, ptr2index
from .._kernels import kernels_for, may_synchronize
from ..graph.deferred import Selection, select_points
from ..graph.graph import Graph, csr_of, has_given_edges, pos_of
from ..graph.neighbors import nearest_samples
from .boundary import checked_index, checked_sample_map

_ASYNCHRONOUS_HOPS = 16  # Spread samples at a rate of 1% leave no point of a surface farther.


def grow_cells(csr: CSR, weight: Tensor, sample_of_row: Tensor) -> Tensor:
    """Give each row the sample that is fewest edges away, or -1 where none reaches it."""
    hops = None if may_synchronize(weight) else _ASYNCHRONOUS_HOPS
    return kernels_for(weight).grow_cells(csr, weight, sample_of_row, hops)


def _find_first_samples(csr: CSR, sample_of_row: Tensor, samples: int) -> Tensor:
    """Return for each row the lowest place among the samples of its cloud."""
    cloud = ptr2index(csr.ptr, len(sample_of_row))
    places = sample_of_row.where(sample_of_row >= 0, samples)
    return torch.full_like(csr.ptr, samples).scatter_reduce_(0, cloud, places, "amin")[cloud]


def assign_nearest(
    index: Tensor, samples: Selection, pos: Tensor, batch: Tensor | None, batch_size: int | None
) -> Tensor:
    """Return each point's nearest sample, and a sample itself. ``index`` is not checked."""
    sources = samples.pos.detach()
    return nearest_samples(index, sources, pos, samples.batch, batch, batch_size)


def assign_in_space(index: Tensor, csr: CSR, pos: Tensor) -> Tensor:
    """Run :func:`assign_nearest` on the clouds of a graph."""
    cloud = point_clouds(csr)
    return assign_nearest(index, select_points(index, pos, cloud), pos, cloud, len(csr.ptr) - 1)


def _fake_assign(index: Tensor, topology: list[Tensor], *_: Any) -> Tensor:
    return indices_like(index, CSR(*topology).perm.shape[0])


@operation("assign", fake=_fake_assign)
def _assign(
    index: Tensor,
    topology: list[Tensor],
    weight: Tensor,
    pos: Tensor | None,
    given_edges: bool = False,
) -> Tensor:
    csr = CSR(*topology)
    sample_of_row = checked_sample_map(index, csr)
    if len(sample_of_row) == 0:
        return indices_like(index, 0)
    if pos is not None and not given_edges:
        return assign_in_space(index, csr, pos)
    cell = grow_cells(csr, weight, sample_of_row)
    if not may_synchronize(cell) or checks.host_view(cell).min() < 0:
        if pos is None:
            substitute = _find_first_samples(csr, sample_of_row, len(index))
        else:
            substitute = assign_in_space(index, csr, pos)[csr.perm]
        cell = cell.where(cell >= 0, substitute)
    return torch.empty_like(cell).scatter_(0, csr.perm, cell)


def assign(index: Tensor, graph: Graph) -> Tensor:
    """Return, for each point, the place in ``index`` of the sample that serves it.

    A sample serves itself. On a graph from :func:`build_graph`, any other point is served by the
    nearest sample of its cloud. On edges that you gave, it is served by the sample that is fewest
    edges away, and among those by the one across the heaviest edge. Ties go to the lower place.
    A point that no path joins to a sample takes the nearest one, or on a graph without positions
    the first of its cloud.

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
    return _assign(
        index, list(csr), weight.detach(), detached(pos_of(graph)), has_given_edges(graph)
    )
