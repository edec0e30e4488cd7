"""Coverage sampling: each strip in turn takes its least covered points.

A region is a run of strips that one thread fills. What it covers of other regions
arrives there after the pass, so the threads cannot change the result.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DEGREE
from ..._core.layout import CSR, Quota, Schedule, plan_strips, split_ranges
from ..._core.progress import report
from ..._jit.compile import Array, aligned, array, inline, int64, kernel, unsigned
from ..._jit.heap import ROW
from ..._jit.simd import (
    add_atomically,
    at,
    lanes,
    load,
    load_first,
    lowest,
    magnitude,
    minimum,
    prefetch,
    put,
    select,
    splat,
    store,
)
from ..._jit.threads import Scratch, run, spans, weighted_spans
from .assemble import degree
from .ties import tie_keys

STRIP, PASSES = 256, 4
COVERAGE = Schedule(STRIP, PASSES)
_REGION = 32  # Strips
_UNIT = 2.0**-36  # Of coverage that crosses regions.
_WIDTH, _BACKLOG = 16, 1024
_LANES = lanes(_WIDTH)
_LANE = np.arange(_WIDTH, dtype=np.int32)


class _Field(NamedTuple):
    """Z_ij is the edge's weight times ``half[i]``, and the coverage is ``received * half``."""

    rowptr: Array
    col: Array
    weight: Array
    half: Array  # 1 / (2 degree), and -1 at an isolated point.
    received: Array  # Infinite once picked.
    spill: Array  # int64: coverage from other regions, in units.
    keys: Array


class _Spread(NamedTuple):
    """A sparse vector, from place 1 on; and terms that are yet to be added."""

    place: Array  # uint32 [N]: zero between uses.
    rows: Array
    values: Array
    following: Array  # Zero between uses.
    targets: Array
    terms: Array


@inline
def _gain(field: _Field, row: int) -> Any:
    half = at(field.half, row)
    return half if half > 0 else half - half


@inline
def _least_covered(field: _Field, start: int, stop: int, levels: Array) -> int:
    least = splat(np.inf, levels, _LANES)
    for row in range(start, stop, _WIDTH):
        level = load(field.received, row, _LANES) * magnitude(load(field.half, row, _LANES))
        level = select(load(_LANE, 0, _LANES) < stop - row, level, np.inf)
        store(levels, row - start, level)
        least = minimum(level, least)
    level, key = lowest(least), splat(2**63 - 1, field.keys, _LANES)
    for row in range(start, stop, _WIDTH):
        tied = load(levels, row - start, _LANES) == level
        key = select(tied, minimum(load(field.keys, row, _LANES), key), key)
    return lowest(key) & ROW


@inline
def _all_but_the_last_hop(field: _Field, spread: _Spread, pick: int, p: int) -> int:
    """List (I + Z + ... + Z^(p-1)) times an impulse, by Horner's rule; return the end."""
    place, rows, values, following, _, _ = spread
    rows[1], values[1], end = pick, 1.0, 2
    if p == 2:  # No row can come up twice.
        values[1] = 1.5
        for edge in range(at(field.rowptr, pick), at(field.rowptr, pick + 1)):
            j = at(field.col, edge)
            put(rows, end, j)
            put(values, end, at(field.weight, edge) * _gain(field, j))
            end += 1
        return end
    place[pick] = 1
    for _ in range(p - 1):
        for member in range(1, end):
            row, value = at(rows, member), at(values, member)
            following[np.uint64(member)] += 0.5 * value
            for edge in range(at(field.rowptr, row), at(field.rowptr, row + 1)):
                j = at(field.col, edge)
                known = at(place, j)
                fresh = int64(known == 0)
                target = np.uint64(known | (end & -fresh))
                rows[np.uint64(end)], place[j] = j, target
                following[target] += at(field.weight, edge) * _gain(field, j) * value
                end += fresh
        for member in range(1, end):
            put(values, member, at(following, member))
            put(following, member, 0.0)
        values[1] += 1.0
    for member in range(1, end):
        put(place, at(rows, member), 0)
    return end


@inline
def _add_terms(field: _Field, spread: _Spread, count: int, low: int, high: int) -> None:
    for number in range(count):
        row, term = at(spread.targets, number), at(spread.terms, number)
        if np.uint64(row - low) < np.uint64(high - low):
            put(field.received, row, at(field.received, row) + term)
        else:
            add_atomically(field.spill, row, int64(term * abs(at(field.half, row)) / _UNIT))


