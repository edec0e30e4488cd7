"""Find which points the samples reach, and from which sample each one starts."""

import torch
from torch import Tensor

from ..._core.constants import WEAK_EDGE
from ..._core.layout import CSR
from ..._core.segment import CloudReducer, arange_like, counts2ptr, edge_rows

_HOPS_BETWEEN_WAITS = 4


def sample_map(csr: CSR, index: Tensor) -> tuple[Tensor, Tensor]:
    places = torch.full_like(csr.perm, -1).scatter_(0, index, arange_like(len(index), index))
    sample_of_row = places[csr.perm]
    return sample_of_row, counts2ptr(sample_of_row >= 0)[csr.ptr].diff()


def _find_carrying_edges(
    csr: CSR, row: Tensor, weight: Tensor, degree: Tensor, floor: float | None
) -> Tensor:
    """Return a mask of the edges that can bring a sample to their row."""
    if floor is None:
        return weight > 0
    clouds = CloudReducer(csr.ptr, len(degree))
    cutoff = (floor * clouds.reduce(degree, "max")).clamp(min=torch.finfo(weight.dtype).tiny)
    return (weight > WEAK_EDGE * degree[row]) & (degree >= cutoff[clouds.of_row])[row]


def propagate_sources(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    floor: float | None,
    hops: int | None,
) -> Tensor:
    if len(weight) == 0:
        return sample_of_row
    row = edge_rows(csr)
    col = csr.col.long()
    # A tag has an edge's share of the degree above its column, so the heaviest has the largest.
    tags = (weight / degree[row] * 2**30).long() << 32 | col
    tags = tags.where(_find_carrying_edges(csr, row, weight, degree, floor), -1)
    source = sample_of_row
    while True:
        for _ in range(_HOPS_BETWEEN_WAITS if hops is None else hops):
            offers = tags.masked_fill(source[col] < 0, -1)
            best = torch.full_like(source, -1).scatter_reduce_(0, row, offers, "amax")
            reached = (source < 0) & (best >= 0)
            neighbor = best.clamp(min=0) & (2**32 - 1)
            source = source[neighbor].where(reached, source)
        if hops is not None or not (reached.any() & (source < 0).any()):
            return source


def fused_boundary(
    csr: CSR,
    weight: Tensor,
    index: Tensor,
    pos: Tensor | None,
    confidence: Tensor | None,
    floor: float | None = None,
) -> None:
    return None
