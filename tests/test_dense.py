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
