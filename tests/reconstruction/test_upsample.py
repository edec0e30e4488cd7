from functools import partial

import naive
import pytest
import torch
from clouds import AWKWARD, paint, ragged, scatter, sheet
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchsample as ts


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("k", [1, 8])
def test_awkward_clouds_match_naive(device, name, k):
    pos = AWKWARD[name]().to(device)
    x = scatter(len(pos[::3]), 5, dtype=torch.float32).to(device)
    expected = naive.kriging(pos[::3], pos, k) @ x.double().cpu()
    assert_close(ts.upsample(x, pos[::3], pos, k=k).cpu(), expected.float(), rtol=0, atol=2e-4)


@pytest.mark.parametrize("batch_size", [None, 9])
def test_a_cloud_does_not_depend_on_its_batch(device, batch_size):
    pos, batch = (t.to(device) for t in ragged([90, 5, 40], [0, 3, 4]))
    index = ts.coverage_sample(pos, batch, 0.4)
    sets = pos[index], pos, batch[index], batch
    together = ts.upsample(pos[index].sin(), *sets, batch_size=batch_size)
    sources, weight = ts.upsampling_weights(*sets)
    assert_close((pos[index].sin()[sources] * weight[..., None]).sum(1), together)
    assert (batch[index][sources] == batch[:, None]).all()
    for cloud in (0, 3, 4):
        own = pos[index[batch[index] == cloud]]
        assert_close(together[batch == cloud], ts.upsample(own.sin(), own, pos[batch == cloud]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inverse_distances_equal_pyg(device, dtype):
    from torch_geometric.nn import knn_interpolate

    ts.compat.enable_pyg()
    pos, batch = scatter(200, dtype=dtype).to(device), torch.arange(200, device=device) // 196
    # PyG misreads a strided batch.
    sets = pos[::2].cos(), pos[::2], pos, batch[::2].contiguous(), batch
    assert_close(ts.upsample(*sets, 3, weights="inverse_distance"), knn_interpolate(*sets))


def test_derivatives_of_any_order_and_mode(device):
    pos = scatter(30).to(device)
    x = scatter(10, 2).to(device).requires_grad_()

    def up(x):
        return ts.upsample(x, pos[:10], pos).square()

    assert gradcheck(up, x, check_forward_ad=True) and gradgradcheck(up, x)
    assert_close(torch.func.jacfwd(up)(x), torch.func.jacrev(up)(x))
    stack = torch.stack([pos, pos.flip(1).sqrt()])
    batched = torch.func.vmap(lambda p: ts.upsample(x, p[:10], p))(stack)
    assert_close(batched[1], ts.upsample(x, stack[1, :10], stack[1]))


def test_the_backward_pass_repeats_on_any_thread_count(threads):
    pos, results = sheet(20_000), []
    x, gradient = torch.randn(5000, 40, requires_grad=True), torch.randn(20_000, 40)
    for count in (1, 3):
        threads(count)
        results.append(torch.autograd.grad(ts.upsample(x, pos[::4], pos), x, gradient)[0])
    assert torch.equal(*results)


def test_types_and_empty_sets(device):
    pos = sheet(50).to(device)
    with torch.autocast(device, torch.bfloat16):
        assert ts.upsample(pos[:9].bfloat16(), pos[:9], pos).dtype == torch.bfloat16
        inside = ts.upsample(pos[:9], pos[:9], pos)
    assert torch.equal(inside, ts.upsample(pos[:9], pos[:9], pos))
    assert ts.upsample(pos[:9], pos[:9], pos[:0]).shape == (0, 3)
    assert ts.upsample(pos[:9, :0], pos[:9], pos).shape == (50, 0)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x": torch.ones(3)}, "x"),
        ({"x": torch.ones(4).long()}, "x"),
        ({"pos_y": torch.ones(5, 3) / 0}, "pos_y"),
        ({"k": 0}, "k"),
        ({"weights": "cubic"}, "weights"),
        ({"batch_x": torch.zeros(4).long(), "batch_y": torch.arange(5)}, "each cloud"),
        ({"x": torch.ones(0), "pos_x": torch.ones(0, 3)}, "each cloud"),
    ],
)
def test_bad_input_is_named(change, name):
    with pytest.raises((ValueError, TypeError), match=name):
        ts.upsample(**{"x": torch.ones(4), "pos_x": sheet(4), "pos_y": sheet(5), **change})


def test_interpolate_from_a_scan_apart_beside_one_that_is_not(device):
    pos = sheet(2000).to(device)
    x, lifted = paint(pos), pos[::8] + pos.new_tensor([0, 0, 0.08])
    batch = torch.arange(4000, device=device) // 2000
    both = ts.interpolate(
        x[::8].repeat(2, 1), torch.cat([lifted, pos[::8]]), pos.repeat(2, 1), batch[::8], batch
    )
    usual = ts.upsample(x[::8], lifted, pos, k=3, weights="inverse_distance")
    assert ts.psnr(both[:2000], x) > ts.psnr(usual, x) - 0.7
    index = torch.arange(0, 2000, 8, device=device)
    assert_close(both[2000:], ts.reconstruct(x[::8], index, ts.build_graph(pos)), rtol=0, atol=0.3)


