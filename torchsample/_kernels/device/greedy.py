"""The exact greedy selection of RAGS, in rounds.

A point that leads every unpicked point within 2p hops would be picked by the
sequential greedy with the score that it has now, so a round picks all such points.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Topology
from ..progress import report
from .assemble import degrees, edge_rows
from .segments import count_to, inverted, offsets, owners, reduce_ranges, sort_by, tie_hashes

_BUDGET = 2**23  # Entries of a sparse product before equal ones are summed.


class _Sparse(NamedTuple):
    """Some columns of a matrix, sorted by source and then by slot."""

    source: Tensor
    slot: Tensor
    value: Tensor


class _Walk(NamedTuple):
    """Z with its diagonal. A row's entries serve both Z and its transpose."""

    rowptr: Tensor
    col: Tensor
    forward: Tensor  # Z[col, row]
    backward: Tensor  # Z[row, col]
    hops: Tensor  # Per slot.
    most: int


class _TooLargeError(Exception):
    """A product would pass the budget; fewer sources are needed."""


def _make_walk(
    topology: Topology, weight: Tensor, segment: Tensor, hops: Tensor, count_cut: bool
) -> _Walk:
    row, col, weight = edge_rows(topology), topology.col.long(), weight.double()
    kept = (segment[row] == segment[col]) & (weight > 0)
    degree = degrees(topology, weight if count_cut else weight * kept)
    half = torch.where(degree > 1e-290, 0.5 / degree, 0.0)
    slots, edges = count_to(len(segment), segment), kept.nonzero()[:, 0]
    row, col, weight = row[edges], col[edges], weight[edges]
    stay = 1 - (half > 0).double() / 2
    rows, order = torch.cat([row, slots]).sort(stable=True)
    pairs = (col, slots), (weight * half[col], stay), (weight * half[row], stay)
    col, forward, backward = (torch.cat(pair)[order] for pair in pairs)
    rowptr = torch.searchsorted(rows, count_to(len(slots) + 1, slots))
    return _Walk(rowptr, col, forward, backward, hops[segment], int(hops.max()))


def _apply_q(walk: _Walk, step: Tensor, seed: _Sparse, bounded: bool) -> _Sparse:
    """Horner's rule. A source with fewer hops than the most joins in later."""
    count, result = len(walk.hops), _Sparse(*(field[:0] for field in seed))
    for left in range(walk.most, 0, -1):
        joining = seed._replace(value=seed.value * (walk.hops[seed.source] >= left))
        source, slot, value = (torch.cat(pair) for pair in zip(result, joining, strict=True))
        ptr = offsets(walk.rowptr.diff()[slot] * (value > 0))
        total = int(ptr[-1])
        if total > _BUDGET and bounded:
            raise _TooLargeError
        entry = owners(ptr, total)
        edge = (walk.rowptr[slot] - ptr[:-1])[entry] + count_to(total, ptr)
        keys, order = (source[entry] * count + walk.col[edge]).sort(stable=True)
        keys, repeats = keys.unique_consecutive(return_counts=True)
        sums = reduce_ranges((value[entry] * step[edge])[order], offsets(repeats))
        result = _Sparse(keys // count, keys % count, sums)
    return result


def _columns(walk: _Walk, sources: Tensor, gram: bool) -> Iterator[_Sparse]:
    """Columns of Q, or with ``gram`` of Q^T Q, as many at a time as fit."""
    done, size = 0, max(_BUDGET // (64 * walk.most**2 * (4 if gram else 1)), 1)
    while done < len(sources):
        part = sources[done : done + size]
        try:
            ones = walk.forward.new_ones(len(part))
            result = _apply_q(walk, walk.forward, _Sparse(part, part, ones), len(part) > 1)
            yield _apply_q(walk, walk.backward, result, len(part) > 1) if gram else result
            done += size
        except _TooLargeError:
            size = (len(part) + 1) // 2


def _totals(slots: Tensor, values: Tensor, count: int) -> Tensor:
    slots, order = slots.sort(stable=True)
    return reduce_ranges(values[order], torch.searchsorted(slots, count_to(count + 1, slots)))


def greedy(
    topology: Topology,
    weight: Tensor,
    bounds: Tensor,
    budgets: Tensor,
    hops: Tensor,
    members: Tensor | None = None,
    count_cut: bool = True,
) -> Tensor:
    """A mask of the slots that RAGS picks in each segment ``bounds`` of ``members``."""
    count = len(topology.order)
    slots, segment = count_to(count, bounds), owners(bounds, count)
    if members is not None:
        segment = segment[inverted(members)]
    walk = _make_walk(topology, weight, segment, hops, count_cut)
    norms = walk.forward.new_zeros(count)
    for source, _, value in _columns(walk, slots, gram=False):
        norms += _totals(source, value.square(), count)
    scores, picked = norms, (budgets == bounds.diff())[segment]
    by_hash, cutoff = tie_hashes(topology).argsort(stable=True), (bounds[:-1] + budgets)[segment]
    while True:
        rank = inverted(by_hash[sort_by(segment[by_hash], -scores[by_hash])])
        wanted = rank < cutoff
        missing = torch.zeros_like(budgets).index_add_(0, segment, (wanted & ~picked).long())
        waiting = ~picked & (missing > 0)[segment]
        own = best = rank.double().masked_fill(~waiting, torch.inf)
        for _ in range(2 * walk.most):
            best = reduce_ranges(best[walk.col], walk.rowptr, "min")
        leaders = (waiting & (best == own)).nonzero()[:, 0]
        if len(leaders) == 0:
            report("samples", 1.0)
            return wanted
        picked = picked.index_fill(0, leaders, True)
        for source, slot, value in _columns(walk, leaders, gram=True):
            scores = scores - _totals(slot, value.square() / norms[source], count) * ~picked
