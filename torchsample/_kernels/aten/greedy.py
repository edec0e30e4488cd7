"""The exact greedy selection of RAGS, in rounds.

A point that leads every unpicked point within 2p hops would be picked by the
sequential greedy with the score that it has now, so a round picks all such points.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.formulas import low_pass_entries
from ..._core.layout import CSR, Quota
from ..._core.progress import report
from ..._core.segment import (
    arange_like,
    counts2ptr,
    edge_rows,
    invert_perm,
    lexsort,
    ptr2index,
    segment_reduce,
    tie_hashes,
)
from .assemble import degree

_BUDGET = 2**23  # Entries of a sparse product before equal ones are summed.


class _Sparse(NamedTuple):
    """Some columns of a matrix, sorted by source and then by row."""

    source: Tensor
    point: Tensor
    value: Tensor


class _LowPass(NamedTuple):
    """Z with its diagonal. A row's entries serve both Z and its transpose."""

    rowptr: Tensor
    col: Tensor
    forward: Tensor  # Z[col, row]
    backward: Tensor  # Z[row, col]
    hops: Tensor  # Per row.
    max_hops: int


class _TooLargeError(Exception):
    """A product would pass the budget; fewer sources are needed."""


def _make_low_pass(
    csr: CSR, weight: Tensor, segment: Tensor, hops: Tensor, self_loops: bool
) -> _LowPass:
    """Make Z without the edges between segments. ``segment`` is by row, and ``hops`` by segment."""
    row = edge_rows(csr)
    col = csr.col.long()
    weight = weight.double()
    kept = (segment[row] == segment[col]) & (weight > 0)
    counted = weight if self_loops else weight.where(kept, 0)
    half, diag = low_pass_entries(degree(csr, counted))
    members = arange_like(len(segment), segment)
    edges = kept.nonzero()[:, 0]
    row = row[edges]
    col = col[edges]
    weight = weight[edges]
    rows, perm = torch.cat([row, members]).sort(stable=True)
    forward = torch.cat([weight * half[col], diag])[perm]
    backward = torch.cat([weight * half[row], diag])[perm]
    col = torch.cat([col, members])[perm]
    rowptr = torch.searchsorted(rows, arange_like(len(members) + 1, members))
    return _LowPass(rowptr, col, forward, backward, hops[segment], int(hops.max()))


def _apply_q(z: _LowPass, entries: Tensor, seed: _Sparse, bounded: bool) -> _Sparse:
    """Multiply ``seed`` by Q, or by its transpose, as ``entries`` has it, by Horner's rule.

    A source with fewer hops than the most joins in later.
    """
    count = len(z.hops)
    result = _Sparse(*(field[:0] for field in seed))
    for left in range(z.max_hops, 0, -1):
        joining = seed.value.masked_fill(z.hops[seed.source] < left, 0)
        source = torch.cat([result.source, seed.source])
        point = torch.cat([result.point, seed.point])
        value = torch.cat([result.value, joining])
        # Each entry that is not zero gives a product for every edge of its point.
        ptr = counts2ptr(z.rowptr.diff()[point].masked_fill(value <= 0, 0))
        total = int(ptr[-1])
        if total > _BUDGET and bounded:
            raise _TooLargeError
        entry = ptr2index(ptr, total)
        edge = (z.rowptr[point] - ptr[:-1])[entry] + arange_like(total, ptr)
        # Sum the products that fall on one source and one point.
        keys, perm = (source[entry] * count + z.col[edge]).sort(stable=True)
        keys, repeats = keys.unique_consecutive(return_counts=True)
        sums = segment_reduce((value[entry] * entries[edge])[perm], counts2ptr(repeats))
        result = _Sparse(keys // count, keys % count, sums)
    return result


def _columns(z: _LowPass, sources: Tensor, gram: bool) -> Iterator[_Sparse]:
    """Yield columns of Q, or with ``gram`` of Q^T Q, as many at a time as fit."""
    done = 0
    size = max(_BUDGET // (64 * z.max_hops**2 * (4 if gram else 1)), 1)
    while done < len(sources):
        part = sources[done : done + size]
        impulses = _Sparse(part, part, z.forward.new_ones(len(part)))
        can_split = len(part) > 1
        try:
            result = _apply_q(z, z.forward, impulses, bounded=can_split)
            if gram:
                result = _apply_q(z, z.backward, result, bounded=can_split)
        except _TooLargeError:
            size = (len(part) + 1) // 2
            continue
        yield result
        done += size


def _sum_by_row(rows: Tensor, values: Tensor, count: int) -> Tensor:
    """Sum the values of each row in a fixed order, which ``index_add`` does not keep."""
    rows, perm = rows.sort(stable=True)
    return segment_reduce(values[perm], torch.searchsorted(rows, arange_like(count + 1, rows)))


def greedy(
    csr: CSR,
    weight: Tensor,
    quota: Quota,
    members: Tensor | None = None,
    self_loops: bool = True,
) -> Tensor:
    bounds, budgets, hops = (part.to(weight.device) for part in quota)
    count = len(csr.perm)
    rows = arange_like(count, bounds)
    segment = ptr2index(bounds, count)
    if members is not None:
        segment = segment[invert_perm(members)]
    z = _make_low_pass(csr, weight, segment, hops, self_loops)
    norms = z.forward.new_zeros(count)
    for source, _, value in _columns(z, rows, gram=False):
        norms += _sum_by_row(source, value.square(), count)
    scores = norms
    picked = (budgets == bounds.diff())[segment]
    by_hash = tie_hashes(csr).argsort(stable=True)
    cutoff = (bounds[:-1] + budgets)[segment]
    while True:
        # A picked row keeps the score that it was picked with, so it has its place in the ranking.
        ranking = by_hash[lexsort(segment[by_hash], -scores[by_hash])]
        rank = invert_perm(ranking)
        wanted = rank < cutoff
        missing = torch.zeros_like(budgets).index_add_(0, segment, (wanted & ~picked).long())
        waiting = ~picked & (missing > 0)[segment]
        own = rank.double().masked_fill(~waiting, torch.inf)
        best = own
        for _ in range(2 * z.max_hops):
            best = segment_reduce(best[z.col], z.rowptr, "min")
        leaders = (waiting & (best == own)).nonzero()[:, 0]
        if len(leaders) == 0:
            report("samples", 1.0)
            return wanted
        picked = picked.index_fill(0, leaders, True)
        for source, point, value in _columns(z, leaders, gram=True):
            losses = _sum_by_row(point, value.square() / norms[source], count)
            scores = scores - losses.masked_fill(picked, 0)
