"""A level builds its graph only when it is asked for, and sorts its points once."""

import copy
import io
import pickle
from unittest import mock

import pytest
import torch
from clouds import ragged
from torch.testing import assert_close
from torch.utils.data import default_collate

import torchsample as ts
from torchsample._kernels import kernels_for

SAMPLERS = [ts.nn.CoverageSample(), ts.nn.FPS(), ts.coverage_sample]


def make_level(sampler=SAMPLERS[0], reduce="max"):
    pos, batch = ragged([300, 90], [0, 2])
    return ts.nn.SamplePool(sampler, reduce)(pos.sin(), pos, batch), pos, batch


def spy_on(name):
    kernels = kernels_for(torch.empty(0))
    return mock.patch.object(kernels, name, wraps=getattr(kernels, name))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("reduce", ["select", "max", "mean"])
def test_down_and_up_build_no_graph_and_sort_each_set_once(sampler, reduce):
    with (
        spy_on("symmetrize") as graphs,
        spy_on("checked_sort") as sorts,
        spy_on("morton_sort") as unchecked_sorts,
    ):
        level, pos, batch = make_level(sampler, reduce)
        up = ts.nn.KNNUnpool()(level.x, level)
    assert (graphs.call_count, sorts.call_count + unchecked_sorts.call_count) == (0, 2)
    assert torch.equal(level.index, sampler(pos, batch))
    on_graph = ts.nn.SamplePool(sampler, reduce)(pos.sin(), pos, batch, index=level.index)
    assert torch.equal(level.x, on_graph.x)
    assert torch.equal(up, ts.upsample(level.x, level.pos, pos, level.batch, batch))


def test_the_samples_do_not_depend_on_autograd_and_the_graph_stays_differentiable():
    level, pos, batch = make_level()
    traced = ts.nn.SamplePool(SAMPLERS[0])(pos, pos.requires_grad_(), batch)
    assert torch.equal(traced.index, level.index)
    assert traced.graph.edge_weight.requires_grad


def reload(graph):
    file = io.BytesIO()
    torch.save(graph, file)
    file.seek(0)
    return torch.load(file)


@pytest.mark.parametrize(
    "carry",
    [
        lambda graph: graph,
        lambda graph: graph.to("cpu"),
        lambda graph: pickle.loads(pickle.dumps(graph)),
        lambda graph: default_collate([graph]),
        copy.deepcopy,
        reload,
    ],
)
def test_the_graph_is_that_of_the_points_as_they_were(carry):
    level, pos, batch = make_level()
    expected = ts.build_graph(pos, batch)
    up = ts.nn.KNNUnpool()(level.x, level)
    for edited in (pos, batch, level.pos, level.graph.pos, level.graph.batch):
        edited.zero_()
    graph = carry(level.graph)
    assert type(graph) is ts.Graph
    for name in ("edge_index", "edge_weight", "pos", "batch", "num_nodes"):
        assert_close(getattr(graph, name), getattr(expected, name), rtol=0, atol=0)
    assert torch.equal(ts.nn.KNNUnpool()(level.x, level), up)


def test_the_way_up_follows_an_index_that_was_replaced():
    level, pos, batch = make_level()
    index = ts.fps(pos, batch)
    up = ts.nn.KNNUnpool()(pos[index], level._replace(index=index))
    assert torch.equal(up, ts.upsample(pos[index], pos[index], pos, batch[index], batch))


def test_a_graph_that_was_first_read_in_inference_mode_serves_autograd():
    level, _, _ = make_level()
    with torch.inference_mode():
        ts.nn.GLRUnpool()(level.x, level)
    x = level.x.requires_grad_()
    ts.nn.GLRUnpool()(x, level).sum().backward()
    assert_close(x.grad.sum(), torch.tensor(390.0 * 3, dtype=x.dtype))


@pytest.mark.parametrize("unpool", [ts.nn.GLRUnpool(), ts.nn.KNNUnpool()])
def test_a_level_from_eager_code_serves_transforms_and_the_compiler(unpool):
    level, _, _ = make_level()
    gradient = torch.func.grad(lambda x: unpool(x, level).sum())(level.x)
    assert_close(gradient.sum(), torch.tensor(390.0 * 3, dtype=gradient.dtype))
    compiled = torch.compile(unpool, fullgraph=True, backend="eager")
    assert_close(compiled(level.x, level), unpool(level.x, level))


@pytest.mark.parametrize("unpool", [ts.nn.GLRUnpool(), ts.nn.KNNUnpool()])
def test_an_exported_program_takes_a_level(unpool):
    level, _, _ = make_level()
    program = torch.export.export(unpool, (level.x, level)).module()
    assert_close(program(level.x, level), unpool(level.x, level))


def test_a_sampler_gets_the_keyword_graph_and_the_batch_keeps_its_type():
    sampler = ts.nn.CoverageSample()
    seen = []
    sampler.register_forward_pre_hook(lambda *call: seen.append(call[2]), with_kwargs=True)
    pos, batch = ragged([30, 9])
    assert ts.nn.SamplePool(sampler, "mean")(pos, pos, batch.short()).batch.dtype == torch.int16
    assert seen == [{"graph": None}]


def test_unpooling_follows_an_index_that_was_edited_through_numpy():
    pos = torch.rand(200, 3, generator=torch.Generator().manual_seed(0))
    level = ts.nn.SamplePool(ts.nn.CoverageSample())(pos, pos)
    level.index.numpy()[:] = range(50)
    expected = ts.upsample(pos[:50], pos[:50], pos)
    torch.testing.assert_close(ts.nn.KNNUnpool()(pos[:50], level), expected)
