"""Farthest-point sampling of flat clouds."""

import torch
from torch import Tensor

from ..._core.segment import arange_like, counts2ptr, ptr2index
from ..._core.torch_private import in_one_piece
from ...graph.neighbors import knn_table
from .._arguments import without_waiting
from .._samplers import chosen, pick_flat
from ._offsets import Clouds, checked_clouds, offset2ptr


def _pick(clouds: Clouds, sizes: list[int], counts: list[int]) -> Tensor:
    """Return up to ``counts`` picks of each cloud, and at least one if it has points."""
    sampler = chosen["pointops"]
    xyz, ptr, batch = clouds
    index = pick_flat(sampler, xyz, batch, sizes, [max(count, 1) for count in counts])
    if sampler != "fps":
        return index
    # Once all distances are 0, the cloud's first point repeats.
    picked = xyz[index]
    cloud = batch[index]
    with without_waiting(xyz):
        earliest, _ = knn_table(picked, picked, 1, cloud, cloud, batch_size=clouds.batch_size)
    return index.where(earliest[:, 0] == arange_like(len(index), index), ptr[cloud])


@in_one_piece
def farthest_point_sampling(xyz: Tensor, offset: Tensor, new_offset: Tensor) -> Tensor:
    """Return the farthest points of each cloud, which end at ``new_offset``.

    A cloud may be asked for none, or for more than it has: its first point then repeats.
    """
    clouds = checked_clouds(xyz, offset)
    ptr = clouds.ptr
    new_ptr = offset2ptr(new_offset, "new_offset", offset.shape[0]).to(xyz.device)
    sizes, counts = torch.stack([ptr, new_ptr]).diff().tolist()  # The one wait.
    if min(counts, default=0) < 0:
        raise ValueError(f"new_offset must ascend from 0, got {new_offset.tolist()}")
    if any(count and not size for size, count in zip(sizes, counts, strict=True)):
        raise ValueError("new_offset must ask for no samples of a cloud without points")
    total = sum(counts)
    if total == 0:
        return ptr.new_empty(0, dtype=torch.int32)
    index = _pick(clouds, sizes, counts)
    picked_ptr = counts2ptr(new_ptr.diff().clamp(min=1).minimum(ptr.diff()))
    cloud = ptr2index(new_ptr, total)
    place = arange_like(total, ptr) - new_ptr[cloud] + picked_ptr[cloud]
    is_picked = place < picked_ptr[cloud + 1]
    return index[place.where(is_picked, 0)].where(is_picked, ptr[cloud]).int()
