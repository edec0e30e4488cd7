"""The public function, and the operation that makes a table on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..._core.forks import importing
from ..._core.layout import CSR, Array, Problem
from ..._core.ops import detached, indices_like, operation
from ..._core.segment import counts2ptr, edge_rows
from ..._core.sync import asynchronous
from ..._kernels import kernels_for, use_kernels
from ...graph.graph import Graph, assembled, csr_of, pos_of
from ...graph.limits import check_fits, checked_neighbor_count
from ..boundary import checked_index, checked_sample_map
from ..problem import HarmonicExtension

_GROUP = 64  # Colours in one solve, so that memory does not grow with their number.
# A solve gets whole vectors of channels. A cloud's numbers are then the same in any batch.
_LANES = 16
_HUB_EDGES = 64  # A point with more is a hub, such as a virtual node that is joined to all others.


def _grow_local_cells(csr: CSR, weight: Tensor, sample_of_row: Tensor) -> Tensor:
    """Grow cells that pass a hub only as a last resort, since little of a value gets through."""
    grow_cells = kernels_for(weight).grow_cells
    is_hub = csr.rowptr.diff() > _HUB_EDGES
    if not is_hub.any():
        return grow_cells(csr, weight, sample_of_row, None)
    at_hub = is_hub[edge_rows(csr)] | is_hub[csr.col]
    cell = grow_cells(csr, weight.masked_fill(at_hub, 0.0), sample_of_row, None)
    return grow_cells(csr, weight, cell, None)


def _probe(
    extension: HarmonicExtension, color: Array, order: int, table: tuple[Array, Array]
) -> None:
    """Solve for each colour, and keep in ``table`` the colours and values of the largest."""
    from .probing import keep_largest

    colors = int(color.max()) + 1
    for first in range(0, colors, _GROUP):
        channels = min(-(-(colors - first) // _LANES) * _LANES, _GROUP)
        impulses = torch.from_numpy(color[:, None] == first + np.arange(channels))
        response = extension.matvec(impulses.to(extension.dtype), order)
        keep_largest(response.numpy(), range(first, colors)[:_GROUP], *table, _GROUP)


def _fill_lost_rows(problem: Problem, places: Array, sources: Array, weight: Array) -> None:
    """Serve the points that no path joins to a sample: by the nearest, or else by their mean.

    ``places`` lists the samples by row. Up to ``k`` of a cloud, evenly spaced, stand for its mean.
    """
    source, fixed, sampled = (part.numpy() for part in problem.boundary)
    rows = np.flatnonzero(fixed & ~sampled)
    ptr = problem.csr.ptr.numpy()
    cloud = np.searchsorted(ptr, rows, "right")[:, None] - 1
    bounds = np.searchsorted(np.flatnonzero(sampled), ptr)
    samples = np.diff(bounds)[cloud]
    nearest = source[rows, None]
    used = np.where(nearest < 0, samples.clip(max=sources.shape[1]), 1)
    rank = np.arange(sources.shape[1])
    spaced = places[bounds[cloud] + np.where(rank < used, rank * samples // used, 0)]
    points = problem.csr.perm.numpy()[rows]
    sources[points] = np.where(nearest < 0, spaced, nearest)
    weight[points] = (rank < used) / used


def _make_table(index: Tensor, graph: Graph, k: int, order: int) -> tuple[Array, Array]:
    with importing:
        from . import probing  # It imports numba.

    csr, edge_weight = csr_of(graph)
    kernels = kernels_for(edge_weight)
    sample_of_row = checked_sample_map(index, csr)
    sources = np.zeros((graph.num_nodes, k), np.int64)
    weight = np.zeros((graph.num_nodes, k), edge_weight.numpy().dtype)
    if len(index) == 0:
        return sources, weight

    # Numbered by row, samples that lie close together take their colours one after the other.
    sampled = sample_of_row >= 0
    places = sample_of_row[sampled].numpy()
    number_of_row = counts2ptr(sampled)[:-1].where(sampled, -1)
    cell = _grow_local_cells(csr, edge_weight, number_of_row)
    coarse, coarse_weight, _ = kernels.contract(csr, edge_weight, number_of_row, cell, len(index))
    balls = probing.make_balls(coarse, coarse_weight.numpy(), k)
    color = probing.color_samples(balls)

    extension = HarmonicExtension(index, graph, edge_weight.dtype)
    _probe(extension, color[np.argsort(places)], order, (sources, weight))

    rows = np.argsort(cell.numpy(), kind="stable")
    ptr = np.searchsorted(cell.numpy()[rows], np.arange(len(index) + 1))
    cells = probing.Cells(ptr, csr.perm.numpy()[rows], places)
    probing.credit_samples(balls, color, cells, sources, weight)
    _fill_lost_rows(Problem.unpack(extension.system), places, sources, weight)
    return sources, weight


def _fake_table(
    index: Tensor, topology: list[Tensor], weight: Tensor, pos: Any, k: int, order: int
) -> tuple[Tensor, Tensor]:
    points = CSR(*topology).perm.shape[0]
    return indices_like(index, points, k), weight.new_empty(points, k)


@operation("reconstruction_weights", fake=_fake_table)
def _reconstruction_weights(
    index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None, k: int, order: int
) -> tuple[Tensor, Tensor]:
    """The colouring is sequential, so all devices share the CPU's code."""
    graph = assembled(topology, weight, pos, None).to("cpu")
    check_fits(graph.num_nodes * k * (8 + weight.element_size()), csr_of(graph).weight, "lower k")
    with use_kernels("numba"), asynchronous(False):
        sources, entries = _make_table(index.cpu(), graph, k, order)
    return torch.from_numpy(sources).to(index.device), torch.from_numpy(entries).to(index.device)


def check_table_options(k: int, order: int) -> None:
    checks.check_count(k, "k")
    checks.check_choice(order, "order", (1, 2))


def reconstruction_weights(
    index: Tensor, graph: Graph, k: int = 16, *, order: int = 2
) -> tuple[Tensor, Tensor]:
    """Store :func:`reconstruct` as ``k`` weights for each point, for :func:`weighted_sum`.

    The solve is a matrix that depends only on the samples and the graph. This finds the ``k``
    largest entries of each of its rows, and scales them to a sum of 1. That is close to the solve
    where the samples are spread over the graph, as a sampler's are, and no node is joined to a
    large share of the others. It is the solve itself on a cloud of at most ``k`` samples.
    The work is done on the CPU, whatever the device.

    Args:
        index: Distinct points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points.
        k: The number of samples that serve each point.
        order: 1 or 2, as for :func:`reconstruct`.

    Returns:
        ``sources`` and ``weight``, each ``(N, k)``, the largest weight first. The sources are
        places in ``index``. Where fewer than ``k`` serve a point, the first repeats with the
        weight 0. The weights have the type of the graph's, and are constants for autograd.

    Raises:
        ValueError: If ``index`` repeats a point, is out of range, or misses a cloud.
        MemoryError: If the table cannot fit in memory.

    Example:
        >>> path = Graph(torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]))
        >>> table = reconstruction_weights(torch.tensor([0, 2]), path)
        >>> weighted_sum(torch.tensor([0.0, 4.0]), *table).round(decimals=3)
        tensor([0., 2., 4.])
    """
    index = checked_index(index, graph)
    check_table_options(k, order)
    k = checked_neighbor_count(k)
    csr, weight = csr_of(graph)
    pos = detached(pos_of(graph))
    return _reconstruction_weights(index, list(csr), weight.detach(), pos, k, int(order))
