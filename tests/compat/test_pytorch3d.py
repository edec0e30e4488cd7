"""pytorch3d.ops and pytorch3d.loss against brute force."""

from functools import partial
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from compat import twins
from compat.twins import SEEDS, check, draw, draw_index, draw_points, draw_sizes
from torch.nn.functional import cosine_similarity, pad
from torch.testing import assert_close

from torchsample.compat.pytorch3d import loss, ops


def make_clouds(seed):
    """Queries, points and their lengths. Without lengths for every third seed."""
    (b, n, m), dims = draw_sizes(seed), (3, 3, 1, 2, 3, 3, 8, 3)[seed]
    twins.allow_plain_torch(dims)
    p1, p2 = draw_points(b, m, dims, seed=seed), draw_points(b, n, dims, seed=seed + 2)
    if seed % 3 == 0:
        return p1, p2, None, None
    return p1, p2, draw_index(m + 1, b, seed=seed).long(), draw_index(n + 1, b, seed=1).long()


def real(points, lengths):
    return [cloud if lengths is None else cloud[: lengths[n]] for n, cloud in enumerate(points)]


def search(rule, norm, p1, p2, lengths1, lengths2):
    distances, indices = [], []
    for queries, points in zip(real(p1, lengths1), real(p2, lengths2), strict=True):
        table = (queries[:, None] - points).abs().pow(norm).sum(2)
        index = rule(table.detach())
        missing = 0, 0, 0, p1.shape[1] - len(queries)
        distances.append(pad(twins.values_at(table, index, 0.0), missing))
        indices.append(pad(index, missing, value=-1))
    return torch.stack(distances), torch.stack(indices)


def rows(points, index):
    return twins.columns(points.mT, index).movedim(1, -1) * (index >= 0)[..., None]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("norm", "k"), [(1, 1), (1, 4), (2, 4)])
def test_knn_points(device, seed, norm, k):
    def twin(p1, p2, lengths1, lengths2):
        distance, index = search(partial(twins.nearest, k=k), norm, p1, p2, lengths1, lengths2)
        present = torch.stack([torch.arange(k) < len(cloud) for cloud in real(p2, lengths2)])
        index = index.clamp(min=0)
        return distance, index, rows(p2, index) * present[:, None, :, None]

    ours = partial(ops.knn_points, norm=norm, K=k, return_nn=True)
    check(ours, twin, device, *make_clouds(seed), differentiable=(0, 1))


@pytest.mark.parametrize("seed", SEEDS)
def test_ball_query(device, seed):
    def twin(p1, p2, *lengths):
        distance, index = search(partial(twins.in_ball, radius=0.5, k=4), 2, p1, p2, *lengths)
        return distance, index, rows(p2, index)

    ours = partial(ops.ball_query, K=4, radius=0.5)
    check(ours, twin, device, *make_clouds(seed), differentiable=(0, 1))


@pytest.mark.parametrize("seed", SEEDS)
def test_sample_farthest_points(device, seed):
    _, points, _, lengths = make_clouds(seed)

    def twin(points, lengths, counts):
        counts = torch.as_tensor(counts).expand(len(points)).tolist()
        index = torch.full((len(points), max(counts)), -1)
        for row, cloud, count in zip(index, real(points.detach(), lengths), counts, strict=True):
            row[: min(count, len(cloud))] = twins.farthest(cloud.float(), min(count, len(cloud)))
        return rows(points.float(), index), index

    listed = [35, 0, 3][: len(points)]
    for counts in (6, listed, torch.tensor(listed)):
        arguments = points.double(), lengths, counts
        check(ops.sample_farthest_points, twin, device, *arguments, differentiable=[0])


def test_random_starts_follow_the_global_seed():
    points, lengths = draw_points(20, 30, 3), torch.tensor([30, 9] * 10)
    sample = partial(ops.sample_farthest_points, points, lengths, 5, random_start_point=True)
    torch.manual_seed(0)
    index = sample()[1]
    torch.manual_seed(0)
    assert torch.equal(sample()[1], index) and len(index[:, 0].unique()) > 5
    for row, cloud in zip(index, real(points, lengths), strict=True):
        assert torch.equal(row, twins.farthest(cloud, 5, start=int(row[0])))


