import pytest
import torch
from clouds import scatter
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchsample as ts

POS = scatter(40)
POOL = ts.nn.SamplePool(ts.nn.FPS(0.25), "max")


def pool_max(x):
    return POOL(x, POS).x


def naive_max(x):
    level = POOL(x.detach(), POS)
    cell = ts.assign(level.index, level.graph)
    return torch.stack([x[cell == number].amax(0) for number in range(len(level.index))])


def test_ties_share_the_gradient():
    x = (3 * scatter(40, 5, 1)).round().requires_grad_()
    gradient = scatter(10, 5, 2)
    assert torch.equal(pool_max(x), naive_max(x))
    assert_close(*(torch.autograd.grad(f(x), x, gradient) for f in (pool_max, naive_max)))


def test_the_gradient_outlasts_an_input_that_is_computed_again_with_other_rounding():
    """The hook does on every processor what the compiler does on some."""
    x = scatter(40, 5, 1).requires_grad_()

    def round_otherwise(saved):
        is_input = saved.shape == x.shape and saved.is_floating_point()
        return saved.nextafter(saved + 1) if is_input else saved

    with torch.autograd.graph.saved_tensors_hooks(lambda saved: saved, round_otherwise):
        total = pool_max(x).sum()
    assert_close(torch.autograd.grad(total, x), torch.autograd.grad(naive_max(x).sum(), x))


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_value_that_is_not_finite_keeps_the_gradient_finite(value):
    x = scatter(40, 2, 1)
    x[:, 0] = value
    x.requires_grad_()
    assert_close(pool_max(x), naive_max(x), equal_nan=True)
    (gradient,) = torch.autograd.grad(pool_max(x).sum(), x)
    assert_close(gradient.sum(0), torch.full((2,), 10.0, dtype=x.dtype))


def test_derivatives_of_any_order_and_mode():
    x = scatter(40, 2, 1).requires_grad_()

    def squared(x):
        return pool_max(x).square()

    assert gradcheck(squared, x, check_forward_ad=True) and gradgradcheck(squared, x)
    expected = torch.autograd.functional.jacobian(squared, x)
    assert_close(torch.func.jacfwd(squared)(x), expected)
    assert_close(torch.func.jacrev(squared)(x), expected)
    stack = torch.stack([x, x.cos()])
    assert_close(torch.func.vmap(squared)(stack)[1], squared(x.cos()))
