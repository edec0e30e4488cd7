"""Against the real torch-cluster, on seeded inputs; and the cases that need no build of it."""

import inspect

import pytest
import torch
from clouds import scatter, seeded

from torchsample.compat import torch_cluster as ours


@pytest.fixture
def theirs():
    import torch_cluster

    return torch_cluster


def clouds(seed):
    sizes = torch.randint(1, 70, (1 + seed % 4,), generator=seeded(seed))
    dtype = (torch.float32, torch.float64)[seed % 2]
    return scatter(int(sizes.sum()), 1 + seed % 7, seed, dtype), torch.repeat_interleave(sizes)


def pairs(edges):
    assert edges.dtype == torch.int64
    return sorted(edges.T.tolist())


@pytest.mark.cluster
@pytest.mark.parametrize("seed", range(12))
def test_the_same_results(theirs, seed):
    x, batch = clouds(seed)
    for ratio in (
        None,
        0.1,
        0.3,
        1.0,
        x.new_tensor(0.7),
        scatter(1, int(batch[-1]) + 1, seed)[0].to(x),
    ):
        assert torch.equal(ours.fps(x, batch, ratio, False), theirs.fps(x, batch, ratio, False))
    ptr = [0, *batch.bincount().cumsum(0).tolist()]
    assert torch.equal(
        ours.fps(x, ptr=ptr, random_start=False), theirs.fps(x, ptr=ptr, random_start=False)
    )
    y, flow = x + 0.01, ("source_to_target", "target_to_source")[seed % 2]
    for name, args in {
        "knn": (x, y, 5, batch, batch),
        "knn_graph": (x, 4, batch, seed % 3 == 0, flow),
        "radius": (x, y, 0.5, batch, batch, 99),
        "radius_graph": (x, 0.5, batch, seed % 3 == 0, 99, flow),
    }.items():
        assert pairs(getattr(ours, name)(*args)) == pairs(getattr(theirs, name)(*args)), name
    assert torch.equal(
        ours.nearest(x.double(), y.double(), batch, batch),
        theirs.nearest(x.double(), y.double(), batch, batch),
    )
    size = 0.1 + x[0] / 3
    for corners in ((), (size * 0 - 1,), (size * 0, size * 0 + 2)):
        assert torch.equal(
            ours.grid_cluster(x, size, *corners), theirs.grid_cluster(x, size, *corners)
        )


@pytest.mark.cluster
@pytest.mark.parametrize("name", ours.__all__)
def test_the_same_arguments(theirs, name):
    mine, real = (inspect.signature(getattr(m, name)).parameters.values() for m in (ours, theirs))
    assert [(p.name, p.default) for p in mine][: len(real)] == [(p.name, p.default) for p in real]


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float32])
def test_counts_round_up_and_a_seed_repeats_the_start(dtype):
    x = scatter(10).to(dtype)
    torch.manual_seed(0)
    first = [ours.fps(x, ratio=0.25).tolist() for _ in range(9)]
    torch.manual_seed(0)
    assert ours.fps(x, ratio=0.25).tolist() == first[0] and len(first[0]) == 3
    assert len({picks[0] for picks in first}) > 2


def test_cosine_limits_and_empty_sets():
    x = torch.tensor([[9.0, 0.0], [0.5, 0.4]])
    assert ours.knn(x, torch.tensor([[1.0, 0.0]]), 1, cosine=True).tolist() == [[0], [0]]
    assert (
        ours.radius_graph(torch.zeros(9, 2), 1.0, max_num_neighbors=3)[1].bincount().tolist()
        == [3] * 9
    )
    assert ours.radius(x, x, 99.0, ignore_same_index=True).tolist() == [[0, 1], [1, 0]]
    assert ours.knn(x[:0], x, 2).shape == ours.radius(x, x[:0], 1.0).shape == (2, 0)


def test_their_errors():
    x, batch = scatter(4), torch.tensor([0, 0, 1, 1])
    with pytest.raises(AssertionError):
        ours.knn_graph(x, 2, flow="both")
    with pytest.raises(AssertionError):
        ours.fps(x, batch[:3])
    for other in (batch.flip(0), batch * 2):
        with pytest.raises(ValueError, match="batch"):
            ours.nearest(x, x, batch, other)
