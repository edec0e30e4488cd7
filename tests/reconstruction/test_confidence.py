"""Soft constraints, and label propagation."""

import naive
import numpy as np
import pytest
import torch
from clouds import scatter, seeded, sheet
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchsample as ts


@pytest.fixture(params=[1, 2])
def order(request):
    return request.param


def problem(device, points=60):
    index = torch.arange(0, points, 3, device=device)
    return scatter(len(index), 2, 1).to(device), index, ts.build_graph(scatter(points).to(device))


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 300}], ids=["default", "tol=0"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_naive_forward_and_backward(device, order, scale, options, dtype):
    values, index, _ = problem(device)
    graph, values = ts.build_graph(scatter(60).to(device, dtype)), values.to(dtype).requires_grad_()
    confidence = scale * scatter(20, 1, 2)[:, 0].to(values)
    h = naive.soft_extension(naive.dense(graph), index, confidence, order)
    x = ts.reconstruct(values, index, graph, order=order, confidence=confidence, **options)
    error = 1e-6 if dtype == torch.float64 else 3e-3
    if device != "cpu" and dtype == torch.float32 and options and scale < 1:
        error = 5e-2  # Unchecked steps in float32, at a condition number of about a million.
    assert_close(x.double().cpu(), h @ values.double().cpu(), rtol=error, atol=error)
    (gradient,) = torch.autograd.grad(x, values, scatter(60, 2).to(x))
    assert_close(gradient.double().cpu(), h.T @ scatter(60, 2), rtol=error, atol=error)


def test_matches_pygsp(device):
    import pygsp

    values, index, graph = problem(device)
    mask, known = np.zeros(60, bool), np.zeros(60)
    mask[index.cpu()], known[index.cpu()] = True, values[:, 0].cpu()
    theirs = pygsp.learning.regression_tikhonov(
        pygsp.graphs.Graph(naive.dense(graph).numpy()), known, mask, tau=0.4
    )
    ours = ts.nn.GLRReconstruction(confidence=2.5)(values[:, 0], index, graph)
    assert_close(ours.cpu(), torch.from_numpy(theirs), rtol=0, atol=1e-4)


def test_infinity_holds_a_sample_and_zero_ignores_it(device, order):
    values, index, graph = problem(device)
    confidence = values.new_tensor([torch.inf, 0]).repeat(10).requires_grad_()
    given = values.index_fill(0, index.new_tensor([1]), torch.nan).requires_grad_()
    x = ts.reconstruct(given, index, graph, order=order, confidence=confidence.detach())
    assert_close(x, ts.reconstruct(values[::2], index[::2], graph, order=order))
    assert not torch.autograd.grad(x.sum(), given)[0][1::2].any()

    def loss(c):
        return ts.reconstruct(values, index, graph, order=order, confidence=c).square().sum()

    (gradient,), step = torch.autograd.grad(loss(confidence), confidence), 1e-6 * (index == 3)
    assert not gradient[::2].any()
    assert_close(
        gradient[1], (loss(confidence + step) - loss(confidence)) / 1e-6, rtol=0.01, atol=0
    )


def test_gradcheck(device, order):
    values, index, graph = problem(device, 15)
    given = values, graph.edge_weight + 0.05, 0.1 + values[:, 0], values.new_tensor(0.7)

    def solve(values, weight, confidence, scalar):
        learned, options = graph.with_weights(weight), {"order": order, "tol": 1e-13}
        return [
            ts.reconstruct(values, index, learned, confidence=c, **options)
            for c in (confidence, scalar)
        ]

    given = [t.clone().requires_grad_() for t in given]
    assert gradcheck(
        lambda *a: tuple(solve(*a)), given, fast_mode=True, check_forward_ad=True, nondet_tol=1e-9
    )


@pytest.mark.parametrize(
    "options",
    [
        {"confidence": c}
        for c in (-1.0, 0.0, torch.zeros(20), -torch.ones(20), torch.ones(19), torch.zeros(20) / 0)
    ]
    + [{"confidence": 1.0, "order": "auto"}],
)
def test_bad_confidence_is_named(options):
    with pytest.raises(ValueError, match="confidence"):
        ts.reconstruct(*problem("cpu"), **options)


def test_labels_are_the_reconstruction_of_their_indicators(device):
    _, index, graph = problem(device)
    labels = index % 4
    scores = ts.nn.LabelPropagation(6)(labels.int(), index, graph)
    expected = naive.extension(naive.dense(graph), index, 1) @ torch.eye(6).double()[labels.cpu()]
    assert_close(scores.cpu(), expected)
    assert ts.propagate_labels(labels, index, graph).shape == (60, 4)


def test_a_low_confidence_outvotes_wrong_labels():
    pos = sheet(4000)
    truth, index, graph = (pos[:, 0] > 0.5).long(), torch.arange(0, 4000, 4), ts.build_graph(pos)
    noisy = truth[index] ^ (torch.rand(1000, generator=seeded(3)) < 0.2)
    hard, soft = (
        ts.propagate_labels(noisy, index, graph, confidence=c).argmax(1) for c in (None, 0.1)
    )
    assert (hard == truth).float().mean() < 0.93 < 0.97 < (soft == truth).float().mean()


@pytest.mark.parametrize(
    ("labels", "index", "options", "message"),
    [
        ([0, -1], [0, 5], {}, "non-negative"),
        ([0, 3], [0, 5], {"num_classes": 3}, "num_classes"),
        ([0, 10**9], [0, 5], {}, "num_classes"),
        ([0.0, 1.0], [0, 5], {}, "integers"),
        ([0, 1], [0, 1], {}, "label in each cloud"),
        ([0], [0, 5], {}, "labels"),
    ],
)
def test_bad_labels_are_named(labels, index, options, message):
    graph = ts.build_graph(scatter(10), torch.arange(10) // 5)
    with pytest.raises((ValueError, TypeError), match=message):
        ts.propagate_labels(torch.tensor(labels), torch.tensor(index), graph, **options)
