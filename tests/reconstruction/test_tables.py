"""The solve, stored as a table."""

import meshes
import pytest
import torch
from clouds import AWKWARD, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample.reconstruction.tables import probing


def exact_matrix(index, graph, order):
    identity = torch.eye(len(index), dtype=torch.float64)
    return ts.reconstruct(identity, index, graph, order=order)


def check_table(sources, weight, index):
    assert_close(weight.sum(1), torch.ones_like(weight[:, 0]))
    assert 0 <= sources.min() <= sources.max() < len(index)
    assert (weight[:, :-1].abs() >= 0.999 * weight[:, 1:].abs()).all()
    assert (weight[index, 0] == 1).all() and sources[index, 0].tolist() == list(range(len(index)))
    assert (sources == sources[:, :1])[weight == 0].all()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("positions", [False, True])
@pytest.mark.parametrize("mesh", [meshes.pieces, lambda: meshes.star(90)], ids=["pieces", "star"])
def test_with_a_column_for_each_sample_it_is_the_solve(mesh, positions, order):
    pos, edges = mesh()
    graph = ts.Graph(edges, meshes.random_weights(edges), len(pos), pos if positions else None)
    index = meshes.some_nodes(90)
    table = ts.reconstruction_weights(index, graph, 25, order=order)
    check_table(*table, index)
    assert table[1].shape == (len(pos), 25) and table[1].dtype == torch.float64
    assert_close(meshes.as_matrix(*table, len(index)), exact_matrix(index, graph, order))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("dims", "k"), [(1, 4), (2, 1), (2, 16), (2, 70), (3, 16)])
def test_it_is_close_to_the_largest_entries_of_the_solve(dims, k, order):
    if dims == 1:
        graph = ts.build_graph(torch.arange(1200.0)[:, None], k=2)
    else:
        pos, edges = meshes.triangulated(1200, dims)
        graph = ts.Graph(edges, pos=pos)
    index = ts.coverage_sample(graph.pos, graph=graph).flip(0)
    table = ts.reconstruction_weights(index, graph, k, order=order)
    check_table(*table, index)
    exact = exact_matrix(index, graph, order).float()
    largest = exact.abs().topk(k).indices
    kept = exact.gather(1, largest)
    best = meshes.as_matrix(largest, kept / kept.sum(1, keepdim=True), len(index))
    found = meshes.as_matrix(*table, len(index))
    assert (found - exact).norm() < 1.25 * (best - exact).norm() + 0.002 * exact.norm()


def test_a_piece_without_samples_or_positions_takes_a_mean_of_its_own_cloud():
    _, edges, batch, nodes = meshes.shuffled_batch([meshes.pieces()] * 2, [1, 4])
    index = torch.cat([own[:90:2] for own in nodes])
    sources, weight = ts.reconstruction_weights(index, ts.Graph(edges, batch=batch), 8)
    lost = torch.cat([own[90:] for own in nodes])
    assert (batch[index][sources] == batch[:, None]).all() and (weight[lost] == 1 / 8).all()
    assert all(len(set(row)) == 8 for row in sources[lost].tolist())


@pytest.mark.parametrize("kind", ["star", "mesh with a hub"])
def test_a_hub_does_not_multiply_the_colours(kind, monkeypatch):
    pos, edges = meshes.star(6000)
    if kind != "star":
        edges = torch.cat([edges, meshes.triangulated(6000)[1]], 1).unique(dim=1)
    graph, index = ts.Graph(edges, pos=pos), torch.arange(1, 6000, 4)
    colors, color_samples = [], probing.color_samples
    monkeypatch.setattr(
        probing, "color_samples", lambda b: colors.append(color_samples(b)) or colors[0]
    )
    table = ts.reconstruction_weights(index, graph)
    check_table(*table, index)
    assert colors[0].max() < 200
    x = pos[index, 0]
    if kind == "star":  # A leaf takes a mean of many samples.
        assert table[1][::4].max() < 0.1
    else:
        solved = ts.reconstruct(x, index, graph, order=2)
        assert (ts.weighted_sum(x, *table) - pos[:, 0]).std() < 1.2 * (solved - pos[:, 0]).std()


def test_clustered_samples_give_bounded_weights():
    pos, edges = meshes.triangulated(900)
    index = (pos[:, 0] < 0.2).nonzero()[:, 0]
    for k in (2, 3, 16):
        table = ts.reconstruction_weights(index, ts.Graph(edges, pos=pos), k)
        check_table(*table, index)
        assert table[1].abs().sum(1).max() <= 4.001


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds(name):
    graph = ts.build_graph(AWKWARD[name]())
    index = ts.coverage_sample(graph.pos, graph=graph)
    check_table(*ts.reconstruction_weights(index, graph), index)
    assert ts.coarsen(index, graph).edge_weight.isfinite().all()


def test_the_threads_do_not_change_it(threads):
    graph = ts.build_graph(sheet(9000))
    index = ts.coverage_sample(graph.pos)
    tables = []
    for count in (1, 3):
        threads(count)
        tables.append(ts.reconstruction_weights(index, graph))
    assert_close(*tables, rtol=0, atol=0)


def test_it_is_a_constant_under_torch_func():
    pos, edges = meshes.triangulated(40)
    index, graph = meshes.some_nodes(40), ts.Graph(edges, pos=pos)

    def rebuild(x):
        return ts.weighted_sum(x, *ts.reconstruction_weights(index, graph))

    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(rebuild)(torch.ones(10)), rebuild(torch.eye(10)))


def test_bad_options_are_named():
    graph, index = ts.Graph(meshes.star(5)[1]), torch.tensor([1])
    for error, text, options in [
        (ValueError, "k must", {"k": 0}),
        (TypeError, "k must", {"k": 2.0}),
        (ValueError, "order must", {"order": "auto"}),
        (MemoryError, "lower k", {"k": 10**12}),
    ]:
        with pytest.raises(error, match=text):
            ts.reconstruction_weights(index, graph, **options)


def test_a_table_that_holds_every_sample_extrapolates_as_the_solve_does():
    node = torch.arange(12)
    path = ts.Graph(meshes.both_ways(torch.stack([node[1:], node[:-1]])))
    values = torch.tensor([0.0, 1.0])
    rebuilt = ts.weighted_sum(values, *ts.reconstruction_weights(node[:2], path))
    assert_close(rebuilt, ts.reconstruct(values, node[:2], path, order=2), rtol=0, atol=0.01)
