"""The weights "spline" and "auto"."""

from functools import partial

import naive_splines
import pytest
import torch
from clouds import AWKWARD, grid, ragged, scatter, seeded, sheet
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsample as ts
from torchsample.reconstruction.kriging.levels import choose_levels

spline = partial(ts.upsample, weights="spline")
auto = partial(ts.upsample, weights="auto")
both = pytest.mark.parametrize("weights", ["spline", "auto"])


def mixed_channels(pos):
    """From smooth to pure noise, so that they take different levels."""
    smooth = (3 * pos[:, :1]).sin() + pos[:, 1:2]
    noise = torch.randn(len(pos), 1, generator=seeded(5), dtype=pos.dtype).to(pos.device)
    return torch.cat([smooth, smooth + 0.05 * noise, noise], 1)


def leaves(device, *tensors):
    return [tensor.to(device).clone().requires_grad_() for tensor in tensors]


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_match_naive_and_have_finite_gradients(device, name):
    pos = AWKWARD[name]().to(device)
    x = scatter(len(pos[::3]), 2, dtype=torch.float32).to(device)
    expected = naive_splines.spline(pos[::3], pos) @ x.double().cpu()
    assert_close(spline(x, pos[::3], pos).cpu(), expected.float(), rtol=0, atol=2e-3)
    if pos.is_floating_point():
        pos.requires_grad_()
        result = auto(x, pos[::3], pos) + spline(x, pos[::3], pos)
        assert result.isfinite().all() and grad(result.mean(), pos)[0].isfinite().all()


@pytest.mark.parametrize("seed", range(12))
def test_float32_follows_float64_on_flat_clumped_and_repeated_points(seed):
    dims, k = 1 + seed % 4, (16, 7, 30)[seed % 3]
    pos = scatter(300, dims, seed) * 10 ** (-4 * scatter(1, dims, seed + 1))
    pos[100:200] = pos[:100] + 10 ** (-12 * scatter(100, 1, seed)) * pos[200:]
    pos[280:] = pos[0]
    targets = pos + 10 ** (-12 * scatter(300, 1, seed + 2)) * pos.flip(0) * 0.1
    x = (4 * pos.sum(1)).sin()
    for up in (spline, auto):
        assert_close(up(x.float(), pos, targets, k=k), up(x, pos, targets, k=k).float(),
                     rtol=0, atol=1e-3)  # fmt: skip


def test_a_smooth_field_and_its_slope_are_far_nearer_than_the_default():
    pos, targets = scatter(2000), (0.2 + 0.6 * scatter(500, seed=1)).requires_grad_()
    x, truth = (4 * pos).sin().sum(1), (4 * targets).sin().sum(1)
    found = spline(x, pos, targets)
    assert (found - truth).norm() < 0.4 * (ts.upsample(x, pos, targets) - truth).norm()
    slope, true_slope = grad(found.sum(), targets)[0], grad(truth.sum(), targets)[0]
    assert (slope - true_slope).norm() < 0.2 * true_slope.norm()


