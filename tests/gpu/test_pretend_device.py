"""The pretend device is as strict as CUDA, and its logs are true."""

import threading

import pytest
import torch

import torchsample as ts

pytestmark = pytest.mark.skipif("not config.getoption('--pretend-gpu')", reason="a real device")


@pytest.fixture
def x(gpu):
    tensor = torch.arange(6.0).to(gpu.device)
    gpu.clear()
    return tensor


def test_devices_do_not_mix_except_for_a_scalar(x):
    for mix in (torch.add, torch.dot, lambda *both: torch.cat(both)):
        with pytest.raises(RuntimeError, match="device"):
            mix(x, torch.ones(6))
    with pytest.raises(RuntimeError, match="device"):
        torch.ones(6)[x.long()]
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, device=x.device, generator=torch.Generator())
    with pytest.raises(TypeError):
        x.numpy()
    assert (x[:2] + torch.tensor(1.0)).tolist() == [1, 2]


WAITING = {
    "item": lambda x: x.sum().item(),
    "tolist": lambda x: x.tolist(),
    "branch": lambda x: bool(x[0] > 0),
    "nonzero": lambda x: x.nonzero(),
    "mask": lambda x: x[x > 2],
    "write under a mask": lambda x: x.index_put((x >= 0,), x + 1),
    "unique": lambda x: x.unique(),
    "repeats": lambda x: x.repeat_interleave(x.long()),
    "upload": lambda x: torch.ones(2).to(x.device),
    "index of the host": lambda x: x[torch.tensor([1, 2])],
}


@pytest.mark.parametrize("name", WAITING)
def test_a_wait_is_counted(gpu, x, name):
    WAITING[name](x)
    assert len(gpu.waits) == 1


def test_work_that_stays_on_the_device_does_not_wait(gpu, x):
    x[x.long()].sort().values.cumsum(0).repeat_interleave(x.long(), output_size=15)
    torch.ones(2).pin_memory().to(x.device, non_blocking=True)
    assert gpu.waits == gpu.downloads == [] and "sort" in gpu.operations


def test_downloads_are_counted_in_bytes_and_waits_name_their_line(gpu, x):
    x[:4].cpu()
    assert gpu.downloads == [16]
    ts.fps(x.view(2, 3))
    assert " at torchsample." in gpu.waits[-1]


def test_the_backward_pass_has_a_thread_of_its_own(x):
    threads = []
    x.requires_grad_().register_hook(lambda _: threads.append(threading.get_ident()))
    x.square().sum().backward()
    assert threads != [threading.get_ident()] and torch.equal(x.grad, 2 * x)


def test_fresh_memory_is_spoilt(gpu, x):
    assert gpu.operations == []
    assert torch.empty_like(x).isnan().all() and (x.long().new_empty(3) > 2**40).all()


def test_a_fallback_fails_a_test_that_does_not_expect_it(gpu):
    with pytest.raises(RuntimeWarning, match="plain torch"):
        ts.fps(torch.rand(40, 5).to(gpu.device))
