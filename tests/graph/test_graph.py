import copy
import io
import pickle

import naive
import pytest
import torch
from clouds import scatter
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate

import torchsample as ts
from torchsample import reference

PATH = torch.tensor([[1, 0, 2, 1], [0, 1, 1, 2]])


def test_a_given_graph_keeps_its_order_and_averages_directions(device):
    graph = ts.Graph(PATH.to(device), torch.tensor([1.0, 3, 5, 5], device=device), 4)
    assert graph.edge_index.tolist() == PATH.tolist()
    assert graph.edge_weight.tolist() == [2, 2, 5, 5]
    assert graph.degree.tolist() == [2, 7, 5, 0]
    assert graph.with_weights(torch.tensor([0.0, 2, 4, 2], device=device)).degree.tolist() == [
        1,
        4,
        3,
        0,
    ]
    assert graph.degree.tolist() == [2, 7, 5, 0]
    assert ts.low_pass(graph).to_dense()[3].tolist() == [0, 0, 0, 1]


def test_matrices_match_naive(device):
    graph = ts.build_graph(scatter(60).to(device))
    a = naive.dense(graph)
    assert_close(graph.adjacency().to_dense().cpu(), a)
    assert_close(graph.laplacian().to_dense().cpu(), naive.penalty(a, 1))
    assert_close(ts.low_pass(graph).to_dense().cpu(), reference.low_pass(a))
    for p in (1, 3):
        q = ts.interpolators(graph, p)
        assert q.is_sparse and q.device == graph.device
        assert_close(q.to_dense().cpu(), reference.interpolators(reference.low_pass(a), p))


def test_interpolators_are_differentiable():
    graph = ts.build_graph(scatter(10), k=2)
    weight = (graph.edge_weight + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda w: ts.interpolators(graph.with_weights(w), 3).to_dense(), weight
    )


def test_hops():
    assert [ts.hops(r) for r in (0.05, 0.1, 0.25, 1 / 3, 0.5, 1)] == [10, 5, 2, 2, 1, 1]
    assert [ts.hops(r, "random") for r in (0.1, 0.12, 0.23, 0.4, 1)] == [5, 4, 2, 1, 1]
    with pytest.raises(ValueError, match="ratio"):
        ts.hops(0)


def saved_and_loaded(graph):
    torch.save(graph, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        saved_and_loaded,
        lambda g: pickle.loads(pickle.dumps(g)),
        lambda g: g.to("cpu"),
        lambda g: pytree.tree_map(torch.clone, g),
    ],
)
def test_copies_are_equal(duplicate):
    graph = ts.build_graph(scatter(30))
    other = duplicate(graph)
    assert torch.equal(naive.dense(other), naive.dense(graph)) and torch.equal(other.pos, graph.pos)


def test_a_stored_graph_of_version_1_opens():
    graph = ts.Graph.__new__(ts.Graph)
    graph.__setstate__({
        "version": 1, "order": torch.tensor([2, 0, 1]), "ptr": torch.tensor([0, 3]),
        "rowptr": torch.tensor([0, 1, 2, 4]), "col": torch.tensor([2, 2, 0, 1]).int(),
        "weight": torch.tensor([5.0, 2, 5, 2]),
    })  # fmt: skip
    assert graph.degree.tolist() == [2, 7, 5]
    assert b"torchsample.graph" not in pickle.dumps(graph)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_pinning():
    assert all(
        part.is_pinned() for part in pytree.tree_leaves(ts.build_graph(scatter(9)).pin_memory())
    )


def test_collated_graphs_act_as_a_batch(device):
    clouds = [scatter(n, seed=n).to(device) for n in (30, 5, 44)]
    graph, pos = default_collate([ts.build_graph(p) for p in clouds]), torch.cat(clouds)
    assert_close(naive.dense(graph), naive.dense(ts.build_graph(pos, graph.batch)))
    whole = ts.build_graph(pos, graph.batch)
    assert torch.equal(ts.coverage_sample(pos, graph=graph), ts.coverage_sample(pos, graph=whole))


def test_is_immutable():
    with pytest.raises(AttributeError):
        ts.build_graph(scatter(9)).edge_weight = torch.ones(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PATH, -torch.ones(4), 3), "non-negative"),
        ((PATH, torch.ones(4) / 0, 3), "finite"),
        ((PATH, torch.ones(3), 3), "edge_weight"),
        ((PATH, torch.ones(4), 2), "edge_index must lie"),
        ((PATH[:, :3], torch.ones(3), 3), "both directions"),
        ((PATH, torch.ones(4), 3, None, torch.tensor([0, 0, 1])), "two clouds"),
    ],
)
def test_bad_graphs_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ts.Graph(*arguments)
