"""Small calls that together reach every CPU kernel, in each type that the public calls use."""

from itertools import product
from typing import Any

import torch
from torch import Tensor

from . import baselines, codec, pipeline
from .graph import Graph, build_graph, knn, knn_table, radius
from .io import PointCloud
from .reconstruction import (
    coarsen,
    fit_values,
    reconstruct,
    reconstruction_weights,
    upsample,
    upsampling_weights,
    weighted_sum,
)
from .sampling import adaptive_sample, coverage_sample, fps, rabs, rags

_FLOATS = (torch.float32, torch.float64)
_CHANNELS = (3, 8, 16, 64)  # One for each width of vector.
_SMALL, _LARGE = 600, 70_000  # A large cloud has solvers of its own, which share out its rows.


def _make_cloud(points: int, dtype: torch.dtype, columns: int = 3) -> Tensor:
    return torch.rand(points, columns, dtype=dtype, generator=torch.Generator().manual_seed(0))


def _make_ring(points: int, dtype: torch.dtype) -> Graph:
    """Build a graph without a search, so that its job need not wait for those kernels."""
    point = torch.arange(points)
    edges = torch.stack([point, point.roll(1)])
    return Graph(torch.cat([edges, edges.flip(0)], 1), torch.ones(2 * points, dtype=dtype), points)


def _make_faint_ring(points: int, dtype: torch.dtype) -> Graph:
    """Build a graph whose groups of points hang on faint edges, as the paper's weights can."""
    ring = _make_ring(points, dtype)
    return ring.with_weights(ring.edge_weight.masked_fill(ring.edge_index.amin(0) % 10 == 0, 1e-30))


def _solve(graph: Graph, step: int, channels: int, order: int, **options: Any) -> None:
    """Solve from every ``step``-th point, and differentiate in the values and the weights."""
    weight = graph.edge_weight.requires_grad_()
    index = torch.arange(0, graph.num_nodes, step)
    values = _make_cloud(len(index), weight.dtype, channels).requires_grad_()
    x = reconstruct(values, index, graph.with_weights(weight), order=order, **options)
    x.square().sum().backward()


def search() -> None:
    for dtype in _FLOATS:
        pos = _make_cloud(_SMALL, dtype)
        build_graph(pos)
        knn_table(pos.repeat(1, 6), pos.repeat(1, 6), 3)  # Many dimensions have their own kernels.
        for k, points in product((3, 64, 200), (pos, pos[:20], pos.repeat(1, 2))):
            knn(points, points, k)
            radius(points, points, 0.3, max_num_neighbors=k)
            radius(points, points, 0.3, max_num_neighbors=k, keep="first")


def solve_once() -> None:
    """Compile what both orders share: the boundary, and the solver of hard clouds."""
    for dtype, channels in product(_FLOATS, _CHANNELS):
        _solve(_make_ring(_SMALL, dtype), 200, channels, 1)


def _solve_all_sizes(order: int) -> None:
    torch.set_num_threads(2)
    for dtype, channels in product(_FLOATS, _CHANNELS):
        for points, step in ((_SMALL, 2), (_SMALL, 200), (_LARGE, 2)):
            _solve(_make_ring(points, dtype), step, channels, order)
        _solve(_make_ring(_SMALL, dtype), 2, channels, order, confidence=2.0)
        _solve(_make_faint_ring(_SMALL, dtype), 200, channels, order)
        if order == 2:
            _solve(_make_ring(_SMALL, dtype), 2, channels, 1, tol=0, max_iter=2)


def solve_order_1() -> None:
    _solve_all_sizes(1)


def solve_order_2() -> None:
    _solve_all_sizes(2)


def sample() -> None:
    torch.set_num_threads(2)
    samplers: list[Any] = [coverage_sample, fps, rags, rabs]
    samplers += [getattr(baselines, name) for name in baselines.__all__]
    for dtype in _FLOATS:
        pos = _make_cloud(_SMALL, dtype)
        large = _make_cloud(_LARGE, dtype)
        for sampler in samplers:
            sampler(pos)
        rags(large)
        rags(pos, torch.arange(_SMALL) % 2)
        fps(pos[:20])
        coverage_sample(large, graph=build_graph(large))
        coverage_sample(pos.round(decimals=1), importance=pos[:, 0])
        coverage_sample(pos.round(decimals=1))
        for channels in _CHANNELS:
            x = _make_cloud(_SMALL // 4, dtype, channels).requires_grad_()
            sources, weight = upsampling_weights(pos[::4], pos)
            weighted_sum(x, sources, weight.requires_grad_()).sum().backward()
        upsample(pos, pos, pos, k=3)


def follow_edges() -> None:
    for dtype in _FLOATS:
        ring = _make_ring(_SMALL, dtype)
        index = torch.arange(0, _SMALL, 4)
        coarsen(index, ring)
        reconstruction_weights(index, ring)


def code_colour() -> None:
    pos = (16 * _make_cloud(_SMALL, torch.float32)).floor().unique(dim=0)
    for mode in ("best", "full", "paper", "uniform"):
        codec.decode(codec.encode(pos, 15 * pos, step=8, mode=mode), pos)
    pos = torch.cartesian_prod(*[torch.arange(16.0)] * 3)
    codec.encode(pos, 127 + 127 * pos.sin(), step=32)  # Here the refinement is worth its bits.


def fit_splines() -> None:
    for dtype, k in product(_FLOATS, (16, 4)):  # The default has kernels of its own.
        pos = _make_cloud(_SMALL, dtype).requires_grad_()
        upsample(pos[::4], pos[::4], pos, k=k, weights="auto").sum().backward()


def run_commands() -> None:
    for dtype in _FLOATS:
        pos = _make_cloud(_SMALL, dtype)
        adaptive_sample(pos, pos)
        fit_values(pos, fps(pos), build_graph(pos))
        cloud = PointCloud(pos, 255 * pos)
        pipeline.reconstruct(pipeline.sample(cloud), cloud)
        pipeline.transfer(pipeline.thin(cloud), PointCloud(pos))
