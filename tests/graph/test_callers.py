"""What every search, graph and dense call owes its caller: own memory, wide arithmetic, names."""

from functools import partial

import numpy as np
import pytest
import torch
from clouds import ragged, scatter
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchsample as ts
from torchsample.compat import torch_cluster
from torchsample.graph import limits

PAIR = torch.tensor([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    "make",
    [
        ts.build_graph,
        lambda pos, batch: ts.Graph(PAIR, torch.ones(2), 20, pos, batch),
        lambda pos, batch: ts.dense.build_graph(pos.view(2, 10, 3)),
    ],
)
def test_a_graph_outlasts_edits_of_its_arguments(make):
    pos, batch = scatter(20), torch.arange(20) // 10
    graph = make(pos, batch)
    pos.zero_()
    batch.zero_()
    assert torch.equal(graph.pos, scatter(20))
    assert torch.equal(graph.batch, torch.arange(20) // 10)


def test_an_edit_of_a_graphs_batch_reaches_no_later_call():
    pos = scatter(60).view(2, 30, 3)
    before = ts.dense.fps(pos)
    ts.dense.build_graph(pos).batch.numpy()[:] = 1
    assert torch.equal(ts.dense.fps(pos), before)


@pytest.mark.parametrize(
    "call",
    [
        lambda pos: ts.dense.knn(pos, pos, 4)[1],
        lambda pos: ts.dense.ball_query(pos, pos, 0.4, 4),
        lambda pos: ts.dense.upsample(pos, pos, pos + 0.1),
        lambda pos: ts.knn_table(pos[0], pos[1], 4)[1],
    ],
)
def test_a_trace_with_fake_tensors_works_and_leaves_nothing_behind(call):
    pos = scatter(62).view(2, 31, 3)
    for _ in range(2):
        traced = make_fx(call, tracing_mode="fake")(pos)
        result = call(pos)
        assert type(result) is torch.Tensor and torch.equal(traced(pos), result)


POSITION_CALLS = {
    "knn": lambda pos: ts.knn(pos, pos[:9], 3),
    "knn_table": lambda pos: ts.knn_table(pos, pos[:9], 30),
    "radius": lambda pos: ts.radius_graph(pos, 60.0),
    "fps": ts.fps,
    "voxel_grid": lambda pos: ts.voxel_grid(pos, 0.7),
    "voxel_grid with corners": lambda pos: ts.voxel_grid(pos, 0.7, None, pos.amin(0), pos.amax(0)),
    "build_graph": lambda pos: ts.build_graph(pos).edge_weight.float(),
    "dense.knn": lambda pos: ts.dense.knn(pos[None], pos[None], 30),
    "compat fps": lambda pos: torch_cluster.fps(pos, ratio=0.3, random_start=False),
    "grid_cluster": lambda pos: torch_cluster.grid_cluster(pos, pos.new_full((3,), 3)),
}


@pytest.mark.parametrize("name", POSITION_CALLS)
@pytest.mark.parametrize(
    "dtype", [torch.int8, torch.uint8, torch.int16, torch.half, torch.bfloat16]
)
def test_narrow_positions_give_what_wide_ones_give(name, dtype):
    if dtype.is_floating_point:
        pos = (600 * scatter(50) - 300).to(dtype)
        wide = pos.float()
    else:
        info = torch.iinfo(dtype)
        pos = (info.min + (info.max - info.min) * scatter(50)).to(dtype)
        wide = pos.double()
    assert_close(POSITION_CALLS[name](pos), POSITION_CALLS[name](wide))


@pytest.mark.parametrize(
    "call",
    [
        lambda pos, n: ts.knn_graph(pos, n),
        lambda pos, n: ts.knn_table(pos, pos, n),
        lambda pos, n: ts.radius_graph(pos, n, max_num_neighbors=n),
        lambda pos, n: ts.build_graph(pos, k=n, sigma=n).edge_weight,
        lambda pos, n: ts.Graph(PAIR, torch.ones(2), n).degree,
        lambda pos, n: ts.fps(pos, num_samples=n, start=n),
        lambda pos, n: ts.dense.fps(pos[None], num_samples=n),
        lambda pos, n: ts.dense.ball_query(pos[None], pos[None], n, n),
    ],
)
def test_numpy_scalars_give_what_python_numbers_give(call):
    assert_close(call(scatter(300), np.int8(127)), call(scatter(300), 127))


def test_dense_reconstruct_takes_narrow_indices():
    pos, index = scatter(600).view(2, 300, 3), torch.tensor([[0, 120], [100, 3]])
    expected = ts.dense.reconstruct(pos[:, :2], index, pos)
    assert torch.equal(ts.dense.reconstruct(pos[:, :2], index.to(torch.int8), pos), expected)


GOOD, BAD = scatter(9), scatter(9) * torch.nan
IDS, NEGATIVE = torch.zeros(9, dtype=torch.int64), torch.full((9,), -1)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("x", partial(ts.nearest, BAD, GOOD)),
        ("y", partial(ts.nearest, GOOD, BAD)),
        ("batch_x", partial(ts.nearest, GOOD, GOOD, NEGATIVE, IDS)),
        ("y", partial(ts.knn_table, GOOD, BAD, 2)),
        ("batch", partial(ts.radius_graph, GOOD, 1.0, NEGATIVE)),
        ("batch", partial(ts.radius_graph, GOOD, 1.0, IDS[:3])),
        ("start", partial(ts.voxel_grid, GOOD, 1.0, start=torch.nan)),
        ("num_nodes", partial(ts.Graph, PAIR, torch.ones(2), 10**12)),
        ("points", partial(ts.dense.knn, BAD[None], GOOD[None], 2)),
        ("queries", partial(ts.dense.ball_query, GOOD[None], BAD[None], 1.0, 2)),
        ("query_lengths", partial(ts.dense.knn, GOOD[None], GOOD[None], 2, query_lengths=[10])),
        ("lengths_x", partial(ts.dense.upsample, *[GOOD[None]] * 3, lengths_x=[0])),
        ("lengths_y", partial(ts.dense.upsample, *[GOOD[None]] * 3, lengths_y=[1, 1])),
        ("graph", partial(ts.dense.reconstruct, GOOD[None, :1], IDS[None, :1], BAD[None])),
        ("num_samples", partial(ts.dense.fps, GOOD[None], num_samples=[1, 2])),
        ("src", partial(torch_cluster.fps, BAD)),
        ("batch", partial(torch_cluster.fps, GOOD, NEGATIVE)),
        ("ptr", partial(torch_cluster.fps, GOOD, ptr=[0, 10, 9])),
        ("batch", partial(torch_cluster.radius_graph, GOOD, 1.0, NEGATIVE)),
        ("batch_y", partial(torch_cluster.knn, GOOD, GOOD, 1, IDS, IDS[:3])),
        ("x", partial(torch_cluster.nearest, BAD, GOOD)),
    ],
)
def test_an_error_names_the_callers_argument(name, call):
    with pytest.raises(ValueError, match=f"^{name} must"):
        call()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(limits, "_physical_memory", lambda: 10**6)


