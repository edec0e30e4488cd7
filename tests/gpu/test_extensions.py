"""The stand-ins on a GPU: the CPU's results, from the fast kernels, with few waits.

The fixture fails a test in which tensors of two devices meet, or plain torch stands in.
"""

import pytest
import torch
from compat.twins import check, draw, draw_points

import torchsample as ts
from torchsample._kernels.aten import fused as plain
from torchsample._kernels.triton import fused
from torchsample.compat import chamfer, knn_cuda, pointnet2_batch_cuda, pointops
from torchsample.compat.pointnet2_ops import pointnet2_utils
from torchsample.compat.pytorch3d import loss, ops
from torchsample.compat.simple_knn._C import distCUDA2


def pointnet2(xyz, features, lengths):
    index = pointnet2_utils.furthest_point_sample(xyz, 8)
    centres = pointnet2_utils.gather_operation(xyz.mT, index).mT
    groups = pointnet2_utils.QueryAndGroup(0.5, 4)(xyz, centres, features)
    distance, index = pointnet2_utils.three_nn(xyz, centres)
    return [pointnet2_utils.three_interpolate(groups.sum(3), index, distance)]


def large_balls(xyz, features, lengths):
    cloud = torch.cat([xyz, xyz + 0.1]).view(1, -1, 3)
    return [pointnet2_utils.ball_query(0.9, k, cloud, xyz[:1, :4]) for k in (64, 128)]


def openpoints(xyz, features, lengths):
    out = xyz.new_empty(2, 40, dtype=torch.int32)
    pointnet2_batch_cuda.furthest_point_sampling_wrapper(2, 32, 40, xyz, None, out)
    return [out]


def distances(xyz, features, lengths):
    other = xyz.flip(0)
    dist1, dist2, idx1, idx2 = chamfer.forward(xyz, other)
    gradients = chamfer.backward(xyz, other, idx1, idx2, dist1, dist2)
    return [*gradients, *knn_cuda.KNN(4, True)(xyz, other), distCUDA2(xyz[0])]


def point_transformer(xyz, features, lengths):
    xyz, features = xyz.flatten(0, 1), features.mT.flatten(0, 1)
    offset = torch.stack([lengths[0], 2 * lengths[1]]).int()
    new_offset = offset // 4
    centres = xyz[pointops.farthest_point_sampling(xyz, offset, new_offset).long()]
    groups, _ = pointops.knn_query_and_group(
        features, xyz, offset, centres, new_offset, nsample=4, with_xyz=True
    )
    return [pointops.interpolation(centres, xyz, groups.sum(1), new_offset, offset)]


def pytorch3d(xyz, features, lengths):
    centres, index = ops.sample_farthest_points(xyz, lengths, [8, 5])
    return [
        index,
        *ops.knn_points(centres, xyz, None, lengths, K=4, return_nn=True),
        *ops.ball_query(xyz, xyz, lengths, lengths, K=4, radius=0.5),
        loss.chamfer_distance(xyz, centres, lengths)[0],
    ]


def diffusion_policy(xyz, features, lengths):
    return ops.sample_farthest_points(xyz, K=lengths // 4)


def padded(xyz, features, lengths):
    with ts.asynchronous():
        near = ts.dense.knn(xyz, xyz + 0.1, 4, lengths=lengths, query_lengths=lengths // 2)
        return [*near, ts.dense.ball_query(xyz, xyz + 0.1, 0.2, 4, lengths=lengths)]


def cluster(xyz, features, lengths):
    return [ts.compat.torch_cluster.fps(xyz.flatten(0, 1), None, 0.25, random_start=False)]


# A wait is forced where the size of a result lies on the device.
WAITS = {
    pointnet2: 0,
    large_balls: 0,
    openpoints: 0,
    distances: 0,
    point_transformer: 1,
    pytorch3d: 0,
    diffusion_policy: 1,
    padded: 0,
    cluster: 1,  # It raises ValueError for a position that is not finite.
}


def make_inputs():
    return draw_points(2, 32, 3), draw(2, 5, 32), torch.tensor([20, 32])


def count_waits(gpu, model):
    xyz, features, lengths = (tensor.to(gpu.device) for tensor in make_inputs())
    gpu.clear()
    results = model(xyz.requires_grad_(), features.requires_grad_(), lengths)
    for result in results:
        if result.requires_grad:
            result.sum().backward(retain_graph=True)
    assert gpu.launches
    return len(gpu.waits)


@pytest.mark.parametrize("scans", [True, False])
@pytest.mark.parametrize("model", WAITS, ids=lambda model: model.__name__)
def test_a_model_gets_the_cpus_results_and_waits_only_for_sizes(gpu, model, scans, monkeypatch):
    if not scans:  # As for large clouds.
        monkeypatch.setattr(fused, "scan", plain.scan)
        monkeypatch.setattr(fused, "scan_farthest", plain.scan_farthest)
    check(model, model, gpu.device, *make_inputs(), differentiable=(0, 1))
    assert count_waits(gpu, model) == WAITS[model], gpu.waits


def test_coverage_in_place_of_fps_adds_no_wait(gpu):
    ts.compat.enable(sampler="coverage")
    try:
        assert [count_waits(gpu, model) for model in (pointnet2, point_transformer)] == [0, 1]
    finally:
        ts.compat.enable(sampler="fps")
