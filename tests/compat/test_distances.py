"""knn_cuda, chamfer, chamfer_3D and simple_knn against brute force."""

import pytest
import torch
from compat.twins import SEEDS, allow_plain_torch, check, draw, draw_points, draw_sizes, squares
from torch.testing import assert_close

from torchsample.compat import chamfer, chamfer_3D, knn_cuda
from torchsample.compat.chamfer3D.dist_chamfer_3D import chamfer_3DDist
from torchsample.compat.pytorch3d.loss import chamfer_distance
from torchsample.compat.simple_knn._C import distCUDA2


@pytest.mark.parametrize("seed", SEEDS)
def test_knn_cuda(device, seed):
    (b, n, m), dims = draw_sizes(seed), (3, 3, 1, 2, 64, 5, 3, 3)[seed]
    k = min(n, 4)
    allow_plain_torch(dims)

    def twin(ref, query):
        tables = torch.stack([squares(*pair) for pair in zip(query, ref, strict=True)])
        distance, index = tables.detach().float().sqrt().sort(dim=2, stable=True)
        return distance[..., :k], index[..., :k]

    def transposed(ref, query):
        return [result.mT for result in twin(ref.mT, query.mT)]

    ref, query = draw_points(b, n, dims, seed=seed).double(), draw_points(b, m, dims).double()
    check(knn_cuda.KNN(k=k, transpose_mode=True), twin, device, ref, query, differentiable=(0, 1))
    check(knn_cuda.KNN(k), transposed, device, ref.mT, query.mT)
    single = knn_cuda.knn(ref[0].T.to(device), query[0].T.to(device), k)
    assert_close([r.cpu() for r in single], [r[0] for r in transposed(ref.mT, query.mT)])
    for results in (single, knn_cuda.KNN(k)(ref.mT, ref.mT), knn_cuda.KNN(k, True)(ref, ref)):
        assert all(result.is_contiguous() for result in results)


def test_knn_cuda_refuses_more_neighbours_than_points():
    with pytest.raises(ValueError, match="k must be at most the 5 points"):
        knn_cuda.KNN(6)(draw(1, 3, 5), draw(1, 3, 2))


def matches(xyz1, xyz2):
    table = torch.stack([squares(*pair) for pair in zip(xyz1, xyz2, strict=True)])
    there, back = table.min(2), table.min(1)
    return there.values, back.values, there.indices.int(), back.indices.int()


class IntoTensors(torch.autograd.Function):
    @staticmethod
    def forward(ctx, xyz1, xyz2):
        distances = [xyz.new_zeros(xyz.shape[:2]) for xyz in (xyz1, xyz2)]
        indices = [distance.int() for distance in distances]
        chamfer_3D.forward(xyz1, xyz2, *distances, *indices)
        ctx.save_for_backward(xyz1, xyz2, *indices)
        return *distances, *indices

    @staticmethod
    def backward(ctx, g1, g2, *_):
        xyz1, xyz2, idx1, idx2 = ctx.saved_tensors
        gradients = torch.zeros_like(xyz1), torch.zeros_like(xyz2)
        chamfer_3D.backward(xyz1, xyz2, *gradients, g1, g2, idx1, idx2)
        return gradients


@pytest.mark.parametrize("seed", SEEDS[:-1])
def test_chamfer(device, seed):
    b, n, m = draw_sizes(seed)
    clouds = draw_points(b, n, 3, seed=seed), draw_points(b, m, 3, seed=seed)
    check(chamfer.forward, matches, device, *clouds)
    for function in (chamfer_3DDist(), IntoTensors.apply):
        check(function, matches, device, *clouds, differentiable=(0, 1))


def test_chamfer_of_a_prediction_under_autocast_is_float32_and_can_be_edited():
    layer, target = torch.nn.Linear(3, 3), draw(2, 9, 3)
    with torch.autocast("cpu", torch.bfloat16):
        predicted = layer(target)
        results = chamfer_3DDist()(predicted, target)
    assert_close(results, matches(predicted.float(), target))
    results[0].mul_(2).sum().backward()
    assert layer.weight.grad.abs().sum() > 0


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_point_that_is_not_finite_spoils_the_loss_and_its_gradient(device, bad):
    def by_chamfer(*clouds):
        return sum(squares.mean(1) for squares in chamfer_3DDist()(*clouds)[:2])

    def by_pytorch3d(*clouds):
        return chamfer_distance(*clouds, batch_reduction=None)[0]

    xyz1, xyz2 = draw(2, 9, 3).to(device), draw(2, 5, 3, seed=1).to(device)
    for measure in (by_chamfer, by_pytorch3d):
        spoilt = xyz1.clone()
        spoilt[1, 4, 2] = bad
        found = measure(spoilt.requires_grad_(), xyz2)
        (gradient,) = torch.autograd.grad(found.sum(), spoilt)
        assert_close(found[0], measure(xyz1, xyz2)[0])
        assert found[1].isnan() and gradient[0].isfinite().all()
        assert not gradient[1].isfinite().all()


def test_chamfer_refuses_one_empty_cloud():
    with pytest.raises(ValueError, match="must both have points"):
        chamfer.forward(draw(1, 4, 3), draw(1, 0, 3))


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 41, 90])
def test_simple_knn(device, count):
    def twin(points):
        largest = torch.finfo(torch.float32).max
        table = squares(points, points).detach().fill_diagonal_(largest)
        table = torch.cat([table, torch.full((count, 3), largest)], 1)
        return table.sort(1).values[:, :3].sum(1) / 3

    check(distCUDA2, twin, device, draw_points(count, 3, seed=count), differentiable=[0])
