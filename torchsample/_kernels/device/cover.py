"""Coverage sampling: every tile takes its least covered point at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..layout import Topology
from ..progress import report
from ..tiles import plan_tiles
from .assemble import degrees, edge_rows
from .segments import count_to, neighbour_sums, owners, tie_hashes

TILE = 128


def cover(
    topology: Topology, weight: Tensor, ptr: Tensor, counts: Tensor, hops: Tensor, salt: int
) -> Tensor:
    """A mask of ``counts`` slots in each cloud. The three tensors by cloud are on the host."""
    count = len(topology.order)
    bounds, budgets, _ = map(torch.from_numpy, plan_tiles(ptr.numpy(), counts.numpy(), TILE))
    whole = budgets == bounds.diff()
    rounds, most = int((budgets * ~whole).max()), int(hops.max())
    bounds, budgets, whole, hops = (
        part.to(weight.device, non_blocking=True) for part in (bounds, budgets, whole, hops)
    )
    # Row `count` pads the tiles, and takes the picks of those that are full.
    tiles = bounds[:-1, None] + count_to(TILE, bounds)
    tiles = tiles.masked_fill(tiles >= bounds[1:, None], count)
    tiles = tiles.gather(1, pad(tie_hashes(topology, salt), (0, 1))[tiles].argsort(stable=True))
    degree = degrees(topology, weight)
    linked = degree > 1e-290
    step = weight * torch.where(linked, 0.5 / degree, 0.0)[edge_rows(topology)]
    stay, graph = 1 - linked[:, None].double() / 2, topology._replace(col=topology.col.long())
    hops = hops[owners(topology.ptr, count)][:, None]
    joins = [hops >= left for left in range(most, 0, -1)]
    full = pad(whole[owners(bounds, count)], (0, 1), value=True)
    coverage = torch.zeros_like(full, dtype=torch.float64).masked_fill(full, torch.inf)
    for turn in range(rounds):
        report("samples", turn / rounds)
        picks = tiles.gather(1, coverage[tiles].argmin(1, keepdim=True))[:, 0]
        picks = picks.masked_fill(budgets <= turn, count)
        seed = torch.zeros_like(coverage).index_fill_(0, picks, 1.0)[:-1, None]
        spread = torch.zeros_like(seed)
        for joining in joins:  # Horner's rule; clouds with fewer hops join in later.
            spread = spread.addcmul(seed, joining)
            spread = neighbour_sums(graph, step, spread).addcmul_(stay, spread)
        coverage[:-1] += spread[:, 0]
        coverage.index_fill_(0, picks, torch.inf)
    report("samples", 1.0)
    return coverage[:-1].isinf()
