"""The fused kernels against plain loops, and the host's work for a network's levels."""

import pytest
import torch
from clouds import scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._core.layout import SortedPoints
from torchsample._kernels.aten import fused as plain
from torchsample._kernels.triton import fused
from torchsample._kernels.triton.fused import swaps


def naive_swaps(positions, picked):
    """Return the rows of one cloud that are picked in the end."""
    seen, wasted, unused = set(), [], []
    for row in sorted(range(len(picked)), key=lambda row: not picked[row]):
        is_new = positions[row] not in seen
        seen.add(positions[row])
        if picked[row] != is_new:
            (unused if is_new else wasted).append(row)
    count = min(len(wasted), len(unused))
    added = {row for rank, row in enumerate(unused) if rank * count % len(unused) < count}
    return {row for row, is_pick in enumerate(picked) if is_pick} - set(wasted[:count]) | added


@pytest.mark.parametrize(("values", "dims"), [(2, 3), (9, 3), (50, 2), (4, 5)])
def test_swap_repeats(device, values, dims, monkeypatch):
    ptr = torch.tensor([0, 1100, 1100, 1101, 1200])
    pos = torch.randint(values, (1200, dims), generator=seeded()).float()
    pos[::2] *= torch.where(pos[::2] == 0, -1, 1)
    perm = torch.randperm(1200, generator=seeded(1))
    picked = scatter(1200, 1)[:, 0] < 0.3
    expected = torch.zeros_like(picked)
    for start, stop in zip(ptr.tolist(), ptr[1:].tolist(), strict=False):
        own = perm[start:stop]
        rows = naive_swaps(list(map(tuple, pos[own].tolist())), picked[start:stop].tolist())
        expected[own[list(rows)]] = True
    assert_close(plain.swap_repeats(pos, SortedPoints(perm, ptr, pos), picked, 1100), expected)
    pos, perm, ptr, picked = (tensor.to(device) for tensor in (pos, perm, ptr, picked))
    for most in (swaps.MAX_ROWS, 0):
        monkeypatch.setattr(swaps, "MAX_ROWS", most)
        found = fused.swap_repeats(pos, SortedPoints(perm, ptr, pos), picked, 1100)
        assert_close(found.cpu(), expected)


@pytest.mark.parametrize("ratio", [0.25, 0.01])
@pytest.mark.parametrize("on_graph", [False, True])
def test_without_a_wait_coverage_takes_no_position_twice(gpu, on_graph, ratio):
    pos = sheet(800)
    pos[::2] = pos[0]
    pos[400:] = pos[:400]  # The second cloud has the same positions, which does not count.
    given = pos.to(gpu.device), (torch.arange(800) // 400).to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        graph = ts.build_graph(*given, batch_size=2) if on_graph else None
        index = ts.coverage_sample(*given, ratio, graph=graph, sizes=[400, 400])
    assert gpu.waits == []
    for own in index.cpu().view(2, -1):
        assert len(pos[own].unique(dim=0)) == 400 * ratio


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_winners_share_the_gradient_of_their_maximum(device, dtype):
    x = torch.randint(3, (300, 5), generator=seeded()).to(dtype)
    x[7, 1], x[8, 2] = torch.nan, -torch.inf
    pos, incoming = sheet(300), scatter(30, 5).to(dtype)
    index = torch.arange(0, 300, 10)
    results = []
    for place in (device, "cpu"):
        leaf = x.to(place, copy=True).requires_grad_()
        pooled = ts.nn.SamplePool(ts.fps, "max")(leaf, pos.to(place), index=index.to(place))
        results.append([pooled.x, *torch.autograd.grad(pooled.x, leaf, incoming.to(place))])
    assert_close(*results, check_device=False, equal_nan=True)


@pytest.mark.parametrize(("clouds", "size"), [(2, 1024), (5, 4096)])
def test_two_levels_down_up_and_back_take_the_host_120_steps(gpu, clouds, size):
    gpu.seeks_races = False
    pool, unpool = ts.nn.SamplePool(ts.nn.CoverageSample(0.25), "max"), ts.nn.KNNUnpool()
    pos = sheet(clouds * size).to(gpu.device)
    batch = (torch.arange(len(pos)) // size).to(gpu.device)
    x = scatter(len(pos), 16, dtype=torch.float32).to(gpu.device).requires_grad_()
    for _ in range(2):  # The first step also makes the constants.
        gpu.clear()
        with ts.asynchronous():
            first = pool(x, pos, batch, sizes=[size] * clouds)
            second = pool(first.x, first.pos, first.batch, sizes=[size // 4] * clouds)
            torch.autograd.grad(unpool(first.x + unpool(second.x, second), first).sum(), x)
    assert gpu.waits == []
    assert len(gpu.launches) + len(gpu.operations) <= 120
