"""No value passes between the clouds of a batch, and every point counts as what it is."""

import naive
import pytest
import torch
from clouds import ragged, scatter
from torch.testing import assert_close

import torchsample as ts
from torchsample._core.views import view_as_array
from torchsample.compat.pointnet2_ops import pointnet2_utils


def forget_batch(graph, keep_positions=True):
    pos = graph.pos if keep_positions else None
    return ts.Graph(graph.edge_index, graph.edge_weight, graph.num_nodes, pos)


def make_overlapping_clouds():
    """Two clouds in one place. Each has an island that no edge joins to its first 180 points."""
    pos = scatter(400)
    pos[180:200] += 9
    pos[380:] += 9
    pos[:10] += 8  # Nearer to both islands than any point of the second cloud.
    return pos, torch.arange(400) // 200


@pytest.mark.parametrize("keep_positions", [True, False])
@pytest.mark.parametrize("reduce", ["select", "mean", "max", "fit"])
@pytest.mark.parametrize("index", [None, torch.tensor([0, 50, 250, 300])])
def test_a_layer_keeps_the_clouds_apart_if_its_graph_has_no_batch(keep_positions, reduce, index):
    pos, batch = make_overlapping_clouds()
    graph = forget_batch(ts.build_graph(pos, batch), keep_positions)
    pool = ts.nn.SamplePool(ts.nn.CoverageSample(), reduce)
    level = pool(batch.double(), pos, batch, graph, index=index)
    assert_close(level.x, level.batch.double())
    unpools = [ts.nn.GLRUnpool(), ts.nn.GLRUnpool("auto")] + [ts.nn.KNNUnpool()] * keep_positions
    for unpool in unpools:
        assert_close(unpool(level.x, level), batch.double())


@pytest.mark.parametrize("order", [1, "auto"])
@pytest.mark.parametrize("keep_positions", [True, False])
def test_a_padded_solve_keeps_the_clouds_apart_too(order, keep_positions):
    pos, batch = make_overlapping_clouds()
    graph = forget_batch(ts.build_graph(pos, batch), keep_positions)
    index = torch.tensor([[0, 50], [50, 100]])
    x = ts.dense.reconstruct(batch.view(2, -1)[:, :2].double(), index, graph, order=order)
    assert_close(x.flatten(), batch.double())


def test_a_graph_that_contradicts_the_batch_is_refused():
    pos, batch = ragged([30, 20])
    pool = ts.nn.SamplePool(ts.nn.FPS())
    with pytest.raises(ValueError, match="two clouds"):
        pool(pos, pos, batch, ts.build_graph(pos))
    with pytest.raises(ValueError, match="batch must be the graph's"):
        pool(pos, pos, batch, ts.build_graph(pos, batch.flip(0)))


@pytest.mark.parametrize("kind", [ts.nn.CoverageSample, ts.nn.FPS, ts.nn.RAGS, ts.nn.RABS])
def test_a_sampler_picks_in_a_layer_what_it_picks_on_its_own(kind):
    class Mine(kind):
        pass

    def read_graph(pos, batch, graph):
        assert graph.degree.shape == (500,)
        return kind()(pos, graph=graph)

    pos, batch = ragged([300, 200])
    for sampler in (kind(), Mine(), read_graph):
        assert torch.equal(ts.nn.SamplePool(sampler)(pos, pos, batch).index, kind()(pos, batch))


@pytest.mark.parametrize("on_graph", [False, True])
def test_an_important_point_counts_although_it_repeats_a_position(device, on_graph):
    pos = torch.cat([scatter(500), scatter(500)[:50]]).to(device)
    importance = (torch.arange(550, device=device) >= 500).float()
    graph = ts.build_graph(pos) if on_graph else None
    index = ts.coverage_sample(pos, num_samples=50, importance=importance, graph=graph)
    assert index.tolist() == list(range(500, 550))


@pytest.mark.parametrize(
    ("highest", "lowest"), [(300, -30), (308, -323), (0, -320), (-305, -323)], ids=str
)
@pytest.mark.parametrize("is_step", [False, True])
def test_the_count_is_exact_for_importance_of_any_spread(device, highest, lowest, is_step):
    importance = torch.logspace(highest, lowest, 1000, dtype=torch.float64)
    if is_step:
        importance[1:] = importance[-1].item()
    index = ts.coverage_sample(scatter(1000).to(device), importance=importance.to(device))
    assert len(index.unique()) == 250 and index[0] == 0
    assert is_step or index[200] == 200


