import sys

import naive
import pytest
import torch
from clouds import scatter, sheet

import torchsample as ts
from torchsample._kernels.cpu import greedy


@pytest.mark.parametrize("ratio", [0.1, 0.25, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_rags_matches_naive(device, ratio, seed):
    pos = sheet(250, seed, torch.float64).to(device)
    graph = ts.build_graph(pos)
    q = naive.interpolators(naive.low_pass(naive.dense(graph)), ts.hops(ratio))
    assert ts.rags(pos, ratio=ratio, graph=graph).tolist() == naive.rags(q, int(250 * ratio))


def test_looking_ahead_matches_naive(monkeypatch):
    monkeypatch.setattr(sys.modules[greedy.__module__], "LARGE_SEGMENT", 64)
    pos = sheet(900, dtype=torch.float64)
    graph = ts.build_graph(pos)
    for p in (1, 3):
        q = naive.interpolators(naive.low_pass(naive.dense(graph)), p)
        assert ts.rags(pos, graph=graph, p=p).tolist() == naive.rags(q, 225)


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
