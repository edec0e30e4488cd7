"""Programs written against a release keep working, and what they stored keeps opening."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from clouds import ROOT
from released import record
from torch.testing import assert_close

import torchsample as ts

pytestmark = [
    pytest.mark.parametrize(
        "release", sorted((ROOT / "tests" / "golden").iterdir()), ids=lambda path: path.name
    ),
    pytest.mark.filterwarnings("ignore:the paper's weights"),
]


def promised(release, kind):
    return json.loads((release / "surface.json").read_text())[kind].items()


def test_operations_gain_only_trailing_arguments_with_defaults(release):
    today = record.schemas()
    for name, text in promised(release, "schemas"):
        old, new = map(torch._C.parse_schema, (text, today[name]))
        described = [[(a.name, str(a.type)) for a in s.arguments] for s in (old, new)]
        assert described[1][: len(old.arguments)] == described[0], name
        assert all(a.has_default_value() for a in new.arguments[len(old.arguments) :]), name
        assert [str(r.type) for r in old.returns] == [str(r.type) for r in new.returns], name


def test_signatures_gain_only_optional_arguments(release):
    today = record.signatures()
    for name, old in promised(release, "signatures"):
        new = today[name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(p in new for p in old), name
        assert all(p[2] is not None or "VAR" in p[1] for p in new if p not in old), name


def test_flags_keep_their_defaults_and_choices(release):
    today = record.flags()
    for name, old in promised(release, "flags"):
        new = today[name]
        assert (new["default"], new["nargs"]) == (old["default"], old["nargs"]), name
        assert set(old["choices"]) <= set(new["choices"]), name


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot load a newer torch's export")
def test_the_exported_programs(release):
    results = torch.load(release / "results.pt")
    for path in release.glob("*.pt2"):
        values, sets = torch.export.load(path).module()(*results["inputs"])
        expected_values, expected_sets = results[path.stem]
        assert_close(values, expected_values, rtol=1e-3, atol=1e-3)
        assert list(map(len, sets)) == list(map(len, expected_sets))


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot load a newer torch's export")
@pytest.mark.parametrize("imports", ["torch, torchsample", "torchsample, torch"])
def test_an_export_loads_in_either_order_of_imports(release, imports):
    code = f"import {imports}; torch.export.load('program.pt2').module()"
    subprocess.run([sys.executable, "-c", code], cwd=release, check=True)


def test_a_pickled_network(release):
    results = torch.load(release / "results.pt")
    net, (pos, batch, _) = torch.load(release / "unet.pt", weights_only=False), results["inputs"]
    expected, sets = results["unet"]
    assert_close(record.run_unet(net, pos, batch, sets)[0], expected, rtol=2e-3, atol=2e-3)
    assert list(map(len, record.run_unet(net, pos, batch)[1])) == list(map(len, sets))
    graph = torch.load(release / "graph.pt")
    assert_close(graph.edge_weight, ts.build_graph(pos, batch).edge_weight)
    assert net["others"][0](pos[sets[0]], sets[0], graph).shape == pos.shape
    assert "CoverageSample(ratio=0.3" in repr(net)


def test_pickled_levels(release):
    assert ts.transforms.PyramidData
    data = torch.load(release / "pyramid.pt", weights_only=False)
    levels = [(index, graph.edge_index, graph.edge_weight) for index, graph in data.pyramid]
    assert_close(levels, torch.load(release / "results.pt")["levels"], rtol=0, atol=0)


def recorded(release, name):
    if not (release / name).exists():
        pytest.skip(f"{release.name} could not store this")
    return release / name


def test_the_newer_pickled_modules(release):
    net = torch.load(recorded(release, "modules.pt"), weights_only=False)
    results = torch.load(release / "results.pt")
    pos, batch, _ = results["inputs"]
    assert_close(record.run_modules(net, pos, batch), results["modules"], rtol=2e-3, atol=2e-3)
    assert "FPS(ratio=0.3" in repr(net)


def test_a_pickled_guided_layer(release):
    layer = torch.load(recorded(release, "guided.pt"), weights_only=False)
    results = torch.load(release / "results.pt")
    assert_close(record.Guided(layer)(*results["inputs"]), results["guided"], rtol=2e-3, atol=2e-3)


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot unpickle the arrays of NumPy 2")
def test_pickled_samples(release):
    samples = pickle.loads(recorded(release, "samples.pickle").read_bytes())
    results = torch.load(release / "results.pt")
    fields = record.rebuild_fields(samples, results["inputs"][0])
    assert isinstance(samples, ts.pipeline.Samples)
    assert_close(fields, results["samples"], rtol=4e-3, atol=1e-3)
