"""The dense reference gives what the authors' code gives, and what the fast calls give."""

import numpy as np
import pytest
import torch
from clouds import DATA, needs_data, scatter, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample import reference


@needs_data
@pytest.mark.parametrize("number", range(3))
def test_it_gives_the_authors_results(number):
    known = {k: torch.from_numpy(v) for k, v in np.load(DATA / "reference" / "sheet.npz").items()}
    a = reference.adjacency(known["pos"])
    assert_close(a[tuple(known["edge_index"].long())], known["edge_weight"])
    ratio = known["ratios"][number].item()
    index = reference.rags(a, int(ratio * len(a)), reference.hops(ratio))
    assert torch.equal(index, known["rags"][number].nonzero()[:, 0])
    rebuilt = reference.reconstruct(known["signal"][index], index, a)
    assert_close(rebuilt, known["reconstruction"][number], rtol=0, atol=1e-5)


@pytest.mark.parametrize("shape", [(30,), (30, 2)])
def test_the_fast_reconstructions_agree_with_it(device, shape):
    pos, index = sheet(120, dtype=torch.float64), torch.arange(0, 120, 4)
    values, a = scatter(30, 2)[:, : len(shape)].reshape(shape), reference.adjacency(pos)
    given = values.to(device), index.to(device), ts.build_graph(pos.to(device), weights="paper")
    assert_close(ts.reconstruct(*given).cpu(), reference.reconstruct(values, index, a))
    expected = reference.neumann_reconstruct(values, index, a, 4)
    assert_close(ts.neumann_reconstruct(*given, 4).cpu(), expected)


@pytest.mark.parametrize("rule", ["uniform", "random"])
def test_the_rules_for_p_agree(rule):
    ratios = [0.03, 0.1, 0.25, 0.4, 0.9]
    assert [ts.hops(r, rule) for r in ratios] == [reference.hops(r, rule) for r in ratios]


def test_the_reference_takes_values_in_float32():
    pos = sheet(80).float()
    index = torch.arange(0, 80, 3)
    found = reference.reconstruct(pos[index], index, reference.adjacency(pos))
    expected = reference.reconstruct(pos[index].double(), index, reference.adjacency(pos))
    assert_close(found, expected.float(), rtol=0, atol=1e-3)
