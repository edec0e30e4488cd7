import gc
import warnings

import naive
import numpy as np
import pytest
import torch
from clouds import AWKWARD, paint, ragged, scatter, seeded, sheet
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights")


@pytest.fixture(params=[1, 2])
def order(request):
    return request.param


def problem(device, points=60, samples=12, channels=3, k=None):
    index = torch.randperm(points, generator=seeded())[:samples].to(device)
    return (
        scatter(samples, channels, 1).to(device),
        index,
        ts.build_graph(scatter(points).to(device), k=k),
    )


@pytest.mark.parametrize(("samples", "channels"), [(1, 1), (12, 3), (12, 21), (60, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_matches_naive_forward_and_backward(device, order, samples, channels, dtype):
    values, index, _ = problem(device, 60, samples, channels)
    graph, values = ts.build_graph(scatter(60).to(device, dtype)), values.to(dtype).requires_grad_()
    h, weights = naive.extension(naive.dense(graph), index, order), scatter(60, channels, 2)
    x = ts.reconstruct(values, index, graph, order=order)
    x.backward(weights.to(x))
    error = 1e-7 if dtype == torch.float64 else 3e-3
    assert x.dtype == dtype and torch.equal(x[index], values)
    assert_close(x.double().cpu(), h @ values.double().cpu(), rtol=error, atol=error)
    assert_close(values.grad.double().cpu(), h.T @ weights, rtol=error, atol=error)


def test_matches_pygsp(device):
    import pygsp

    values, index, graph = problem(device, channels=1)
    mask, known = np.zeros(60, bool), np.zeros(60)
    mask[index.cpu()], known[index.cpu()] = True, values[:, 0].cpu()
    theirs = pygsp.learning.regression_tikhonov(
        pygsp.graphs.Graph(naive.dense(graph).numpy()), known, mask, tau=0
    )
    assert_close(ts.reconstruct(values[:, 0], index, graph).cpu(), torch.from_numpy(theirs))


@pytest.mark.slow
def test_large_clouds_match_the_device_path_on_any_thread_count(order, threads):
    pos = sheet(34_000)
    graph, index, results = ts.build_graph(pos), torch.arange(0, 34_000, 3), []
    for count, kernels in ((1, "numba"), (3, "numba"), (2, "torch")):
        threads(count)
        values = paint(pos)[index].requires_grad_()
        with ts.use_kernels(kernels):
            x = ts.reconstruct(values, index, graph, order=order, tol=1e-6)
        results.append((x, *torch.autograd.grad(x, values, pos)))
    assert_close(results[0], results[1], rtol=0, atol=0)
    assert_close(results[0], results[2], rtol=1e-3, atol=1e-2)


def test_gradients_to_values_weights_positions_and_sigma(device, order):
    values, index, graph = problem(device, 14, 4, 2, k=4)

    def solve(values, graph):
        return ts.reconstruct(values, index, graph, order=order, tol=1e-13)

    weight, pos = (graph.edge_weight + 0.05).requires_grad_(), graph.pos.clone().requires_grad_()
    sigma = pos.new_tensor(0.3, requires_grad=True)
    options = {"nondet_tol": 1e-9, "fast_mode": True}
    assert gradcheck(
        lambda v, w: solve(v, graph.with_weights(w)), (values.requires_grad_(), weight), **options
    )
    assert gradcheck(lambda p: solve(values, ts.build_graph(p, k=4)), pos, **options)
    assert gradcheck(
        lambda p, s: solve(values, ts.build_graph(p, weights="paper", sigma=s)),
        (pos, sigma),
        **options,
    )
    assert gradgradcheck(lambda v: solve(v, graph).square(), values, **options)


def test_a_second_derivative_of_the_weights_is_refused(device):
    values, index, graph = problem(device)
    weight = graph.edge_weight.clone().requires_grad_()
    loss = ts.reconstruct(values, index, graph.with_weights(weight)).square().sum()
    (gradient,) = torch.autograd.grad(loss, weight, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        gradient.square().sum().backward()


@pytest.mark.parametrize("with_positions", [True, False])
def test_a_component_without_samples(device, order, with_positions):
    pos = torch.tensor([[0.0], [1], [2], [10], [11], [10.4]], dtype=torch.float64, device=device)
    edges = torch.tensor([[0, 1, 1, 2, 3, 4, 2, 3], [1, 0, 2, 1, 4, 3, 3, 2]], device=device)
    weight = pos.new_tensor([1, 1, 1, 1, 1, 1, 0, 0])
    graph = ts.Graph(edges, weight, 6, pos if with_positions else None, (pos[:, 0] == 10.4).long())
    values, index = pos.new_tensor([2, 6, 99], requires_grad=True), edges.new_tensor([0, 2, 5])
    lost = 6 if with_positions else 4
    assert_close(
        ts.reconstruct(values, index, graph, order=order), pos.new_tensor([2, 4, 6, lost, lost, 99])
    )
    assert gradcheck(lambda v: ts.reconstruct(v, index, graph, order=order), values)


@pytest.mark.parametrize("weights", ["adaptive", "paper"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_give_finite_values_and_gradients(device, order, weights, name):
    pos = AWKWARD[name]().to(device)
    graph = ts.build_graph(pos.requires_grad_(pos.is_floating_point()), weights=weights)
    index = torch.arange(0, len(pos), 7, device=device)
    values = scatter(len(index), 2, dtype=torch.float32).to(device).requires_grad_()
    x = ts.reconstruct(values, index, graph, order=order)
    x.square().sum().backward()
    assert x.isfinite().all() and values.grad.isfinite().all()
    assert pos.grad is None or pos.grad.isfinite().all()
    assert order == 2 or ((x >= values.amin(0)) & (x <= values.amax(0))).all()


@pytest.mark.filterwarnings("error", "ignore:a cloud is too hard")
def test_gradients_converge_with_islands_on_faint_edges(device, order):
    islands = [scatter(8, 3, seed) * 1e-3 + scatter(1, 3, seed) + 1.5 for seed in range(1, 30)]
    pos = torch.cat([sheet(3000), *islands]).float().to(device)
    graph, index, gradients = ts.build_graph(pos), torch.arange(0, 3000, 9, device=device), []
    for dtype in (torch.float32, torch.float64):
        values = pos[index, 0].to(dtype).requires_grad_()
        x = ts.reconstruct(values, index, graph, order=order, tol=1e-4)
        gradients.append(torch.autograd.grad(x.sum(), values)[0].double())
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


def test_clouds_and_channels_converge_on_their_own(device, order):
    pos, batch = (t.to(device) for t in ragged([200, 3, 90], [0, 4, 5]))
    x = (pos.sin() * 1e6 ** (batch[:, None] == 0) * pos.new_tensor([1, 1e-9, 1e9])).float()
    index = ts.coverage_sample(pos.float(), batch)
    together = ts.reconstruct(x[index], index, ts.build_graph(pos.float(), batch), order=order)
    for rows in ((batch == cloud).nonzero()[:, 0] for cloud in (0, 4, 5)):
        own, graph = torch.isin(rows, index).nonzero()[:, 0], ts.build_graph(pos[rows].float())
        for c in range(3):
            alone = ts.reconstruct(x[rows[own], c], own, graph, order=order)
            assert_close(together[rows, c], alone, rtol=1e-5, atol=1e-5 * float(alone.abs().max()))


def test_the_default_tolerance_costs_under_a_hundredth_of_a_decibel(device, order):
    pos = sheet(5000).to(device)
    x, graph, index = paint(pos), ts.build_graph(pos), ts.coverage_sample(pos, ratio=0.03)
    usual, exact = (ts.reconstruct(v[index], index, graph, order=order) for v in (x, x.double()))
    assert abs(ts.psnr(usual, x) - ts.psnr(exact, x)) < 0.01


def test_stopping_early_warns_unless_it_was_asked_for(device, order):
    values, index, graph = problem(device)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert ts.reconstruct(values, index, graph, order=order, max_iter=1).isfinite().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        few, many = (
            ts.reconstruct(values, index, graph, order=order, tol=0, max_iter=n) for n in (2, 900)
        )
    exact = ts.reconstruct(values, index, graph, order=order)
    assert_close(many, exact)
    assert not torch.allclose(few, exact)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_values_keep_their_type(device, dtype):
    values, index, graph = problem(device)
    expected = ts.reconstruct(values, index, graph).to(dtype)
    assert_close(ts.reconstruct(values.to(dtype), index, graph), expected, rtol=0.02, atol=0.01)


def test_empty_problems(device):
    values, index, graph = problem(device)
    assert ts.reconstruct(values[:, :0], index, graph).shape == (60, 0)
    assert ts.reconstruct(values[:0], index[:0], ts.build_graph(graph.pos[:0])).shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"index": torch.tensor([0, 0, 5])}, "index must not repeat"),
        ({"index": torch.tensor([0, 5, 10])}, "index must lie"),
        ({"index": torch.tensor([-1, 0, 5])}, "index must lie"),
        ({"index": torch.tensor([0, 1, 2])}, "each cloud"),
        ({"index": torch.tensor([0.0, 1, 5])}, "index"),
        ({"values": torch.ones(4)}, "values"),
        ({"values": torch.ones(3).long()}, "values"),
        ({"values": torch.ones(3, 1, 1)}, "values"),
        ({"order": 3}, "order"),
        ({"tol": -1.0}, "tol"),
        ({"tol": 0}, "max_iter"),
    ],
)
def test_bad_input_is_named(device, change, name):
    graph = ts.build_graph(scatter(10), torch.arange(10) // 5)
    with pytest.raises((ValueError, TypeError), match=name):
        ts.reconstruct(
            **{"values": torch.ones(3), "index": torch.tensor([0, 1, 5]), "graph": graph, **change}
        )


def test_the_backward_pass_keeps_nothing_for_each_iteration(device):
    values, index, graph = problem(device)
    graph = graph.with_weights(graph.edge_weight.requires_grad_())

    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.nbytes) or t, lambda t: t
        ):
            ts.reconstruct(values.requires_grad_(), index, graph, tol=0, max_iter=steps)
        return sum(sizes)

    assert saved(2) == saved(200) > 0


def test_many_steps_leave_no_tensors_behind():
    pos, build = sheet(64), ts.nn.KNNGraph(learn_width=True)

    def train(steps):
        for _ in range(steps):
            graph = build(pos)
            index = ts.coverage_sample(pos, graph=graph)
            ts.reconstruct(pos[index], index, graph).square().sum().backward()
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    assert train(5) >= train(100)
