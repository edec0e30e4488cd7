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
    row = edge_rows(csr)
    col = csr.col.long()
    weight = weight.double()
    kept = (segment[row] == segment[col]) & (weight > 0)
    half, diag = low_pass_entries(degree(csr, weight if self_loops else weight * kept))
    members = arange_like(len(segment), segment)
    edges = kept.nonzero()[:, 0]
    row, col, weight = row[edges], col[edges], weight[edges]
    rows, perm = torch.cat([row, members]).sort(stable=True)
    pairs = (col, members), (weight * half[col], diag), (weight * half[row], diag)
    col, forward, backward = (torch.cat(pair)[perm] for pair in pairs)
    rowptr = torch.searchsorted(rows, arange_like(len(members) + 1, members))
    return _LowPass(rowptr, col, forward, backward, hops[segment], int(hops.max()))


def _apply_q(z: _LowPass, off_diag: Tensor, seed: _Sparse, bounded: bool) -> _Sparse:
    """Horner's rule. A source with fewer hops than the most joins in later."""
    count = len(z.hops)
    result = _Sparse(*(field[:0] for field in seed))
    for left in range(z.max_hops, 0, -1):
        joining = seed._replace(value=seed.value * (z.hops[seed.source] >= left))
        source, point, value = (torch.cat(pair) for pair in zip(result, joining, strict=True))
        ptr = counts2ptr(z.rowptr.diff()[point] * (value > 0))
        total = int(ptr[-1])
        if total > _BUDGET and bounded:
            raise _TooLargeError
        entry = ptr2index(ptr, total)
        edge = (z.rowptr[point] - ptr[:-1])[entry] + arange_like(total, ptr)
        keys, perm = (source[entry] * count + z.col[edge]).sort(stable=True)
        keys, repeats = keys.unique_consecutive(return_counts=True)
        sums = segment_reduce((value[entry] * off_diag[edge])[perm], counts2ptr(repeats))
        result = _Sparse(keys // count, keys % count, sums)
    return result


def _columns(z: _LowPass, sources: Tensor, gram: bool) -> Iterator[_Sparse]:
    """Columns of Q, or with ``gram`` of Q^T Q, as many at a time as fit."""
    done = 0
    size = max(_BUDGET // (64 * z.max_hops**2 * (4 if gram else 1)), 1)
    while done < len(sources):
        part = sources[done : done + size]
        try:
            ones = z.forward.new_ones(len(part))
            result = _apply_q(z, z.forward, _Sparse(part, part, ones), len(part) > 1)
            yield _apply_q(z, z.backward, result, len(part) > 1) if gram else result
            done += size
        except _TooLargeError:
            size = (len(part) + 1) // 2


def _totals(rows: Tensor, values: Tensor, count: int) -> Tensor:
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
        norms += _totals(source, value.square(), count)
    scores = norms
    picked = (budgets == bounds.diff())[segment]
    by_hash = tie_hashes(csr).argsort(stable=True)
    cutoff = (bounds[:-1] + budgets)[segment]
    while True:
        rank = invert_perm(by_hash[lexsort(segment[by_hash], -scores[by_hash])])
        wanted = rank < cutoff
        missing = torch.zeros_like(budgets).index_add_(0, segment, (wanted & ~picked).long())
        waiting = ~picked & (missing > 0)[segment]
        own = best = rank.double().masked_fill(~waiting, torch.inf)
        for _ in range(2 * z.max_hops):
            best = segment_reduce(best[z.col], z.rowptr, "min")
        leaders = (waiting & (best == own)).nonzero()[:, 0]
        if len(leaders) == 0:
            report("samples", 1.0)
            return wanted
        picked = picked.index_fill(0, leaders, True)
        for source, point, value in _columns(z, leaders, gram=True):
            scores = scores - _totals(point, value.square() / norms[source], count) * ~picked
