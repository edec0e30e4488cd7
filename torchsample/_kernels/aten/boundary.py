"""Which points the samples reach, and from which sample each one starts."""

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


def propagate_sources(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    floor: float,
    hops: int | None,
) -> Tensor:
    if len(weight) == 0:
        return sample_of_row
    clouds = CloudReducer(csr.ptr, len(sample_of_row))
    row = edge_rows(csr)
    col = csr.col.long()
    cutoff = (floor * clouds.reduce(degree, "max")).clamp(min=torch.finfo(weight.dtype).tiny)
    carries = (weight > WEAK_EDGE * degree[row]) & (degree >= cutoff[clouds.of_row])[row]
    # The heaviest edge wins: its share of the degree goes above the column's row.
    tags = ((weight / degree[row] * 2**30).long() << 32 | col).masked_fill(~carries, -1)
    while True:
        for _ in range(_HOPS_BETWEEN_WAITS if hops is None else hops):
            offers = tags.masked_fill(sample_of_row[col] < 0, -1)
            best = torch.full_like(sample_of_row, -1).scatter_reduce_(0, row, offers, "amax")
            fresh = (sample_of_row < 0) & (best >= 0)
            sample_of_row = sample_of_row[best.clamp(min=0) & (2**32 - 1)].where(
                fresh, sample_of_row
            )
        if hops is not None or not (fresh.any() & (sample_of_row < 0).any()):
            return sample_of_row


def fused_boundary(
    csr: CSR, weight: Tensor, index: Tensor, pos: Tensor | None, confidence: Tensor | None
) -> None:
    return None
