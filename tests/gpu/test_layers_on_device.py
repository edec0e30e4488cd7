"""Coverage sampling and the layers on compiled kernels: what they give, and that none waits."""

from contextlib import nullcontext

import pytest
import torch
from clouds import AWKWARD, ragged, scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels import back_end
from torchsample._kernels.triton import morton
from torchsample._kernels.triton.covering import in_tiles

SIZES = [700, 0, 1, 300]


def make_batch(device):
    pos, batch = ragged([700, 1, 300], [0, 2, 3])
    return pos.float().to(device), batch.to(device)


def count_by_cloud(index, batch):
    return torch.bincount(batch.cpu()[index.cpu()], minlength=len(SIZES)).tolist()


def test_tiles_pick_as_in_plain_torch_across_several_spans_of_boxes(gpu):
    kernels = back_end("triton")
    ordered = kernels.morton_sort(sheet(52_000).to(gpu.device), None)
    counts = torch.tensor([5000])
    assert len(kernels.tile_bounds(ordered)) > 1024
    picked = kernels.tile_coverage(ordered, counts, 3).cpu()
    on_host = type(ordered)(
        *(t.cpu() for t in ordered[:3]), type(ordered.tree)(ordered.tree.heights.cpu())
    )
    expected = back_end("torch").tile_coverage(on_host, counts, 3)
    assert picked.sum() == 5000
    assert (picked != expected).sum() <= 20  # A few choices are equal to rounding.


def test_more_tiles_than_programs_are_all_served(device, monkeypatch):
    pos = sheet(900).to(device)
    expected = ts.coverage_sample(pos).tolist()
    monkeypatch.setattr(in_tiles, "_USUAL_ROWS", 400)
    assert ts.coverage_sample(pos).tolist() == expected


def test_a_cloud_gets_the_same_samples_in_any_batch(device):
    pos = torch.cat([sheet(333, 1), torch.cartesian_prod(*[torch.arange(12.0)] * 3)]).to(device)
    batch = (torch.arange(len(pos)) >= 333).long().to(device)
    together = ts.coverage_sample(pos, batch).cpu()
    assert (together[83:] - 333).tolist() == ts.coverage_sample(pos[333:]).tolist()


@pytest.mark.parametrize(
    ("ratio", "weighted", "counts"),
    [
        (0.25, False, [175, 0, 1, 75]),
        (0.25, True, [175, 0, 1, 75]),
        ([0.004, 1, 1, 0.5], False, [2, 0, 1, 150]),
        ([0.004, 1, 1, 0.9], True, [2, 0, 1, 270]),
    ],
)
def test_asynchronous_coverage_never_waits_and_picks_the_same(gpu, device, ratio, weighted, counts):
    pos, batch = make_batch(device)
    importance = (
        (scatter(len(pos), 1, 5)[:, 0] - 0.2).relu().pow(4).to(device) if weighted else None
    )
    options = {"sizes": SIZES, "importance": importance}
    expected = ts.coverage_sample(pos, batch, ratio, generator=seeded(1), **options)
    gpu.clear()
    with ts.asynchronous():
        index = ts.coverage_sample(pos, batch, ratio, generator=seeded(1), **options)
    assert gpu.waits == []
    assert index.tolist() == expected.tolist()
    assert count_by_cloud(index, batch) == counts


def test_asynchronous_importance_keeps_the_certain_points_at_any_scale(device):
    importance = torch.ones(400, dtype=torch.float64)
    importance[:40] = 10.0 ** (5 * torch.arange(1, 41, dtype=torch.float64))
    with ts.asynchronous():
        index = ts.coverage_sample(sheet(400).to(device), importance=importance.to(device))
    assert index[:40].tolist() == list(range(40)) and len(index.cpu().unique()) == 100


