"""Make the common calls as a user would, and print each kernel that has to be compiled."""

import itertools
import warnings

import torch
from numba.core import event

import torchsample as ts


def call_everything(points, dtype):
    pos = torch.rand(points, 3, dtype=dtype)
    batch = (torch.arange(points) % 50 == 0).long()
    graph = ts.build_graph(pos, batch)
    index = ts.coverage_sample(pos, batch)
    ts.coverage_sample(pos, batch, 0.01, generator=torch.default_generator)
    for sampler in (ts.coverage_sample, ts.rags, ts.rabs):
        sampler(pos, batch, graph=graph)
    ts.rabs(pos, batch)
    mesh = ts.Graph(graph.edge_index, pos=pos, batch=batch)
    ts.assign(ts.coverage_sample(pos, batch, 0.01, graph=mesh), mesh)
    ts.coarsen(index, mesh)
    ts.fps(pos, spacing=0.1)
    ts.knn_graph(pos, 16, batch)
    ts.knn_table(pos, pos[:50], 100)
    ts.radius_graph(pos, 0.05, batch)
    ts.nearest(pos, pos[index])
    ts.dense.ball_query(pos[None], pos[None, :64], 0.1, 64)
    large = points > 10_000
    orders = (1, 2) if large else (1, 2, "auto")
    for channels, order in itertools.product((1, 13) if large else (1, 5, 13, 40), orders):
        x = torch.rand(len(index), channels, dtype=dtype, requires_grad=True)
        ts.reconstruct(x, index, graph, order=order, tol=0.01 if large else None).sum().backward()
        ts.upsample(x, pos[index], pos).sum().backward()
    if large:
        return
    for edges in (mesh, graph):
        sources, weight = ts.reconstruction_weights(index, edges)
        ts.weighted_sum(x, sources, weight.requires_grad_()).sum().backward()
        ts.coarsen(index, edges)
    ts.upsample(pos[index], pos[index], pos, k=3, weights="inverse_distance")
    for k, weights in itertools.product((None, 9), ("spline", "auto")):
        moving = pos.clone().requires_grad_()
        ts.upsample(pos[index], moving[index], moving, k=k, weights=weights).sum().backward()
    is_stray = pos[graph.edge_index, 0] > 0.9
    faint = graph.with_weights(graph.edge_weight.masked_fill(is_stray[0] != is_stray[1], 1e-25))
    held = index[pos[index, 0] < 0.9]
    for order in (1, 2):
        ts.reconstruct(pos[held], held, faint, order=order)
    ts.adaptive_sample(pos, pos, batch)
    for name in ts.baselines.__all__:
        getattr(ts.baselines, name)(pos)
    ts.propagate_labels(index[:9] % 3, index[:9], ts.build_graph(pos))
    level = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(pos, pos.requires_grad_(), batch)
    ts.nn.GLRUnpool()(level.x.float(), level).sum().backward()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with event.install_recorder("numba:compile") as recorder:
        for points, dtype in itertools.product((1500, 70_000), (torch.float32, torch.float64)):
            call_everything(points, dtype)
    for _, happening in recorder.buffer:
        if happening.is_start and happening.data["dispatcher"].stats.cache_path:
            print(happening.data["dispatcher"].py_func.__qualname__, happening.data["args"])
