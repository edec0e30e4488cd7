import math

import naive
import numpy as np
import pytest
import torch
from clouds import scatter, shell

import torchsample as ts
from torchsample.codec import arithmetic, lattice_graph, octree, rlgr, sample_sets
from torchsample.codec.raht import Raht
from torchsample.codec.subsampled import quantise
from torchsample.codec.voxels import checksum, voxelise


def voxels_of(pos):
    return voxelise(np.asarray(pos, float), 0)


def test_raht_vector():
    voxels = voxels_of([(0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 1, 1), (2, 0, 0), (3, 0, 0)])
    coefficients = Raht(voxels.keys).forward([10, 20, 60, 40, 100, 90])
    assert np.allclose(
        coefficients, [130.6395, 72.1688, 8.6603, 36.7423, 7.0711, -7.0711], atol=1e-4
    )
    assert quantise(coefficients, 8).tolist() == [16, 9, 1, 5, 1, -1]
    assert quantise(np.array([-2.5, -0.5, 0.5, 2.5]), 1).tolist() == [-3, -1, 1, 3]


@pytest.mark.parametrize("seed", range(5))
def test_raht_is_orthonormal(seed):
    voxels = voxels_of((scatter(300, 3, seed) * 2 ** (5 * seed + 1)).floor())
    assert voxels.keys.tolist() == [naive.morton(cell) for cell in voxels.cells.tolist()]
    raht, values = Raht(voxels.keys), np.random.default_rng(seed).normal(5, 9, len(voxels.keys))
    coefficients = raht.forward(values)
    assert coefficients @ coefficients == pytest.approx(values @ values)
    assert coefficients[0] == pytest.approx(math.sqrt(len(values)) * values.mean())
    assert np.allclose(raht.inverse(coefficients), values)


@pytest.mark.parametrize(
    ("symbols", "code"),
    [([5, -2, 0, 0, 0, 0, 0, 1, 0, 0, 0], "d309a4"), ([16, 9, 1, 5, 1, -1], "ff190a4420"),
     ([0] * 20, "0780"), ([1000, 3], "ffffffff000007d00000000300")],
)  # fmt: skip
def test_rlgr_vectors(symbols, code):
    assert rlgr.encode(np.array(symbols)).hex() == code
    assert rlgr.decode(bytes.fromhex(code), len(symbols))[0].tolist() == symbols
    with pytest.raises(ValueError, match="corrupt"):
        rlgr.decode(bytes.fromhex(code)[:-1], len(symbols))


def test_rlgr_refuses_a_run_past_the_end():
    with pytest.raises(ValueError, match="corrupt"):
        rlgr.decode(rlgr.encode(np.zeros(1000, int)), 900)


@pytest.mark.parametrize("seed", range(40))
def test_entropy_coders_round_trip(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 400)
    symbols = (
        rng.laplace(0, 10.0 ** rng.integers(8), count) * (rng.random(count) < rng.random() ** 3)
    ).astype(int)
    data = rlgr.encode(symbols)
    back, used = rlgr.decode(data + b"\xff\xff", count)
    assert np.array_equal(back, symbols) and used == len(data)
    coder, back = arithmetic.make_coder(arithmetic.ENCODE, np.zeros(10_000, np.uint8)), symbols * 0
    arithmetic.code_integers(coder, symbols.copy())
    data = np.frombuffer(arithmetic.finish(coder), np.uint8).copy()
    arithmetic.code_integers(arithmetic.make_coder(arithmetic.DECODE, data), back)
    assert np.array_equal(back, symbols)


def test_each_level_joins_the_nodes_that_touch():
    voxels = voxels_of(shell(7))
    for level in octree.levels(voxels):
        cells = voxels.cells[level.starts[:-1]] >> level.height
        rows = np.repeat(np.arange(len(cells)), np.diff(level.rowptr))
        touching = np.nonzero(abs(cells[:, None] - cells).max(2) <= 1)
        assert np.array_equal([rows, level.col[: len(rows)]], touching)
        assert np.array_equal(np.floor(level.centre), cells)


def dense(graph):
    a = np.zeros((len(graph.degree),) * 2)
    a[np.repeat(np.arange(len(a)), np.diff(graph.rowptr)), graph.col] = graph.weight / 2**31
    return torch.from_numpy(a)


@pytest.mark.parametrize("ratio", [0.1, 0.25])
def test_the_frozen_sampler_and_solver_follow_the_paper(ratio):
    voxels = voxels_of((scatter(300) * 60).floor() + torch.tensor([30, 0, 0]))
    graph, pos = lattice_graph.lattice_graph(voxels.cells), torch.from_numpy(voxels.cells).double()
    a, picked = dense(graph), sample_sets.rabs_set(voxels, graph, ratio)
    torch.testing.assert_close(a, naive.adjacency(pos, 5, "paper"), rtol=0.02, atol=1e-8)
    expected = naive.rabs(pos, a, int(ratio * len(pos)), ts.hops(ratio), 64, True)
    assert picked.sum() == len(expected) and picked[expected].mean() > 0.95


def test_the_frozen_solver_converges_on_a_surface():
    voxels = voxels_of(shell(7))
    graph = lattice_graph.lattice_graph(voxels.cells)
    picked = sample_sets.rabs_set(voxels, graph, 0.25)
    values = 10.0 * voxels.cells[picked].T
    exact = (
        naive.extension(dense(graph), torch.from_numpy(np.flatnonzero(picked)), 1).numpy()
        @ values.T
    )
    assert abs(lattice_graph.fill(graph, voxels.cells, picked, values).T - exact).mean() < 0.05


def test_the_frozen_sampler_takes_a_large_budget_in_rounds():
    """At p = 10 a round has 262 picks. The checksum is that of release 0.2.0, which had one."""
    voxels = voxels_of(shell(26))
    picked = sample_sets.rabs_set(voxels, lattice_graph.lattice_graph(voxels.cells), 0.05)
    assert picked.sum() > 262 and checksum(picked, "u1") == 2919199979
