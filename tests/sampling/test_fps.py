import naive
import pytest
import torch
from clouds import AWKWARD, ragged, seeded, sheet

import torchsample as ts


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_match_the_definition(device, name):
    pos = AWKWARD[name]()
    assert ts.fps(pos.to(device), ratio=0.5).tolist() == naive.fps(pos, max(len(pos) // 2, 1))


@pytest.mark.parametrize("start", [None, 0, [3, 0, 0, 0, 11]])
def test_a_shuffled_batch_goes_cloud_by_cloud(device, start):
    pos, batch = ragged([400, 1, 60], [0, 2, 4])
    expected = []
    for cloud in (0, 2, 4):
        rows = (batch == cloud).nonzero()[:, 0]
        first = start[cloud] if isinstance(start, list) else 0
        expected += rows[naive.fps(pos[rows], max(len(rows) // 4, 1), first)].tolist()
    for size in (None, 7):
        picks = ts.fps(pos.to(device), batch.to(device), start=start, batch_size=size)
        assert picks.tolist() == expected


def test_a_deep_tree_on_any_thread_count(threads):
    pos, batch = sheet(24_000), torch.arange(24_000) // 12_000
    with ts.use_kernels("torch"):
        expected = ts.fps(pos, batch, num_samples=300)
    for count in (1, 3):
        threads(count)
        assert torch.equal(ts.fps(pos, batch, num_samples=300), expected)


def test_spacing_bounds_the_gaps_and_a_count_caps_it(device):
    pos = sheet(500).to(device)
    kept = pos[ts.fps(pos, spacing=0.15)]
    assert torch.cdist(pos, kept).amin(1).max() < 0.15 <= torch.pdist(kept).min()
    assert len(ts.fps(pos, num_samples=5, spacing=0.15)) == 5


def test_a_generator_varies_the_start():
    pos, generator = sheet(300), seeded()
    firsts = [ts.fps(pos, num_samples=4, generator=generator).tolist() for _ in range(9)]
    assert len({picks[0] for picks in firsts}) > 6
    assert all(picks == naive.fps(pos, 4, picks[0]) for picks in firsts)
    module = ts.nn.FPS(num_samples=4, generator=seeded())
    assert module(pos).tolist() == firsts[0] and module.eval()(pos)[0] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"start": 9},
        {"start": -1},
        {"start": 0.5},
        {"start": 0, "generator": seeded()},
        {"spacing": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_bad_input_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ts.fps(sheet(9), **options)


def test_no_points_give_no_picks(device):
    assert ts.fps(sheet(0).to(device)).tolist() == []


@pytest.mark.parametrize("options", [{"ratio": 0.8}, {"spacing": 1.2}], ids=str)
def test_thousands_of_tiny_clouds_with_repeated_positions(options):
    pos, batch = ragged([1 + cloud % 7 for cloud in range(2500)])
    pos = (pos / (1 + batch[:, None]) * 2).floor()
    with ts.use_kernels("torch"):
        expected = ts.fps(pos, batch, **options)
    assert torch.equal(ts.fps(pos, batch, **options), expected)
