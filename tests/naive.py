"""What `torchsample.reference` lacks, on dense matrices. Neither shares code with the kernels."""

import math

import torch

from torchsample import reference


def squared_distances(x, y):
    x, y = x.double().cpu(), y.double().cpu()
    return sum((y[:, None, d] - x[None, :, d]) ** 2 for d in range(x.shape[1]))


def knn(x, y, k, batch_x=None, batch_y=None, skip_self=False, limit=math.inf):
    squares = squared_distances(x, y)
    if batch_x is not None:
        squares[batch_y.cpu()[:, None] != batch_x.cpu()] = math.inf
    if skip_self:
        squares.fill_diagonal_(math.inf)
    values, nearest = (part[:, :k] for part in squares.sort(dim=1, stable=True))
    rows = torch.arange(len(y))[:, None].expand_as(nearest)
    return torch.stack([rows[values < limit], nearest[values < limit]])


def adjacency(pos, k, weights):
    if weights == "paper":
        return reference.adjacency(pos, k)
    row, col = knn(pos, pos, k, skip_self=True)
    length = (pos[row] - pos[col]).double().norm(dim=1)
    width = length.view(len(pos), -1).mean(1) / 2
    weight = torch.exp(-(length**2) / (2 * width[row] * width[col])) + 1e-6
    directed = torch.zeros(len(pos), len(pos), dtype=torch.float64).index_put((row, col), weight)
    return (directed + directed.T) / 2


def balanced(a):
    a = (a > 0).double()
    for _ in range(3):
        a = a / torch.outer(a.sum(1), a.sum(1)).sqrt()
    return a


def dense(graph):
    size = graph.num_nodes, graph.num_nodes
    empty = torch.zeros(size, dtype=torch.float64)
    return empty.index_put(tuple(graph.edge_index.cpu()), graph.edge_weight.double().cpu())


def morton(cell):
    return sum(
        (c >> bit & 1) << 3 * bit + 2 - axis for axis, c in enumerate(cell) for bit in range(21)
    )


def rabs(pos, a, count, p, size, self_loops):
    keys = torch.tensor([morton(cell) for cell in (pos.cpu() / size).floor().long().tolist()])
    block = keys.unique(return_inverse=True)[1]
    return reference.rabs(a, block, count, p, self_loops).tolist()


def penalty(a, order):
    laplacian = torch.diag(a.sum(1)) - a
    return (
        laplacian if order == 1 else laplacian @ (laplacian / a.sum(1)[:, None]) + 0.1 * laplacian
    )


def extension(a, index, order):
    """The matrix H of the reconstruction."""
    identity = torch.eye(len(a), dtype=torch.float64)
    system = penalty(a, order).index_put((index.cpu(),), identity[index.cpu()])
    return torch.linalg.solve(system, identity[:, index.cpu()])


def kriging(sources, targets, k, power=1.0, nugget=0.05):
    """The matrix [targets, sources] of upsampling, one target at a time."""
    sources, targets = sources.double().cpu(), targets.double().cpu()
    matrix = torch.zeros(len(targets), len(sources), dtype=torch.float64)
    for row, target in enumerate(targets):
        near = squared_distances(sources, target[None])[0].argsort(stable=True)[:k]
        r = (sources[near] - target).norm(dim=1)
        unit = r.mean() if r.any() else 1.0
        r = r / unit
        apart = squared_distances(sources[near], sources[near]).sqrt() / unit
        c = r[:, None] ** power + r**power - apart**power + nugget * torch.eye(len(r)).double()
        u = torch.linalg.solve(c, torch.ones_like(r))
        u = u / u.sum()
        if r[0] < 0.01:
            step = (100 * r).clamp(max=1)
            closeness = 1 - 3 * step**2 + 2 * step**3
            pull = (r == 0).double() if r[0] == 0 else closeness / r**2
            u = torch.lerp(u, pull / pull.sum(), closeness[0])
        matrix[row, near] = u
    return matrix


def fps(pos, count, first=0, spacing=0.0):
    squares, picks = squared_distances(pos, pos), [first]
    while len(picks) < count:
        gaps = squares[picks].amin(0).index_fill(0, torch.tensor(picks), -1)
        if gaps.max() < spacing**2:
            break
        picks.append(int((gaps == gaps.max()).nonzero()[0]))
    return picks


def soft_extension(a, index, confidence, order):
    """The matrix H under finite confidences."""
    pull = torch.zeros(len(a), len(index), dtype=torch.float64)
    pull[index.cpu(), range(len(index))] = confidence.double().cpu()
    return torch.linalg.solve(penalty(a, order) + pull.sum(1).diag(), pull)
