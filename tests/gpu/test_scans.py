"""The scans of small clouds against plain loops, and the host's work for each stand-in."""

import math

import naive
import pytest
import torch
from clouds import grid, scatter, seeded
from compat import twins
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels.fused_interface import Rule, Spans
from torchsample.compat import (
    chamfer,
    chamfer_3D,
    knn_cuda,
    pointnet2,
    pointnet2_cuda,
    pointops,
    pointops_cuda,
    torch_cluster,
)
from torchsample.compat._samplers import pick_farthest
from torchsample.compat.pointnet2_ops import pointnet2_utils
from torchsample.compat.pytorch3d import loss, ops
from torchsample.compat.simple_knn._C import distCUDA2
from torchsample.dense.searches import search_spans

CLOUDS = {
    "random": lambda: scatter(125).float(),
    "lattice": lambda: grid(5, 5, 5).float() * 0.1,  # Float32 ranks many of its distances wrongly.
    "repeats": lambda: (2 * scatter(125)).round().float(),
    "tiny": lambda: scatter(125).float() * 1e-21,
    "huge": lambda: scatter(125).float() * 1e20,
}
RULES = {
    "a few": Rule(3),
    "three passes": Rule(37),
    "first": Rule(11, "first", 0.04),
    "first of a shell": Rule(200, "first", 0.09, (1e-5, 0.01)),
    "spread": Rule(5, "spread", 0.09, (1e-5, 0.01)),
    "priority": Rule(18, "first", 0.09, priority=torch.randperm(125, generator=seeded())),
}


