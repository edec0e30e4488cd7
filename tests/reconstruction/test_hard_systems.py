"""Values and gradients at the default tolerance, where the system is badly conditioned."""

import inspect
import signal
import subprocess
import sys
import warnings

import naive
import pytest
import torch
from clouds import paint, scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels.cpu.solvers import cholesky, dispatch


def islands(seed):
    """Groups of points on weights from 1e-8 to 1, with samples in only a few."""
    pos = sheet(400, seed)
    graph, group = ts.build_graph(pos), ts.nearest(pos, pos[:25])
    i, j = graph.edge_index
    draws = torch.rand(400, 400, generator=seeded(seed)).triu()
    exponent = (draws + draws.T)[i, j]
    weight = 10 ** -(exponent * (seed % 3) * 2).where(group[i] == group[j], 8 - exponent)
    return graph.with_weights(weight), ((group < 6) & (torch.arange(400) % 5 == 0)).nonzero()[:, 0]


def relative(a, b):
    return (a.double().cpu() - b).norm() / b.norm()


@pytest.mark.filterwarnings("error", "ignore:a cloud is too hard")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_islands_match_a_direct_solve(device, order, seed):
    graph, index = islands(seed)
    target = paint(graph.pos)
    exact = [t.double().requires_grad_() for t in (target[index], graph.edge_weight.log())]
    a = torch.zeros(400, 400).double().index_put(tuple(graph.edge_index), exact[1].exp())
    expected = naive.extension((a + a.T) / 2, index, order) @ exact[0]
    given = [t.detach().float().to(device).requires_grad_() for t in exact]
    learned = graph.to(device).with_weights(given[1].exp())
    x = ts.reconstruct(given[0], index.to(device), learned, order=order)
    assert (x.cpu() - expected).abs().max() < 0.5
    ours = torch.autograd.grad((x - target.to(device)).square().sum(), given)
    theirs = torch.autograd.grad((expected - target).square().sum(), exact)
    assert relative(ours[0], theirs[0]) < 0.01 and relative(ours[1], theirs[1]) < 0.02


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("samples", [3, 30, 100])
def test_low_rates_match_a_direct_solve(device, order, samples):
    pos = sheet(1200).to(device)
    graph, index = ts.build_graph(pos), ts.coverage_sample(pos, num_samples=samples)
    values, h = (
        paint(pos)[index].requires_grad_(),
        naive.extension(naive.dense(graph), index, order),
    )
    x = ts.reconstruct(values, index, graph, order=order)
    assert (x.cpu() - h @ values.double().cpu()).abs().max() < 0.5
    assert relative(torch.autograd.grad(x, values, pos)[0], h.T @ pos.double().cpu()) < 0.005


def test_only_the_hard_cloud_is_factored_and_only_once(monkeypatch, threads):
    (hard, index), easy, sizes = islands(1), ts.build_graph(sheet(300)), []
    graph = torch.utils.data.default_collate([hard, easy, hard])
    index = torch.cat([index, 400 + ts.coverage_sample(easy.pos), 700 + index])

    def counted(cloud, poll):
        sizes.append(len(cloud.fixed))
        return cholesky.factorize(cloud, poll)

    monkeypatch.setattr(dispatch, "factorize", counted)
    results = []
    for count in (1, 3):
        threads(count)
        results.append(
            ts.fit_values(paint(graph.pos[:400]).repeat(3, 1)[100:].roll(100, 0), index, graph)
        )
    assert sizes == [400] * 4 and torch.equal(*results)


def test_the_factor_is_exact_on_a_path():
    edges = torch.stack([torch.arange(199), torch.arange(1, 200)])
    weight = 10 ** (-8 * scatter(199, 1)[:, 0])
    graph = ts.Graph(torch.cat([edges, edges.flip(0)], 1), weight.repeat(2), 200)
    x = ts.reconstruct(
        weight.new_tensor([0, 1]), torch.tensor([0, 199]), graph, tol=1e-7, max_iter=2
    )
    assert_close(x[1:], (1 / weight).cumsum(0) / (1 / weight).sum(), rtol=0, atol=1e-6)


def test_the_warning_comes_each_time_at_the_callers_line(device):
    graph, index = islands(0)
    values = paint(graph.pos)[index].to(device).requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.filterwarnings("ignore", "a cloud is too hard")
        for _ in range(2):
            line = inspect.currentframe().f_lineno + 1
            x = ts.reconstruct(values, index.to(device), graph.to(device), max_iter=1)
        x.sum().backward()
    assert [w.category for w in caught] == [ts.ConvergenceWarning] * 3
    assert [(w.filename, w.lineno) for w in caught[:2]] == [(__file__, line)] * 2
    assert "residual is" in str(caught[0].message) and "after 1 steps" in str(caught[0].message)
    assert issubclass(ts.ConvergenceWarning, RuntimeWarning)


@pytest.mark.parametrize("order", [1, 2, "auto"])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_what_is_not_finite_stays_in_its_channel(device, order, hard, bad):
    graph, index = islands(0) if hard else (ts.build_graph(sheet(400)), torch.arange(0, 400, 3))
    graph, index = graph.to(device), index.to(device)
    values = graph.pos[index].requires_grad_()
    spoilt = values + values.new_tensor([bad, 0, 0]).where(index[:, None] == index[2], 0)
    x = ts.reconstruct(spoilt, index, graph, order=order)
    assert x[:, 1:].isfinite().all() and not x[:, 0].isfinite().all()
    with warnings.catch_warnings():  # Loss scaling has to see its overflow, in silence.
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "a cloud is too hard")
        x = ts.reconstruct(values, index, graph, order=order)
        overflow = torch.ones_like(x)
        overflow[1, 0] = bad
        (gradient,) = torch.autograd.grad(x, values, overflow)
    assert gradient[:, 1:].isfinite().all() and not gradient[:, 0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("points", "options"), [(2000, "tol=0, max_iter=10**9"), (300_000, "")])
def test_ctrl_c_ends_a_solve(points, options):
    code = f"""
import signal, torch, torchsample as ts
signal.signal(signal.SIGINT, signal.default_int_handler)
graph, index = ts.build_graph(torch.rand({points}, 2)), torch.arange(9)
try:
    with ts.progress(lambda stage, done: done > 0 and print(flush=True)):
        while True:
            ts.reconstruct(torch.rand(9, 40), index, graph, {options})
except KeyboardInterrupt:
    print("ended")"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0].split() == ["ended"]
        finally:
            child.kill()


def test_fitting_a_sweep_with_many_duplicates():
    ring, angle = torch.arange(16_000) % 32, (torch.arange(16_000) // 32) * (torch.pi / 250)
    reach = 1.7 / torch.tan(0.03 + 0.016 * ring)
    pos = torch.stack([reach * angle.cos(), reach * angle.sin(), 0 * reach], 1)
    pos = pos.where(reach[:, None] > 6, (pos * 2).round() / 2)
    x = 100 * (pos[:, 0] / 2).sin() + 30 * torch.randn(16_000, generator=seeded())
    graph, index = ts.build_graph(pos), ts.coverage_sample(pos, ratio=0.1)
    plain, fitted = (
        ts.reconstruct(v, index, graph) for v in (x[index], ts.fit_values(x, index, graph))
    )
    assert ts.psnr(fitted, x) > ts.psnr(plain, x) + 1.5
