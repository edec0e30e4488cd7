"""The product with a table of sources and weights."""

import pytest
import torch
from clouds import scatter, seeded
from torch.testing import assert_close

import torchsample as ts


def table(points=30, rows=7, k=4, channels=3):
    sources = torch.randint(rows, (points, k), generator=seeded(0))
    return scatter(rows, channels).double(), sources, scatter(points, k).double() - 0.3


def naive_sum(x, sources, weight):
    return (x[sources] * weight[..., None]).sum(1)


@pytest.mark.parametrize("channels", [1, 5, 16, 70])
def test_the_values_and_both_gradients_are_those_of_indexing(device, channels):
    x, sources, weight = (t.to(device) for t in table(channels=channels))
    inputs = x.requires_grad_(), weight.requires_grad_()
    found, expected = ts.weighted_sum(x, sources, weight), naive_sum(x, sources, weight)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), inputs) for y in (found, expected)))


def test_derivatives_of_any_order_and_mode():
    x, sources, weight = table(6, 4, 2, 2)
    inputs = x.requires_grad_(), weight.requires_grad_()

    def product(x, weight):
        return ts.weighted_sum(x, sources, weight)

    assert torch.autograd.gradcheck(product, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(product, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize("argnums", [0, 2, (0, 2)])
def test_torch_func(argnums):
    def hessian(product):
        return torch.func.hessian(lambda *t: product(*t).sin().sum(), argnums)(*table(6, 4, 2, 2))

    assert_close(hessian(ts.weighted_sum), hessian(naive_sum))


def test_it_applies_the_table_of_upsample():
    pos, x = scatter(80).float(), scatter(20, 1).float()[:, 0]
    found = ts.weighted_sum(x, *ts.upsampling_weights(pos[:20], pos))
    assert torch.equal(found, ts.upsample(x, pos[:20], pos))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("weights", [torch.float16, torch.float64])
def test_any_types_and_strides(dtype, weights):
    x, sources, weight = table()
    x, weight = x.to(dtype).requires_grad_(), weight.to(weights)[:, ::2].requires_grad_()
    found = ts.weighted_sum(x, sources.int()[:, ::2], weight)
    assert_close(found, naive_sum(x.double(), sources[:, ::2], weight.double()).to(dtype))
    found.sum().backward()
    assert_close(weight.grad, x.double().sum(1)[sources[:, ::2]].to(weights), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("points", "rows", "channels"), [(0, 0, 2), (0, 3, 2), (4, 3, 0)])
def test_empty_input(points, rows, channels):
    x = torch.ones(rows, channels, requires_grad=True)
    weight = torch.ones(points, 2, requires_grad=True)
    found = ts.weighted_sum(x, torch.zeros(points, 2, dtype=torch.int64), weight)
    found.sum().backward()
    assert found.shape == (points, channels) and not x.grad.any() and not weight.grad.any()


@pytest.mark.parametrize(("rows", "bad"), [(7, -1), (7, 7), (7, 2**40), (0, 0)])
def test_a_source_out_of_range_is_refused(rows, bad):
    x, sources, weight = table()
    sources[11, 2] = bad
    for product in (ts.weighted_sum, torch.func.vmap(ts.weighted_sum, (1, None, None))):
        with pytest.raises(ValueError, match=rf"sources must lie in \[0, {rows}\)"):
            product(x[:rows], sources, weight)


def test_wrong_shapes_and_types_are_named():
    x, sources, weight = table()
    for error, name, arguments in [
        (TypeError, "x", (x.long(), sources, weight)),
        (ValueError, "x", (x[0, 0], sources, weight)),
        (TypeError, "sources", (x, weight, sources)),
        (ValueError, "sources", (x, sources[:, 0], weight[:, 0])),
        (ValueError, "sources", (x, sources[:, :0], weight[:, :0])),
        (TypeError, "weight", (x, sources, sources)),
        (ValueError, "weight", (x, sources, weight[1:])),
        (ValueError, "weight", (x, sources, weight[:, 1:])),
    ]:
        with pytest.raises(error, match=f"^{name} must"):
            ts.weighted_sum(*arguments)


@pytest.mark.slow
def test_it_compiles_with_both_gradients():
    x, sources, weight = table()
    inputs = x.requires_grad_(), weight.requires_grad_()
    compiled = torch.compile(ts.weighted_sum, fullgraph=True, backend="aot_eager", dynamic=True)
    results = (product(x, sources, weight).square().sum() for product in (compiled, naive_sum))
    assert_close(*(torch.autograd.grad(result, inputs) for result in results))