@pytest.mark.parametrize(
    "call",
    [
        lambda pos, batch, k: ts.knn(pos, pos, k, batch, batch),
        lambda pos, batch, k: ts.knn_graph(pos, k, batch, loop=True),
        lambda pos, batch, k: ts.radius_graph(pos, 9.0, batch, max_num_neighbors=k),
        lambda pos, batch, k: ts.build_graph(pos, batch, k=k).edge_index,
    ],
)
def test_a_large_k_is_capped_by_the_largest_cloud_or_refused(device, little_memory, call):
    pos, batch = scatter(600).to(device), torch.arange(600, device=device) // 10
    assert torch.equal(call(pos, batch, 10**30), call(pos, batch, 10))
    if device == "cpu":
        with pytest.raises(MemoryError, match=r"lower (k|r or max_num_neighbors)"):
            call(pos, None, 10**30)


def test_a_huge_limit_is_not_refused_if_the_result_fits(little_memory):
    pos = scatter(600)
    edges = ts.radius_graph(pos, 0.25, max_num_neighbors=10**6)
    assert edges.shape[1] == 2 * (torch.pdist(pos) < 0.25).sum()
    pos, batch = ragged([100, *[1] * 500])
    assert ts.knn(pos, pos, 100, batch, batch).shape[1] == 100 * 100 + 500


def test_a_table_that_cannot_fit_is_refused():
    pos = scatter(10**4)
    with pytest.raises(MemoryError, match="lower k"):
        ts.knn_table(pos, pos, 10**9)
    with pytest.raises(MemoryError, match="fewer neighbours"):
        ts.dense.ball_query(pos[None], pos[None], 0.1, 10**9)
