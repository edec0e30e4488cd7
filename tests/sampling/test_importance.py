"""Coverage sampling with importance, and on repeated positions."""

import pytest
import torch
from clouds import ragged, scatter, seeded, sheet

import torchsample as ts


@pytest.mark.parametrize("ratio", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("pattern", ["area", "scattered"])
def test_the_chance_follows_the_importance(device, ratio, pattern):
    pos = sheet(8000).to(device)
    high = pos[:, 0] < 0.5 if pattern == "area" else torch.arange(8000, device=device) % 2 == 0
    index = ts.coverage_sample(pos, ratio=ratio, importance=1.0 + 2 * high)
    assert len(index.unique()) == round(8000 * ratio)
    assert abs(high[index].float().mean() - 0.75) < (0.04 if pattern == "area" else 0.07)


@pytest.mark.parametrize("seed", range(6))
def test_counts_are_exact_and_zero_importance_comes_last(device, seed):
    pos, batch = (t.to(device) for t in ragged([300, 1, 40], [0, 1, 3], seed))
    draws = scatter(341, 2, seed).to(device)
    importance = 10 ** (seed * 20 * draws[:, 0]) * (draws[:, 1] < 0.15 * seed)
    index = ts.coverage_sample(pos, batch, 0.3, importance=importance, generator=seeded(seed))
    assert torch.equal(index, index.unique())
    for cloud, count in ((0, 90), (1, 1), (3, 12)):
        own, rows = index[batch[index] == cloud], batch == cloud
        assert len(own) == count
        assert (importance[own] > 0).sum() == min(count, (importance[rows] > 0).sum())
        alone = ts.coverage_sample(
            pos[rows], None, 0.3, importance=importance[rows], generator=seeded(seed)
        )
        assert torch.equal(rows.nonzero()[alone, 0], own)


@pytest.mark.parametrize("count", [10, 150, 401, 600])
@pytest.mark.parametrize("copies", [lambda p: torch.zeros(600, 3), lambda p: p[:60].repeat(10, 1)])
def test_a_position_is_taken_twice_only_when_no_other_is_left(device, count, copies):
    pos = torch.cat([sheet(400), copies(sheet(400))]).to(device)
    index = ts.coverage_sample(pos, num_samples=count)
    assert len(index.unique()) == count
    assert len(pos[index].unique(dim=0)) == min(count, len(pos.unique(dim=0)))


def test_a_few_repeats_leave_the_other_picks_and_clouds_alone():
    pos = sheet(3000)
    pos, batch = torch.cat([pos, pos[:1].repeat(12, 1), pos]), (torch.arange(6012) >= 3012).long()
    index = ts.coverage_sample(pos, batch)
    assert len(pos[index[:753]].unique(dim=0)) == 753
    assert torch.equal(index[753:] - 3012, ts.coverage_sample(pos[3012:]))


@pytest.mark.parametrize("importance", [-torch.ones(9), torch.ones(9) / 0, torch.ones(8), 2.0])
def test_bad_importance_is_named(importance):
    with pytest.raises((ValueError, TypeError), match="importance"):
        ts.coverage_sample(sheet(9), importance=importance)
