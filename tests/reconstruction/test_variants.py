"""The series, fitted values, interpolation between point sets, and assignment."""

import naive
import pytest
import torch
from clouds import AWKWARD, grid, paint, ragged, scatter, sheet
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchsample as ts
from torchsample import reference


@pytest.mark.parametrize("steps", [0, 1, 6])
def test_neumann_matches_naive(device, steps):
    graph, index = ts.build_graph(scatter(50).to(device)), torch.tensor([40, 3, 17])
    step = reference.low_pass(naive.dense(graph)).index_fill(0, index, 0)
    series = sum(torch.linalg.matrix_power(step, n) for n in range(steps + 1))[:, index]
    values, total = scatter(3, 2), series.sum(1, keepdim=True)
    for normalize, expected in ((False, series), (True, series / total.where(total > 0, 1))):
        x = ts.neumann_reconstruct(
            values.to(device), index.to(device), graph, steps, normalize=normalize
        )
        assert_close(x.cpu(), expected @ values)


def test_neumann_tends_to_order_1_and_is_differentiable(device):
    pos, index = scatter(16).to(device), torch.arange(0, 16, 2, device=device)
    graph, values = ts.build_graph(pos), pos[index, 0].requires_grad_()
    assert_close(
        ts.neumann_reconstruct(values, index, graph, 400), ts.reconstruct(values, index, graph)
    )

    def series(values, pos):
        return ts.neumann_reconstruct(values, index, ts.build_graph(pos), 3, normalize=True)

    assert gradcheck(series, (values, pos.requires_grad_()), nondet_tol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_fitted_values_come_near_least_squares(device, order):
    pos = sheet(400, dtype=torch.float64).to(device)
    x, graph, index = paint(pos).double(), ts.build_graph(pos), ts.coverage_sample(pos)
    h, x_ = naive.extension(naive.dense(graph), index, order), x.cpu()
    fitted = ts.psnr(h @ ts.fit_values(x, index, graph, order=order).cpu(), x_)
    assert ts.psnr(h @ torch.linalg.lstsq(h, x_).solution, x_) - fitted < 0.05
    assert fitted > ts.psnr(h @ x[index].cpu(), x_) + 0.5


@pytest.mark.parametrize("name", AWKWARD)
def test_fitted_values_are_never_worse(device, name):
    pos = AWKWARD[name]().to(device)
    graph, index = ts.build_graph(pos), ts.coverage_sample(pos)
    x = (
        torch.cat([scatter(len(pos), 2), torch.ones(len(pos), 1)], 1)
        .float()
        .to(device)
        .requires_grad_()
    )
    fitted = ts.fit_values(x, index, graph)
    errors = [(ts.reconstruct(v, index, graph) - x).square().sum(0) for v in (fitted, x[index])]
    assert (errors[0] <= errors[1] * (1 + 1e-6)).all()
    assert torch.autograd.grad(fitted.sum(), x)[0].isfinite().all()


def test_fitting_is_differentiable_and_keeps_clouds_apart(device):
    pos, batch = (t.to(device) for t in ragged([40, 30]))
    graph, index, x = (
        ts.build_graph(pos, batch),
        ts.coverage_sample(pos, batch),
        pos[:, 0].mul(5).sin(),
    )
    fitted, other = (ts.fit_values(v, index, graph) for v in (x, x * (1 + 50 * batch)))
    assert_close(fitted[batch[index] == 0], other[batch[index] == 0])
    assert gradcheck(
        lambda x: ts.fit_values(x, index, graph),
        x.requires_grad_(),
        fast_mode=True,
        nondet_tol=1e-9,
    )


def test_interpolating_from_a_subset_is_reconstruction(device):
    pos, batch = (t.to(device) for t in ragged([80, 50], [1, 3]))
    index = ts.coverage_sample(pos, batch)
    x = scatter(len(index), 4).to(device)
    expected = ts.reconstruct(x, index, ts.build_graph(pos, batch), order=2)
    assert_close(ts.interpolate(x, pos[index], pos, batch[index], batch, order=2), expected)


def test_interpolation_merges_coincident_points_and_is_differentiable(device):
    sources, targets = (torch.tensor(p, device=device) for p in ([0.0, 0, 2], [2.0, 0, 1]))
    assert_close(
        ts.interpolate(sources.new_tensor([1, 3, 8]), sources, targets),
        sources.new_tensor([8, 2, 5]),
    )
    inputs = tuple(scatter(n, 2, s).to(device).requires_grad_() for s, n in enumerate((5, 5, 9)))
    assert gradcheck(ts.interpolate, inputs, fast_mode=True, nondet_tol=1e-9)
    with pytest.raises(ValueError, match="each cloud"):
        ts.interpolate(sources, sources, targets, sources.long() * 0, targets.long())


def test_assign_names_the_nearest_sample(device):
    pos, batch = grid(8, 8, 3), torch.arange(192) % 2
    index = ts.baselines.random(pos, batch).flip(0)
    graph = ts.build_graph(pos.to(device), batch.to(device))
    expected = naive.knn(pos[index], pos, 1, batch[index], batch)[1]
    assert torch.equal(ts.assign(index.to(device), graph).cpu(), expected)


def test_assign_follows_edges_without_positions(device):
    edges = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]], device=device)
    graph = ts.Graph(edges, torch.ones(4, device=device), 5)
    assert ts.assign(edges.new_tensor([3, 0]), graph).tolist() == [1, 1, 0, 0, 0]
