import naive
import pytest
import torch
from clouds import scatter

import torchsample as ts


@pytest.mark.filterwarnings("ignore:the paper's weights")
@pytest.mark.parametrize("name", ["rags", "rabs", "coverage_sample", "adaptive_sample"])
@pytest.mark.parametrize("amount", [{}, {"ratio": 0.29}, {"num_samples": 7}, {"num_samples": 999}])
def test_equals_each_cloud_alone(device, name, amount):
    pos = scatter(300).view(3, 100, 3).to(device)
    leading = [pos.sin(), pos] if name == "adaptive_sample" else [pos]
    index = getattr(ts.dense, name)(*leading, **amount)
    values = pos[..., 0].gather(1, index)
    x = ts.dense.reconstruct(values, index, ts.dense.build_graph(pos))
    for cloud in range(3):
        assert torch.equal(index[cloud], getattr(ts, name)(*(t[cloud] for t in leading), **amount))
        alone = ts.reconstruct(values[cloud], index[cloud], ts.build_graph(pos[cloud]))
        torch.testing.assert_close(x[cloud], alone)


def test_bad_input_is_named():
    pos, index = scatter(20).view(2, 10, 3), torch.tensor([[0, 12], [1, 3]])
    with pytest.raises(ValueError, match="index must lie"):
        ts.dense.reconstruct(torch.ones(2, 2, 1), index, pos)
    with pytest.raises(ValueError, match="values"):
        ts.dense.reconstruct(torch.ones(4, 1), index, pos)
    with pytest.raises(ValueError, match=r"\(B, N, D\)"):
        ts.dense.rags(pos[0])


LENGTHS = [60, 7, 33]


def padded(device="cpu"):
    pos = scatter(180).view(3, 60, 3)
    return pos.where(
        torch.arange(60)[:, None] < torch.tensor(LENGTHS)[:, None, None], torch.nan
    ).to(device)


@pytest.mark.filterwarnings("ignore:the paper's weights")
@pytest.mark.parametrize("name", ["coverage_sample", "fps", "rags", "rabs", "adaptive_sample"])
@pytest.mark.parametrize("amount", [{"ratio": 0.3}, {"num_samples": 18}])
def test_padding_is_never_read_and_short_rows_repeat_their_first(device, name, amount):
    pos, signals = padded(device), 1 + (name == "adaptive_sample")
    index = getattr(ts.dense, name)(*[pos] * signals, lengths=LENGTHS, **amount)
    values = pos.take_along_dim(index[..., None], 1)
    rebuilt = ts.dense.reconstruct(values, index, pos, lengths=LENGTHS, confidence=values[..., 0])
    for cloud, length in enumerate(LENGTHS):
        points = pos[cloud, :length]
        own = getattr(ts, name)(*[points] * signals, **amount)
        assert index[cloud].tolist() == (own.tolist() + [own[0].item()] * 18)[:18]
        alone = ts.reconstruct(points[own], own, ts.build_graph(points), confidence=points[own, 0])
        torch.testing.assert_close(rebuilt[cloud, :length], alone)
        assert not rebuilt[cloud, length:].any()


def test_neighbours_and_upsampling_with_lengths(device):
    pos, counts = padded(device), [5, 2, 4]
    queries, options = pos[:, :5] + 0.2, {"lengths": LENGTHS, "query_lengths": counts}
    squares, index = ts.dense.knn(pos, queries, 9, **options)
    balls = ts.dense.ball_query(pos, queries, 0.3, 4, **options)
    up = ts.dense.upsample(queries, queries, pos, lengths_x=counts, lengths_y=LENGTHS)
    for cloud, (length, count) in enumerate(zip(LENGTHS, counts, strict=True)):
        points, own = pos[cloud, :length], queries[cloud, :count]
        for query, row in enumerate(naive.squared_distances(points, own)):
            order, inside = row.argsort().tolist(), (row < 0.09).nonzero()[:, 0].tolist()
            assert index[cloud, query].tolist() == (order + order[:1] * 9)[:9]
            torch.testing.assert_close(squares[cloud, query].cpu(), row[index[cloud, query].cpu()])
            assert balls[cloud, query].tolist() == (inside + (inside or order)[:1] * 4)[:4]
        torch.testing.assert_close(up[cloud, :length], ts.upsample(own, own, points))
        assert not index[cloud, count:].any()


