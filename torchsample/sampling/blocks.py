"""The octree cells that RABS samples one by one."""

import torch
from torch import Tensor

from .._core.layout import CSR
from .._core.segment import arange_like, counts2ptr, lexsort
from .._kernels import kernels_for

_SPACINGS = 64  # The default side of a cell, in median distances to the nearest neighbour.
_WORD_BITS = 62  # The bits of a Morton code that one int64 key holds.
_LAST_CELL = 2.0**61  # Cells beyond it are merged, so that their numbers fit a key.


def _morton_words(cells: Tensor) -> list[Tensor]:
    """Return keys that sort integer cells in Morton order, the first axis highest."""
    depth = int(cells.abs().max()).bit_length() + 1
    non_negative = cells + 2 ** (depth - 1)
    levels = arange_like(depth, cells).flip(0)
    bits = (non_negative[:, None] >> levels[:, None]) & 1  # [cell, level, axis]
    words = []
    for part in bits.flatten(1).split(_WORD_BITS, 1):
        places = arange_like(part.shape[1], cells).flip(0)
        words.append((part << places).sum(1))
    return words


def split_into_blocks(csr: CSR, pos: Tensor, block_size: float | None) -> tuple[Tensor, Tensor]:
    """List the rows block by block, and return that list with the bounds of its blocks."""
    kernels = kernels_for(pos)
    ptr = csr.ptr
    points = kernels.sorted_points(csr, pos)
    if block_size is None:
        spacing = kernels.segment_median(kernels.min_edge_length(csr, points), ptr)
        sides = _SPACINGS * spacing
    else:
        sides = points.new_full((len(ptr) - 1,), block_size)

    # Neighbours on the curve mostly share a cell, so only runs of rows need sorting.
    run_bounds = kernels.cell_starts(points, ptr, sides)
    starts = run_bounds[:-1]
    cloud = torch.searchsorted(ptr, starts, right=True) - 1
    cells = (points[starts] / sides[cloud, None]).floor()
    keys = [cloud, *_morton_words(cells.clamp(-_LAST_CELL, _LAST_CELL).long())]
    perm = lexsort(*keys)

    lengths = run_bounds.diff()[perm]
    sorted_bounds = counts2ptr(lengths)
    shift = starts[perm] - sorted_bounds[:-1]  # From a run's place in the list to its rows.
    members = shift.repeat_interleave(lengths, output_size=len(pos)) + arange_like(len(pos), ptr)

    opens_block = (torch.stack(keys, 1)[perm].diff(dim=0) != 0).any(1)
    inner_bounds = sorted_bounds[1:-1][opens_block]
    return members, torch.cat([sorted_bounds[:1], inner_bounds, sorted_bounds[-1:]])
