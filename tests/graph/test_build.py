import naive
import numpy as np
import pytest
import torch
from clouds import AWKWARD, DATA, grid, needs_data, ragged, scatter, sheet
from torch.testing import assert_close

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights")
KINDS = [("adaptive", 8), ("paper", 5)]


@pytest.mark.parametrize(("weights", "k"), KINDS)
@pytest.mark.parametrize("pos", [scatter(150), grid(6, 5, 4)], ids=["random", "grid"])
@pytest.mark.parametrize(
    "backend", ["auto", "kdtree", "torch", pytest.param("torch_cluster", marks=pytest.mark.cluster)]
)
def test_matches_naive(device, weights, k, pos, backend):
    graph = ts.build_graph(pos.to(device), weights=weights, backend=backend)
    assert_close(naive.dense(graph), naive.adjacency(pos, k, weights), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("weights", "k"), KINDS)
@pytest.mark.parametrize("batch_size", [None, 9])
def test_a_cloud_ignores_the_rest_of_its_batch(device, weights, k, batch_size):
    pos, batch = ragged([40, 4, 70], [1, 2, 6])
    graph = ts.build_graph(pos.to(device), batch.to(device), weights=weights, batch_size=batch_size)
    expected = torch.zeros(len(pos), len(pos), dtype=torch.float64)
    for rows in ((batch == cloud).nonzero() for cloud in batch.unique()):
        expected[rows, rows.T] = naive.adjacency(pos[rows[:, 0]], k, weights)
    assert_close(naive.dense(graph), expected)


@pytest.mark.parametrize("weights", ["adaptive", "paper"])
def test_gradients_to_positions_and_sigma(device, weights):
    pos, batch = (t.to(device) for t in ragged([12, 9]))
    sigma = (0.5 + scatter(21, 1)[:, 0]).to(device).requires_grad_()

    def edge_weight(pos, sigma=None):
        return ts.build_graph(pos, batch, k=3, weights=weights, sigma=sigma).edge_weight

    for inputs in ((pos.requires_grad_(),), (pos, sigma), (pos, sigma[0])):
        assert torch.autograd.gradcheck(edge_weight, inputs, nondet_tol=1e-12)


@pytest.mark.parametrize("weights", ["adaptive", "paper"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_have_finite_weights_and_gradients(device, weights, name):
    pos = AWKWARD[name]().to(device)
    graph = ts.build_graph(pos.requires_grad_(pos.is_floating_point()), weights=weights)
    assert graph.edge_weight.dtype == (pos.dtype if pos.dtype == torch.float64 else torch.float32)
    assert graph.edge_weight.isfinite().all()
    if pos.requires_grad:
        graph.edge_weight.sum().backward()
        assert pos.grad.isfinite().all()


def test_paper_weights_warn_on_uneven_density(device):
    pos = torch.cat([scatter(900) * 1e-3, scatter(100, seed=1)])
    with pytest.warns(UserWarning, match="adaptive.*coverage_sample") as caught:
        ts.build_graph(pos.to(device), weights="paper")
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"k": 2.5},
        {"weights": "x"},
        {"backend": "x"},
        {"sigma": 0.0},
        {"sigma": torch.ones(4)},
        {"sigma": -torch.ones(9)},
        {"batch": torch.zeros(9)},
        {"batch": -torch.ones(9).long()},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ts.build_graph(scatter(9), **options)


@needs_data
def test_equals_the_code_of_the_authors(device):
    known = {k: torch.from_numpy(v) for k, v in np.load(DATA / "reference" / "sheet.npz").items()}
    pos, signal = known["pos"].to(device), known["signal"].to(device)
    graph = ts.build_graph(pos, weights="paper")
    theirs = ts.Graph(known["edge_index"], known["edge_weight"], len(pos))
    assert_close(naive.dense(graph), naive.dense(theirs), rtol=0, atol=1e-9)
    for row, ratio in enumerate(known["ratios"].tolist()):
        index = ts.rags(pos, ratio=ratio, graph=graph)
        in_blocks = ts.rabs(pos, ratio=ratio, graph=graph, block_size=8)
        assert index.tolist() == known["rags"][row].nonzero()[:, 0].tolist()
        assert in_blocks.tolist() == known["rabs"][row].nonzero()[:, 0].tolist()
        rebuilt = ts.reconstruct(signal[index], index, graph).cpu()
        assert_close(rebuilt, known["reconstruction"][row], rtol=0, atol=1e-5)


def test_balanced_weights_are_constants_without_a_width(device):
    pos = sheet(150, dtype=torch.float64)
    graph = ts.build_graph(pos.to(device).requires_grad_(), k=6, weights="balanced")
    assert_close(naive.dense(graph), naive.balanced(naive.adjacency(pos.detach(), 6, "adaptive")))
    assert not graph.edge_weight.requires_grad
    with pytest.raises(ValueError, match="sigma"):
        ts.build_graph(pos, weights="balanced", sigma=1.0)
