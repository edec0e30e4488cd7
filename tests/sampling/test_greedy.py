import sys

import naive
import numpy as np
import pytest
import torch
from clouds import grid, ragged, scatter, sheet

import torchsample as ts
from torchsample import reference
from torchsample._kernels.cpu import greedy


@pytest.mark.parametrize("ratio", [0.1, 0.25, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_rags_matches_naive(device, ratio, seed):
    pos = sheet(250, seed, torch.float64).to(device)
    graph = ts.build_graph(pos)
    expected = reference.rags(naive.dense(graph), int(250 * ratio), reference.hops(ratio))
    assert torch.equal(ts.rags(pos, ratio=ratio, graph=graph).cpu(), expected)


def test_looking_ahead_matches_naive(monkeypatch):
    monkeypatch.setattr(sys.modules[greedy.__module__], "LARGE_SEGMENT", 64)
    pos = sheet(900, dtype=torch.float64)
    graph = ts.build_graph(pos)
    for p in (1, 3):
        expected = reference.rags(naive.dense(graph), 225, p)
        assert torch.equal(ts.rags(pos, graph=graph, p=p), expected)


@pytest.mark.parametrize("self_loops", [True, False])
def test_rabs_matches_naive(device, self_loops):
    pos = (scatter(500, seed=3) * torch.tensor([1, 1, 0.3])).to(device)
    graph = ts.build_graph(pos)
    index = ts.rabs(pos, graph=graph, block_size=0.34, self_loops=self_loops)
    assert index.tolist() == naive.rabs(pos, naive.dense(graph), 125, 2, 0.34, self_loops)


def test_the_default_block_is_64_spacings(device):
    pos = torch.cartesian_prod(torch.arange(150.0), torch.arange(4.0)).to(device) / 4
    assert torch.equal(ts.rabs(pos), ts.rabs(pos, block_size=16))
    assert not torch.equal(ts.rabs(pos), ts.rabs(pos, block_size=8))


def test_a_count_sets_the_rate(device):
    pos = sheet(200).to(device)
    graph = ts.build_graph(pos)
    index = ts.rags(pos, num_samples=49, graph=graph)
    assert torch.equal(index, ts.rags(pos, num_samples=49, graph=graph, p=2))


@pytest.mark.parametrize("sampler", [ts.rags, ts.rabs])
def test_low_rates_warn_and_cap_p(sampler):
    pos = sheet(300)
    graph = ts.build_graph(pos)
    with pytest.warns(UserWarning, match="coverage_sample"):
        index = sampler(pos, ratio=0.02, graph=graph)
    assert torch.equal(index, sampler(pos, ratio=0.02, graph=graph, p=10))


@pytest.mark.parametrize("ratio", [0.16666665, 1 / 6, 0.1666, 0.125, 0.12499999])
def test_the_default_p_is_that_of_hops(ratio):
    pos = sheet(300)
    graph = ts.build_graph(pos)
    index = ts.rags(pos, ratio=ratio, graph=graph)
    assert torch.equal(index, ts.rags(pos, ratio=ratio, graph=graph, p=ts.hops(ratio)))


@pytest.mark.parametrize(("sampler", "module"), [(ts.rags, ts.nn.RAGS), (ts.rabs, ts.nn.RABS)])
def test_the_second_rule_for_p(sampler, module):
    pos = sheet(300)
    graph = ts.build_graph(pos)
    expected = sampler(pos, ratio=0.4, graph=graph, p=1)
    assert torch.equal(module(0.4, rule="random")(pos, graph=graph), expected)
    assert not torch.equal(sampler(pos, ratio=0.4, graph=graph), expected)


def adaptive_sample(pos, *args, **options):
    return ts.adaptive_sample(pos.sin(), pos, *args, **options)


@pytest.mark.parametrize(
    "sampler",
    [ts.rags, ts.rabs, adaptive_sample, ts.nn.RAGS(), ts.nn.RABS()],
    ids=["rags", "rabs", "adaptive_sample", "RAGS", "RABS"],
)
def test_sizes_change_nothing_and_are_checked(device, sampler):
    pos, batch = (part.to(device) for part in ragged([50, 30], ids=[0, 2]))
    expected = sampler(pos, batch)
    for sizes in ([50, 0, 30], torch.tensor([50, 0, 30]), np.array([50, 0, 30], np.uint8)):
        assert torch.equal(sampler(pos, batch, sizes=sizes), expected)
    for sizes in ([30, 0, 50], [50, 0, 31], [50, -1, 31]):
        with pytest.raises(ValueError, match="sizes"):
            sampler(pos, batch, sizes=sizes)


@pytest.mark.parametrize("sampler", [ts.rags, ts.rabs])
def test_numpy_scalars_and_narrow_tensors_give_what_wide_ones_give(sampler):
    pos, batch = ragged([300, 200])
    pos = (40 * pos).floor()
    expected = sampler(pos.float(), batch, num_samples=127, p=2)
    for dtype in (torch.uint8, torch.int8, torch.float16, torch.bfloat16):
        index = sampler(pos.to(dtype), batch.byte(), num_samples=np.int8(127), p=np.uint8(2))
        assert torch.equal(index, expected)


@pytest.mark.parametrize("sampler", [ts.rags, ts.rabs])
def test_costly_balls_make_for_short_calls_and_the_same_set(monkeypatch, sampler):
    """Ctrl-C gets its turn where progress is reported. A lattice shows any change of rounding."""
    pos = grid(50, 41)
    expected = sampler(pos, ratio=0.2)
    monkeypatch.setattr(sys.modules[greedy.__module__], "_MOST_VISITS", 50_000)
    fractions = []
    with ts.progress(lambda stage, fraction: fractions.append(fraction)):
        assert torch.equal(sampler(pos, ratio=0.2), expected)
    assert len(set(fractions)) > 20


def test_threads_do_not_change_the_set_of_a_large_lattice(threads):
    pos = grid(211, 163)
    graph = ts.build_graph(pos, k=4)
    sets = []
    for count in (1, 2):
        threads(count)
        sets.append(ts.rags(pos, graph=graph))
    assert torch.equal(*sets)


@pytest.mark.parametrize("sampler", [ts.rags, ts.rabs, ts.nn.RAGS(), ts.nn.RABS()], ids=range(4))
def test_the_default_graph_is_the_balanced_one(device, sampler):
    pos, batch = (part.to(device) for part in ragged([90, 1, 60]))
    graph = ts.build_graph(pos, batch, weights="balanced")
    assert torch.equal(sampler(pos, batch), sampler(pos, graph=graph))


@pytest.mark.parametrize("sampler", [ts.rags, ts.rabs])
def test_an_uneven_cloud_gets_samples_everywhere(sampler):
    pos = torch.cat([sheet(1500), 10 * sheet(500, 1) + 20])
    share_of_sparse_part = (sampler(pos) >= 1500).float().mean()
    assert 0.22 < share_of_sparse_part < 0.28


def test_degrees_that_overflow_still_give_a_set():
    graph = ts.build_graph(sheet(200, dtype=torch.float64))
    weight = graph.edge_weight.masked_fill(graph.edge_index.amin(0) < 50, 1e308)
    assert len(ts.rags(graph.pos, graph=graph.with_weights(weight)).unique()) == 50
