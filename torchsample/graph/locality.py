"""Tell whether a stored graph still belongs to the points beside it.

A transform that picks points picks the same rows of every tensor that has one for each point, so a
stored numbering shows it. Positions that were shuffled on their own show in their edges: a
neighbour is then no nearer than any other point. Rotation, scaling and jitter change neither.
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
_PROBES = 256  # In each cloud.
_FEWEST_POINTS = 32  # In a smaller cloud, all points are about equally near.
_MIN_LOCALITY = 0.7  # Shuffled points have 0.5.
_MAX_LOSS = 0.2


def measure_locality(csr: CSR, pos: Tensor) -> Tensor:
    """Return for each cloud how often a neighbour is nearer than a point half the cloud away."""
    sizes = csr.ptr.diff()[:, None].clamp(min=1)
    if len(csr.col) == 0:
        return torch.zeros_like(sizes[:, 0], dtype=torch.float32)
    starts = csr.ptr[:-1, None].clamp(max=len(pos) - 1)
    places = arange_like(_PROBES, sizes) * sizes // _PROBES
    rows = starts + places
    neighbors = csr.col[csr.rowptr[rows].clamp(max=len(csr.col) - 1)].long()
    strangers = starts + (places + sizes // 2) % sizes
    own, near, far = pos[csr.perm[torch.stack([rows, neighbors, strangers])]].double()
    return ((near - own).norm(dim=2) <= (far - own).norm(dim=2)).float().mean(1)


def check_numbering(numbers: Tensor, points: int) -> None:
    checks.require(len(numbers) == points, OTHER_POINTS)
    checks.require((numbers == arange_like(points, numbers)).all(), OTHER_POINTS)


@operation("valid_level", fake=lambda index, *_: torch.empty_like(index))
def valid_level(
    index: Tensor, topology: list[Tensor], pos: Tensor, numbers: Tensor, locality: Tensor
) -> Tensor:
    """Check the points of a level. Return a copy of ``index``, so that the check is not dropped."""
    csr = CSR(*topology)
    check_numbering(numbers, len(pos))
    checks.require(len(csr.perm) == len(pos) and len(locality) == len(csr.ptr) - 1, OTHER_POINTS)
    checks.require((csr.ptr[-1] == len(pos)) & (csr.rowptr[-1] == len(csr.col)), OTHER_POINTS)
    found = measure_locality(csr, pos)
    is_lost = (found < _MIN_LOCALITY) & (found < locality - _MAX_LOSS)
    checks.require(~(is_lost & (csr.ptr.diff() >= _FEWEST_POINTS)).any(), OTHER_POINTS)
    return index.clone()
