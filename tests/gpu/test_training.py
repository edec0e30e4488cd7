"""Training on a device: checkpoints, changing sizes, and what a CUDA graph needs."""

from collections import OrderedDict
from functools import partial
from unittest import mock

import pytest
import torch
from clouds import scatter, seeded, sheet
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsample as ts
from torchsample._core import sync
from torchsample._kernels import current_mode
from torchsample.sampling import coverage


def make_step(sizes, device, repeated=False):
    pos = sheet(sum(sizes), sum(sizes))
    if repeated:
        pos[:240] = pos[:24].repeat(10, 1)  # That leaves fewer positions than samples.
    batch = torch.repeat_interleave(torch.tensor(sizes))
    x = scatter(len(pos), 16, 1, torch.float32).to(device).requires_grad_()
    return x, pos.to(device), batch.to(device), sizes


def compute_loss(x, pos, batch, sizes, unpool=ts.nn.KNNUnpool, on_graph=False):
    graph = ts.build_graph(pos, batch, sizes=sizes) if on_graph else None
    pool = ts.nn.SamplePool(ts.nn.CoverageSample(0.25, generator=torch.default_generator), "max")
    pooled = pool(x, pos, batch, graph, sizes=sizes)
    return unpool()(pooled.x, pooled).square().sum()


def compute_gradient(loss, x, *inputs):
    torch.manual_seed(0)
    x.grad = None
    loss(x, *inputs).backward()
    return x.grad.cpu()


@pytest.fixture
def capture(monkeypatch):
    """Gives a function that makes the package believe that a CUDA graph is, or is not, captured."""

    def set_capturing(capturing):
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: capturing)
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: capturing)

    monkeypatch.setattr(sync, "_constants", OrderedDict())
    monkeypatch.setattr(sync, "_captured", {})
    return set_capturing


def test_the_thread_of_a_backward_pass_inherits_the_mode(gpu):
    x = torch.ones(1).to(gpu.device).requires_grad_()
    seen = []
    x.register_hook(lambda _: seen.append(current_mode()))
    with ts.use_kernels("torch"), ts.asynchronous():
        with ts.asynchronous(False):
            x.square().sum().backward()
        x.square().sum().backward()
    x.square().sum().backward()
    assert seen == [("torch", False), ("torch", True), ("auto", False)]


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("unpool", [ts.nn.KNNUnpool, partial(ts.nn.GLRUnpool, tol=0, max_iter=8)])
def test_a_plain_checkpoint_is_right_within_asynchronous(gpu, unpool, reentrant):
    step = make_step([256, 256], gpu.device, repeated=True)
    loss = partial(compute_loss, unpool=unpool)
    with ts.asynchronous():
        expected = compute_gradient(loss, *step)
        found = compute_gradient(partial(checkpoint, loss, use_reentrant=reentrant), *step)
    assert_close(found, expected)


def test_a_plain_checkpoint_is_right_within_use_kernels(gpu):
    step = make_step([100], gpu.device)
    with ts.use_kernels("torch"):
        expected = compute_gradient(compute_loss, *step)
        found = compute_gradient(partial(checkpoint, compute_loss, use_reentrant=False), *step)
    assert_close(found, expected)


@ts.use_kernels("torch")
def test_a_backward_pass_outside_asynchronous_is_right_or_raises():
    """It runs on the host, since the pretend device aborts on an error in a backward pass."""
    step = make_step([256, 256], "cpu")
    checkpointed = partial(checkpoint, compute_loss, use_reentrant=False)
    without_waits = ts.asynchronous()(checkpointed)
    assert_close(compute_gradient(without_waits, *step), compute_gradient(compute_loss, *step))
    step = make_step([256, 256], "cpu", repeated=True)
    assert_close(compute_gradient(checkpointed, *step), compute_gradient(compute_loss, *step))
    with pytest.raises(RuntimeError, match="asynchronous"):
        compute_gradient(without_waits, *step)


