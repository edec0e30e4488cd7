"""Graphs of given edges: their cells, their coarser levels, and the samples on them."""

import pickle

import meshes
import pytest
import torch
from clouds import sheet
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.utils import grid as pyg_grid

import torchsample as ts


def test_a_graph_needs_only_its_edges():
    pos, edges = meshes.pieces()
    assert ts.Graph(edges).num_nodes == 120
    assert ts.Graph(edges[:, :0]).num_nodes == 0
    assert ts.Graph(edges.int(), batch=torch.zeros(125).long()).num_nodes == 125
    graph = ts.Graph(edges, pos=pos)
    assert graph.num_nodes == 125 and torch.equal(graph.edge_index, edges)
    assert torch.equal(graph.edge_weight, torch.ones(edges.shape[1]))


def test_bad_edges_are_named():
    pos, edges = meshes.triangulated(20)
    with pytest.raises(ValueError, match=r"call torch_geometric.utils.to_undirected"):
        ts.Graph(edges[:, edges[0] < edges[1]], pos=pos)
    for bad, options in [(edges, {"pos": pos[1:]}), (edges - 30, {}), (edges + 2**40, {})]:
        with pytest.raises(ValueError, match="edge_index must lie"):
            ts.Graph(bad, **options)
    with pytest.raises(ValueError, match="batch must have 20 rows"):
        ts.Graph(edges, pos=pos, batch=torch.zeros(21).long())


@pytest.mark.parametrize("step", [1, 4, 40])
@pytest.mark.parametrize("positions", [False, True])
def test_cells_and_coarse_edges_are_the_naive_ones(device, step, positions):
    pos, edges = meshes.pieces()
    weight, index = meshes.random_weights(edges), meshes.some_nodes(90, step)
    graph = ts.Graph(edges, weight, 125, pos if positions else None)
    cell = meshes.naive_cells(index, graph.adjacency().to_dense())
    lost = torch.cdist(pos, pos[index]).argmin(1) if positions else 0
    graph, index = graph.to(device), index.to(device)
    assert torch.equal(ts.assign(index, graph).cpu(), cell.where(cell >= 0, lost))

    coarse = ts.coarsen(index, graph)
    found = coarse.edge_index.cpu(), coarse.edge_weight.cpu()
    assert_close(found, meshes.naive_coarsening(cell, edges, weight))
    assert coarse.pos is None if not positions else torch.equal(coarse.pos, graph.pos[index])
    adjacency = pickle.loads(pickle.dumps(coarse.to("cpu"))).adjacency().to_dense()
    assert torch.equal(adjacency, adjacency.T)


def test_a_built_graph_keeps_its_cells_in_space(device):
    pos = torch.cat([sheet(150), sheet(30, 1) + torch.tensor([0, 0, 3])]).to(device)
    graph, index = ts.build_graph(pos), meshes.some_nodes(150).to(device)
    cell = ts.assign(index, graph).cpu()
    assert torch.equal(cell, torch.cdist(pos.cpu(), pos[index].cpu()).argmin(1))
    cell[150:] = -1  # This piece has no sample.
    coarse = ts.coarsen(index, graph)
    expected = meshes.naive_coarsening(cell, graph.edge_index.cpu(), graph.edge_weight.cpu())
    assert_close((coarse.edge_index.cpu(), coarse.edge_weight.cpu()), expected)


def test_self_loops_and_repeated_edges_do_no_harm(device):
    pos, edges = (t.to(device) for t in meshes.triangulated(60))
    loops, index = edges[:1].expand(2, -1), meshes.some_nodes(60).to(device)
    clean = ts.coarsen(index, ts.Graph(edges, pos=pos))
    noisy = ts.coarsen(index, ts.Graph(torch.cat([edges, loops, edges], 1), pos=pos))
    assert torch.equal(clean.edge_index, noisy.edge_index) and (noisy.edge_weight == 1).all()


@pytest.mark.parametrize("count", [0, 1, 5])
def test_graphs_without_edges(device, count):
    pos = torch.arange(float(count), device=device)[:, None]
    graph = ts.Graph(torch.zeros(2, 0, dtype=torch.int64, device=device), pos=pos)
    index = ts.coverage_sample(pos, ratio=0.01, graph=graph)
    coarse = ts.coarsen(index, graph)
    assert coarse.num_nodes == min(count, 1) and coarse.edge_index.shape == (2, 0)
    assert ts.assign(index, graph).tolist() == [0] * count
    sources, weight = ts.reconstruction_weights(index, graph, 2)
    assert sources.tolist() == [[0, 0]] * count and weight.tolist() == [[1, 0]] * count


@pytest.mark.parametrize("call", [ts.coarsen, ts.reconstruction_weights])
@pytest.mark.parametrize("index", [[0, 0, 1], [0, 40], [-1, 0], [], [0]])
def test_a_bad_index_is_refused(call, index):
    graph = ts.Graph(torch.zeros(2, 0).long(), batch=torch.arange(40) % 2)
    with pytest.raises(ValueError, match="index must"):
        call(torch.tensor(index).long(), graph)


