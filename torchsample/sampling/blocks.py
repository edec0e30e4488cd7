"""The octree cells that RABS samples one by one."""

import numpy as np
import torch
from torch import Tensor

from .._kernels import kernels_for, quiet, runs_compiled
from .._kernels.device.segments import count_to, offsets, owners, sort_by
from .._kernels.layout import Topology

_SPACINGS = 64
_WORD = 62


def _default_sizes(topology: Topology, points: Tensor) -> Tensor:
    """Per cloud, 64 times the median non-zero distance to the nearest neighbour."""
    shortest, ptr = kernels_for(points).shortest_edges(topology, points), topology.ptr
    if runs_compiled(points):
        medians = []
        for lengths in np.split(shortest.numpy(), ptr[1:-1].numpy()):
            lengths = lengths[(lengths > 0) & (lengths < np.inf)]
            medians.append(np.median(lengths) if len(lengths) else np.inf)
        return _SPACINGS * torch.tensor(medians, dtype=torch.float64, device="cpu")
    shortest = shortest.masked_fill(shortest == 0, torch.inf)
    usable = offsets(shortest.isfinite())[ptr].diff()
    ranked = shortest[sort_by(owners(ptr, len(points)), shortest)]
    middle = ptr[:-1] + torch.stack([(usable - 1).clamp(min=0), usable]) // 2
    return _SPACINGS * ranked[middle.clamp(max=len(points) - 1)].mean(0)


def _morton_words(cells: Tensor) -> list[Tensor]:
    """Keys that sort integer cells in Morton order, the first axis highest."""
    depth, dims = int(cells.abs().max()).bit_length() + 1, cells.shape[1]
    shifted = cells + 2 ** (depth - 1)
    bits = (shifted[:, None] >> count_to(depth, cells).flip(0)[:, None] & 1).view(-1, depth * dims)
    return [
        (part << count_to(part.shape[1], cells).flip(0)).sum(1) for part in bits.split(_WORD, 1)
    ]


def split_into_blocks(
    topology: Topology, pos: Tensor, block_size: float | None
) -> tuple[Tensor, Tensor]:
    """The slots listed block by block, and each block's range in that list."""
    points, ptr, count = kernels_for(pos).slot_points(topology, pos), topology.ptr, len(pos)
    if block_size is None:
        sizes = _default_sizes(topology, points)
    else:
        sizes = points.new_full((len(ptr) - 1,), block_size)
    if len(sizes) > 1:
        sizes = sizes[owners(ptr, count)]
    # Neighbours on the curve mostly share a cell, so only runs of slots need sorting.
    cells = quiet(points)
    cells /= quiet(sizes)[:, None]
    np.floor(cells, out=cells) if isinstance(cells, np.ndarray) else cells.floor_()
    changes = cells[1:, 0] != cells[:-1, 0]
    for axis in range(1, cells.shape[1]):
        changes |= cells[1:, axis] != cells[:-1, axis]
    edges = torch.cat([torch.as_tensor(changes).nonzero()[:, 0] + 1, ptr]).unique()
    starts = edges[:-1]
    cloud = torch.searchsorted(ptr, starts, right=True)
    keys = [cloud, *_morton_words(points[starts].clamp(-(2.0**61), 2.0**61).long())]
    runs = sort_by(*keys)
    lengths = edges.diff()[runs]
    places = offsets(lengths)
    members = torch.repeat_interleave(starts[runs] - places[:-1], lengths, output_size=count)
    opens = (torch.stack(keys, 1)[runs].diff(dim=0) != 0).any(1)
    return members + count_to(count, ptr), torch.cat([places[:1], places[1:-1][opens], places[-1:]])