@pytest.mark.parametrize("name", ["duplicates", "crowd", "all equal"])
def test_repeated_positions_come_last_and_never_make_it_wait(gpu, device, name):
    pos = AWKWARD[name]().double()
    count = len(pos) // 8
    index = ts.coverage_sample(pos.to(device), num_samples=count).cpu()
    assert len(pos[index].unique(dim=0)) == min(count, len(pos.unique(dim=0)))
    pos = pos.to(device)
    gpu.clear()
    with ts.asynchronous():
        index = ts.coverage_sample(pos, num_samples=count)
    assert gpu.waits == []
    assert len(index.cpu().unique()) == count
    positions = pos.cpu()
    assert len(positions[index.cpu()].unique(dim=0)) == min(count, len(positions.unique(dim=0)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_repeats_are_those_of_plain_torch(device, dtype):
    pos = torch.randint(-1, 2, (500, 4), generator=seeded()).to(dtype)
    pos[::2] *= -1  # Among floats, this makes negative zeros.
    if dtype == torch.int64:
        pos += 2**60  # As float64, and so by their hashes, these are all the same.
    batch = torch.randint(3, (500,), generator=seeded(1))
    found = back_end("triton").repeats(pos.to(device), batch.to(device))
    assert found.tolist() == back_end("torch").repeats(pos, batch).tolist()


@pytest.mark.parametrize("dims", [4, 9])
def test_a_graph_in_more_dimensions_never_waits_and_is_the_cpus(gpu, device, dims):
    pos = torch.randint(4, (260, dims), generator=seeded()).float()  # With many ties.
    batch = torch.tensor([0, 2, 3]).repeat_interleave(torch.tensor([200, 3, 57])).flip(0)
    given = pos.to(device), batch.to(device)
    gpu.clear()
    with pytest.warns(RuntimeWarning, match="plain torch"), ts.asynchronous():
        graph = ts.build_graph(*given, batch_size=4)
        table = ts.knn_table(
            given[0], given[0][:99] + 0.5, 5, given[1], given[1][:99], batch_size=4
        )
        index = ts.coverage_sample(*given, sizes=[200, 0, 3, 57])
    assert gpu.waits == []
    assert len(index.cpu().unique()) == 50 + 1 + 14
    assert_close(table[0].cpu(), ts.knn_table(pos, pos[:99] + 0.5, 5, batch, batch[:99])[0])
    real = graph.edge_weight.cpu() > 0  # The other edges fill the rows up to a fixed total.
    expected = ts.build_graph(pos, batch)
    assert_close(graph.edge_index.cpu()[:, real], expected.edge_index)
    assert_close(graph.edge_weight.cpu()[real], expected.edge_weight)


@pytest.mark.parametrize("mode", [nullcontext, ts.asynchronous])
def test_pooling_and_unpooling_give_the_cpus_values_and_gradient(device, mode):
    pos, batch = make_batch(device)
    x = scatter(len(pos), 16, 1, torch.float32).to(device).requires_grad_()
    with mode():
        pooled = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(x, pos, batch, sizes=SIZES)
        out = ts.nn.KNNUnpool()(pooled.x, pooled)
    twin = x.detach().cpu().requires_grad_()
    pool = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")
    level = pool(twin, pos.cpu(), batch.cpu(), index=pooled.index.cpu())
    expected = ts.nn.KNNUnpool()(level.x, level)
    (gradient,) = torch.autograd.grad(out, x, out.detach())
    assert_close(out.detach().cpu(), expected.detach(), atol=1e-4, rtol=1e-4)
    (expected_gradient,) = torch.autograd.grad(expected, twin, expected.detach())
    assert_close(gradient.cpu(), expected_gradient, atol=1e-3, rtol=1e-3)


def test_a_level_sorts_its_points_and_its_samples_once(gpu, monkeypatch):
    pos, batch = make_batch(gpu.device)
    sort = morton._sort
    sorted_sizes = []

    def counted_sort(pos, *arguments):
        sorted_sizes.append(len(pos))
        return sort(pos, *arguments)

    monkeypatch.setattr(morton, "_sort", counted_sort)
    gpu.clear()
    pooled = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(pos, pos, batch, sizes=SIZES)
    ts.nn.KNNUnpool()(pooled.x, pooled)
    assert len(gpu.waits) <= 3
    assert pooled.graph.edge_index.shape[1] > 0
    assert sorted_sizes == [1001, 251]


def test_unpooling_follows_an_index_that_was_edited(gpu):
    pos = sheet(200).to(gpu.device)
    pooled = ts.nn.SamplePool(ts.nn.CoverageSample())(pos, pos)
    pooled.index.copy_(torch.arange(50))
    expected = ts.upsample(pooled.x, pos[:50], pos)
    assert_close(ts.nn.KNNUnpool()(pooled.x, pooled).cpu(), expected.cpu())
