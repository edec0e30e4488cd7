"""A pickled graph is checked on loading."""

import io
import pickle

import pytest
import torch
from clouds import ragged
from torch_geometric.data import Data

import torchsample as ts

DAMAGE = {
    "a column out of range": lambda s: s["col"].__setitem__(5, 2**30),
    "a column in another cloud": lambda s: s["col"].__setitem__(5, 70),
    "another column": lambda s: s["col"].__setitem__(5, (s["col"][5] + 1) % 50),
    "a repeated point": lambda s: s["order"].__setitem__(0, s["order"][1]),
    "falling rows": lambda s: s["rowptr"].__setitem__(3, 0),
    "clouds past the end": lambda s: s["ptr"].__setitem__(-1, 999),
    "a NaN weight": lambda s: s["weight"].__setitem__(0, torch.nan),
    "a NaN position": lambda s: s["pos"].__setitem__(0, torch.nan),
    "another batch": lambda s: s["batch"].__setitem__(0, 7),
    "too few weights": lambda s: s.update(weight=s["weight"][1:]),
    "wide columns": lambda s: s.update(col=s["col"].long()),
    "no rows": lambda s: s.pop("rowptr"),
    "no version": lambda s: s.pop("version"),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_is_refused(damage):
    state = ts.build_graph(*ragged([50, 30])).__getstate__()
    object.__new__(ts.Graph).__setstate__(state)
    damage(state)
    with pytest.raises(ValueError, match="damaged"):
        object.__new__(ts.Graph).__setstate__(state)


def test_the_legacy_format_of_torch_is_checked_on_first_use():
    def reloaded():
        torch.save(graph, buffer := io.BytesIO(), _use_new_zipfile_serialization=False)
        return torch.load(io.BytesIO(buffer.getvalue()))

    graph = ts.build_graph(*ragged([50, 30]))
    assert torch.equal(reloaded().degree, graph.degree)
    DAMAGE["a column out of range"](graph.__getstate__())
    with pytest.raises(ValueError, match="damaged"):
        ts.coverage_sample(graph.pos, graph=reloaded())


def test_damaged_levels_are_refused():
    data = ts.transforms.Pyramid([ts.nn.CoverageSample()])(Data(pos=ragged([50])[0]))
    data.pyramid_0_edges["pyramid_0_col"][5] = 2**30
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(data))
