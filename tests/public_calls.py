"""Every public call on tensors, as a function of features ``x``, ``pos`` and ``batch``.

The tests of ``tests/defaults`` go through all of them. Padded calls take the points as one cloud.
"""

import torch

import torchsample as ts

compat = ts.compat
pointnet2 = compat.pointnet2_ops.pointnet2_utils
pointops = compat.pointops
pytorch3d = compat.pytorch3d
FLAT = {}
PADDED = {}
STAND_INS = {}


def flat(function):
    FLAT[function.__name__] = function
    return function


def padded(function):
    PADDED[function.__name__] = lambda x, pos, batch: function(x[None], pos[None])
    return function


def stand_in(function):
    STAND_INS[function.__name__] = lambda x, pos, batch: function(x[None], pos[None])
    return function


def sampled(pos, batch):
    return ts.coverage_sample(pos, batch), ts.build_graph(pos, batch)


@flat
def samplers(x, pos, batch):
    picks = [ts.coverage_sample(pos, batch), ts.fps(pos, batch), ts.rags(pos, batch)]
    picks += [ts.rabs(pos, batch), ts.adaptive_sample(x, pos, batch)]
    picks.append(ts.coverage_sample(pos, batch, importance=x[:, 0].abs()))
    picks.append(ts.coverage_sample(pos, batch, 0.02, graph=ts.build_graph(pos, batch)))
    return x[torch.cat(picks)]


@flat
def baselines(x, pos, batch):
    rivals = ts.baselines
    picks = [rivals.random(pos, batch), rivals.fps(pos, batch), rivals.uniform(pos, batch)]
    picks += [rivals.gfpr(pos, batch), rivals.avm(pos, batch), rivals.bs_gda(pos, batch)]
    return x[torch.cat(picks)]


@flat
def searches(x, pos, batch):
    edges = [ts.knn(pos, pos, 3, batch, batch), ts.knn_graph(pos, 3, batch)]
    edges += [ts.radius(pos, pos, 0.3, batch, batch, 200), ts.radius_graph(pos, 0.2, batch)]
    cells = ts.nearest(pos, pos, batch, batch)
    return edges, cells, ts.knn_table(pos, pos, 1, batch, batch), ts.knn_table(x, x, 1)


@flat
def upsampling(x, pos, batch):
    index = ts.fps(pos, batch)
    pair = pos[index], pos, batch[index], batch
    table = ts.upsampling_weights(*pair)
    return ts.upsample(x[index], *pair), ts.weighted_sum(x[index], *table)


@flat
def splines(x, pos, batch):
    index = ts.fps(pos, batch)
    pair = pos[index], pos, batch[index], batch
    smooth = ts.upsample(x[index], *pair, weights="spline")
    return smooth, ts.upsample(x[index], *pair, weights="auto")


@flat
def solves(x, pos, batch):
    index, graph = sampled(pos, batch)
    values = x[index]
    return (
        ts.reconstruct(values, index, graph),
        ts.reconstruct(values, index, graph, order=2, confidence=2.0),
        ts.reconstruct(values, index, graph, order="auto"),
        ts.neumann_reconstruct(values, index, graph, 2),
        ts.propagate_labels(index % 3, index, graph),
    )


@flat
def fits(x, pos, batch):
    index, graph = sampled(pos, batch)
    carried = ts.interpolate(x[index], pos[index], pos, batch[index], batch)
    return ts.fit_values(x, index, graph), ts.assign(index, graph), carried


@flat
def graphs(x, pos, batch):
    built = ts.nn.KNNGraph(4)(pos, batch)
    graph = ts.Graph(built.edge_index, built.edge_weight, pos.shape[0], pos, batch)
    graph = graph.with_weights(graph.edge_weight * x[graph.edge_index[0], 0].sigmoid())
    matrices = graph.laplacian(), ts.low_pass(graph), ts.interpolators(graph, ts.hops(0.25))
    return graph.degree, [matrix.to_dense() for matrix in matrices]


@flat
def meshes(x, pos, batch):
    edges = ts.build_graph(pos, batch, weights="balanced").edge_index
    graph = ts.Graph(edges, x[edges[0], 0].sigmoid(), pos=pos, batch=batch)
    index = ts.coverage_sample(pos, batch, graph=graph)
    coarse = ts.coarsen(index, graph)
    rebuilt = ts.weighted_sum(x[index], *ts.reconstruction_weights(index, graph))
    few = ts.coverage_sample(pos, batch, 0.02, graph=graph)
    return rebuilt, coarse.edge_index, coarse.edge_weight, ts.assign(few, graph)


@flat
def layers(x, pos, batch):
    first = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(x, pos, batch)
    second = ts.nn.SamplePool(ts.nn.RAGS(), "mean")(first.x, first.pos, first.batch)
    return ts.nn.KNNUnpool()(first.x + ts.nn.GLRUnpool()(second.x, second), first)


