"""The CPU kernels stay within their arrays, and a call keeps and changes nothing."""

import gc
import tracemalloc

import pytest
import torch
from clouds import ragged, scatter
from new_process import run_script
from public_calls import CALLS

import torchsample as ts


@pytest.mark.slow
def test_no_public_call_leaves_an_array_when_every_index_is_checked():
    run_script("from defaults import random_calls as c; c.main()", TORCHSAMPLE_CHECK_INDICES="1")


@pytest.mark.slow
def test_the_checks_see_each_kind_of_access():
    code = """
import numpy as np, pytest
from torchsample._jit.compile import inline, kernel
from torchsample._jit.simd import at, lanes, load, load_first, put, splat, store, store_first

FOUR = lanes(4)

@inline
def touch(a, kind, i):
    if kind == 0: a[0] = a[i]
    if kind == 1: a[0] = at(a, i)
    if kind == 2: put(a, i, 0.0)
    if kind == 3: store(a, 0, load(a, i - 3, FOUR))
    if kind == 4: store(a, i - 3, splat(0.0, a, FOUR))
    if kind == 5: store(a, 0, load_first(a, i - 1, 2, FOUR))
    if kind == 6: store_first(a, i - 1, 2, splat(0.0, a, FOUR))

@kernel
def run(a, kind, i):
    touch(a, kind, i)

for kind in range(7):
    run(np.zeros(8), kind, 7)
    for stray in (8, -9):
        with pytest.raises(IndexError):
            run(np.zeros(8), kind, stray)
"""
    run_script(code, TORCHSAMPLE_CHECK_INDICES="1")


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_call_leaves_its_arguments_as_they_were_and_resizable(name, dtype):
    pos, batch = ragged([60, 40])
    given = scatter(100, 5).to(dtype), pos.to(dtype), batch
    copies = [tensor.clone() for tensor in given]
    CALLS[name](*given)
    for tensor, copy in zip(given, copies, strict=True):
        assert torch.equal(tensor, copy)
        assert tensor.resize_(5000).shape == (5000,)


def trace_bytes(work):
    """Return what NumPy still holds after the call, and its peak."""
    tracemalloc.start()
    try:
        work()
        gc.collect()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("sampler", [ts.fps, ts.coverage_sample])
def test_a_sampler_keeps_nothing(sampler):
    pos = scatter(50_000)
    sampler(pos[:999])
    held, _ = trace_bytes(lambda: sampler(pos))
    assert held < pos.nbytes / 10


@pytest.mark.parametrize("query", ["ball_query", "random_ball_query"])
@pytest.mark.slow
def test_a_ball_query_holds_the_whole_balls_of_a_few_queries_only(query):
    search = getattr(ts.compat.pointops, query)
    pos = scatter(2500).float()
    search(16, 2.0, 0.1, pos[:600], torch.tensor([600]))
    _, peak = trace_bytes(lambda: search(16, 2.0, 0.1, pos, torch.tensor([2500])))
    assert peak < 20e6  # All pairs would take 100 MB.


def test_a_graph_is_immutable():
    pos, batch = ragged([30, 20])
    graph = ts.build_graph(pos, batch)
    names = "pos", "batch", "edge_index", "edge_weight", "degree"
    before = {name: getattr(graph, name).clone() for name in names}
    for name in names:
        getattr(graph, name).zero_()
    assert all(torch.equal(getattr(graph, name), before[name]) for name in names)
