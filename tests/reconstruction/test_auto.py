import pytest
import torch
from clouds import AWKWARD, paint, ragged, scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample.reconstruction.automatic import AutomaticBlend
from torchsample.reconstruction.blend import best_blend_weights


@pytest.mark.parametrize("noise", [0, 30])
def test_it_is_about_the_best_on_smooth_and_on_noisy_signals(device, noise):
    pos = sheet(6000).to(device)
    x = 100 * (9 * pos).sin() + noise * torch.randn(6000, 3, generator=seeded(1)).to(device)
    graph, index = ts.build_graph(pos), ts.coverage_sample(pos)
    first, second, auto = (ts.reconstruct(x[index], index, graph, order=o) for o in (1, 2, "auto"))
    assert ts.psnr(auto, x) > max(ts.psnr(first, x), ts.psnr(second, x)) - 0.1
    assert torch.equal(auto[index], x[index])
    fitted = ts.fit_values(x, index, graph, order="auto")
    assert ts.psnr(ts.reconstruct(fitted, index, graph, order="auto"), x) > ts.psnr(auto, x) + 0.5


def test_each_cloud_has_its_own_shares_whatever_the_order_of_index(device):
    pos, batch = (t.to(device) for t in ragged([900, 3, 600], [0, 2, 3]))
    x = (3 * pos).sin() + (batch == 3)[:, None] * scatter(1503, seed=4).to(device)
    index = ts.coverage_sample(pos, batch).flip(0)
    together = ts.reconstruct(x[index], index, ts.build_graph(pos, batch), order="auto")
    for rows in (batch == cloud for cloud in (0, 2, 3)):
        own = ts.coverage_sample(pos[rows])
        alone = ts.reconstruct(x[rows][own], own, ts.build_graph(pos[rows]), order="auto")
        assert_close(together[rows], alone, rtol=0, atol=1e-4)


def test_the_gradient_is_that_of_the_blend_with_its_shares_fixed(device):
    pos = sheet(400, dtype=torch.float64).to(device)
    built, index = ts.build_graph(pos), ts.coverage_sample(pos)
    for graph in (built, ts.Graph(built.edge_index, built.edge_weight, 400)):
        values, weights = paint(pos)[index].double().requires_grad_(), scatter(400).to(device)
        x = ts.nn.GLRReconstruction("auto")(values, index, graph)
        (gradient,) = torch.autograd.grad(x, values, weights)
        assert_close((gradient * values).sum(0), (x * weights).sum(0))
        assert_close(gradient.sum(0), weights.sum(0))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_keep_a_constant(device, name):
    pos = AWKWARD[name]().to(device)
    index = torch.arange(0, len(pos), 3, device=device)
    x = ts.reconstruct(
        torch.full_like(index, 7.0, dtype=torch.float32), index, ts.build_graph(pos), order="auto"
    )
    assert_close(x, torch.full_like(x, 7.0))


@pytest.mark.parametrize("seed", range(8))
def test_the_weights_are_the_best_on_the_simplex(seed):
    errors = (scatter(4, 3, seed) - 0.3) * (1 + 2 * scatter(1, 3, seed + 9))
    (shares,) = best_blend_weights(
        (errors.T @ errors)[None], torch.tensor([1e9]).double(), [1 / 3] * 3
    )
    others = torch.nn.functional.normalize(scatter(5000) ** 3, p=1)
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert (errors @ shares).norm() <= (errors @ others.T).norm(dim=0).min() + 1e-9


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("with_positions", [True, False])
def test_a_non_finite_sample_leaves_the_other_channels_alone(bad, scale, with_positions):
    pos = torch.rand(4000, 2, generator=seeded(0))
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, graph=graph)
    if not with_positions:
        graph = ts.Graph(graph.edge_index, graph.edge_weight, 4000)
    waves = (25 * pos[:, 0]).sin() * (25 * pos[:, 1]).cos()
    values = torch.stack([waves, scale * (290 + pos[:, 1])], 1)[index]
    clean = ts.reconstruct(values, index, graph, order="auto")
    values[[7, 500], 1] = bad
    spoilt = ts.reconstruct(values, index, graph, order="auto")
    assert_close(spoilt[:, 0], clean[:, 0], rtol=0, atol=2 / 255)  # The range is 2.


def test_a_channel_of_nan_counts_as_absent(device):
    pos = sheet(1500).to(device)
    graph, index = ts.build_graph(pos), ts.coverage_sample(pos)
    x = (9 * pos[:, :1]).sin()
    both = torch.cat([x, torch.full_like(x, torch.nan)], 1)
    alone = ts.reconstruct(x[index], index, graph, order="auto")
    beside = ts.reconstruct(both[index], index, graph, order="auto")
    assert_close(beside[:, :1], alone, rtol=0, atol=2e-3)
    fitted = ts.fit_values(both, index, graph, order="auto")
    assert_close(fitted[:, :1], ts.fit_values(x, index, graph, order="auto"), rtol=0, atol=2e-3)


def test_a_part_of_weight_zero_spreads_no_nan():
    pos = sheet(1500)
    index = ts.coverage_sample(pos)
    values = pos[index, :1].clone()
    values[0] = torch.nan
    blend = AutomaticBlend(index, ts.build_graph(pos), torch.float32)
    x = blend.matvec(values, torch.tensor([0.0, 1.0, 0.0]).view(1, 1, 3))
    assert 0 < x.isnan().sum() < 150