@pytest.mark.parametrize(
    "pos",
    [1_700_000_000_000_000_000 + 10 * torch.arange(30).view(10, 3), 1e-200 * scatter(10)],
    ids=["nanoseconds", "underflow"],
)
def test_positions_beyond_the_arithmetic_are_refused(device, pos):
    pos = pos.to(device)
    for call in (ts.fps, ts.build_graph, ts.coverage_sample, lambda pos: ts.nearest(pos, pos)):
        with pytest.raises(ValueError, match=r"2\*\*53|too small"):
            call(pos)


def test_a_zero_vector_is_at_a_right_angle_to_all_others():
    x = torch.tensor([[0.0, 0.0], [0.4, 0.9], [-0.1, 0.9]])
    found = ts.compat.torch_cluster.knn(x, torch.tensor([[1.0, 0.0]]), 3, cosine=True)
    assert found[1].tolist() == [1, 0, 2]


@pytest.mark.parametrize("k", [1, 8, 60, 200])
@pytest.mark.parametrize("dims", [3, 5])
def test_equal_queries_get_the_answer_of_their_own_cloud(k, dims):
    pos = torch.nn.functional.normalize(scatter(6000, dims) - 0.5)
    batch = torch.arange(6000) % 2
    queries = torch.cat([torch.zeros(150, dims), pos[:9], torch.full((70, dims), 0.01)])
    ids = torch.arange(len(queries)) % 2
    found = ts.knn(pos, queries, k, batch, ids)
    assert torch.equal(found, naive.knn(pos, queries, k, batch, ids))


TAKE_SIZES = {
    "build_graph": lambda pos, batch, **sizes: ts.build_graph(pos, batch, **sizes).edge_weight,
    "KNNGraph": lambda pos, batch, **sizes: ts.nn.KNNGraph()(pos, batch, **sizes).edge_weight,
    "describe": ts.nn.GuidedReconstruction.describe,
    "upsample": lambda pos, batch, **sizes: ts.upsample(
        pos[::2], pos[::2], pos, batch[::2], batch, **sizes
    ),
    "SamplePool": lambda pos, batch, **sizes: (
        ts.nn.SamplePool(ts.fps)(pos, pos, batch, index=torch.arange(0, 50, 5), **sizes).x
    ),
}


@pytest.mark.parametrize("name", TAKE_SIZES)
def test_sizes_change_nothing_and_are_checked(name):
    call = TAKE_SIZES[name]
    pos = scatter(50)
    batch = 2 * (torch.arange(50) >= 20)
    assert torch.equal(call(pos, batch, sizes=[20, 0, 30]), call(pos, batch))
    with pytest.raises(ValueError, match="sizes must be"):
        call(pos, batch, sizes=[30, 0, 20])


def test_sizes_without_a_batch_mean_the_same_without_a_wait():
    pos = torch.rand(60, 3, generator=torch.Generator().manual_seed(0))
    with ts.use_kernels("torch"), ts.asynchronous():
        assert len(ts.fps(pos, sizes=[60, 0])) == 15
        with pytest.raises(ValueError, match="sizes must be the number of points"):
            ts.fps(pos, sizes=[40, 20])


def test_odd_integers_and_views_are_right_or_refused():
    assert len(ts.fps(torch.eye(3), num_samples=10**30)) == 3
    with pytest.raises(ValueError, match="subtract an offset"):
        ts.fps(torch.tensor([[-1], [-9]]).view(torch.uint64))
    negated = torch.tensor([1 + 2j, 3 + 4j]).conj().imag
    assert view_as_array(negated).tolist() == [-2, -4]


def test_a_nan_is_not_taken_for_padding_at_the_origin():
    xyz = torch.arange(60.0).view(1, 20, 3)
    xyz[0, 5, 1] = torch.nan
    with pytest.raises(ValueError, match="finite"):
        pointnet2_utils.furthest_point_sample(xyz, 8)
