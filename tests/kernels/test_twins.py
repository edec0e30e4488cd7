"""The kernels behind coverage and adaptive sampling, against plain loops."""

import naive
import pytest
import torch
from clouds import scatter, seeded, sheet

import torchsample as ts
from torchsample._kernels import kernels_for, layout, runs_compiled


def by_slot(count, device, seed):
    """A graph, and its dense adjacency and points in the order of the slots."""
    graph = ts.build_graph(sheet(count, seed, torch.float64).to(device))
    order = graph._topology.order.cpu()
    return graph, naive.dense(graph)[order][:, order], graph.pos.cpu()[order]


@pytest.mark.parametrize("seed", range(2))
def test_cover(device, seed):
    graph, a, _ = by_slot(600, device, seed)
    q, compiled = naive.interpolators(naive.low_pass(a), 3), runs_compiled(graph.pos)
    tiles = torch.arange(600).chunk(3 if compiled else 5)
    share, ties = 120 // len(tiles), layout.scramble(graph._topology.order.cpu() ^ seed)
    if compiled:  # Four passes over the tiles, one pick at a time.
        turns = [[tile] for _ in range(4) for tile in tiles for _ in range(share // 4)]
    else:  # One pick in every tile at once.
        turns = [tiles] * share
    coverage = torch.zeros(600, dtype=torch.float64)
    for turn in turns:
        picks = [min(tile.tolist(), key=lambda i: (coverage[i], ties[i])) for tile in turn]
        coverage += q[:, picks].sum(1)
        coverage[picks] = torch.inf
    amounts = torch.tensor([0, 600]), torch.tensor([120]), torch.tensor([3])
    picked = kernels_for(graph.pos).cover(graph._topology, graph._weight, *amounts, seed)
    assert torch.equal(picked.cpu(), coverage.isinf())


@pytest.mark.parametrize("seed", range(3))
def test_recentre(device, seed):
    graph, a, points = by_slot(300, device, seed)
    picked = torch.rand(300, generator=seeded(seed)) < 0.12
    cell = {i: i for i in picked.nonzero()[:, 0].tolist()}
    for _ in range(layout.CELL_HOPS):
        offers = {
            i: [cell[j] for j in [i, *a[i].nonzero()[:, 0].tolist()] if j in cell]
            for i in range(300)
        }
        cell = {
            i: min(o, key=lambda s: (points[s] - points[i]).norm()) for i, o in offers.items() if o
        }
    expected = []
    for sample in set(cell.values()):
        members = [sample, *(i for i in cell if cell[i] == sample and i != sample)]
        distance = (points[members] - points[members].mean(0)).norm(dim=1)
        distance[0] -= 1e-12
        expected.append(members[distance.argmin()])
    moved = kernels_for(graph.pos).recentre(
        graph._topology, points.to(device), picked.to(device), len(expected)
    )
    assert moved.nonzero()[:, 0].tolist() == sorted(expected)


@pytest.mark.parametrize("more", [5, 60])
def test_peaks(device, more):
    graph, a, _ = by_slot(300, device, 0)
    picked = torch.rand(300, generator=seeded()) < 0.1
    error = (scatter(300, 2, 1) - 0.5) * ~picked[:, None]
    moves = torch.eye(300) + layout.PULL * a / a.sum(0) * ~picked  # Row i: correcting point i.
    after = (error[None] - moves[:, :, None] * error[:, None]).square().sum((1, 2))
    gain = (error.square().sum() - after).clamp(min=0)
    leads = gain >= ((a > 0) * gain).amax(1)
    expected = picked.index_fill(0, (gain * (1 + 7 * leads)).topk(more).indices, True)
    tensors = (t.to(device) for t in (a.sum(1), picked, error))
    kernels = kernels_for(graph.pos)
    ranks = kernels.priorities(graph._topology, graph._weight, *tensors)
    found = kernels.leaders(graph._topology.ptr, ranks, torch.tensor([more]))
    assert torch.equal(found.cpu() | picked, expected)
