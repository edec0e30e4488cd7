"""Coverage sampling: every strip takes its least covered point at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.formulas import low_pass_entries
from ..._core.layout import CSR, Quota, Schedule, plan_strips
from ..._core.progress import report
from ..._core.segment import arange_like, edge_rows, ptr2index, spmm, tie_hashes
from .assemble import degree

STRIP = 128
COVERAGE = Schedule(STRIP, None)


def coverage(csr: CSR, weight: Tensor, quota: Quota, seed: int | Tensor) -> Tensor:
    ptr, counts, hops = quota
    count = len(csr.perm)
    bounds, budgets, _ = map(torch.from_numpy, plan_strips(ptr.numpy(), counts.numpy(), STRIP))
    whole = budgets == bounds.diff()
    rounds = int((budgets * ~whole).max())
    max_hops = int(hops.max())
    bounds, budgets, whole, hops = (
        part.to(weight.device, non_blocking=True) for part in (bounds, budgets, whole, hops)
    )
    # Row `count` pads the strips, and takes the picks of those that are full.
    strips = bounds[:-1, None] + arange_like(STRIP, bounds)
    strips = strips.masked_fill(strips >= bounds[1:, None], count)
    strips = strips.gather(1, pad(tie_hashes(csr, seed), (0, 1))[strips].argsort(stable=True))
    factor, diag = low_pass_entries(degree(csr, weight))
    off_diag = weight * factor[edge_rows(csr)]
    graph = csr._replace(col=csr.col.long())
    hops = hops[ptr2index(csr.ptr, count)][:, None]
    joins = [hops >= left for left in range(max_hops, 0, -1)]
    full = pad(whole[ptr2index(bounds, count)], (0, 1), value=True)
    covered = torch.zeros_like(full, dtype=torch.float64).masked_fill(full, torch.inf)
    for turn in range(rounds):
        report("samples", turn / rounds)
        picks = strips.gather(1, covered[strips].argmin(1, keepdim=True))[:, 0]
        picks = picks.masked_fill(budgets <= turn, count)
        impulses = torch.zeros_like(covered).index_fill_(0, picks, 1.0)[:-1, None]
        spread = torch.zeros_like(impulses)
        for joining in joins:  # Horner's rule; clouds with fewer hops join in later.
            spread = spread.addcmul(impulses, joining)
            spread = spmm(graph, off_diag, spread).addcmul_(diag[:, None], spread)
        covered[:-1] += spread[:, 0]
        covered.index_fill_(0, picks, torch.inf)
    report("samples", 1.0)
    return covered[:-1].isinf()