@flat
def colour(x, pos, batch):
    rgb = x[:, :1].expand(-1, 3)
    return ts.psnr(ts.yuv_to_rgb(ts.rgb_to_yuv(rgb)) + 1, rgb)


@padded
def dense(x, pos):
    index = ts.dense.coverage_sample(pos)
    picks = ts.dense.fps(pos), ts.dense.rags(pos), ts.dense.rabs(pos)
    centres = pos[:, index[0]]
    values = x[:, index[0]]
    return (
        picks,
        ts.dense.adaptive_sample(x, pos),
        ts.dense.knn(pos, centres, 1),
        ts.dense.ball_query(pos, centres, 0.3, 4),
        ts.dense.upsample(values, centres, pos),
        ts.dense.reconstruct(values, index, ts.dense.build_graph(pos)),
    )


@stand_in
def torch_cluster(x, pos):
    points = pos[0]
    cluster = compat.torch_cluster
    index = cluster.fps(points, ratio=0.25, random_start=False)
    edges = cluster.knn(points, points[index], 3, cosine=True), cluster.knn_graph(points, 3)
    balls = cluster.radius(points, points[index], 0.3), cluster.radius_graph(points, 0.2)
    cells = cluster.nearest(points, points[index]), ts.voxel_grid(points, 0.25)
    return x[0, index], edges, balls, cells, cluster.grid_cluster(points, points.new_ones(3) / 4)


@stand_in
def pointnet2_ops(x, pos):
    index = pointnet2.furthest_point_sample(pos, 16)
    centres = pointnet2.gather_operation(pos.transpose(1, 2), index).transpose(1, 2)
    grouped = pointnet2.QueryAndGroup(0.3, 4)(pos, centres, x.transpose(1, 2))
    distance, near = pointnet2.three_nn(pos, centres)
    return pointnet2.three_interpolate(grouped.sum(3), near, (-distance).exp())


@stand_in
def pointops_calls(x, pos):
    points = pos[0]
    offset = torch.tensor([points.shape[0]])
    new_offset = torch.tensor([16])
    index = pointops.farthest_point_sampling(points, offset, new_offset).long()
    centres = points[index]
    near, _ = pointops.knn_query(4, points, offset, centres, new_offset)
    shell = pointops.ball_query(4, 0.4, 0.1, points, offset, centres, new_offset)
    grouped = pointops.grouping(near, x[0], points, centres, with_xyz=True)
    return shell, pointops.interpolation(centres, points, grouped.sum(1), new_offset, offset)


@stand_in
def compiled_modules(x, pos):
    picks = compat.pointnet2._ext.furthest_point_sampling(pos, 16)
    compat.pointnet2_cuda.furthest_point_sampling_wrapper(1, pos.shape[1], 16, pos, None, picks)
    centres = pos[:, picks[0].long()]
    inside = compat.pointnet2._ext.cylinder_query(centres, pos, centres.repeat(1, 1, 3), 1, 0, 1, 2)
    ends = torch.tensor([pos.shape[1]]), torch.tensor([16])
    near, squares = picks.new_zeros(16, 2), torch.zeros(16, 2)
    compat.pointops_cuda.knnquery_cuda(16, 2, pos[0], centres[0], *ends, near, squares)
    out = x.new_zeros(16, x.shape[2])
    compat.pointops_cuda.interpolation_forward_cuda(16, x.shape[2], 2, x[0], near, squares, out)
    return inside, near, out


@stand_in
def other_extensions(x, pos):
    centres, _ = pytorch3d.ops.sample_farthest_points(pos, K=16)
    near = pytorch3d.ops.knn_points(centres, pos, K=2)
    return (
        pytorch3d.ops.knn_gather(x, near.idx),
        pytorch3d.ops.ball_query(centres, pos, K=4, radius=0.3).idx,
        pytorch3d.loss.chamfer_distance(centres + 0.01, pos)[0],
        compat.chamfer3D.dist_chamfer_3D.chamfer_3DDist()(centres + 0.01, pos),
        compat.chamfer.forward(centres, pos),
        compat.knn_cuda.KNN(2, transpose_mode=True)(pos, centres),
        compat.simple_knn._C.distCUDA2(pos[0]),
    )


CALLS = FLAT | PADDED | STAND_INS


def differentiate(call, x, pos, batch):
    """Return the tensors that a call gives, and the gradients of their sum."""
    x = x.detach().requires_grad_()
    pos = pos.detach().requires_grad_(pos.is_floating_point())
    leaves = torch.utils._pytree.tree_leaves(call(x, pos, batch))
    results = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    terms = [result.sin().sum() for result in results if result.requires_grad]
    if terms:
        sum(terms).backward()
    return results, x.grad, pos.grad


def is_wrapper(docstring):
    """A wrapper's docstring names the call that it runs, and says only what differs."""
    return (docstring or "").startswith(("Run :func:", "Module form of :func:"))
