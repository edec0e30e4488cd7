"""From lists of neighbours to a symmetric weighted graph."""

import torch
from torch import Tensor

from ..layout import INCOMING, OUTGOING, WEIGHT_OFFSET, WIDTH_FLOOR, Curve, Topology
from .search import squared_norms
from .segments import Clouds, count_to, owners, reduce_ranges


def edge_rows(topology: Topology) -> Tensor:
    return owners(topology.rowptr, topology.col.shape[0])


def safe_root(squares: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    return squares.where(squares > 0, 1.0).sqrt() * (squares > 0)


def symmetrise(curve: Curve, neighbours: Tensor) -> tuple[Topology, Tensor, Tensor]:
    """The graph, the kind of each edge, and each slot's mean distance to its neighbours."""
    count, listed = len(neighbours), neighbours >= 0
    row, rank = listed.nonzero().unbind(1)
    col = neighbours[row, rank].long()
    keys, edge = torch.cat([row * count + col, col * count + row]).unique(return_inverse=True)
    blank = torch.zeros_like(keys, dtype=torch.uint8)
    kind = blank.index_fill(0, edge[: len(row)], OUTGOING)
    kind |= blank.index_fill(0, edge[len(row) :], INCOMING)
    rowptr = torch.searchsorted(keys, count_to(count + 1, keys) * count)
    lengths = squared_norms(curve.points[:, None] - curve.points[neighbours.long()]).sqrt()
    mean = (lengths * listed).sum(1) / listed.sum(1).clamp(min=1)
    return Topology(curve.order, curve.ptr, rowptr, (keys % max(count, 1)).int()), kind, mean


def natural_widths(mean: Tensor, ptr: Tensor, adaptive: bool) -> Tensor:
    clouds = Clouds(ptr, mean.shape[0])
    width = (
        mean / 2 if adaptive else (clouds.reduce(mean) / ptr.diff().clamp(min=1))[clouds.of_row] / 3
    )
    positive = width > 0
    logs = clouds.reduce(width.where(positive, 1.0).log())
    typical = (logs / clouds.reduce(positive.double()).clamp(min=1)).exp()
    return torch.maximum(width, WIDTH_FLOOR * typical[clouds.of_row])


def gaussian(
    squares: Tensor, width: Tensor, row: Tensor, col: Tensor, kind: Tensor, adaptive: bool
) -> Tensor:
    """The average of an edge's two directed weights, from its squared length."""
    sharpness = 1 / width.clamp(min=1e-150)
    weight = (-0.5 * squares * (sharpness[row] * sharpness[col])).exp() + WEIGHT_OFFSET * adaptive
    return weight * torch.where(kind == OUTGOING + INCOMING, 1.0, 0.5)


def weigh(
    curve: Curve,
    topology: Topology,
    kind: Tensor,
    mean: Tensor,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    """Gaussian weights. ``sigma`` [N] replaces the widths, and ``scale`` multiplies them."""
    row, col = edge_rows(topology), topology.col.long()
    width = natural_widths(mean, curve.ptr, adaptive) if sigma is None else sigma[curve.order]
    squares = squared_norms(curve.points[row] - curve.points[col])
    width = width if scale is None else width * scale
    weight = gaussian(squares, width, row, col, kind, adaptive).to(dtype)
    return weight * (weight >= torch.finfo(dtype).tiny)


def degrees(topology: Topology, weight: Tensor) -> Tensor:
    """The degree of each slot, in float64."""
    return reduce_ranges(weight.double(), topology.rowptr)


def shortest_edges(topology: Topology, points: Tensor) -> Tensor:
    """The length of each slot's shortest edge; infinite where it has none."""
    row, col = edge_rows(topology), topology.col.long()
    squares = squared_norms(points[row] - points[col]).masked_fill(row == col, torch.inf)
    return reduce_ranges(squares, topology.rowptr, "min").sqrt()


def keep_edges(topology: Topology, weight: Tensor, kept: Tensor) -> tuple[Topology, Tensor]:
    edges = kept.nonzero()[:, 0]
    rowptr = torch.searchsorted(edges, topology.rowptr)
    return topology._replace(rowptr=rowptr, col=topology.col[edges]), weight[edges]