def test_padding_is_never_read():
    x, lengths = draw(2, 9, 3), torch.tensor([4, 9])
    spoilt = x.clone()
    spoilt[0, 4:] = torch.nan

    def calls(x):
        return (
            *ops.ball_query(x, x, lengths, lengths, K=3, radius=1.0),
            *ops.knn_points(x, x, lengths, lengths, norm=1, K=5, return_nn=True),
            *ops.sample_farthest_points(x, lengths, 5),
            *loss.chamfer_distance(x, x + 1, lengths, lengths, x, x + 1),
        )

    outcomes = []
    for points in (x.requires_grad_(), spoilt.requires_grad_()):
        results = calls(points)
        sum(result.sum() for result in results).backward()
        outcomes.append((results, points.grad))
    assert_close(*outcomes)


def test_the_gathers(device):
    points, index = draw(2, 9, 4), draw_index(10, 2, 5, 3).long() - 1
    for some in (index, index[..., 0]):
        check(ops.utils.masked_gather, rows, device, points, some, differentiable=[0])
    check(ops.knn_gather, rows, device, points, index.abs(), differentiable=[0])


def chamfer(x, y, x_lengths, y_lengths, x_normals, y_normals, weights, options):
    over_clouds, over_points, norm, one_way, absolute = options

    def direction(x, y, x_lengths, y_lengths, x_normals, y_normals):
        distance, index = search(partial(twins.nearest, k=1), norm, x, y, x_lengths, y_lengths)
        measures = [distance[..., 0]]
        if x_normals is not None:
            cosine = cosine_similarity(x_normals, rows(y_normals, index[..., 0]), 2, 1e-6)
            is_real = torch.arange(x.shape[1]) < x_lengths[:, None]
            measures.append((1 - (cosine.abs() if absolute else cosine)) * is_real)
        values = torch.stack(measures) * (1 if weights is None else weights[:, None])
        mean = values.sum(2) / x_lengths.clamp(min=1)
        largest = values.max(2).values
        return {"sum": values.sum(2), "mean": mean, "max": largest, None: values}[over_points]

    values = direction(x, y, x_lengths, y_lengths, x_normals, y_normals)
    if not one_way:
        back = direction(y, x, y_lengths, x_lengths, y_normals, x_normals)
        if over_points is None:
            return [one for pair in zip(values, back, strict=True) for one in pair]
        values = values.maximum(back) if over_points == "max" else values + back
    if over_clouds is None:
        return list(values)
    count = len(x) if weights is None else weights.sum()
    return list(values.sum(1) / (count if over_clouds == "mean" else 1))


REDUCTIONS = [*product(["mean", "sum", None], ["mean", "sum", "max"]), (None, None), (None, None)]


@pytest.mark.parametrize("number", range(len(REDUCTIONS)))
def test_chamfer_distance(device, number):
    def ours(*arguments):
        results = loss.chamfer_distance(*arguments[:-1], *arguments[-1])
        return [t for r in results for t in (r if isinstance(r, tuple) else [r])]

    options = *REDUCTIONS[number], 1 + (number % 4 != 1), number % 5 == 0, number % 2 == 0
    clouds = draw_points(3, 20, 3), draw_points(3, 9, 3, seed=2)
    lengths = torch.tensor([20, 0, 7]), torch.tensor([9, 4, 0])
    normals = (None, None) if options[1] == "max" else (draw(3, 20, 3), draw(3, 9, 3, seed=1))
    weights = torch.tensor([0.5, 2.0, 1.0]) if number % 2 else None
    leaves = (0, 1) if options[1] == "max" else (0, 1, 4, 5)
    arguments = *clouds, *lengths, *normals, weights, options
    check(ours, chamfer, device, *arguments, differentiable=leaves)


def test_chamfer_distance_of_pointclouds_and_of_weights_of_zero():
    x, y, lengths = draw(2, 9, 3), draw(2, 9, 3, seed=1), torch.tensor([4, 9])
    clouds = SimpleNamespace(
        points_padded=lambda: x, num_points_per_cloud=lambda: lengths, normals_padded=lambda: None
    )
    assert loss.chamfer_distance(clouds, y) == loss.chamfer_distance(x, y, lengths)
    assert loss.chamfer_distance(x, y, weights=torch.zeros(2)) == (0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"point_reduction": None}, "batch_reduction must be None"),
        ({"point_reduction": "max", "x_normals": draw(2, 9, 3)}, "normals must be None"),
        ({"weights": torch.tensor([1.0, -1.0])}, "weights must be non-negative"),
        ({"norm": 3}, "norm must be one of"),
        ({"y_lengths": torch.tensor([1, 10])}, r"y_lengths must lie in \[0, 9\]"),
    ],
)
def test_the_errors_of_chamfer_distance(options, message):
    with pytest.raises(ValueError, match=message):
        loss.chamfer_distance(draw(2, 9, 3), draw(2, 9, 3), **options)
