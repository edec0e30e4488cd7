"""Small meshes and awkward graphs for the tests, and the naive forms of cells and coarsening."""

import torch
from clouds import scatter, seeded
from scipy.spatial import Delaunay

import torchsample as ts


def both_ways(edges):
    return torch.cat([edges, edges.flip(0)], 1).unique(dim=1)


def triangulated(count, dims=2, seed=0):
    """The points and the edges of triangles or tetrahedra."""
    pos = scatter(count, dims, seed, torch.float32)
    cells = torch.from_numpy(Delaunay(pos.numpy()).simplices).long()
    return pos, both_ways(cells[:, torch.combinations(torch.arange(dims + 1))].view(-1, 2).T)


def boundary_layer(columns=24, rows=24):
    """A mesh that is graded toward a wall, with a field that changes within its thin cells."""
    across, up = torch.linspace(0, 1, columns), torch.linspace(0, 1, rows)
    place = torch.cartesian_prod(across, up)
    pos = torch.stack([place[:, 0], 1e-5 ** (1 - place[:, 1])], 1)
    node = torch.arange(len(pos)).view(columns, rows)
    pairs = [(node[1:], node[:-1]), (node[:, 1:], node[:, :-1]), (node[1:, 1:], node[:-1, :-1])]
    edges = both_ways(torch.cat([torch.stack(pair).flatten(1) for pair in pairs], 1))
    return pos, edges, (5 * place[:, 1]).sin() + (3 * place[:, 0]).cos()


def star(count):
    leaves = torch.arange(1, count)
    return scatter(count, 2, 0, torch.float32), both_ways(torch.stack([0 * leaves, leaves]))


def pieces():
    """Two meshes that overlap in space, and five lone nodes."""
    (first, near), (second, far) = triangulated(90), triangulated(30, seed=1)
    return torch.cat([first, second, scatter(5, 2, 2).float()]), torch.cat([near, far + 90], 1)


def shuffled_batch(meshes, ids):
    """Join meshes in a random order of nodes that keeps the order within each."""
    batch = torch.tensor(ids).repeat_interleave(torch.tensor([len(pos) for pos, _ in meshes]))
    batch = batch[torch.randperm(len(batch), generator=seeded())]
    nodes = [(batch == number).nonzero()[:, 0] for number in ids]
    pos = torch.empty(len(batch), 2)
    pos[torch.cat(nodes)] = torch.cat([pos for pos, _ in meshes])
    edges = torch.cat([own[edges] for own, (_, edges) in zip(nodes, meshes, strict=True)], 1)
    return pos, edges, batch, nodes


def random_weights(edges, seed=0):
    """Some weights are equal, and some are 0."""
    count = int(edges.max()) + 1
    table = torch.randint(4, (count, count), generator=seeded(seed)).double() / 3
    return table[edges.amin(0), edges.amax(0)]


def some_nodes(count, step=4, seed=0):
    return torch.randperm(count, generator=seeded(seed))[: max(count // step, 1)]


def naive_cells(index, adjacency):
    """Each point's sample along the edges, or -1."""
    cell = dict(zip(index.tolist(), range(len(index)), strict=True))
    while True:
        offers = {
            i: [(-w, cell[j]) for j, w in enumerate(row) if w > 0 and j in cell]
            for i, row in enumerate(adjacency.tolist())
            if i not in cell
        }
        if not any(offers.values()):
            return torch.tensor([cell.get(i, -1) for i in range(len(adjacency))])
        cell |= {i: min(own)[1] for i, own in offers.items() if own}


def naive_coarsening(cell, edges, weight):
    """The sorted edges between the cells, and their mean weights."""
    ends = cell[edges]
    joins = (ends >= 0).all(0) & (ends[0] != ends[1])
    coarse = ends[:, joins].unique(dim=1)
    means = [weight[(ends == pair[:, None]).all(0)].mean() for pair in coarse.T]
    return coarse, torch.stack(means)


def as_matrix(sources, weight, samples):
    return ts.weighted_sum(torch.eye(samples).to(weight), sources, weight)
