"""The compiled kernels of the splines: what they give, that none waits, and what stands in."""

import pytest
import torch
from clouds import ragged, scatter
from torch.testing import assert_close

import torchsample as ts


def step(x, pos, batch, weights, **options):
    """The result and both gradients, from every third point."""
    x, pos = x.clone().requires_grad_(), pos.clone().requires_grad_()
    result = ts.upsample(x[::3], pos[::3], pos, batch[::3], batch, weights=weights, **options)
    return result, *torch.autograd.grad(result.square().sum(), (x, pos))


def make_batch():
    pos, batch = ragged([120, 30], [0, 2])
    return torch.cat([pos[:, :1].sin(), scatter(150, 1, 1)], 1).float(), pos.float(), batch


@pytest.mark.parametrize("weights", ["spline", "auto"])
def test_an_asynchronous_step_never_waits_and_equals_the_cpu(gpu, device, weights):
    given = make_batch()
    moved = [tensor.to(device) for tensor in given]
    gpu.clear()
    with ts.asynchronous():
        found = step(*moved, weights, batch_size=4)
    assert gpu.waits == []
    assert_close([t.cpu() for t in found], step(*given, weights), rtol=1e-3, atol=1e-2)


def test_spare_probes_do_not_count(gpu):
    """Beside a large cloud, a small one leaves some of the fixed number of probes spare."""
    gpu.seeks_races = False
    pos, batch = ragged([20, 600], [0, 1])
    x = pos[:, :1].sin() + scatter(620, 1, 1) * torch.logspace(-3, 0, 50)
    given = x, pos, 0.9 * pos[:40], batch, batch[:40]
    found = ts.upsample(*(t.to(gpu.device) for t in given), k=3, weights="auto")
    assert_close(found.cpu(), ts.upsample(*given, k=3, weights="auto"))


def test_plain_torch_stands_in_above_16_sources(gpu):
    given = make_batch()
    with pytest.warns(RuntimeWarning, match="k is above 16"):
        found = step(*(tensor.to(gpu.device) for tensor in given), "spline", k=17)
    assert_close([t.cpu() for t in found], step(*given, "spline", k=17), rtol=1e-3, atol=1e-2)
