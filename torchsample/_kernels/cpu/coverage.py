"""Coverage sampling: each tile in turn takes its least covered points.

A region is a run of tiles that one thread fills. What it covers of other regions
arrives there after the pass, so the threads cannot change the result.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DEGREE
from ..._core.layout import CSR, Quota, Schedule, plan_tiles, split_ranges
from ..._core.progress import report
from ..._jit.compile import Array, array, helper, inline, int64, kernel, unsigned
from ..._jit.heap import GROUP, ROW, beats, group_best
from ..._jit.simd import add_atomically, at
from ..._jit.threads import Scratch, run, spans, weighted_spans
from .assemble import degree
from .low_pass import tie_keys

TILE, PASSES = 256, 4
COVERAGE = Schedule(TILE, PASSES)
_REGION = 32  # Tiles
_UNIT = 2.0**-36  # Of coverage that crosses regions.


class _Filter(NamedTuple):
    """Z, read from the graph's own rows: Z_ij is the edge's weight times ``half[i]``."""

    rowptr: Array
    col: Array
    weight: Array
    half: Array  # 1 / (2 degree), and 0 at an isolated point.


class _Spread(NamedTuple):
    """A sparse vector, from place 1 on."""

    place: Array  # uint32 [N]: zero between uses.
    rows: Array
    values: Array
    following: Array  # Zero between uses.


@inline
def _diag(z: _Filter, row: int) -> float:
    return 0.5 if at(z.half, row) > 0 else 1.0


@helper
def _all_but_the_last_hop(z: _Filter, spread: _Spread, pick: int, p: int) -> int:
    """List (I + Z + ... + Z^(p-1)) times an impulse, by Horner's rule; return the end."""
    place, rows, values, following = spread
    place[pick], rows[1], values[1], end = 1, pick, 1.0, 2
    for _ in range(p - 1):
        for member in range(1, end):
            row, value = at(rows, member), at(values, member)
            following[np.uint64(member)] += _diag(z, row) * value
            for edge in range(at(z.rowptr, row), at(z.rowptr, row + 1)):
                j = at(z.col, edge)
                known = at(place, j)
                fresh = int64(known == 0)
                target = np.uint64(known | (end & -fresh))
                rows[np.uint64(end)], place[j] = j, target
                following[target] += at(z.weight, edge) * at(z.half, j) * value
                end += fresh
        for member in range(1, end):
            values[member], following[member] = following[member], 0.0
        values[1] += 1.0
    return end


@inline
def _add(scores: Array, spill: Array, low: int, high: int, row: int, value: float) -> None:
    if low <= row < high:
        scores[row] -= value
    else:
        add_atomically(spill, row, int64(value / _UNIT))


@kernel
def _fill_regions(
    first: int, last: int, regions: Array, tiles: Array, turn: int, z: _Filter, tags: Array,
    scores: Array, spill: Array, spread: _Spread,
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
                for member in range(1, _all_but_the_last_hop(z, spread, pick, p)):
                    row, value = at(spread.rows, member), at(spread.values, member)
                    spread.place[row] = 0
                    _add(scores, spill, low, high, row, _diag(z, row) * value)
                    for edge in range(at(z.rowptr, row), at(z.rowptr, row + 1)):
                        j = at(z.col, edge)
                        _add(
                            scores, spill, low, high, j, at(z.weight, edge) * at(z.half, j) * value
                        )
                scores[pick] = -np.inf


@kernel
def _deliver(start: int, stop: int, spill: Array, scores: Array) -> None:
    for row in range(start, stop):
        scores[row] -= spill[row] * _UNIT
        spill[row] = 0


def coverage(csr: CSR, weight: Tensor, quota: Quota, seed: int) -> Tensor:
    ptr, counts, hops = quota
    count, (bounds, budgets, cloud) = (
        len(csr.perm),
        plan_tiles(array(ptr), array(counts), TILE),
    )
    whole = budgets == np.diff(bounds)
    tiles = np.stack([bounds[:-1], bounds[1:], budgets * ~whole, array(hops)[cloud]], 1)
    regions = split_ranges(np.searchsorted(bounds, array(ptr)), _REGION)[0]
    half = array(degree(csr, weight))
    half[half <= MIN_DEGREE] = np.inf
    np.divide(0.5, half, out=half)
    z = _Filter(array(csr.rowptr), unsigned(csr.col), array(weight), half)
    tags = tie_keys(csr, None, seed, GROUP)
    scores, spill = np.zeros(count + GROUP), np.zeros(count, np.int64)
    scores[:count][np.repeat(whole, np.diff(bounds))] = -np.inf
    types = np.uint32, np.uint32, np.float64, np.float64  # Only what is used takes memory.
    spreads = Scratch(lambda: _Spread(*(np.zeros(count + 2, dtype) for dtype in types)))
    pieces = weighted_spans(np.diff(bounds[regions]))
    for turn in range(PASSES):
        report("samples", turn / PASSES)
        run(_fill_regions, pieces, regions, tiles, turn, z, tags, scores, spill, spreads)
        run(_deliver, spans(count, 2**17), spill, scores)
    report("samples", 1.0)
    return torch.from_numpy(scores[:count] == -np.inf)