def test_interpolate_has_derivatives_in_positions_that_lie_apart(device):
    given = scatter(6, 2), scatter(6, 3, 1), scatter(9, 3, 2)
    assert gradcheck(ts.interpolate, [t.to(device).requires_grad_() for t in given])


@pytest.mark.parametrize("twin", [None, 0.0, 1e-4])
def test_the_result_is_continuous_on_a_path_through_a_source(device, twin):
    """With ``twin``, a second source with another value lies that far from the first."""
    pos = scatter(60)
    x = scatter(60, 1, 1)
    if twin is not None:
        pos[1] = pos[0] + twin
    steps = torch.cat([torch.zeros(1), torch.logspace(-12, -2, 120)]).double()
    targets = pos[0] + steps[:, None] * torch.tensor([1.0, -0.5, 0.2])
    result = ts.upsample(x.to(device), pos.to(device), targets.to(device)).cpu()
    assert_close(result, naive.kriging(pos, targets, 8) @ x)
    assert_close(result[0], x[:2].mean(0) if twin == 0 else x[0])
    assert_close(result[1], result[0])
    assert result.diff(dim=0).abs().max() < 0.05


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_weight_of_zero_spreads_nothing(device, value):
    pos = scatter(50).to(device)
    x = scatter(50, 2, 1).to(device)
    x[0, 0] = value
    x.requires_grad_()
    result = ts.upsample(x, pos, pos)
    assert_close(result, x, equal_nan=True, rtol=0, atol=0)
    assert_close(torch.autograd.grad(result, x, x)[0], x, equal_nan=True, rtol=0, atol=0)
    traced = ts.interpolate(x, pos.clone().requires_grad_(), pos[1:])
    assert_close(traced, x[1:])


def test_the_gradient_of_the_positions_holds_beside_a_source():
    pos = scatter(12)
    targets = (pos[:3] + torch.tensor([[1e-3], [2e-4], [0.0]])).requires_grad_()
    x = scatter(12, 2, 1)
    assert gradcheck(lambda y: ts.interpolate(x, pos, y), targets, eps=1e-9, atol=1e-4)


def test_integer_sources_are_not_rounded_to_the_type_of_half_targets():
    sources = torch.tensor([[4097], [4101]])
    targets = torch.tensor([[4096.0], [4100.0]], dtype=torch.float16)
    x = torch.tensor([0.0, 1.0])
    expected = ts.interpolate(x, sources.double(), targets.double())
    assert_close(ts.interpolate(x, sources, targets), expected)


@pytest.mark.parametrize("weights", ["kriging", "inverse_distance", "spline", "auto"])
def test_a_large_k_costs_what_the_largest_cloud_needs(device, weights):
    pos = scatter(4000).to(device)
    batch = torch.arange(4000, device=device) // 10
    up = partial(ts.upsample, pos[::2].sin(), pos[::2], pos, batch[::2], batch, weights=weights)
    assert torch.equal(up(10**9), up(5))


def test_weights_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match="lower k"):
        ts.upsampling_weights(scatter(5), scatter(10_000), k=10**9)


@pytest.mark.parametrize("weights", ["kriging", "spline", "auto"])
def test_a_system_too_large_to_interrupt_is_refused(weights):
    pos = scatter(2000)
    with pytest.raises(ValueError, match="k must be at most 512"):
        ts.upsample(pos, pos, scatter(16, seed=1), k=2000, weights=weights)


def test_inverse_distances_take_any_number_of_sources():
    pos, targets = scatter(2000), scatter(4, seed=1)
    weight = 1 / naive.squared_distances(pos, targets)
    expected = weight @ pos / weight.sum(1, keepdim=True)
    assert_close(ts.upsample(pos, pos, targets, k=2000, weights="inverse_distance"), expected)


@pytest.mark.parametrize("weights", ["kriging", "inverse_distance"])
def test_the_older_weights_take_the_positions_as_constants_as_pyg_does(weights):
    pos = scatter(30).requires_grad_()
    assert not ts.upsample(scatter(10, 2), pos[:10], pos, weights=weights).requires_grad


def test_interpolate_has_derivatives_in_the_positions_of_any_order_and_mode():
    given = [t.requires_grad_() for t in (scatter(10, 1), scatter(10, 2, 1), scatter(3, 2, 2))]
    assert gradcheck(ts.interpolate, given, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(ts.interpolate, given, fast_mode=True)


def test_a_weight_of_zero_spreads_nothing_into_the_gradient_of_interpolate():
    pos, x = scatter(20).requires_grad_(), scatter(20, 1, 1)
    x[0] = torch.nan
    (gradient,) = torch.autograd.grad(ts.interpolate(x, pos, pos[1:]).sum(), pos)
    assert gradient.isfinite().all()
