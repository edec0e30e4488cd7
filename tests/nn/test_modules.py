import copy
import pickle

import pytest
import torch
from clouds import ragged, seeded, sheet
from torch.testing import assert_close

import torchsample as ts


def test_modules_call_their_functions(device):
    pos, batch = (t.to(device) for t in ragged([70, 50]))
    graph = ts.nn.KNNGraph(k=6)(pos, batch)
    assert torch.equal(graph.edge_weight, ts.build_graph(pos, batch, k=6).edge_weight)
    assert torch.equal(ts.nn.LowPass()(graph).values(), ts.low_pass(graph).values())
    assert_close(ts.nn.Interpolators(2)(graph).values(), ts.interpolators(graph, 2).values())
    for module, function, options in (
        (ts.nn.RAGS, ts.rags, {"ratio": 0.2, "p": 1}),
        (ts.nn.RABS, ts.rabs, {"num_samples": 9, "block_size": 0.5, "self_loops": False}),
        (ts.nn.CoverageSample, ts.coverage_sample, {}),
    ):
        index = module(**options)(pos, batch, graph=graph)
        assert torch.equal(index, function(pos, batch, graph=graph, **options))
    x = ts.nn.GLRReconstruction(2)(pos[index], index, graph)
    assert torch.equal(x, ts.reconstruct(pos[index], index, graph, order=2))


def test_the_width_is_learned(device):
    pos, build = sheet(300).to(device), ts.nn.KNNGraph(learn_width=True).to(device)
    index = ts.coverage_sample(pos)
    target = ts.reconstruct(pos[index], index, ts.nn.KNNGraph(sigma=1.0)(pos))
    optimiser, losses = torch.optim.Adam(build.parameters(), 0.1), []
    for _ in range(15):
        optimiser.zero_grad()
        losses.append((ts.reconstruct(pos[index], index, build(pos)) - target).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10 and list(build.state_dict()) == ["log_width"]


@pytest.mark.parametrize("reduce", ["select", "max", "mean", "fit"])
def test_pooling(device, reduce):
    pos, batch = (t.to(device) for t in ragged([70, 50]))
    x = pos.sin().requires_grad_()
    pooled = ts.nn.SamplePool(ts.nn.CoverageSample(), reduce)(x, pos, batch)
    index, graph = pooled.index, pooled.graph
    cells = [x[ts.assign(index, graph) == place] for place in range(len(index))]
    expected = {
        "select": x[index],
        "max": torch.stack([cell.amax(0) for cell in cells]),
        "mean": torch.stack([cell.mean(0) for cell in cells]),
        "fit": ts.fit_values(x, index, graph),
    }[reduce]
    assert_close((pooled.x, pooled.pos, pooled.batch), (expected, pos[index], batch[index]))
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (pooled.x, expected)))
    assert_close(ts.nn.GLRUnpool()(pooled.x, pooled), ts.reconstruct(expected, index, graph))


@pytest.mark.parametrize("generator", [seeded(), torch.default_generator])
def test_a_generator_acts_in_training_only_and_survives_copies(generator):
    pos, module = sheet(300), ts.nn.CoverageSample(generator=generator)
    for other in (module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert not torch.equal(other(pos), other(pos))
    assert torch.equal(module.eval()(pos), ts.coverage_sample(pos))


def test_bad_options_fail_in_the_constructor():
    for make in (
        lambda: ts.nn.RAGS(2),
        lambda: ts.nn.GLRUnpool(3),
        lambda: ts.nn.SamplePool(ts.rags, "sum"),
    ):
        with pytest.raises(ValueError):
            make()
