"""What users stored with a release keeps opening. Each fixture is of the release that it names."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from clouds import ROOT
from released import models
from torch.testing import assert_close

import torchsample as ts

GOLDEN = ROOT / "tests" / "golden"
pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights")
needs_recording_torch = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="torch cannot load a newer torch's export"
)


def results_of(release):
    return torch.load(GOLDEN / release / "results.pt")


def unpickle(release, name):
    return torch.load(GOLDEN / release / name, weights_only=False)


def test_operations_gain_only_trailing_arguments_with_defaults():
    for old in map(torch._C.parse_schema, (GOLDEN / "schemas.txt").read_text().splitlines()):
        new = getattr(torch.ops.torchsample, old.name.partition("::")[2]).default._schema
        described = [[(a.name, str(a.type)) for a in s.arguments] for s in (old, new)]
        assert described[1][: len(old.arguments)] == described[0], old.name
        assert all(a.has_default_value() for a in new.arguments[len(old.arguments) :]), old.name
        assert [str(r.type) for r in old.returns] == [str(r.type) for r in new.returns], old.name


@needs_recording_torch
@pytest.mark.parametrize(
    "path", sorted(GOLDEN.glob("*/*.pt2")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_an_exported_program(path):
    results = results_of(path.parent.name)
    values, sets = torch.export.load(path).module()(*results["inputs"])
    expected_values, expected_sets = results[path.stem]
    assert_close(values, expected_values, rtol=1e-3, atol=1e-3)
    assert list(map(len, sets)) == list(map(len, expected_sets))


@needs_recording_torch
@pytest.mark.parametrize("imports", ["torch, torchsample", "torchsample, torch"])
@pytest.mark.slow
def test_an_export_loads_in_either_order_of_imports(imports):
    code = f"import {imports}; torch.export.load('program.pt2').module()"
    subprocess.run([sys.executable, "-c", code], cwd=GOLDEN / "0.1.0", check=True)


def test_a_pickled_network_and_graph():
    results = results_of("0.1.0")
    net = unpickle("0.1.0", "unet.pt")
    pos, batch, _ = results["inputs"]
    expected, sets = results["unet"]
    assert_close(models.run_unet(net, pos, batch, sets)[0], expected, rtol=2e-3, atol=2e-3)
    assert list(map(len, models.run_unet(net, pos, batch)[1])) == list(map(len, sets))
    graph = torch.load(GOLDEN / "0.1.0" / "graph.pt")
    assert_close(graph.edge_weight, ts.build_graph(pos, batch).edge_weight)
    assert net["others"][0](pos[sets[0]], sets[0], graph).shape == pos.shape
    assert "CoverageSample(ratio=0.3" in repr(net)


def test_pickled_levels():
    data = unpickle("0.1.0", "pyramid.pt")
    levels = [(index, graph.edge_index, graph.edge_weight) for index, graph in data.pyramid]
    assert_close(levels, results_of("0.1.0")["levels"], rtol=0, atol=0)


def test_the_newer_pickled_modules():
    results = results_of("0.2.0")
    net = unpickle("0.2.0", "modules.pt")
    pos, batch, _ = results["inputs"]
    assert_close(models.run_modules(net, pos, batch), results["modules"], rtol=2e-3, atol=2e-3)
    assert "FPS(ratio=0.3" in repr(net)


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot unpickle the arrays of NumPy 2")
def test_pickled_samples():
    samples = pickle.loads((GOLDEN / "0.2.0" / "samples.pickle").read_bytes())
    results = results_of("0.2.0")
    fields = models.rebuild_fields(samples, results["inputs"][0])
    assert isinstance(samples, ts.pipeline.Samples)
    assert_close(fields, results["samples"], rtol=4e-3, atol=1e-3)


def test_the_guided_layer_as_a_pickle_and_as_a_state_dict():
    results = results_of("0.3.0")
    (expected, *_), _ = results["guided"]
    fresh = ts.nn.GuidedReconstruction(3)
    fresh.load_state_dict(torch.load(GOLDEN / "0.3.0" / "state_dicts.pt")["guided"])
    for layer in (unpickle("0.3.0", "guided.pt"), fresh):
        assert_close(models.run_guided(layer, *results["inputs"]), expected, rtol=2e-3, atol=2e-3)


def test_the_state_dict_of_a_learned_width():
    results = results_of("0.3.0")
    layer = ts.nn.KNNGraph(learn_width=True)
    layer.load_state_dict(torch.load(GOLDEN / "0.3.0" / "state_dicts.pt")["graph"])
    assert_close(layer(*results["inputs"][:2]).edge_weight, results["learned_width"])
