"""Cut sorted rows into tiles: the largest nodes of the Morton tree with at most ``TILE`` rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ... import aten
from ...aten.tile_coverage import find_split_heights
from ..helpers import INF, own_items
from ..launch import Value, block, falls_back_on, launch
from .frames import TILE

_BETWEEN_CLOUDS = tl.constexpr(255)


@triton.jit
def _distance_to_higher(
    heights: Value, row: Value, height: Value, count: Value, direction: tl.constexpr
) -> Value:
    """Return how far from each split the next higher one is, but at most ``TILE``."""
    distance = 1 + tl.arange(0, TILE)[None, :]
    other = row[:, None] + direction * distance
    found = tl.load(heights + other, (other >= 0) & (other <= count), other=0).to(tl.int32)
    return tl.min(tl.where(found > height[:, None], distance, TILE), 1)


@triton.jit(do_not_specialize=["count", "entries"])
def _mark_starts(
    heights: Value, starts: Value, boxes: Value, count: Value, entries: Value, size: tl.constexpr
) -> None:
    """A row starts a tile if the node that is split just before it has too many rows for one."""
    row = own_items(size)
    tl.store(boxes + row, INF, row < entries)
    height = tl.load(heights + row, row < count, other=_BETWEEN_CLOUDS).to(tl.int32)
    before = _distance_to_higher(heights, row, height, count, -1)
    after = _distance_to_higher(heights, row, height, count, 1)
    tl.store(starts + row, before + after > TILE, row < count)


def find_padded_bounds(ordered: SortedPoints, boxes: Tensor) -> Tensor:
    """Return the first row of each tile, and then N until there are N + 1 entries.

    The same launch fills ``boxes`` with infinity, which makes them empty.
    """
    count = len(ordered.perm)
    starts = torch.empty_like(ordered.perm, dtype=torch.bool)
    size = block(32, 1024)
    grid = (triton.cdiv(max(count, boxes.numel()), size),)
    heights = find_split_heights(ordered)
    launch(_mark_starts, grid, heights, starts, boxes, count, boxes.numel(), size=size)
    return torch.nonzero_static(starts, size=count + 1, fill_value=count).view(-1)


@falls_back_on(aten.tile_bounds)
def tile_bounds(ordered: SortedPoints) -> Tensor:
    return find_padded_bounds(ordered, ordered.points.new_empty(1)).unique_consecutive()