def test_coarse_weights_are_differentiable():
    _, edges = meshes.triangulated(16)
    weight = (meshes.random_weights(edges) + 0.1).requires_grad_()

    def coarse_weights(weight):
        return ts.coarsen(meshes.some_nodes(16), ts.Graph(edges, weight)).edge_weight

    # Distinct weights keep the cells as they are under a small change.
    weight = weight + 0.01 * torch.arange(len(weight))
    assert torch.autograd.gradcheck(coarse_weights, weight, check_forward_ad=True)
    assert torch.equal(coarse_weights(weight), coarse_weights(weight.detach()))


@pytest.mark.parametrize("ratio", [0.25, 0.02])
def test_a_mesh_does_not_depend_on_its_batch(device, ratio):
    parts = [meshes.triangulated(300), meshes.pieces(), meshes.star(1), meshes.star(80)]
    pos, edges, batch, nodes = meshes.shuffled_batch(parts, [0, 2, 3, 7])
    graph = ts.Graph(edges.to(device), pos=pos.to(device), batch=batch.to(device))
    index = ts.coverage_sample(graph.pos, ratio=ratio, graph=graph)
    coarse = ts.coarsen(index, graph).to("cpu")
    matrix = meshes.as_matrix(*ts.reconstruction_weights(index, graph), len(index)).cpu()
    assert torch.equal(coarse.batch, batch[index.cpu()])
    for (own_pos, own_edges), own in zip(parts, nodes, strict=True):
        alone = ts.Graph(own_edges.to(device), pos=own_pos.to(device))
        own_index = ts.coverage_sample(alone.pos, ratio=ratio, graph=alone)
        mine = torch.isin(index.cpu(), own)
        assert torch.equal(index.cpu()[mine], own[own_index.cpu()])
        expected = ts.coarsen(own_index, alone).to("cpu").adjacency().to_dense()
        assert torch.equal(coarse.adjacency().to_dense()[mine][:, mine], expected)
        table = ts.reconstruction_weights(own_index, alone)
        assert torch.equal(matrix[own][:, mine], meshes.as_matrix(*table, len(own_index)).cpu())


def error_from(index, graph, x):
    return (ts.reconstruct(x[index], index, graph, order=2) - x).std() / x.std()


@pytest.mark.parametrize("options", [{}, {"importance": torch.linspace(1, 2, 1600)}])
def test_low_rates_follow_the_edges(options):
    pos, edges, x = meshes.boundary_layer(40, 40)
    graph = ts.Graph(edges, pos=pos)
    index = ts.coverage_sample(pos, ratio=0.04, graph=graph, **options)
    in_space = ts.coverage_sample(pos, ratio=0.04, **options)
    assert len(index) == 64
    assert error_from(index, graph, x) < 0.8 * error_from(in_space, graph, x)
    assert ts.assign(index, graph).bincount().max() < 60


def test_levels_stack_into_a_u_net(device):
    pos, edges, x = (t.to(device) for t in meshes.boundary_layer())
    pool, unpool = ts.nn.SamplePool(ts.nn.CoverageSample(), "mean"), ts.nn.GLRUnpool(2)
    first = pool(x.requires_grad_(), pos, None, ts.Graph(edges, pos=pos))
    second = pool(first.x, first.pos, None, ts.coarsen(first.index, first.graph))
    rebuilt = unpool(unpool(second.x, second), first)
    assert len(second.x) == 36 and (rebuilt - x).std() < 0.3 * x.std()
    rebuilt.sum().backward()
    assert x.grad.sum().item() == pytest.approx(len(x), rel=0.01)


def as_data(pos, edges):
    return Data(pos=pos, edge_index=edges)


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_pyramid_follows_the_edges_and_batches_its_tables(batch_first):
    sampler = ts.nn.CoverageSample()
    pyramid = ts.transforms.Pyramid([sampler] * 2, edges=True, tables=True, k=5, order=1)
    parts = [as_data(*meshes.pieces()), as_data(*meshes.star(1)), as_data(*meshes.triangulated(70))]
    if batch_first:
        data = pyramid(Batch.from_data_list(parts))
    else:
        data = Batch.from_data_list([pickle.loads(pickle.dumps(pyramid(one))) for one in parts])
    graph = ts.Graph(data.edge_index, pos=data.pos, batch=data.batch)
    assert len(data.pyramid) == 2
    for (index, stored), table in zip(data.pyramid, data.pyramid_tables, strict=True):
        assert torch.equal(index, sampler(graph.pos, graph=graph))
        assert torch.equal(stored.edge_index, graph.edge_index)
        assert torch.equal(ts.assign(index, stored), ts.assign(index, graph))
        assert_close(table, ts.reconstruction_weights(index, graph, 5, order=1))
        graph = ts.coarsen(index, graph)
    assert_close(data[2].pyramid_tables, pyramid(parts[2]).pyramid_tables)
    assert "edges=True, tables=True, k=5, order=1" in repr(pyramid)


