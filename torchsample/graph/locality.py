"""Tell whether a stored graph still belongs to the points beside it.

A transform that picks points picks the same rows of every tensor that has one for each point, so a
stored numbering shows it. Positions that were reordered on their own show in their edges, which
then reach across the cloud. Rotation, scaling and jitter change neither.
"""

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.ops import operation
from .._core.segment import arange_like

OTHER_POINTS = (
    "the points were shuffled or cropped after Pyramid made their levels; "
    "put Pyramid after the transforms that do that"
)
_PROBES = 128  # In each cloud.
_FEWEST_POINTS = 16  # In a smaller cloud, all points are about equally near.
_MOST_GROWTH = 0.5  # Of an edge, in units of the distance across its cloud.
_MOST_GROWN = 0.08  # The share of the probed edges that may grow by more.


def measure_locality(csr: CSR, pos: Tensor) -> Tensor:
    """Return [B, probes]: some edges' lengths, over the mean distance across their cloud."""
    sizes = csr.ptr.diff()[:, None].clamp(min=1)
    if len(csr.col) == 0:
        return pos.new_zeros(len(sizes), _PROBES, dtype=torch.float32)
    starts = csr.ptr[:-1, None].clamp(max=len(pos) - 1)
    places = arange_like(_PROBES, sizes) * sizes // _PROBES
    rows = starts + places
    first = csr.rowptr[rows]
    neighbors = csr.col[first.clamp(max=len(csr.col) - 1)].where(first < csr.rowptr[rows + 1], rows)
    strangers = starts + (places + sizes // 2) % sizes
    own, near, far = pos[csr.perm[torch.stack([rows, neighbors, strangers])]].double()
    return ((near - own).norm(dim=2) / (far - own).norm(dim=2).mean(1, keepdim=True)).float()


@operation("valid_level", fake=lambda index, *_: torch.empty_like(index))
def valid_level(
    index: Tensor, topology: list[Tensor], pos: Tensor, numbers: Tensor, locality: Tensor
) -> Tensor:
    """Check the points of a level. Return a copy of ``index``, so that the check is not dropped."""
    csr = CSR(*topology)
    checks.require(len(numbers) == len(pos), OTHER_POINTS)
    checks.require((numbers == arange_like(len(pos), numbers)).all(), OTHER_POINTS)
    checks.require(len(csr.perm) == len(pos) and len(locality) == len(csr.ptr) - 1, OTHER_POINTS)
    checks.require((csr.ptr[-1] == len(pos)) & (csr.rowptr[-1] == len(csr.col)), OTHER_POINTS)
    has_grown = measure_locality(csr, pos) > locality + _MOST_GROWTH
    is_lost = has_grown.float().mean(1) > _MOST_GROWN
    checks.require(~(is_lost & (csr.ptr.diff() >= _FEWEST_POINTS)).any(), OTHER_POINTS)
    return index.clone()