@pytest.mark.parametrize("on_graph", [False, True])
def test_new_sizes_neither_wait_nor_compile(gpu, device, on_graph):
    loss = partial(compute_loss, on_graph=on_graph)
    with ts.asynchronous():
        compute_gradient(loss, *make_step([150, 131, 77], device))
        for sizes in ([128, 128, 64], [101, 50, 90], [33, 255, 4]):
            x, *inputs = make_step(sizes, device)
            gpu.clear()
            loss(x, *inputs).backward()
            assert gpu.waits == [] and gpu.compiled == []


def test_an_even_importance_avoids_repeated_positions_without_a_wait(gpu):
    pos = sheet(300)
    pos[150:] = pos[0]
    given = pos.to(gpu.device)
    importance = torch.ones(300).to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        index = ts.coverage_sample(given, importance=importance)
    assert gpu.waits == []
    assert len(pos[index.cpu()].unique(dim=0)) == 75


def test_counts_on_the_device_warn_within_asynchronous_and_cannot_be_captured(gpu, capture):
    pos = sheet(100).to(gpu.device)
    count = torch.tensor([7]).to(gpu.device)
    with ts.asynchronous(), pytest.warns(UserWarning, match="num_samples waits"):
        assert len(ts.coverage_sample(pos, num_samples=count)) == 7
    capture(True)
    with pytest.raises(ValueError, match=r"fixed shapes.*num_samples"):
        ts.coverage_sample(pos, num_samples=count)


@pytest.mark.parametrize("kind", ["tiles", "graph", "importance"])
def test_a_seed_on_the_device_is_never_read_by_the_host(gpu, monkeypatch, kind):
    pos = sheet(300).to(gpu.device)
    options = {"graph": ts.build_graph(pos)} if kind == "graph" else {}
    if kind == "importance":
        options = {"importance": pos[:, 0]}

    def sample(seed):
        monkeypatch.setattr(coverage, "draw_seed", lambda _: seed)
        gpu.clear()
        with ts.asynchronous():
            index = ts.coverage_sample(pos, **options)
        assert gpu.waits == []
        return index.tolist()

    one, other = (sample(torch.tensor(seed).to(gpu.device)) for seed in (5, 2**31 - 1))
    assert one == sample(torch.tensor(5)) != other == sample(torch.tensor(2**31 - 1))


def test_a_capture_refuses_a_generator_of_the_host(gpu, capture):
    pos = sheet(100).to(gpu.device)
    capture(True)
    with pytest.raises(RuntimeError, match="generator must be on the device"):
        ts.coverage_sample(pos, generator=seeded())


def test_a_constant_that_a_capture_made_is_not_kept(gpu, capture):
    table = torch.tensor([1, 2, 3])
    capture(True)
    unfilled = sync.uploaded(table, gpu.device)
    capture(False)
    filled = sync.uploaded(table, gpu.device)
    assert filled is not unfilled and sync.uploaded(table, gpu.device) is filled
    capture(True)
    assert sync.uploaded(table, gpu.device) is filled
    assert any(kept is filled for kept in sync._captured.values())


def test_another_stream_makes_its_own_constant(gpu, capture, monkeypatch):
    table = torch.tensor([1, 2, 3])
    first = sync.uploaded(table, gpu.device)
    monkeypatch.setattr(sync, "_get_stream", lambda device: "another")
    second = sync.uploaded(table, gpu.device)
    assert second is not first and second.tolist() == [1, 2, 3]


def test_a_capture_sends_nothing_from_the_host(gpu, capture, monkeypatch):
    """Such a copy needs pinned memory, which may not be allocated during a capture."""
    x, pos, batch, sizes = make_step([150, 90], gpu.device)

    def step(sizes):
        pooled = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(x, pos, batch, sizes=sizes)
        return pooled.index, ts.fps(pos, batch, sizes=sizes)

    expected = step(sizes)
    capture(True)
    monkeypatch.setattr(sync, "_fill_on_device", fill := mock.Mock(wraps=sync._fill_on_device))
    gpu.clear()
    after_a_step = step(sizes)
    assert not fill.called
    sync._constants.clear()
    at_once = step(sizes)
    assert fill.called and gpu.uploads == []
    capture(False)
    assert_close([after_a_step, at_once], [expected] * 2)
