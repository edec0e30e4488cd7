"""The paper's method on dense matrices, to be read. It suits one cloud of a few thousand points.

Sridhara, Pavez, Jayawant, Ortega, Watanabe and Nonaka, "Graph-based Scalable Sampling of 3D Point
Cloud Attributes", arXiv 2410.01027. The numbers in brackets are those of its equations. The fast
calls give the same results, apart from ties, and the tests hold them to that. Only they handle what
the paper leaves open, such as repeated points and a piece of the graph without a sample.
"""

import math

import torch
from torch import Tensor


def adjacency(pos: Tensor, k: int = 5) -> Tensor:
    """A, from Gaussian weights to the k nearest points (1). Sigma is that of the authors' code."""
    distance = (pos[:, None].double() - pos.double()).norm(dim=2).fill_diagonal_(torch.inf)
    length, neighbor = (part[:, : min(k, len(pos) - 1)] for part in distance.sort(stable=True))
    sigma = length.mean() / 3
    weight = torch.exp(-(length**2) / (2 * sigma**2))
    directed = torch.zeros_like(distance).scatter(1, neighbor, weight)
    return (directed + directed.T) / 2


def reconstruct(values: Tensor, index: Tensor, a: Tensor) -> Tensor:
    """The x with the least x^T L x among those that have ``values`` at the samples S (2)."""
    laplacian = (a.sum(1).diag() - a).to(values.dtype)
    rest = torch.ones_like(a[0], dtype=torch.bool).index_fill(0, index, False)
    x = values.new_zeros(len(a), *values.shape[1:]).index_copy(0, index, values)
    rows = laplacian[rest]
    x[rest] = -torch.linalg.solve(rows[:, rest], rows[:, index] @ values)  # (3)
    return x


def low_pass(a: Tensor, degree: Tensor | None = None) -> Tensor:
    """Z = (I + D^-1 A) / 2 (4). A point without edges keeps its value."""
    degree = a.sum(1) if degree is None else degree
    identity = torch.eye(len(a)).to(a)
    return (identity + (a / degree[:, None]).where(degree[:, None] > 0, identity)) / 2


def neumann_reconstruct(values: Tensor, index: Tensor, a: Tensor, steps: int) -> Tensor:
    """The first terms (7) of the series (6), which tends to :func:`reconstruct`."""
    z_on_rest = low_pass(a).index_fill(0, index, 0.0).to(values.dtype)
    on_samples = values.new_zeros(len(a), *values.shape[1:]).index_copy(0, index, values)
    return torch.stack([z_on_rest.matrix_power(n) for n in range(steps + 1)]).sum(0) @ on_samples


def interpolators(z: Tensor, p: int) -> Tensor:
    """Q = Z + Z^2 + ... + Z^p (9). Its column x is the interpolating vector q_x."""
    return torch.stack([z.matrix_power(n) for n in range(1, p + 1)]).sum(0)


def hops(ratio: float, rule: str = "uniform") -> int:
    """The p for a rate under 1, by the paper's two rules (16, 17)."""
    return math.ceil(1 / (2 * ratio) if rule == "uniform" else -1 / (2 * math.log(1 - ratio)))


def greedy(q: Tensor, count: int) -> Tensor:
    """Pick columns of Q that are long and nearly orthogonal, for a large determinant (13)."""
    gram = q.T @ q
    score = gram.diagonal().clone()
    picks = torch.empty(count, dtype=torch.int64, device=q.device)
    for turn in range(count):
        picks[turn] = y = score.argmax()
        score -= gram[y] ** 2 / gram[y, y]  # (14)
        score[y] = -torch.inf
    return picks


def rags(a: Tensor, count: int, p: int) -> Tensor:
    """Algorithm 1: the greedy rule on the whole graph."""
    return greedy(interpolators(low_pass(a), p), count).sort().values


def rabs(a: Tensor, block: Tensor, count: int, p: int, self_loops: bool = True) -> Tensor:
    """Algorithm 2: the greedy rule in each block. ``block`` numbers them in Morton order."""
    sizes = block.bincount()
    shares = (count * sizes.cumsum(0) // len(a)).diff(prepend=sizes.new_zeros(1))
    picks = []
    for number, share in enumerate(shares.tolist()):
        rows = (block == number).nonzero()[:, 0]
        degree = a[rows].sum(1) if self_loops else None  # The cut edges count (Section IV-B).
        picks.append(rows[greedy(interpolators(low_pass(a[rows][:, rows], degree), p), share)])
    return torch.cat(picks).sort().values
