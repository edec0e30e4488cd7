"""Under activation checkpointing, the gradient is right or the call raises."""

import pytest
import torch
from clouds import scatter
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsample as ts

pytestmark = pytest.mark.parametrize("reentrant", [False, True])
SAMPLERS = [ts.coverage_sample, ts.fps, ts.baselines.random]


def make_layer(sampler, points, make_generator=lambda: None):
    pos = scatter(points)

    def layer(x):
        index = sampler(pos, generator=make_generator())
        return ts.upsample(x[index].square(), pos[index], pos).square().sum()

    return layer, scatter(points, 2, 1).requires_grad_()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "make_generator", [lambda: torch.default_generator, lambda: torch.Generator().manual_seed(5)]
)
def test_a_generator_that_repeats_gives_the_right_gradient(reentrant, sampler, make_generator):
    layer, x = make_layer(sampler, 200, make_generator)
    torch.manual_seed(0)
    (expected,) = torch.autograd.grad(layer(x), x)
    torch.manual_seed(0)
    checkpoint(layer, x, use_reentrant=reentrant).backward()
    assert_close(x.grad, expected)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_generator_that_moves_on_raises(reentrant, sampler):
    generator = torch.Generator().manual_seed(8151)
    layer, x = make_layer(sampler, 200, lambda: generator)
    layer(x), layer(x)  # That these drew the same seeds must not count.
    generator.manual_seed(8151)
    with pytest.raises(RuntimeError, match="default_generator"):
        checkpoint(layer, x, use_reentrant=reentrant).backward()


def test_a_backward_pass_outside_use_kernels_raises(reentrant):
    layer, x = make_layer(ts.coverage_sample, 317 + reentrant)
    with ts.use_kernels("torch"):
        (expected,) = torch.autograd.grad(layer(x), x)
        checkpoint(layer, x, use_reentrant=reentrant).backward()
        loss = checkpoint(layer, x, use_reentrant=reentrant)
    assert_close(x.grad, expected)
    with pytest.raises(RuntimeError, match="use_kernels"):
        loss.backward()
