"""pointops against brute force."""

from functools import partial
from itertools import pairwise

import pytest
import torch
from compat import twins
from compat.twins import check, draw, draw_index, draw_points, squares
from torch.testing import assert_close

from torchsample.compat import pointops

# The sizes of the clouds, and their numbers of queries.
CASES = [([40], [10]), ([30, 2, 50], [40, 3, 0]), ([1, 0, 33, 3], [2, 0, 8, 0]), ([60, 9], [0, 0])]
cases = pytest.mark.parametrize("seed", range(len(CASES)))


def make_clouds(seed):
    dtype = torch.int64 if seed % 2 else torch.int32
    offset, new_offset = (torch.tensor(sizes).cumsum(0).to(dtype) for sizes in CASES[seed])
    xyz, new_xyz = (draw_points(int(ends[-1]), 3, seed=seed) for ends in (offset, new_offset))
    return xyz, offset, new_xyz, new_offset


def bounds(offset):
    return list(pairwise([0, *offset.tolist()]))


def table(xyz, offset, new_xyz=None, new_offset=None):
    """All squared distances; NaN between clouds."""
    if new_xyz is None or new_offset is None:
        new_xyz, new_offset = xyz, offset
    result = torch.full((len(new_xyz), len(xyz)), torch.nan)
    for (a, b), (c, d) in zip(bounds(offset), bounds(new_offset), strict=True):
        result[c:d, a:b] = squares(new_xyz[c:d], xyz[a:b]).detach()
    return result


def knn(k, *clouds):
    index = twins.nearest(table(*clouds), k)
    return index.int(), twins.values_at(table(*clouds).sqrt(), index, 1e5)


def mark_hits(distances, high, low):
    return (distances <= 1e-5) | ((distances >= low**2) & (distances < high**2))


