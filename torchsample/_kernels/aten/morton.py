"""Sort points along a Morton curve."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import checks
from ..._core.constants import MIN_EXTENT
from ..._core.layout import CSR, MortonKeys, SortedPoints
from ..._core.segment import arange_like, bounds_of_groups, counts2ptr, ptr2index

_KEY_BITS = 30
_LEVELS = 3  # Points that share a key are sorted again in their own box, for far outliers.


def _coordinates(pos: Tensor) -> Tensor:
    missing = 3 - pos.shape[1]
    return pad(pos.double(), (0, missing)) if missing > 0 else pos.double()


def sorted_points(csr: CSR, pos: Tensor) -> Tensor:
    return _coordinates(pos)[csr.perm]


def _compute_keys(points: Tensor, group: Tensor, dilated: Tensor) -> Tensor:
    low, high = bounds_of_groups(points, group, len(points))
    extent = (high - low).amax(1, keepdim=True).clamp(min=MIN_EXTENT)
    scale = torch.exp2(-extent.log2().floor() - 1) * len(dilated)
    cells = ((points - low[group]) * scale[group]).long().clamp(0, len(dilated) - 1)
    return (dilated[cells] << arange_like(points.shape[1], group).flip(0)).sum(1)


def morton_sort(pos: Tensor, batch: Tensor | None, batch_size: int | None = None) -> SortedPoints:
    points = _coordinates(pos)
    count = len(pos)
    perm = arange_like(count, pos)
    if batch is None or count == 0:
        key = torch.zeros_like(perm)
        ptr = arange_like(2, pos) * count
    else:
        key, perm = batch.sort(stable=True)
        if batch_size is None:
            ptr = counts2ptr(key.unique_consecutive(return_counts=True)[1])
        else:
            ptr = torch.searchsorted(key, arange_like(batch_size + 1, pos))
    axes = min(points.shape[1], _KEY_BITS)
    bits = arange_like(_KEY_BITS // axes, pos)
    dilated = ((arange_like(2 ** len(bits), pos)[:, None] >> bits & 1) << bits * axes).sum(1)
    keys = []
    for _ in range(_LEVELS if count else 0):
        group = counts2ptr(key.diff() != 0)
        key = group << _KEY_BITS | _compute_keys(points[perm, :axes], group, dilated)
        key, moved = key.sort(stable=True)
        perm = perm[moved]
        keys.append(key)
    return SortedPoints(perm, ptr, points[perm], MortonKeys(keys))


def split_heights(ordered: SortedPoints) -> Tensor:
    """Return how high in the Morton tree the split before each row is, and after the last.

    That is the highest key bit in which the two rows differ, in the first sorting that told them
    apart. Rows with equal keys are halved by their place in the cloud. The result is uint8 [N + 1].
    """
    count = len(ordered.perm)
    place = arange_like(count, ordered.ptr) - ordered.ptr[ptr2index(ordered.ptr, count)]
    height = torch.frexp((place & -place)[1:].double()).exponent
    for level, key in enumerate(reversed(ordered.tree.levels), 1):
        bit = torch.frexp((key[1:] ^ key[:-1]).double()).exponent
        height = (32 * level + bit.clamp(max=_KEY_BITS + 1)).where(bit > 0, height)
    return pad(height, (1, 1)).index_fill_(0, ordered.ptr, 255).to(torch.uint8)


def mask_to_index(perm: Tensor, mask: Tensor, count: int | None = None) -> Tensor:
    chosen = torch.empty_like(mask).scatter_(0, perm, mask)
    return (chosen.nonzero() if count is None else torch.nonzero_static(chosen, size=count))[:, 0]


def checked_sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    checks.check_cloud_values(pos, batch, batch_size, names)
    return morton_sort(pos, batch, batch_size)