def test_a_pyramid_of_edges_needs_them():
    pyramid = ts.transforms.Pyramid([ts.nn.CoverageSample()], edges=True)
    with pytest.raises(ValueError, match="FaceToEdge"):
        pyramid(Data(pos=torch.rand(3, 2), face=torch.tensor([[0], [1], [2]])))
    assert pyramid(as_data(*meshes.star(9))).pyramid_tables == []


class TwoLevels(torch.nn.Module):
    def forward(self, x, pos, edges, weight):
        pool = ts.nn.SamplePool(ts.nn.CoverageSample(), "mean")
        first = pool(x, pos, None, ts.Graph(edges, weight, pos=pos))
        second = pool(first.x, first.pos, None, ts.coarsen(first.index, first.graph))
        coarse = ts.nn.GLRUnpool(2)(second.x, second)
        return ts.weighted_sum(coarse, *ts.reconstruction_weights(first.index, first.graph))


def mesh_inputs(count):
    pos, edges = meshes.triangulated(count)
    weight = meshes.random_weights(edges).float() + 1
    return pos.sin().requires_grad_(), pos, edges, weight.requires_grad_()


def results_of(net, inputs):
    y = net(*inputs)
    return y, *torch.autograd.grad(y.square().sum(), (inputs[0], inputs[3]))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compile", "export"])
def test_levels_are_traced_whole_for_any_size(how):
    if how == "compile":
        traced = torch.compile(TwoLevels(), fullgraph=True, dynamic=True, backend="aot_eager")
    else:
        nodes, edges = torch.export.Dim("nodes"), torch.export.Dim("edges")
        shapes = {0: nodes}, {0: nodes}, {1: edges}, {0: edges}
        traced = torch.export.export(TwoLevels(), mesh_inputs(90), dynamic_shapes=shapes).module()
    for count in (100, 141):
        inputs = mesh_inputs(count)
        assert_close(results_of(traced, inputs), results_of(TwoLevels(), inputs))


@pytest.mark.slow
def test_the_number_of_nodes_is_found_under_compile():
    _, edges = meshes.triangulated(30)
    degree = torch.compile(lambda e: ts.Graph(e).degree, fullgraph=True, backend="aot_eager")
    assert torch.equal(degree(edges), edges[0].bincount().float())


def test_a_step_on_stored_levels_never_waits_for_a_device(gpu):
    pyramid = ts.transforms.Pyramid([ts.nn.CoverageSample()] * 2, edges=True, tables=True)
    parts = [as_data(*meshes.pieces()), as_data(*meshes.triangulated(70))]
    data = Batch.from_data_list(list(map(pyramid, parts)))

    def step(data):
        x = data.pos.sin().requires_grad_()
        y = x
        for index, graph in data.pyramid:
            y = ts.nn.SamplePool(ts.nn.CoverageSample(), "mean")(
                y, graph.pos, graph.batch, graph, index=index
            ).x
        for table in reversed(data.pyramid_tables):
            y = ts.weighted_sum(y, *table)
        return y, *torch.autograd.grad(y.square().sum(), x)

    expected = step(data)
    data = data.to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        found = step(data)
    assert gpu.waits == []
    assert_close([part.cpu() for part in found], list(expected))


@pytest.mark.parametrize("ratio", [0.02, 0.05, 0.25])
def test_lone_nodes_leave_the_mesh_most_of_the_samples(ratio):
    edge_index, pos = pyg_grid(30, 30)
    pos = torch.cat([pos, pos[::3] + 0.5])
    batch = torch.cat([torch.zeros(1190), torch.ones(10)]).long()
    index = ts.coverage_sample(pos, ratio=ratio, graph=ts.Graph(edge_index, pos=pos, batch=batch))
    assert batch[index].bincount().tolist() == [int(ratio * 1190), max(int(ratio * 10), 1)]
    assert (index < 900).sum() >= 0.7 * ratio * 1190


@pytest.mark.parametrize("importance", [None, torch.ones(800)])
def test_two_sheets_at_the_same_positions_share_the_samples(importance):
    edge_index, pos = pyg_grid(20, 20)
    graph = ts.Graph(torch.cat([edge_index, edge_index + 400], 1), pos=pos.repeat(2, 1))
    index = ts.coverage_sample(graph.pos, graph=graph, importance=importance)
    assert (index // 400).bincount(minlength=2).min() >= 80


def test_pooling_refuses_positions_that_are_not_the_graphs():
    edge_index, pos = pyg_grid(5, 5)
    with pytest.raises(ValueError, match="pos must have 25 rows"):
        ts.nn.SamplePool(ts.fps)(pos, pos[:4], graph=ts.Graph(edge_index), index=torch.tensor([9]))
