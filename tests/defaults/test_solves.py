"""At the default settings, a solve and its gradients are right, or the call raises."""

import naive
import numpy as np
import pytest
import torch
from clouds import scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample.reconstruction import problem

pytestmark = pytest.mark.filterwarnings("error", "ignore:the paper's weights")


def make_faint_graph(seed):
    """The paper's weights on a cloud whose density varies by 26 orders of magnitude."""
    rng = seeded(seed)
    torch.rand(1000, dtype=torch.float64, generator=rng)
    pos = torch.randn(800, 2, dtype=torch.float64, generator=rng)
    pos = pos * (-30 * torch.rand(800, 1, dtype=torch.float64, generator=rng)).exp()
    return ts.build_graph(pos, weights="paper")


@pytest.mark.parametrize("seed", [0, 4, 8, 12])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("confidence", [None, 0.5])
def test_the_gradient_is_the_transpose_on_faint_float64_weights(seed, order, confidence):
    graph = make_faint_graph(seed)
    index = torch.arange(0, 800, 100)
    options = {"order": order, "confidence": confidence}
    matrix = ts.reconstruct(torch.eye(8, dtype=torch.float64), index, graph, **options)
    values = torch.zeros(8, 2, requires_grad=True)
    incoming = torch.stack([torch.ones(800), scatter(800, 1)[:, 0].float() - 0.5], 1)
    ts.reconstruct(values, index, graph, **options).backward(incoming)
    assert_close(values.grad, matrix.float().T @ incoming, rtol=0, atol=0.1)
    assert values.grad[:, 0].sum() == pytest.approx(800, rel=1e-3)


def test_a_solve_that_falls_short_raises_unless_the_caller_has_set_a_limit(monkeypatch):
    monkeypatch.setattr(problem, "DEFAULT_MAX_ITER", 1)
    given = scatter(5, 1).requires_grad_(), torch.arange(5), ts.build_graph(scatter(500))
    with pytest.raises(RuntimeError, match="did not converge"):
        ts.reconstruct(*given)
    constant = ts.reconstruct(0 * given[0], *given[1:])
    with pytest.raises(RuntimeError, match="gradient of reconstruct did not converge"):
        constant.sum().backward()
    for limit in ({"tol": 1e-10}, {"max_iter": 1}):
        with pytest.warns(ts.ConvergenceWarning):
            ts.reconstruct(*given, **limit)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("options", [{}, {"order": 2, "confidence": 3.0}, {"order": "auto"}])
@pytest.mark.parametrize("size", [20, 200])
def test_a_nan_stays_in_its_channel_and_its_component(device, bad, options, size):
    pos = torch.cat([scatter(200), scatter(size, 3, 1) + 100]).to(device)
    graph = ts.build_graph(pos)
    index = torch.arange(0, len(pos), 4, device=device)
    values = pos[index].sin()
    clean = ts.reconstruct(values, index, graph, **options)
    values[:50, 0] = bad
    spoilt = ts.reconstruct(values, index, graph, **options)
    assert not spoilt[:200, 0].isfinite().any() and spoilt[200:].isfinite().all()
    assert_close(spoilt[:, 1:], clean[:, 1:])
    if options.get("order") != "auto":
        assert_close(spoilt[200:], clean[200:])


def test_a_nan_in_the_gradient_stays_in_its_component(device):
    pos = torch.cat([scatter(100), scatter(100, 3, 1) + 100, scatter(20, 3, 2) + 103]).to(device)
    index = torch.arange(0, 200, 4, device=device)
    values = pos[index].requires_grad_()
    x = ts.reconstruct(values, index, ts.build_graph(pos))
    incoming = torch.ones_like(x)
    (clean,) = torch.autograd.grad(x, values, incoming, retain_graph=True)
    incoming[1, 0] = incoming[210, 1] = torch.nan  # The second takes the nearest sample's value.
    (spoilt,) = torch.autograd.grad(x, values, incoming)
    assert spoilt[:25, 0].isnan().all() and spoilt[25:, 1].isnan().any()
    assert_close(spoilt[25:, 0], clean[25:, 0])
    assert_close(spoilt[:25, 1:], clean[:25, 1:])


@pytest.mark.parametrize("factor", [65535.0, 1e-200, 1e200, torch.nan])
def test_under_auto_a_channel_ignores_the_others_and_its_own_units(factor):
    pos = sheet(2000, dtype=torch.float64)
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos)
    x = torch.cat([(20 * pos[:, :1]).sin(), scatter(2000, 1, 1)], 1)
    units = torch.tensor([1, factor], dtype=torch.float64)
    together = ts.reconstruct(x[index] * units, index, graph, order="auto") / units
    fitted = ts.fit_values(x * units, index, graph, order="auto") / units
    for channel in range(1 + np.isfinite(factor)):
        own = x[:, channel]
        assert_close(together[:, channel], ts.reconstruct(own[index], index, graph, order="auto"))
        expected = ts.fit_values(own, index, graph, order="auto")
        assert_close(fitted[:, channel], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("points", [28, 200])
def test_auto_has_the_true_gradient_in_the_values_and_the_positions(points):
    def rebuild(values, pos):
        return ts.interpolate(values, pos[: points // 4], pos, order="auto")

    given = scatter(points // 4, 2, 1).requires_grad_(), scatter(points).requires_grad_()
    assert torch.autograd.gradcheck(rebuild, given, fast_mode=True)


@pytest.mark.parametrize("factor", [1e-250, 1e-60, 1e250])
def test_float64_values_of_any_size_scale_the_result(factor):
    pos = scatter(600)
    x = (5 * pos).sin()
    index = ts.coverage_sample(pos)
    graph = ts.build_graph(pos)
    assert_close(ts.fit_values(factor * x, index, graph) / factor, ts.fit_values(x, index, graph))
    found = ts.reconstruct(factor * x[index], index, graph, order=2) / factor
    assert_close(found, naive.extension(naive.dense(graph), index, 2) @ x[index])
    unit = 2.0 ** round(np.log2(factor))
    assert torch.equal(ts.adaptive_sample(unit * x, pos), ts.adaptive_sample(x, pos))


def test_a_learned_width_of_nan_is_refused():
    layer = ts.nn.KNNGraph(learn_width=True)
    torch.nn.init.constant_(layer.log_width, torch.nan)
    with pytest.raises(ValueError, match="log_width"):
        layer(scatter(20))


def test_a_nan_spoils_no_gradient_of_the_positions_in_another_component():
    blob = torch.rand(300, 3, generator=torch.Generator().manual_seed(0))
    pos = torch.cat([blob, blob + torch.tensor([1.6, 0, 0])]).requires_grad_()
    index = torch.arange(0, 600, 40)
    values = pos.detach()[index, 1].where(index >= 300, torch.nan)
    rebuilt = ts.reconstruct(values, index, ts.build_graph(pos), order="auto")
    assert torch.autograd.grad(rebuilt[300:].sum(), pos)[0][300:].isfinite().all()


def test_plain_torch_solves_without_a_wait_what_it_solves_with_one():
    pos = torch.rand(600, 2, generator=torch.Generator().manual_seed(0))
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, ratio=0.1, graph=graph)
    with ts.use_kernels("torch"):
        expected = ts.reconstruct(pos[index], index, graph, order=2)
        with ts.asynchronous():
            found = ts.reconstruct(pos[index], index, graph, order=2)
    assert (found - expected).abs().max() < 0.01