@both
def test_a_target_on_a_source_takes_its_value_or_the_mean_of_its_copies(device, weights):
    pos, x = scatter(40).to(device), scatter(40, 2, 1, torch.float32).to(device)
    pos[1] = pos[0]
    x[5, 0] = torch.nan
    expected = x.clone()
    expected[:2] = x[:2].mean(0)
    assert_close(
        ts.upsample(x, pos, pos, weights=weights), expected, equal_nan=True, rtol=0, atol=0
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_slope_on_a_source_is_the_slope_beside_it(device, dtype):
    pos = scatter(60).to(device)
    targets = (pos[:8, None] + pos.new_tensor([0, 1e-9, -1e-7])[:, None]).requires_grad_()
    result = spline(pos.sum(1).to(dtype), pos, targets.flatten(0, 1))
    (slope,) = grad(result.sum(), targets)
    assert_close(slope, slope[:, :1].expand_as(slope), rtol=0, atol=1e-3)
    assert (slope - 1).abs().mean() < 0.1


@pytest.mark.parametrize("twin", [None, 0.0, 1e-4])
@both
def test_the_result_is_continuous_on_a_path_through_a_source(weights, twin):
    pos, x = scatter(60), scatter(60, 1, 1)
    if twin is not None:
        pos[1] = pos[0] + twin
    steps = torch.cat([torch.zeros(1), torch.logspace(-12, -2, 400)]).double()
    result = ts.upsample(x, pos, pos[0] + steps[:, None] * pos[2], weights=weights)
    assert_close(result[1], result[0])
    assert result.diff(dim=0).abs().max() < 0.05


@pytest.mark.parametrize("k", [4, 16])
@both
def test_the_result_does_not_jump_where_the_sources_change(weights, k):
    """Narrow the steepest step along a line again and again, which would close in on a jump."""
    pos, x = scatter(200), scatter(200, 1, 1)[:, 0]
    ends = scatter(40, 3, 2).view(2, 20, 1, 3)
    every = torch.arange(20)
    for _ in range(8):
        lines = torch.lerp(*ends, torch.linspace(0, 1, 33, dtype=pos.dtype)[:, None])
        steps = ts.upsample(x, pos, lines.flatten(0, 1), k=k, weights=weights).view(20, 33).diff()
        largest, place = steps.abs().max(1)
        ends = torch.stack([lines[every, place], lines[every, place + 1]])[:, :, None]
    assert largest.max() < 1e-7


@pytest.mark.parametrize(("sources", "dims"), [(24, 3), (20, 2), (6, 1), (20, 5)])
@both
def test_derivatives_of_any_order_and_mode(weights, sources, dims):
    pos = scatter(sources, dims)
    given = leaves("cpu", mixed_channels(pos.repeat(1, 2)), pos, scatter(4, dims, 1))
    up = partial(ts.upsample, weights=weights)
    assert gradcheck(up, given, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(up, given, fast_mode=True)
    assert_close(torch.func.jacfwd(up, (1, 2))(*given), torch.func.jacrev(up, (1, 2))(*given))


def test_the_gradient_holds_where_the_sources_are_among_the_targets(device):
    x = scatter(20, 2, 1).to(device)
    given = leaves(device, scatter(20), scatter(24))
    assert gradcheck(lambda *sets: spline(x, *sets), given, fast_mode=True, eps=1e-7)


@both
def test_vmap_goes_over_values_and_positions(weights):
    pos = scatter(120).view(2, 60, 3)
    x = torch.stack([pos[0, :30, 0], scatter(30, 1, 1)[:, 0]])

    def up(x, pos):
        return ts.upsample(x, pos[:30], pos, weights=weights)

    assert_close(torch.func.vmap(up)(x, pos), torch.stack([up(x[0], pos[0]), up(x[1], pos[1])]))


@pytest.mark.parametrize("up", [spline, auto, ts.interpolate])
def test_the_backward_pass_keeps_nothing_of_size_k_by_k(up):
    pos_x, pos_y = leaves("cpu", scatter(50), scatter(300, seed=1))
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()), lambda _: None
    ):
        up(mixed_channels(pos_x.detach()), pos_x, pos_y)
    assert 0 < max(sizes) <= 300 * 17


def test_the_gradient_of_many_targets_is_that_of_plain_torch():
    sets = leaves("cpu", scatter(300), scatter(3001, seed=1))
    found = grad(spline(scatter(300, 2), *sets).square().sum(), sets)
    with ts.use_kernels("torch"):
        assert_close(found, grad(spline(scatter(300, 2), *sets).square().sum(), sets))


def test_the_gradient_is_the_same_on_any_thread_count(threads):
    (pos,) = leaves("cpu", sheet(20_000))
    x, results = mixed_channels(pos.detach()[::4]), []
    for count in (1, 3):
        threads(count)
        results.append(grad(auto(x, pos[::4], pos).square().sum(), pos)[0])
    assert torch.equal(*results)


@pytest.mark.parametrize("batch_size", [None, 9])
@both
def test_a_cloud_does_not_depend_on_its_batch(device, weights, batch_size):
    pos, batch = (t.to(device) for t in ragged([60, 2, 9, 17, 1], [0, 2, 3, 6, 7]))
    x = mixed_channels(pos)
    x[batch == 6] = x[batch == 6].flip(1)
    sources, targets = leaves(device, pos, pos * 0.9)
    up = partial(ts.upsample, weights=weights)
    together = up(x, sources, targets, batch, batch, batch_size=batch_size)
    for cloud in (0, 2, 3, 6, 7):
        own = batch == cloud
        alone = up(x[own], sources[own], targets[own])
        assert_close(together[own], alone)
        if cloud in (0, 3):
            gradient = grad(together[own].sum(), (sources, targets), retain_graph=True)
            assert_close(gradient, grad(alone.sum(), (sources, targets)))


