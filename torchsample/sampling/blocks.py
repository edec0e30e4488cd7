"""The octree cells that RABS samples one by one."""

import torch
from torch import Tensor

from .._core.layout import CSR
from .._core.segment import arange_like, counts2ptr, lexsort
from .._kernels import kernels_for

_SPACINGS = 64
_WORD = 62


def _morton_words(cells: Tensor) -> list[Tensor]:
    """Keys that sort integer cells in Morton order, the first axis highest."""
    depth = int(cells.abs().max()).bit_length() + 1
    dims = cells.shape[1]
    shifted = cells + 2 ** (depth - 1)
    bits = (shifted[:, None] >> arange_like(depth, cells).flip(0)[:, None] & 1).view(
        -1, depth * dims
    )
    return [
        (part << arange_like(part.shape[1], cells).flip(0)).sum(1) for part in bits.split(_WORD, 1)
    ]


def split_into_blocks(csr: CSR, pos: Tensor, block_size: float | None) -> tuple[Tensor, Tensor]:
    """The rows listed block by block, and each block's range in that list."""
    kernels = kernels_for(pos)
    ptr = csr.ptr
    count = len(pos)
    points = kernels.sorted_points(csr, pos)
    if block_size is None:
        sizes = _SPACINGS * kernels.segment_median(kernels.min_edge_length(csr, points), ptr)
    else:
        sizes = points.new_full((len(ptr) - 1,), block_size)
    # Neighbours on the curve mostly share a cell, so only runs of rows need sorting.
    edges = kernels.cell_starts(points, ptr, sizes)
    starts = edges[:-1]
    cloud = torch.searchsorted(ptr, starts, right=True)
    cells = (points[starts] / sizes[cloud - 1, None]).floor()
    keys = [cloud, *_morton_words(cells.clamp(-(2.0**61), 2.0**61).long())]
    runs = lexsort(*keys)
    lengths = edges.diff()[runs]
    places = counts2ptr(lengths)
    members = torch.repeat_interleave(starts[runs] - places[:-1], lengths, output_size=count)
    opens = (torch.stack(keys, 1)[runs].diff(dim=0) != 0).any(1)
    return members + arange_like(count, ptr), torch.cat(
        [places[:1], places[1:-1][opens], places[-1:]]
    )
