"""The compiled sort and search give the neighbours that the CPU gives."""

import pytest
import torch
from clouds import AWKWARD, grid, ragged, scatter, seeded, sheet

import torchsample as ts
from torchsample._kernels import back_end
from torchsample._kernels.triton import morton

CLOUDS = {
    **{name: make for name, make in AWKWARD.items() if name not in ("line", "forty dimensions")},
    "ties that float32 cannot break": lambda: grid(7, 7, 7) + scatter(343) * 1e-12,
    "underflow": lambda: torch.cat([scatter(99) * 1e-161, scatter(1)]),
    "huge": lambda: scatter(100) * 1e100,
    "crowds within crowds": lambda: torch.cat([scatter(90) * 1e-6**level for level in range(4)]),
}


def assert_same(search, device, *tensors, **options):
    found = search(*(t.to(device) if torch.is_tensor(t) else t for t in tensors), **options)
    assert torch.equal(found.cpu(), search(*tensors, **options))


@pytest.mark.parametrize("name", CLOUDS)
def test_awkward_clouds(device, name):
    pos = CLOUDS[name]().double()
    assert_same(ts.knn, device, pos, pos, 7)


@pytest.mark.parametrize("k", [3, 32, 128, 290])
def test_a_ragged_batch_stays_in_triton(gpu, k):
    x, batch_x = ragged([32, 300, 1, 32], [0, 1, 3, 4])
    y, batch_y = ragged([20, 20, 3, 5], [0, 1, 2, 3], seed=1)
    assert_same(ts.knn, gpu.device, x, y, k, batch_x, batch_y)


def test_a_deep_tree_with_queries_far_outside(gpu):
    x = sheet(9000).double()
    y = torch.cat([x[:64] + 1e-3, scatter(16) * 1e9])
    assert_same(ts.knn, gpu.device, x, y, 7)


@pytest.mark.parametrize("keep", ["nearest", "first"])
@pytest.mark.parametrize("radius", [1.0, 2.0 + 1e-12])
def test_a_radius_is_exact(gpu, radius, keep):
    pos = grid(7, 7, 7)
    assert_same(ts.radius, gpu.device, pos, pos, radius, max_num_neighbors=7, keep=keep)


def test_a_far_point_costs_little(gpu):
    near = sheet(2000).double()
    far = near.index_fill(0, torch.tensor(0), 1e6)
    work = []
    for pos in (near, far):
        gpu.clear()
        assert_same(ts.knn, gpu.device, pos, pos, 7)
        work.append(sum(launch.instructions for launch in gpu.launches))
    assert work[1] < 1.5 * work[0]


def test_the_order_of_a_cloud_does_not_depend_on_its_batch(gpu):
    pos = CLOUDS["crowds within crowds"]()
    both = torch.cat([scatter(1000), pos]).to(gpu.device)
    batch = (torch.arange(len(both)) >= 1000).long().to(gpu.device)
    sort = back_end("triton").morton_sort
    alone = sort(pos.to(gpu.device), None).perm
    assert torch.equal(sort(both, batch).perm[1000:].cpu() - 1000, alone.cpu())


def test_few_points_are_sorted_as_many_are_in_fewer_launches(gpu, device, monkeypatch):
    pos = torch.cat([CLOUDS["crowds within crowds"](), scatter(900) - 0.5]).double().to(device)
    batch = torch.randint(3, (len(pos),), generator=seeded()).mul(100).to(device)
    found, launches = [], []
    for few in (morton._FEW, 0):
        monkeypatch.setattr(morton, "_FEW", few)
        gpu.clear()
        ordered = morton.morton_sort(pos, batch, 202)
        launches.append(len(gpu.launches) + len(gpu.operations))
        found.append([part.tolist() for part in (*ordered[:3], ordered.tree.heights)])
        with pytest.raises(ValueError, match="batch must be below batch_size"):
            morton.checked_sort(pos, batch, 200, ("pos", "batch"))
    assert found[0] == found[1]
    assert launches == [3, 6]


def test_new_sizes_compile_nothing(gpu):
    sizes = torch.randint(1, 200, (3,), generator=seeded()).tolist()
    for step, counts in enumerate([[150, 170], [16, 16], [1], [256] * 2, sizes]):
        pos, batch = (tensor.to(gpu.device) for tensor in ragged(counts))
        gpu.clear()
        ts.knn(pos, pos, 7, batch, batch)
        assert step == 0 or gpu.compiled == []
