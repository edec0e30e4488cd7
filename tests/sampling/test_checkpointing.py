"""Under activation checkpointing, the gradient is right or the call raises."""

import pytest
import torch
from clouds import scatter
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsample as ts

SAMPLERS = [ts.coverage_sample, ts.fps, ts.baselines.random]


@pytest.fixture(params=[False, True])
def reentrant(request):
    return request.param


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
    def sample_on_a_graph(pos, generator):  # The two back ends then pick other points.
        return ts.coverage_sample(pos, graph=ts.build_graph(pos))

    layer, x = make_layer(sample_on_a_graph, 317 + reentrant)
    with ts.use_kernels("torch"):
        (expected,) = torch.autograd.grad(layer(x), x)
        checkpoint(layer, x, use_reentrant=reentrant).backward()
        loss = checkpoint(layer, x, use_reentrant=reentrant)
    assert_close(x.grad, expected)
    with pytest.raises(RuntimeError, match="use_kernels"):
        loss.backward()


def test_the_seeds_of_a_dry_run_do_not_excuse_other_samples(reentrant):
    generator = torch.Generator().manual_seed(1)
    layer, x = make_layer(ts.coverage_sample, 200, lambda: generator)
    for _ in range(2):
        checkpoint(layer, x, use_reentrant=reentrant)
    generator.manual_seed(1)
    with pytest.raises(RuntimeError, match="default_generator"):
        checkpoint(layer, x, use_reentrant=reentrant).backward()


@pytest.mark.parametrize("inner", [False, True])
def test_nested_checkpoints_under_other_hooks_are_neither_refused_nor_unguarded(reentrant, inner):
    def run(layer, x):
        def offload(x):
            with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
                return layer(x).sin()

        def outer(x):
            return checkpoint(lambda x: offload(x).sin(), x, use_reentrant=inner).sin() * layer(x)

        return checkpoint(outer, x, use_reentrant=reentrant)

    layer, x = make_layer(ts.coverage_sample, 200, lambda: torch.default_generator)
    torch.manual_seed(0)
    (expected,) = torch.autograd.grad(layer(x).sin().sin().sin() * layer(x), x)
    torch.manual_seed(0)
    run(layer, x).backward()
    assert_close(x.grad, expected)
    generator = torch.Generator()
    with pytest.raises(RuntimeError, match="default_generator"):
        run(*make_layer(ts.coverage_sample, 200, lambda: generator)).backward()


def test_a_sampler_whose_result_is_cached_after_the_first_pass_is_not_refused(reentrant):
    pos = scatter(200)
    cached = []

    def layer(x):
        cached[:] = cached or [ts.fps(pos.flip(0))]
        return (x[cached[0]] * x[ts.fps(pos)]).sum()

    x = scatter(200, 1).requires_grad_()
    checkpoint(layer, x, use_reentrant=reentrant).backward()
    assert_close((x.grad,), torch.autograd.grad(layer(x), x))


@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_the_checkpoint_of_fsdp2_is_guarded_too(generator):
    from torch.distributed._composable import checkpoint as checkpoint_module

    class Block(torch.nn.Module):
        def forward(self, x):
            return layer(x)

    layer, x = make_layer(ts.coverage_sample, 200, lambda: generator)
    loss = checkpoint_module(Block())(x)
    if generator is None:
        assert_close(torch.autograd.grad(loss, x), torch.autograd.grad(layer(x), x))
    else:
        with pytest.raises(RuntimeError, match="default_generator"):
            loss.backward()
