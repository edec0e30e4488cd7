"""Coverage sampling: each tile in turn takes its least covered points.

A region is a run of tiles that one thread fills. What it covers of other regions
arrives there after the pass, so the threads cannot change the result.
"""

import numpy as np
import torch
from torch import Tensor

from ..device.segments import cut, share_out
from ..layout import Topology
from ..progress import report
from .heap import GROUP, ROW, beats, group_best
from .jit import Array, array, int64, kernel
from .pool import Scratch, run, weighted_spans
from .simd import add_atomically, at
from .spread import Ball, column, grow, make_ball, release
from .walk import Walk, make_walk, tie_tags

TILE, PASSES = 256, 4
_REGION = 32  # Tiles
_UNIT = 2.0**-36  # Of coverage that crosses regions.


@kernel
def _fill_regions(
    first: int, last: int, regions: Array, tiles: Array, turn: int, walk: Walk, tags: Array,
    scores: Array, spill: Array, ball: Ball,
) -> None:  # fmt: skip
    """One pass. A score is minus the coverage, and minus infinity once picked."""
    for region in range(first, last):
        low, high = tiles[regions[region], 0], tiles[regions[region + 1] - 1, 1]
        for tile in range(regions[region], regions[region + 1]):
            start, stop, budget, p = tiles[tile]
            for _ in range(budget * (turn + 1) // PASSES - budget * turn // PASSES):
                best, tag = group_best(scores, tags, start, stop)
                for group in range(start + GROUP, stop, GROUP):
                    other, other_tag = group_best(scores, tags, group, stop)
                    if beats(other, other_tag, best, tag):
                        best, tag = other, other_tag
                pick = tag & ROW
                end = grow(walk, ball, pick, pick + 1, p)
                column(walk, ball, end, p)
                for member in range(1, end):
                    row, value = at(ball.rows, member), at(ball.values, member)
                    if low <= row < high:
                        scores[row] -= value
                    else:
                        add_atomically(spill, row, int64(value / _UNIT))
                release(ball, end)
                scores[pick] = -np.inf


@kernel
def _deliver(spill: Array, scores: Array) -> None:
    for row in range(len(spill)):
        scores[row] -= spill[row] * _UNIT
        spill[row] = 0


def cover(
    topology: Topology, weight: Tensor, ptr: Tensor, counts: Tensor, hops: Tensor, salt: int
) -> Tensor:
    """A mask of ``counts`` slots in each cloud. The three tensors by cloud are on the host."""
    count, bounds = len(topology.order), cut(ptr, TILE)
    budgets, cloud = share_out(bounds, ptr, counts)
    whole = budgets == bounds.diff()
    tiles = array(torch.stack([bounds[:-1], bounds[1:], budgets * ~whole, hops[cloud]], 1))
    regions = array(cut(torch.searchsorted(bounds, ptr), _REGION))
    walk = make_walk(topology, weight, array(ptr), None, True)
    tags = tie_tags(topology, None, salt, GROUP)
    scores, spill = np.zeros(count + GROUP), np.zeros(count, np.int64)
    scores[:count][np.repeat(array(whole), array(bounds.diff()))] = -np.inf
    balls = Scratch(lambda: make_ball(count, int(ptr.diff().max()), int(hops.max())))
    pieces = weighted_spans(np.diff(array(bounds)[regions]))
    for turn in range(PASSES):
        report("samples", turn / PASSES)
        run(_fill_regions, pieces, regions, tiles, turn, walk, tags, scores, spill, balls)
        _deliver(spill, scores)
    report("samples", 1.0)
    return torch.from_numpy(scores[:count] == -np.inf)
