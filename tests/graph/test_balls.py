import subprocess
import sys

import naive
import pytest
import torch
from clouds import ragged, scatter

import torchsample as ts


@pytest.mark.parametrize("keep", ["nearest", "first"])
@pytest.mark.parametrize("most", [5, 100, 10**6])
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.slow
def test_radius_graph_matches_naive(device, keep, most, loop):
    pos, batch = ragged([300, 40], [0, 2])
    pos[:12] = pos[0]
    squares, expected = naive.squared_distances(pos, pos), []
    for i, row in enumerate(squares):
        near = ((row < 0.7**2) & (batch == batch[i])).nonzero()[:, 0].tolist()
        near = sorted(near, key=lambda j, row=row: row[j]) if keep == "nearest" else near
        expected += [[j, i] for j in near if loop or j != i][:most]
    edges = ts.radius_graph(pos.to(device), 0.7, batch.to(device), loop, most, keep=keep)
    assert edges.T.tolist() == expected


def test_nearest(device):
    pos, batch = (t.to(device) for t in ragged([50, 30]))
    expected = naive.knn(pos[:20], pos, 1, batch[:20], batch)[1]
    assert torch.equal(ts.nearest(pos, pos[:20], batch, batch[:20]).cpu(), expected)
    with pytest.raises(ValueError, match="batch"):
        ts.nearest(pos, pos[:20], batch, batch[:20] * 0)
    with pytest.raises(ValueError, match="needs a point"):
        ts.nearest(pos, pos[:0])


def test_voxel_grid_joins_the_points_of_one_cell_and_cloud():
    pos, batch = ragged([200, 100])
    size = torch.tensor([0.3, 0.5, 0.4], dtype=torch.float64)
    cells = torch.cat([batch[:, None], ((pos - pos.amin(0)) / size).long().flip(1)], 1)
    ours = ts.voxel_grid(pos, size.tolist(), batch).unique(return_inverse=True)[1]
    assert torch.equal(ours, cells.unique(dim=0, return_inverse=True)[1])
    for size in (0.0, 1e-9, [1.0, 1.0]):
        with pytest.raises(ValueError, match="size"):
            ts.voxel_grid(scatter(9), size)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_voxel_grid_may_have_more_cells_than_half_precision_can_count(dtype):
    pos = (100 * scatter(500)).to(dtype)
    assert torch.equal(ts.voxel_grid(pos, 0.001), ts.voxel_grid(pos.float(), 0.001))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_radius_takes_memory_for_its_result_only():
    code = """
import resource, torch, torchsample as ts
pos = torch.cat([torch.rand(100000, 3) * 100, torch.zeros(5000, 3)])
ts.radius(pos[-999:], pos[-9:], 0.5, max_num_neighbors=999)
size = int(open("/proc/self/statm").read().split()[0]) * 4096 + 2**30
resource.setrlimit(resource.RLIMIT_AS, (size, size))
print(ts.radius(pos, pos[:100001], 0.5, max_num_neighbors=10**5).shape[1])"""
    assert 105_000 <= int(subprocess.check_output([sys.executable, "-c", code])) < 120_000


@pytest.mark.parametrize("keep", ["nearest", "first"])
@pytest.mark.parametrize("most", [1, 7, 32, 64])
def test_crowded_balls_on_a_lattice_full_of_ties(keep, most):
    pos = (scatter(900) * 7).floor()
    expected = []
    for query, row in enumerate(naive.squared_distances(pos, pos[:200])):
        near = (row < 9).nonzero()[:, 0]
        near = near[row[near].argsort(stable=True)] if keep == "nearest" else near
        expected += [[query, j] for j in near[:most].tolist()]
    assert ts.radius(pos, pos[:200], 3, max_num_neighbors=most, keep=keep).T.tolist() == expected