def ball(k, high, low, *clouds):
    distances = table(*clouds)
    index = torch.full((len(distances), k), -1)
    for row, one in zip(index, distances, strict=True):
        order = one.argsort(stable=True)
        hits = order[mark_hits(one, high, low)[order]]
        if len(hits) > k:
            hits = hits[[i * len(hits) // k for i in range(k)]]
        row[: len(hits)] = hits
    return index.int(), twins.values_at(distances.sqrt(), index, 1e5)


def group(index, feat, xyz, new_xyz):
    grouped = torch.cat([xyz[index.long()] - new_xyz[:, None], feat[index.long()]], 2)
    return grouped * (index >= 0)[..., None]


@cases
def test_farthest_point_sampling(device, seed):
    def twin(xyz, offset, new_offset):
        pairs = zip(bounds(offset), bounds(new_offset), strict=True)
        return torch.cat([a + twins.farthest(xyz[a:b], d - c) for (a, b), (c, d) in pairs]).int()

    xyz, offset, _, new_offset = make_clouds(seed)
    check(pointops.farthest_point_sampling, twin, device, xyz, offset, new_offset)


@cases
def test_queries(device, seed):
    clouds = make_clouds(seed)
    for given in (clouds, clouds[:2], clouds[:3]):
        check(pointops.knn_query, knn, device, 4, *given, differentiable=[1])
    for high, low in ((0.25, 0), (0.75, 0.5), (2.0, 0), (0.001, 0)):
        check(pointops.ball_query, ball, device, 4, high, low, *clouds, differentiable=[3])


def test_a_ball_of_thousands_of_hits():
    clouds = draw_points(2500, 3), torch.tensor([2500]), draw_points(2, 3), torch.tensor([2])
    check(pointops.ball_query, ball, "cpu", 16, 2.0, 0, *clouds)


@cases
@pytest.mark.parametrize("low", [0, 0.5])
def test_random_balls_follow_one_order(device, seed, low, monkeypatch):
    clouds = make_clouds(seed)
    order = draw(len(clouds[0])).argsort()
    monkeypatch.setattr(torch, "randperm", lambda count, device: order.argsort().to(device))

    def twin(k, high, low, *clouds):
        distances = table(*clouds)
        index = twins.first_of(order.expand_as(distances), mark_hits(distances, high, low), k)
        return index.int(), twins.values_at(distances.sqrt(), index, 1e5)

    check(pointops.random_ball_query, twin, device, 4, 0.75, low, *clouds)


@cases
def test_searches_with_groups(device, seed):
    xyz, offset, new_xyz, new_offset = make_clouds(seed)
    arguments = draw(len(xyz), 5), xyz, offset, new_xyz, new_offset

    def twin(search, feat, *clouds):
        index = search(*clouds)[0]
        return group(index, feat, clouds[0], clouds[2]), index

    def dilated(xyz, offset, new_xyz, new_offset):
        index = knn(10, xyz, offset, new_xyz, new_offset)[0]
        parts = []
        for (a, b), (c, d) in zip(bounds(offset), bounds(new_offset), strict=True):
            step = 3 if b - a >= 10 else (b - a - 1) / 3
            parts.append(index[c:d, [int(i * step) for i in range(4)]])
        return [torch.cat(parts)]

    def query_and_group(feat, xyz, offset, new_xyz, new_offset):
        return pointops.query_and_group(4, xyz, new_xyz, feat, None, offset, new_offset, 2)

    options = {"nsample": 4, "with_xyz": True}
    for ours, search in (
        (partial(pointops.knn_query_and_group, **options), partial(knn, 4)),
        (
            partial(pointops.ball_query_and_group, max_radio=0.5, **options),
            partial(ball, 4, 0.5, 0),
        ),
        (query_and_group, dilated),
    ):
        check(ours, partial(twin, search), device, *arguments, differentiable=(0, 1, 3))


def test_given_indices_are_used():
    feat, xyz, index = draw(9, 2), draw(9, 3), draw_index(10, 9, 4) - 1
    expected = group(index, feat, xyz, xyz)
    assert_close(pointops.grouping(index, feat, xyz), expected[..., 3:])
    assert_close(pointops.knn_query_and_group(feat, xyz, idx=index, with_xyz=True)[0], expected)
    assert pointops.query_and_group(4, xyz, None, feat, index, None, None, with_feat=False) is index


@cases
def test_interpolation(device, seed):
    def twin(xyz, new_xyz, feat, offset, new_offset):
        index, distance = knn(3, xyz, offset, new_xyz, new_offset)
        weight = 1 / (distance + 1e-8)
        return (feat[index.long()] * (weight / weight.sum(1, keepdim=True))[..., None]).sum(1)

    xyz, offset, new_xyz, new_offset = make_clouds(seed)
    arguments = xyz, new_xyz, draw(len(xyz), 5), offset, new_offset
    for ours in (pointops.interpolation, pointops.interpolation2):
        check(ours, twin, device, *arguments, differentiable=(0, 1, 2))


def test_interpolation_under_autocast_is_float32():
    xyz, offset, new_xyz, new_offset = make_clouds(0)
    feat = draw(len(xyz), 5).bfloat16()
    expected = pointops.interpolation(xyz, new_xyz, feat.float(), offset, new_offset)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(pointops.interpolation(xyz, new_xyz, feat, offset, new_offset), expected)


def test_grouping_gives_float32_for_half_precision():
    feat, index = draw(9, 2).half(), draw_index(9, 9, 4)
    for found in (pointops.grouping(index, feat, draw(9, 3)), pointops.grouping2(feat, index)):
        assert_close(found, feat.float()[index])


def test_the_steps_of_attention(device):
    a, b, index = draw(9, 6), draw(9, 6, seed=1), draw_index(9, 9, 4)
    check(pointops.grouping2, lambda a, index: a[index], device, a, index, differentiable=[0])
    check(
        pointops.subtraction, lambda a, b, index: a[:, None] - b[index], device, a, b, index,
        differentiable=(0, 1),
    )  # fmt: skip

    def aggregate(x, position, weight, index):
        return ((x[index] + position) * weight.repeat(1, 1, 3)[..., :6]).sum(1)

    def relate(query, key, weight, target, refer):
        return (query[target] * key[refer] * weight.detach()).sum(2)

    def fuse(weight, value, target, refer):
        return torch.einsum("en,eg,egc->ngc", torch.eye(9)[target], weight, value[refer])

    for shared in (2, 4):
        arguments = a, draw(9, 4, 6), draw(9, 4, shared), index
        check(pointops.aggregation, aggregate, device, *arguments, differentiable=(0, 1, 2))
    a, b, edges = a.view(9, 2, 3), b.view(9, 2, 3), draw_index(9, 2, 30)
    arguments = a, b, draw(3), *edges
    check(pointops.attention_relation_step, relate, device, *arguments, differentiable=(0, 1, 2))
    arguments = draw(30, 2), b, *edges
    check(pointops.attention_fusion_step, fuse, device, *arguments, differentiable=(0, 1))


def test_ends_and_cloud_ids(device):
    offset, batch = torch.tensor([2, 2, 3], dtype=torch.int32), torch.tensor([0, 0, 2])
    assert_close(pointops.offset2batch(offset.to(device)).cpu(), batch)
    assert_close(pointops.batch2offset(batch.to(device)).cpu(), offset)


def test_what_would_be_out_of_bounds_is_refused():
    xyz, offset = draw(9, 3), torch.tensor([4, 9])
    for wrong in ([4, 10], [4, 8], [10, 9]):
        with pytest.raises(ValueError, match="new_offset must ascend"):
            pointops.knn_query(2, xyz, offset, xyz, torch.tensor(wrong))
    with pytest.raises(ValueError, match="at most 128"):
        pointops.knn_query(129, xyz, offset)
    with pytest.raises(ValueError, match="a cloud without points"):
        pointops.farthest_point_sampling(xyz, torch.tensor([0, 9]), torch.tensor([1, 2]))
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        pointops.grouping2(xyz, torch.tensor([[-1]]))


@pytest.mark.parametrize("query", [pointops.ball_query, pointops.random_ball_query])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("low", "high"), [(0.05, 0.1), (0.1, 0.7), (0.7, 0.8)])
def test_a_shell_holds_its_inner_radius_and_not_its_outer(query, dtype, low, high):
    edges = torch.tensor([low, high], dtype=dtype)
    xyz = torch.zeros(4, 3, dtype=dtype)
    xyz[:, 0] = torch.cat([edges, edges.nextafter(0 * edges)])
    index, _ = query(4, high, low, xyz, torch.tensor([4]), 0 * xyz[:1], torch.tensor([1]))
    assert sorted(index[0].tolist()) == [-1, -1, 0, 3]
