"""Sort points along a Morton curve."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..layout import Curve, Topology
from .segments import count_to, offsets

_KEY_BITS = 30
_LEVELS = 3  # Points that share a key are sorted again in their own box, for far outliers.


def _coordinates(pos: Tensor) -> Tensor:
    return pad(pos.double(), (0, max(3 - pos.shape[1], 0)))


def slot_points(topology: Topology, pos: Tensor) -> Tensor:
    return _coordinates(pos)[topology.order]


def bounds_of_groups(points: Tensor, group: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The lower and the upper corner of each group's box."""
    target, empty = group[:, None].expand_as(points), points.new_zeros(groups, points.shape[1])
    return (
        empty.scatter_reduce(0, target, points, "amin", include_self=False),
        empty.scatter_reduce(0, target, points, "amax", include_self=False),
    )


def _keys(points: Tensor, group: Tensor, dilated: Tensor) -> Tensor:
    low, high = bounds_of_groups(points, group, len(points))
    extent = (high - low).amax(1, keepdim=True).clamp(min=1e-290)
    scale = torch.exp2(-extent.log2().floor() - 1) * len(dilated)
    cells = ((points - low[group]) * scale[group]).long().clamp(0, len(dilated) - 1)
    return (dilated[cells] << count_to(points.shape[1], group).flip(0)).sum(1)


def arrange(pos: Tensor, batch: Tensor | None, batch_size: int | None = None) -> Curve:
    """Sort points into slots. With ``batch_size``, nothing waits for the device."""
    points, count = _coordinates(pos), len(pos)
    order = count_to(count, pos)
    if batch is None or count == 0:
        key, ptr = torch.zeros_like(order), count_to(2, pos) * count
    else:
        key, order = batch.sort(stable=True)
        if batch_size is None:
            ptr = offsets(key.unique_consecutive(return_counts=True)[1])
        else:
            ptr = torch.searchsorted(key, count_to(batch_size + 1, pos))
    axes = min(points.shape[1], _KEY_BITS)
    bits = count_to(_KEY_BITS // axes, pos)
    dilated = ((count_to(2 ** len(bits), pos)[:, None] >> bits & 1) << bits * axes).sum(1)
    for _ in range(_LEVELS if count else 0):
        group = offsets(key.diff() != 0)
        key = group << _KEY_BITS | _keys(points[order, :axes], group, dilated)
        key, moved = key.sort(stable=True)
        order = order[moved]
    return Curve(order, ptr, points[order])
