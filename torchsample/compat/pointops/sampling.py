"""Farthest-point sampling of flat clouds."""

import torch
from torch import Tensor

from ..._core.segment import arange_like, counts2ptr, ptr2index
from ..._core.torch_private import in_one_piece
from ..._kernels import kernels_for
from ..._kernels.fused_interface import Spans
from .._arguments import checked_index
from .._samplers import chosen, pick_flat, scan_farthest
from ._offsets import checked_clouds, offset2ptr


def _read_sizes(xyz: Tensor, ends: Tensor, new_ends: Tensor) -> tuple[list[int], list[int]]:
    """Check the points and the samples of each cloud, and return their numbers, in one wait."""
    both = torch.stack([ends, new_ends]).cpu()
    sizes, counts = both.diff(prepend=both.new_zeros(2, 1)).tolist()
    if min(sizes, default=0) < 0 or sum(sizes) != xyz.shape[0]:
        raise ValueError("offset must ascend, and end at the number of points of xyz")
    if min(counts, default=0) < 0:
        raise ValueError(f"new_offset must ascend from 0, got {both[1].tolist()}")
    if any(count and not size for size, count in zip(sizes, counts, strict=True)):
        raise ValueError("new_offset must ask for no samples of a cloud without points")
    return sizes, counts


def _pick_sorted(
    sampler: str, xyz: Tensor, ptr: Tensor, new_ptr: Tensor, sizes: list[int], counts: list[int]
) -> Tensor:
    """Run a flat sampler, which gives each cloud from one point to all, and fill up its picks."""
    batch = ptr2index(ptr, xyz.shape[0])
    index = pick_flat(sampler, xyz, batch, sizes, [max(count, 1) for count in counts])
    if sampler == "fps":  # Once all distances are 0, the cloud's first point repeats.
        cloud = batch[index]
        index = ptr[cloud].where(kernels_for(xyz).repeats(xyz[index], cloud), index)
    picked_ptr = counts2ptr(new_ptr.diff().clamp(min=1).minimum(ptr.diff()))
    cloud = ptr2index(new_ptr, sum(counts))
    place = arange_like(sum(counts), ptr) - new_ptr[cloud] + picked_ptr[cloud]
    is_picked = place < picked_ptr[cloud + 1]
    return index[place.where(is_picked, 0)].where(is_picked, ptr[cloud])


@in_one_piece
def sample_flat(extension: str, xyz: Tensor, offset: Tensor, new_offset: Tensor) -> Tensor:
    """Answer the FPS call of ``extension`` on flat clouds with its sampler."""
    xyz, ends = checked_clouds(xyz, offset)
    assert ends is not None
    new_ends = checked_index(new_offset, "new_offset", len(ends)).to(xyz.device)
    sizes, counts = _read_sizes(xyz, ends, new_ends)
    if sum(counts) == 0:
        return ends.new_empty(0, dtype=torch.int32)
    sampler = chosen[extension]
    index = None
    if sampler == "fps":
        index = scan_farthest(Spans(xyz, ends), max(sizes), sum(counts), new_ends=new_ends)
    if index is None:
        ptr = offset2ptr(ends, "offset")
        index = _pick_sorted(sampler, xyz, ptr, offset2ptr(new_ends, "new_offset"), sizes, counts)
    return index.int()


def farthest_point_sampling(xyz: Tensor, offset: Tensor, new_offset: Tensor) -> Tensor:
    """Return the farthest points of each cloud, which end at ``new_offset``.

    A cloud may be asked for none, or for more than it has: its first point then repeats.
    """
    return sample_flat("pointops", xyz, offset, new_offset)