def test_auto_matches_naive(device):
    pos, targets = scatter(50).to(device), scatter(20, seed=1).to(device)
    x = mixed_channels(pos)
    expected, levels = naive_splines.auto(x, pos, targets)
    assert len(set(levels)) > 1
    assert_close(auto(x, pos, targets).cpu(), expected)


def test_a_large_cloud_has_the_same_probes_in_a_batch_and_on_each_back_end():
    pos, batch = ragged([700, 600], [1, 4])
    x = mixed_channels(pos)
    x = x[:, :1] + x[:, 2:] * torch.logspace(-3, 0, 200)  # Some of these are close calls.
    own = batch == 4
    alone = choose_levels(x[own], pos[own], None, 8, None)[0]
    assert len(alone.unique()) > 2
    with ts.use_kernels("torch"):
        assert torch.equal(choose_levels(x, pos, batch, 8, 6)[0][own], alone)


@pytest.mark.parametrize("spoil", [lambda x: 1e30 * x, lambda x: x / 0, lambda x: x.log()])
def test_the_units_or_nan_of_a_channel_do_not_move_another(spoil):
    pos, targets = scatter(300, dtype=torch.float32), scatter(100, seed=1, dtype=torch.float32)
    x = mixed_channels(pos)
    clean = auto(x, pos, targets)
    x[:, 2] = spoil(x[:, 2])
    assert torch.equal(auto(x, pos, targets)[:, :2], clean[:, :2])


def test_a_level_follows_neither_the_units_nor_a_few_nan_of_its_own_channel():
    pos = scatter(400)
    x = mixed_channels(pos)
    changed = (1e-9 * (x + 300)).index_fill(0, torch.tensor([3, 77]), torch.nan)
    assert_close(choose_levels(changed, pos, None, 16, None), choose_levels(x, pos, None, 16, None))


def test_a_constant_channel_takes_the_smoothest_level(device):
    pos = grid(5, 4, 3).to(device)
    x = pos.new_tensor([0.0, 1.0, -3e7]).expand(60, 3)
    assert choose_levels(x, pos, None, 16, None)[1].tolist() == [False, False, False, True]


@pytest.mark.parametrize("kernels", ["numba", "torch"])
def test_a_checkpointed_step_chooses_the_same_levels_again(kernels):
    given = leaves("cpu", mixed_channels(scatter(600)), scatter(600), scatter(50, seed=1))
    expected = grad(auto(*given).square().sum(), given)
    loss = checkpoint(auto, *given, use_reentrant=False, preserve_rng_state=False).square().sum()
    with ts.use_kernels(kernels):
        assert_close(grad(loss, given), expected)


@pytest.mark.parametrize("sources", [5, 40])
def test_stored_weights_give_the_same_values_and_gradients(device, sources):
    sets = leaves(device, scatter(sources), scatter(20, seed=1))
    x = scatter(sources, 2, 2).to(device)
    index, weight = ts.upsampling_weights(*sets, weights="spline")
    assert index.shape == weight.shape == (20, 16)
    stored, direct = ts.weighted_sum(x, index, weight), spline(x, *sets)
    assert_close(stored, direct)
    assert_close(grad(stored.sum(), sets), grad(direct.sum(), sets))


def test_auto_has_no_stored_weights():
    with pytest.raises(ValueError, match="depends on the values"):
        ts.upsampling_weights(scatter(5), scatter(5), weights="auto")