def test_channels_first_is_noticed():
    with pytest.warns(UserWarning, match=r"\(B, N, D\)"):
        ts.dense.coverage_sample(torch.rand(2, 3, 1024), num_samples=512)


@pytest.mark.parametrize("lengths", [[60, 0, 5], [61, 5, 5], [5, 5], [5.0, 5.0, 5.0]])
def test_bad_lengths_are_named(lengths):
    with pytest.raises((ValueError, TypeError), match="lengths"):
        ts.dense.fps(padded().nan_to_num(), lengths=lengths)


@pytest.mark.parametrize("lengths", [None, [40, 60], [50, 50], [60, 30]])
def test_a_graph_of_other_lengths_is_refused(lengths):
    pos, index = scatter(120).view(2, 60, 3), torch.tensor([[0, 1], [3, 20]])
    graph = ts.dense.build_graph(pos, lengths=[60, 40])
    with pytest.raises(ValueError, match=r"graph .* lengths"):
        ts.dense.reconstruct(torch.ones(2, 2), index, graph, lengths=lengths)
    for sampler in (ts.dense.coverage_sample, ts.dense.fps):
        with pytest.raises(ValueError, match=r"graph .* lengths"):
            sampler(pos, graph=graph, lengths=lengths)


def test_a_graph_without_a_batch_must_keep_the_clouds_apart():
    pos, index = scatter(40).view(2, 20, 3), torch.tensor([[0, 1], [3, 7]])
    built, values = ts.dense.build_graph(pos), pos[:, :2]
    bare = ts.Graph(built.edge_index, built.edge_weight, 40)
    expected = ts.dense.reconstruct(values, index, built)
    torch.testing.assert_close(
        ts.dense.reconstruct(values, index, bare), expected, atol=4e-3, rtol=0
    )
    with pytest.raises(ValueError, match="graph"):
        ts.dense.reconstruct(values, index, ts.build_graph(pos.flatten(0, 1)))


@pytest.mark.parametrize("name", ["coverage_sample", "fps"])
@pytest.mark.parametrize("lengths", [None, LENGTHS])
@pytest.mark.parametrize(
    "amount",
    [
        {"num_samples": [5, 12, 9]},
        {"num_samples": torch.tensor([5, 12, 9], dtype=torch.int8)},
        {"ratio": [0.1, 0.2, 0.15]},
    ],
)
def test_each_cloud_may_have_its_own_amount(name, lengths, amount):
    pos = scatter(180).view(3, 60, 3)
    index = getattr(ts.dense, name)(pos, lengths=lengths, **amount)
    ((key, each),) = amount.items()
    for cloud, length in enumerate(lengths or [60] * 3):
        own = getattr(ts, name)(pos[cloud, :length], **{key: each[cloud]}).tolist()
        assert index[cloud].tolist() == (own + own[:1] * 12)[:12]


@pytest.mark.parametrize("counts", [[0, 4, 0], [0, 0, 0]])
def test_a_cloud_may_have_no_queries(device, counts):
    pos = scatter(60).view(3, 20, 3).to(device)
    real = torch.arange(20, device=device) < torch.tensor(counts, device=device)[:, None]
    for call, name in (
        (lambda **more: ts.dense.knn(pos, pos, 3, **more)[1], "query_lengths"),
        (lambda **more: ts.dense.ball_query(pos, pos, 0.5, 3, **more), "query_lengths"),
        (lambda **more: ts.dense.upsample(pos, pos, pos + 0.1, **more), "lengths_y"),
    ):
        torch.testing.assert_close(call(**{name: counts}), call().where(real[..., None], 0))


def test_editing_a_graphs_batch_does_not_reach_later_calls():
    pos = torch.rand(3, 40, 3, generator=torch.Generator().manual_seed(0))
    with torch.inference_mode():
        expected = ts.dense.fps(pos, 0.25)
    ts.dense.build_graph(pos).batch.numpy()[:] = 0
    assert torch.equal(ts.dense.fps(pos, 0.25), expected)
    assert ts.dense.build_graph(pos).batch.bincount().tolist() == [40] * 3