def naive_search(points, query, rule, start=0):
    """One query's row of indices and of squares."""
    squares = naive.squared_distances(points.double(), query.double()[None])[0].tolist()
    low, high = rule.hole
    hits = [row for row, one in enumerate(squares) if one < rule.limit and not low < one < high]
    if rule.priority is not None:
        hits.sort(key=lambda row: rule.priority[start + row])
    elif rule.keep != "first":
        hits.sort(key=squares.__getitem__)
    if rule.keep == "spread" and len(hits) > rule.k:
        hits = [hits[column * len(hits) // rule.k] for column in range(rule.k)]
    index = [start + row for row in hits] + [~start] * rule.k
    return index[: rule.k], ([squares[row] for row in hits] + [math.inf] * rule.k)[: rule.k]


def on_device(gpu, spans):
    return Spans(*(part if part is None else part.to(gpu.device) for part in spans))


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_flat_clouds(gpu, name, rule):
    gpu.order = "reversed" if name == "lattice" else "forward"
    points = CLOUDS[name]()
    ends, query_ends = [100, 100, 102, 125], [30, 33, 33, 42]
    queries = points[::3]
    expected = [
        naive_search(points[start:stop], query, rule, start)
        for start, stop, own in zip(
            [0, *ends], ends, queries.tensor_split(query_ends), strict=False
        )
        for query in own
    ]
    clouds = Spans(points, torch.tensor(ends)), Spans(queries, torch.tensor(query_ends))
    if rule.priority is not None:
        rule = rule._replace(priority=rule.priority.to(gpu.device))
    index, squares = search_spans(*(on_device(gpu, one) for one in clouds), rule, measure=True)
    assert index.tolist() == [row for row, _ in expected]
    assert_close(
        squares.cpu(), torch.tensor([row for _, row in expected], dtype=torch.float64).float()
    )
    assert len(gpu.launches) == 1


@pytest.mark.parametrize(("dims", "dtype"), [(3, torch.float16), (19, torch.float64)])
@pytest.mark.parametrize("rule", [Rule(4), Rule(4, "first", 2.0)], ids=["nearest", "first"])
def test_padded_clouds_never_read_their_padding(gpu, dims, dtype, rule):
    points = scatter(90, dims).view(3, 30, dims).to(dtype)
    lengths, query_lengths = torch.tensor([30, 0, 2]), torch.tensor([7, 15, 15])
    queries = points[:, :15] * 0.9
    points[2, 2:] = queries[0, 7:] = torch.nan
    expected = torch.full((3, 15, 4), -1)
    for cloud in range(3):
        for row, query in enumerate(queries[cloud, : query_lengths[cloud]]):
            found, _ = naive_search(points[cloud, : lengths[cloud]], query, rule)
            expected[cloud, row] = torch.tensor(found)
    clouds = Spans(points, lengths), Spans(queries, query_lengths)
    assert_close(search_spans(*(on_device(gpu, one) for one in clouds), rule)[0].cpu(), expected)


@pytest.mark.parametrize("name", CLOUDS)
def test_farthest_points(device, name):
    points = CLOUDS[name]().view(1, 125, 3).repeat(3, 1, 1)
    usable = scatter(375, 1).view(3, 125) < torch.tensor([[0.0], [0.5], [1.0]])
    lengths, start = torch.tensor([0, 70, 125]), torch.tensor([5, 2**40 + 3, 124])
    for count, *options in ((300, usable, None, None), (80, None, lengths, start)):
        given = (one if one is None else one.to(device) for one in options)
        found = pick_farthest(points.to(device), count, *given)
        assert_close(found.cpu(), pick_farthest(points, count, *options))
    if name == "random":
        assert_close(found[2].cpu(), twins.farthest(points[2], 80, start=124))


def test_cylinders(device):
    xyz, centres = twins.draw_points(2, 70, 3), twins.draw_points(2, 20, 3)
    arguments = centres, xyz, twins.draw_points(2, 20, 9) * 3, 0.4, -0.1, 0.3, 5
    twins.check(pointnet2._ext.cylinder_query, twins.cylinder, device, *arguments)


@pytest.mark.parametrize("name", ["random", "repeats"])
@pytest.mark.parametrize("ids", [[0, 2, 3], [3, 0, 2], None], ids=str)
def test_torch_cluster_gives_the_cpus_results(gpu, name, ids):
    def run(x, batch):
        torch.manual_seed(0)
        y, batch_y = x[:101:2] + 0.1, batch if batch is None else batch[:101:2]
        results = [torch_cluster.fps(x, batch, 0.6), torch_cluster.knn(x, y, 20, batch, batch_y)]
        for loop, flow in ((False, "source_to_target"), (True, "target_to_source")):
            results.append(torch_cluster.knn_graph(x, 4, batch, loop, flow))
            results.append(torch_cluster.radius_graph(x, 0.3, batch, loop, 4, flow))
            results.append(torch_cluster.radius(x, y, 0.3, batch, batch_y, ignore_same_index=loop))
        if ids != [3, 0, 2]:
            results.append(torch_cluster.nearest(x + 0.1, x, batch, batch))
        return results

    batch = ids and torch.tensor(ids).repeat_interleave(torch.tensor([100, 2, 23]))
    twins.check(run, run, gpu.device, CLOUDS[name](), batch)


@pytest.mark.parametrize("waits", [True, False])
def test_bad_values_are_refused_and_read_no_stray_address(gpu, waits):
    assert gpu.waits == []  # A real GPU skips here: a failed assertion would end its process.
    points, spoilt = scatter(200).float(), scatter(200).float()
    spoilt[199, 2] = torch.inf
    good = Spans(points[:2], torch.tensor([1, 2]))
    for x, y, name in (
        (Spans(spoilt, torch.tensor([50, 200])), good, "points"),
        (good, Spans(spoilt, torch.tensor([50, 200])), "queries"),
        *((Spans(points, torch.tensor(e)), good, "ends") for e in ([201, 200], [-1, 200], [9, 99])),
        (Spans(points[None], torch.tensor([201])), Spans(points[None], None), "ends"),
    ):
        with ts.asynchronous(not waits), pytest.raises((ValueError, RuntimeError), match=name):
            search_spans(on_device(gpu, x), on_device(gpu, y), Rule(3), "ends query_ends")
    with pytest.raises((ValueError, RuntimeError), match="not finite"):
        pointnet2_utils.furthest_point_sample(spoilt[None].to(gpu.device), 9)


@pytest.mark.parametrize("size", [40, 4100])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_chamfer_gives_nan_and_no_assertion(gpu, size, bad):
    xyz1, xyz2 = twins.draw_points(2, size, 3), twins.draw_points(2, 9, 3)
    xyz1[1, 7, 0] = bad
    found = chamfer.forward(xyz1.to(gpu.device), xyz2.to(gpu.device))
    assert_close(found, chamfer.forward(xyz1, xyz2), check_device=False, equal_nan=True)
    assert found[0].isnan().sum() == 1
    assert loss.chamfer_distance(xyz1.to(gpu.device), xyz2.to(gpu.device))[0].isnan()


def list_calls(size, device):
    """Each FPS and search of the stand-ins, on two clouds of ``size`` points."""
    xyz = (scatter(2 * size).float() + 1).view(2, size, 3).to(device).requires_grad_()
    few = xyz.detach()[:, :16].contiguous()
    small = xyz[:, :64].detach().contiguous()
    flat, queries = xyz.flatten(0, 1), few.flatten(0, 1)
    ends, new_ends = torch.tensor([[size, 2 * size], [16, 32]], dtype=torch.int32).to(device)
    lengths, new_lengths = torch.tensor([[size, 99], [16, 3]]).to(device)
    index, squares = few.new_zeros(2, 16, 3, dtype=torch.int32), torch.zeros_like(few)
    picks, rot = index[..., 0].contiguous(), few.repeat(1, 1, 3)
    matches = [squares[..., 0].contiguous() for _ in range(2)] + [picks, picks.clone()]
    pair, shell = (flat, ends, queries, new_ends), (3, 0.2, 0.1)
    batch, few_batch = ((torch.arange(2 * n) // n).to(device) for n in (size, 16))
    raw = flat, queries, ends, new_ends
    return [
        lambda: pointnet2_utils.furthest_point_sample(xyz, 16),
        lambda: pointnet2_utils.ball_query(0.2, 32, xyz, few),
        lambda: pointnet2_utils.three_nn(few, xyz),
        lambda: pointnet2._ext.cylinder_query(few, xyz, rot, 0.2, -0.1, 0.1, 16),
        lambda: pointnet2_cuda.farthest_point_sampling_wrapper(2, size, 16, xyz, None, picks),
        lambda: pointnet2_cuda.ball_query_wrapper(2, size, 16, 0.2, 3, few, xyz, index),
        lambda: pointnet2_cuda.three_nn_wrapper(2, 16, size, few, xyz, squares, index),
        lambda: knn_cuda.KNN(32)(xyz.mT, few.mT),
        lambda: chamfer.forward(xyz, few),
        lambda: chamfer_3D.forward(few, few, *matches),
        lambda: distCUDA2(small[0]),
        lambda: pointops.farthest_point_sampling(flat, ends, new_ends),
        lambda: pointops.knn_query(16, *pair),
        lambda: pointops.ball_query(3, 0.4, 0, *pair),
        lambda: pointops.random_ball_query(*shell, *pair),
        lambda: pointops_cuda.furthestsampling_cuda(2, size, flat, ends, new_ends, None, picks),
        lambda: pointops_cuda.knnquery_cuda(32, 3, *raw, index, squares),
        lambda: pointops_cuda.ballquery_cuda(32, 0.2, 3, *raw, index),
        lambda: ops.sample_farthest_points(xyz, lengths, [16, 9], random_start_point=True),
        lambda: ops.knn_points(few, xyz, new_lengths, lengths, K=4),
        lambda: ops.knn_points(few, xyz, K=4, return_nn=True),
        lambda: ops.ball_query(few, xyz, new_lengths, lengths),
        lambda: torch_cluster.fps(flat, batch, 0.01),
        lambda: torch_cluster.knn(flat, queries, 3, batch, few_batch),
        lambda: torch_cluster.knn_graph(queries, 3, few_batch, loop=True),
        lambda: torch_cluster.radius(flat, queries, 0.2, batch, few_batch),
        lambda: torch_cluster.radius_graph(queries, 0.2, few_batch),
        lambda: torch_cluster.nearest(queries, flat, few_batch, batch),
    ]


@pytest.mark.parametrize("size", [1024, 4096])
def test_a_stand_in_takes_the_host_twelve_steps_and_no_sort(gpu, size):
    gpu.seeks_races = False
    calls = list_calls(size, gpu.device)
    calls[0]()  # It makes a constant.
    steps = {}
    for call in calls:
        gpu.clear()
        call()
        assert gpu.launches and "sort" not in gpu.operations
        steps[call.__code__.co_firstlineno] = len(gpu.launches) + len(gpu.operations)
    assert {line: count for line, count in steps.items() if count > 12} == {}


def test_the_fps_of_a_stand_in_launches_only_the_rounds_that_a_large_cloud_needs(gpu):
    gpu.seeks_races = False
    xyz = scatter(4200).float()[None]
    found = pointnet2_utils.furthest_point_sample(xyz.to(gpu.device), 256)
    rounds = sum(launch.name == "rounds._pull" for launch in gpu.launches)
    assert 0 < rounds <= 96  # Without a wait it would plan 192.
    assert_close(found.cpu(), pointnet2_utils.furthest_point_sample(xyz, 256))


def test_full_balls_of_large_clouds_stay_in_triton(gpu):
    xyz, ends = twins.draw_points(4200, 3), torch.tensor([4200])
    twins.check(ops.ball_query, ops.ball_query, gpu.device, xyz[None, :3], xyz[None])
    arguments = 8, 0.25, 0, xyz, ends, xyz[:3], ends * 0 + 3
    twins.check(pointops.ball_query, pointops.ball_query, gpu.device, *arguments)
