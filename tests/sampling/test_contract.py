"""What every sampler promises."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from clouds import AWKWARD, grid, ragged, scatter, sheet

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights", "ignore:below a rate")


def adaptive(pos, *args, **options):
    x = (
        torch.as_tensor(pos).double().nan_to_num(0, 0, 0).flatten(0, -2)[..., 0].sin()
        if pos.ndim > 1
        else pos
    )
    return ts.adaptive_sample(x, pos, *args, **options)


OURS = [ts.rags, ts.rabs, ts.coverage_sample, adaptive]
RIVALS = [getattr(ts.baselines, name) for name in ("random", "fps", "gfpr", "avm", "bs_gda")]


@pytest.fixture(params=OURS + RIVALS, ids=lambda sampler: sampler.__name__)
def sampler(request):
    return request.param


def check(index, pos, count):
    assert index.dtype == torch.int64 and index.device == pos.device and not index.requires_grad
    assert index.shape == (count,) and (index.diff() > 0).all()
    assert count == 0 or 0 <= index[0] <= index[-1] < len(pos)


@pytest.mark.parametrize(
    ("amount", "count"),
    [
        ({}, 25),
        ({"ratio": 0.29}, 29),
        ({"ratio": 0.001}, 1),
        ({"ratio": 0.97}, 97),
        ({"ratio": 1}, 100),
        ({"num_samples": 7}, 7),
        ({"num_samples": 500}, 100),
        ({"ratio": torch.tensor(0.7)}, 70),
    ],
)
def test_counts_are_exact(device, sampler, amount, count):
    pos = scatter(100).to(device).requires_grad_()
    check(sampler(pos, **amount), pos, count)


def test_an_empty_cloud_gives_nothing(device, sampler):
    pos = scatter(0).to(device)
    check(sampler(pos), pos, 0)
    check(sampler(pos, pos[:, 0].long(), num_samples=3), pos, 0)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds(device, sampler, name):
    pos = AWKWARD[name]().to(device)
    check(sampler(pos, ratio=0.3), pos, max(1, int(0.3 * len(pos) + 1e-9)))


@pytest.mark.parametrize(
    "amount", [{"ratio": 0.2}, {"num_samples": 9}, {"ratio": [0.5, 1, 0.03, 1, 1, 0.1, 0.9]}]
)
def test_a_cloud_ignores_the_rest_of_its_batch(device, sampler, amount):
    pos, batch = (t.to(device) for t in ragged([90, 300, 1, 40], [0, 2, 5, 6]))
    pos = (pos * 6).round()  # Ties must break in the same way too.
    index = sampler(pos, batch, **amount)
    for cloud in batch.unique().tolist():
        own = {
            key: value[cloud] if isinstance(value, list) else value for key, value in amount.items()
        }
        rows = (batch == cloud).nonzero()[:, 0]
        assert torch.equal(index[batch[index] == cloud], rows[sampler(pos[rows], **own)])


@pytest.mark.parametrize("sampler", OURS)
@pytest.mark.parametrize("ratio", [0.02, 0.3])
def test_batch_size_changes_nothing(device, sampler, ratio):
    pos, batch = (t.to(device) for t in ragged([120, 60], [1, 4]))
    assert torch.equal(sampler(pos, batch, ratio, batch_size=7), sampler(pos, batch, ratio))


@pytest.mark.parametrize("sampler", OURS)
def test_any_thread_count_gives_the_same_set(sampler, threads):
    pos, sets = grid(200, 180), []
    for count in (1, 2, 5):
        threads(count)
        sets.append(sampler(pos).tolist())
    assert sets[0] == sets[1] == sets[2]


def test_calls_from_several_threads(sampler):
    clouds = [sheet(1500, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(sampler, clouds))
    assert all(torch.equal(index, sampler(pos)) for index, pos in zip(results, clouds, strict=True))


def test_a_graph_without_positions_serves(device, sampler):
    pos = sheet(200).to(device)
    built = ts.build_graph(pos)
    check(sampler(pos, graph=ts.Graph(built.edge_index, built.edge_weight, 200)), pos, 50)
    bare = ts.Graph(built.edge_index[:, :0], built.edge_weight[:0], 200)
    check(sampler(pos, graph=bare), pos, 50)


def spoiled(value):
    pos = scatter(20)
    pos[7, 1] = value
    return pos


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"pos": spoiled(float("nan"))}, "pos"),
        ({"pos": spoiled(float("inf"))}, "pos"),
        ({"pos": torch.zeros(20)}, "pos"),
        ({"pos": torch.zeros(2, 10, 3)}, "pos"),
        ({"ratio": 0}, "ratio"),
        ({"ratio": 1.5}, "ratio"),
        ({"ratio": float("nan")}, "ratio"),
        ({"ratio": torch.tensor([-0.5])}, "ratio"),
        ({"ratio": [0.5, 0.5]}, "ratio"),
        ({"ratio": 0.5, "num_samples": 3}, "num_samples"),
        ({"num_samples": 0}, "num_samples"),
        ({"num_samples": 2.5}, "num_samples"),
        ({"batch": torch.zeros(19).long()}, "batch"),
        ({"batch": torch.zeros(20)}, "batch"),
        ({"graph": ts.build_graph(scatter(21))}, "pos"),
        ({"graph": "knn"}, "graph"),
    ],
)
def test_bad_input_is_named(device, sampler, arguments, name):
    with pytest.raises((ValueError, TypeError), match=name):
        sampler(**{"pos": scatter(20), **arguments})


@pytest.mark.parametrize(
    ("amount", "count"),
    [
        ({"ratio": np.float32(0.7)}, 420),
        ({"ratio": np.float32(5 / 6)}, 500),
        ({"ratio": np.float16(0.1)}, 60),
        ({"ratio": [np.float32(0.7)]}, 420),
        ({"ratio": np.array([0.7], np.float32)}, 420),
        ({"num_samples": np.uint8(200)}, 200),
        ({"num_samples": [np.int8(100)]}, 100),
        ({"sizes": [np.int16(600)]}, 150),
    ],
)
def test_numpy_numbers_count_as_python_numbers_do(amount, count):
    assert len(ts.coverage_sample(scatter(600), **amount)) == count


@pytest.mark.parametrize("ratio", [512, 512.0, [512], torch.tensor(512)])
def test_a_count_given_as_a_ratio_names_num_samples(sampler, ratio):
    with pytest.raises(ValueError, match="num_samples"):
        sampler(scatter(20), None, ratio)
