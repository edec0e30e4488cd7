"""``sampler=`` puts one of our samplers behind each stand-in's FPS."""

import pytest
import torch
from compat.twins import draw
from torch.testing import assert_close

import torchsample as ts
from torchsample.compat import (
    pointnet2,
    pointnet2_batch_cuda,
    pointnet2_cuda,
    pointops,
    pointops_cuda,
    torch_cluster,
)
from torchsample.compat.pointnet2_ops.pointnet2_utils import furthest_point_sample
from torchsample.compat.pytorch3d.ops import sample_farthest_points


@pytest.fixture(params=["coverage", "rabs"])
def sampler(request):
    """Chooses a sampler for all stand-ins, and gives its flat function."""
    ts.compat.enable(sampler=request.param)
    yield {"coverage": ts.coverage_sample, "rabs": ts.rabs}[request.param]
    ts.compat.enable(sampler="fps")


def test_each_call_gives_the_samplers_picks_in_its_own_form(device, sampler):
    xyz = draw(2, 60, 3).to(device)
    flat, batch = xyz.flatten(0, 1), torch.arange(120, device=device) // 60
    picks = sampler(flat, batch, num_samples=15)
    local = picks.view(2, 15) % 60
    assert_close(furthest_point_sample(xyz, 15), local.int())
    assert_close(pointnet2._ext.furthest_point_sampling(xyz, 15), local.int())
    offset = torch.tensor([60, 120], device=device)
    out = local.new_zeros(3, 2, 15, dtype=torch.int32)
    pointnet2_batch_cuda.furthest_point_sampling_wrapper(2, 60, 15, xyz, None, out[0])
    pointnet2_cuda.furthest_point_sampling_wrapper(2, 60, 15, xyz, None, out[1])
    pointops_cuda.furthestsampling_cuda(2, 60, flat, offset, offset // 4, None, out[2])
    assert_close(out, torch.stack([local, local, picks.view(2, 15)]).int())
    assert_close(pointops.farthest_point_sampling(flat, offset, offset // 4), picks.int())
    assert_close(sample_farthest_points(xyz, K=15), (flat[picks].view(2, 15, 3), local))
    assert_close(torch_cluster.fps(flat, batch, 0.25, random_start=False), picks)
    assert torch_cluster.fps(flat, batch, 0.25).shape == (30,)


def test_counts_of_zero_and_above_the_size(device, sampler):
    xyz = draw(3, 20, 3).to(device)
    assert furthest_point_sample(xyz, 22).tolist() == [[*range(20), 0, 0]] * 3
    offset, new_offset = torch.tensor([[20, 22, 22, 60], [0, 3, 3, 8]], device=device)
    index = pointops.farthest_point_sampling(xyz.flatten(0, 1), offset, new_offset).tolist()
    assert index == [20, 21, 20, *(22 + sampler(xyz.flatten(0, 1)[22:], num_samples=5)).tolist()]
    lengths = torch.tensor([0, 2, 18], device=device)
    index = sample_farthest_points(xyz, lengths, [2, 4, 3])[1].tolist()
    expected = sampler(xyz[2, :18], num_samples=3).tolist()
    assert index == [[-1] * 4, [0, 1, -1, -1], [*expected, -1]]
