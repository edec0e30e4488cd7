"""RABS stays in Triton, whatever the rate and the blocks, and picks what its definition does."""

from importlib import import_module

import naive
import pytest
import torch
from clouds import sheet

import torchsample as ts

greedy = import_module("torchsample._kernels.triton.greedy")  # The kernel hides its module.


def graph_of(count):
    with ts.use_kernels("torch"):
        return ts.build_graph(sheet(count, dtype=torch.float64) + 1)


def pick(device, graph, **options):
    graph = graph.to(device)
    return ts.rabs(graph.pos, graph=graph, **options).tolist()


def pick_naively(graph, ratio, block_size):
    count = int(ratio * graph.num_nodes)
    return naive.rabs(graph.pos, naive.dense(graph), count, ts.hops(ratio), block_size, True)


@pytest.mark.parametrize("ratio", [0.05, 0.1, 0.25, 0.5])
def test_every_rate_matches_the_definition(device, ratio):
    graph = graph_of(300)
    assert pick(device, graph, ratio=ratio, block_size=0.8) == pick_naively(graph, ratio, 0.8)


def test_a_ball_can_span_several_slabs(device):
    graph = graph_of(700)
    assert pick(device, graph, ratio=0.05, block_size=9) == pick_naively(graph, 0.05, 9)


def test_a_block_can_be_larger_than_a_cloud_of_rags(gpu, monkeypatch):
    monkeypatch.setattr(greedy, "_MAX_CLOUD", 50)
    graph = graph_of(greedy._SCANNED.value + 500)
    options = {"num_samples": 40, "p": 1, "block_size": 9}
    with ts.use_kernels("torch"):
        expected = pick("cpu", graph, **options)
    assert pick(gpu.device, graph, **options) == expected


def test_a_hub_has_more_edges_than_a_slab_takes_at_once(device):
    pos = sheet(60, dtype=torch.float64) + 1
    with ts.use_kernels("torch"):
        graph = ts.build_graph(pos, k=25)
    assert pick(device, graph, ratio=0.25, block_size=9) == pick_naively(graph, 0.25, 9)


def test_beyond_its_limits_the_call_says_why_it_is_slow(gpu, monkeypatch):
    monkeypatch.setattr(greedy, "_MAX_CLOUD", 50)
    graph = graph_of(60)
    on_device = graph.to(gpu.device)
    with pytest.warns(RuntimeWarning, match="plain torch.*a cloud has more than 50 points"):
        index = ts.rags(on_device.pos, graph=on_device)
    assert index.tolist() == pick(gpu.device, graph, block_size=9)


def test_new_sizes_compile_nothing(gpu):
    pick(gpu.device, graph_of(41), block_size=0.8)
    gpu.clear()
    for count in (48, 33, 64):
        pick(gpu.device, graph_of(count), block_size=0.8)
    assert [variant for variant in gpu.compiled if variant.name.startswith("greedy")] == []
