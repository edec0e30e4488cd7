"""The ways to go down a mesh and up again that the mesh network compares."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor
from torch_geometric.utils import scatter

import torchsample as ts


class Level(NamedTuple):
    """A coarser level: its graph, and the ways between it and the finer one for rows [N, C]."""

    index: Tensor
    graph: ts.Graph
    down: Callable[[Tensor], Tensor]
    up: Callable[[Tensor], Tensor]


def apply_table(sources: Tensor, weight: Tensor) -> Callable[[Tensor], Tensor]:
    return partial(ts.weighted_sum, sources=sources, weight=weight.float())


def average_cells(cell: Tensor) -> Callable[[Tensor], Tensor]:
    return partial(scatter, index=cell, dim_size=int(cell.max()) + 1, reduce="mean")


def along_edges(graph: ts.Graph, sampler: Callable[..., Tensor] = ts.coverage_sample) -> Level:
    """Sample, pool and rebuild along the graph's own edges."""
    index = sampler(graph.pos, graph=graph)
    down = average_cells(ts.assign(index, graph))
    up = apply_table(*ts.reconstruction_weights(index, graph))
    return Level(index, ts.coarsen(index, graph), down, up)


def along_edges_and_copied(graph: ts.Graph) -> Level:
    """Go down as :func:`along_edges` does, and give each node its sample's value on the way up."""
    level = along_edges(graph)
    cell = ts.assign(level.index, graph)[:, None]
    return level._replace(up=apply_table(cell, torch.ones(cell.shape)))


def in_space(graph: ts.Graph, sampler: Callable[..., Tensor]) -> Level:
    """Sample the positions, and rebuild from the three nearest samples."""
    pos = graph.pos
    index = sampler(pos)
    sources, weight = ts.upsampling_weights(pos[index], pos, k=3, weights="inverse_distance")
    coarse = ts.build_graph(pos[index], k=6)
    return Level(index, coarse, average_cells(sources[:, 0]), apply_table(sources, weight))


def average_rows(matrix: sp.sparray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(1 / matrix.sum(1)) @ matrix)


def as_table(matrix: sp.csr_array) -> tuple[Tensor, Tensor]:
    """Pad the rows of a sparse matrix to one length."""
    lengths = np.diff(matrix.indptr)
    filled = np.arange(lengths.max()) < lengths[:, None]
    sources = np.zeros(filled.shape, np.int64)
    weight = np.zeros(filled.shape)
    sources[filled] = matrix.indices
    weight[filled] = matrix.data
    return torch.from_numpy(sources), torch.from_numpy(weight)


def stride(
    adjacency: sp.csr_array, pos: np.ndarray
) -> tuple[np.ndarray, sp.csr_array, sp.csr_array]:
    """Take one step of bi-stride pooling. Return the kept nodes, their edges and the way up.

    It keeps the nodes at an even number of edges from the most central node of their component,
    and joins two if they were within two edges. A dropped node averages its kept neighbours.
    """
    count, component = connected_components(adjacency)
    members = (np.flatnonzero(component == number) for number in range(count))
    seeds = [own[np.square(pos[own] - pos[own].mean(0)).sum(1).argmin()] for own in members]
    is_kept = dijkstra(adjacency, indices=seeds, unweighted=True, min_only=True) % 2 == 0
    kept = np.flatnonzero(is_kept)
    identity = sp.eye_array(len(pos), format="csr")
    near = (adjacency + identity)[kept]
    coarse = (near @ near.T).sign() - sp.eye_array(len(kept))
    up = sp.diags_array(1.0 * ~is_kept) @ near.T + identity[:, kept]
    return kept, sp.csr_array(coarse), average_rows(up)


def bi_stride(graph: ts.Graph) -> Level:
    """Keep about a quarter by two steps of bi-stride pooling (Cao et al., BSMS-GNN)."""
    pos = graph.pos.numpy()
    edges = graph.edge_index.int().numpy()
    adjacency = sp.csr_array((np.ones(edges.shape[1]), tuple(edges)), (len(pos), len(pos)))
    first, adjacency, first_up = stride(adjacency, pos)
    second, adjacency, second_up = stride(adjacency, pos[first])
    index = torch.from_numpy(first[second])
    coarse = ts.Graph(torch.from_numpy(np.stack(adjacency.nonzero())), pos=graph.pos[index])
    up = first_up @ second_up
    down = average_rows(up.T)
    return Level(index, coarse, apply_table(*as_table(down)), apply_table(*as_table(up)))


METHODS: dict[str, Callable[[ts.Graph], Level]] = {
    "FPS + 3NN": partial(in_space, sampler=ts.fps),
    "Coverage on positions + 3NN": partial(in_space, sampler=ts.coverage_sample),
    "Bi-stride": bi_stride,
    "The mesh's graph, random samples": partial(along_edges, sampler=ts.baselines.random),
    "The mesh's graph, copied on the way up": along_edges_and_copied,
    "The mesh's graph": along_edges,
}


def make_levels(graph: ts.Graph, method: str, count: int) -> list[Level]:
    levels = []
    for _ in range(count):
        levels.append(METHODS[method](graph))
        graph = levels[-1].graph
    return levels