@both
def test_the_padded_call_and_the_layer_default_to_16_sources(weights):
    pos = scatter(200).view(2, 100, 3).requires_grad_()
    x = scatter(80, 2, 1).view(2, 40, 2)
    padded = ts.dense.upsample(x, pos[:, :40], pos, lengths_x=[40, 25], weights=weights)
    flat = ts.upsample(x[1, :25], pos[1, :25], pos[1], k=16, weights=weights)
    assert_close(padded[1], flat)
    assert_close(grad(padded[1].sum(), pos), grad(flat.sum(), pos))

    level = ts.nn.SamplePool(ts.nn.CoverageSample())(pos[0].detach().sin(), pos[0])
    layer = ts.nn.KNNUnpool(None, weights=weights)(level.x, level)
    flat = ts.upsample(level.x, pos[0, level.index], pos[0], k=16, weights=weights)
    assert_close(layer, flat)
    assert_close(grad(layer.sum(), pos), grad(flat.sum(), pos))


@both
def test_types_and_empty_sets(device, weights):
    (pos,) = leaves(device, sheet(50))
    up = partial(ts.upsample, weights=weights)
    with torch.autocast(device, torch.bfloat16):
        assert up(pos[:9].bfloat16(), pos[:9], pos).dtype == torch.bfloat16
        inside = up(pos[:9], pos[:9], pos)
    assert torch.equal(inside, up(pos[:9], pos[:9], pos))
    for x, targets in ((pos[:9], pos[:0]), (pos[:9, :0], pos), (pos[:0], pos[:0])):
        result = up(x, pos[: len(x)], targets)
        assert result.shape == (len(targets), x.shape[1])
        assert not grad(result.sum(), pos)[0].any()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"pos_x": torch.ones(4, 3) / 0}, "pos_x"),
        ({"k": 0}, "k"),
        ({"batch_x": torch.zeros(4).long(), "batch_y": torch.arange(5)}, "each cloud"),
        ({"x": torch.ones(0), "pos_x": torch.ones(0, 3)}, "each cloud"),
    ],
)
@both
def test_bad_input_is_named(weights, change, name):
    given = {"x": torch.ones(4), "pos_x": sheet(4), "pos_y": sheet(5), **change}
    with pytest.raises(ValueError, match=name):
        ts.upsample(**given, weights=weights)


class Layer(torch.nn.Module):
    def forward(self, x, pos_x, pos_y):
        return auto(x, pos_x, pos_y) + spline(x, pos_x, pos_y) + ts.interpolate(x, pos_x, pos_y)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compile", "export"])
def test_a_traced_layer_has_the_same_values_and_gradients(how):
    """The exported example needs no gradient, and takes other levels than the later input."""
    pos_x, pos_y = scatter(60), scatter(30, seed=1)
    if how == "compile":
        traced = torch.compile(Layer(), backend="aot_eager", fullgraph=True)
    else:
        traced = torch.export.export(Layer(), (pos_x.clone(), pos_x, pos_y)).module()
    given = leaves("cpu", mixed_channels(pos_x), pos_x, pos_y)
    found, expected = traced(*given), Layer()(*given)
    assert_close(found, expected)
    assert_close(grad(found.square().sum(), given), grad(expected.square().sum(), given))


def test_the_second_derivative_on_a_source_is_that_beside_it():
    pos = scatter(300, 2).double()

    def laplacian(target):
        def rebuild(y):
            return ts.upsample(pos[:, 0].square(), pos, y, weights="spline").sum()

        return torch.autograd.functional.hessian(rebuild, target).view(2, 2).trace()

    assert_close(laplacian(pos[:1].clone()), laplacian(pos[:1] + 1e-8), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("copies", [1, 2, 3])
def test_repeated_sources_do_not_hide_their_noise(device, copies):
    pos = scatter(600, 2)
    noise = torch.randn(600, 1, generator=seeded())
    levels, _ = choose_levels(
        *(t.repeat(copies, 1).to(device) for t in (noise, pos)), None, 16, None
    )
    assert (levels == 0).all()


@pytest.mark.parametrize("weights", ["spline", "auto"])
def test_a_nan_in_an_unused_channel_spoils_no_gradient(device, weights):
    sources, targets = leaves(device, scatter(60, 2), scatter(90, 2)[60:] * 0.9)
    x = sources.detach().sin()
    x[::9, 1] = torch.nan
    found, expected = (
        grad(ts.upsample(own, sources, targets, weights=weights)[:, 0].sum(), [sources, targets])
        for own in (x, x[:, :1])
    )
    assert_close(found, expected)