@inline
def _last_hop(field: _Field, spread: _Spread, end: int, low: int, high: int) -> None:
    """The terms are listed first: a loop over each short row would be mispredicted."""
    count = 0
    for member in range(1, end):
        row, value = at(spread.rows, member), at(spread.values, member)
        edge, stop = at(field.rowptr, row), at(field.rowptr, row + 1)
        put(spread.targets, count, row)
        put(spread.terms, count, 0.5 * value / abs(at(field.half, row)))
        count += 1
        while True:
            store(spread.targets, count, load_first(field.col, edge, stop - edge, _LANES))
            store(spread.terms, count, load_first(field.weight, edge, stop - edge, _LANES) * value)
            count, edge = count + min(stop - edge, _WIDTH), edge + _WIDTH
            if count > _BACKLOG:
                _add_terms(field, spread, count, low, high)
                count = 0
            if edge >= stop:
                break
    _add_terms(field, spread, count, low, high)


@kernel
def _fill_regions(
    first: int, last: int, regions: Array, strips: Array, turn: int, field: _Field, spread: _Spread
) -> None:
    for region in range(first, last):
        low, high = strips[regions[region], 0], strips[regions[region + 1] - 1, 1]
        for strip in range(regions[region], regions[region + 1]):
            start, stop, budget, p = strips[strip]
            picks = budget * (turn + 1) // PASSES - budget * turn // PASSES
            ahead, end = field.rowptr[stop], field.rowptr[min(stop + STRIP, len(field.spill))]
            share = min((end - ahead) // max(picks, 1), 256)
            for _ in range(picks):
                for edge in range(ahead, ahead + share, _WIDTH):  # The next strip's edges.
                    prefetch(field.col, edge)
                    prefetch(field.weight, edge)
                ahead += share
                pick = _least_covered(field, start, stop, spread.terms)
                if field.half[pick] > 0:
                    _last_hop(
                        field, spread, _all_but_the_last_hop(field, spread, pick, p), low, high
                    )
                field.received[pick] = np.inf


@kernel
def _deliver(start: int, stop: int, field: _Field) -> None:
    for row in range(start, stop):
        arrived = at(field.spill, row) * _UNIT / abs(at(field.half, row))
        put(field.received, row, at(field.received, row) + arrived)
        put(field.spill, row, 0)


def _make_field(csr: CSR, weight: Tensor, seed: int) -> _Field:
    count = len(csr.perm)
    total = array(degree(csr, weight))
    linked = total > MIN_DEGREE
    # float32 is quicker, and holds the coverage unless the degrees are extreme.
    moderate = weight.dtype == torch.float32 and total.max() < 1e30
    moderate = moderate and total.min(where=linked, initial=1.0) > 1e-25
    weights = array(weight).astype(np.float32 if moderate else np.float64, copy=False)
    half = np.full(count + _WIDTH, -1.0, weights.dtype)
    np.divide(0.5, total, out=half[:count], where=linked)
    keys = tie_keys(csr, None, seed, _WIDTH)
    received = np.zeros_like(half)
    spill = np.zeros(count, np.int64)
    return _Field(array(csr.rowptr), unsigned(csr.col), weights, half, received, spill, keys)


def coverage(csr: CSR, weight: Tensor, quota: Quota, seed: int) -> Tensor:
    ptr, counts, hops = map(array, quota)
    count = len(csr.perm)
    field = _make_field(csr, weight, seed)
    bounds, budgets, cloud = plan_strips(ptr, counts, STRIP)
    whole = budgets == np.diff(bounds)
    if whole.any():
        field.received[:count][np.repeat(whole, np.diff(bounds))] = np.inf
    strips = np.stack([bounds[:-1], bounds[1:], budgets * ~whole, hops[cloud]], 1)
    regions = split_ranges(np.searchsorted(bounds, ptr), _REGION)[0]

    def make_spread() -> _Spread:  # Only what is used takes memory.
        size = max(count, int(np.diff(field.rowptr).max())) + 2
        backlog = _BACKLOG + 2 * _WIDTH
        place = np.zeros(count, np.uint32)
        following = np.zeros(count + 2, field.half.dtype)
        rows = np.empty(size, np.uint32)
        targets = np.empty(backlog, np.uint32)
        values = np.empty(size, field.half.dtype)
        terms = aligned(backlog, field.half.dtype)
        return _Spread(place, rows, values, following, targets, terms)

    spreads = Scratch(make_spread)
    pieces = weighted_spans(np.diff(bounds[regions]))
    for turn in range(PASSES):
        report("samples", turn / PASSES)
        run(_fill_regions, pieces, regions, strips, turn, field, spreads)
        if np.diff(ptr).max() > _REGION * STRIP:
            run(_deliver, spans(count, 2**17), field)
    report("samples", 1.0)
    return torch.from_numpy(field.received[:count] == np.inf)
