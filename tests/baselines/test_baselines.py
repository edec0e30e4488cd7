import math
import threading
import time
from concurrent.futures import CancelledError

import naive
import numba
import numpy as np
import pytest
import torch
from clouds import grid, scatter, sheet
from scipy.sparse import csr_array, diags_array

import torchsample as ts
from torchsample.baselines import disc_alignment as discs
from torchsample.baselines import volume_maximisation as volume
from torchsample.baselines.parts import pick_in_each_part
from torchsample.baselines.spectral import local_variation
from torchsample.sampling.inputs import checked_inputs

cover_set = numba.njit(discs.cover_set.py_func)  # Python cannot call a helper.


def surface(count):
    return csr_array(naive.adjacency(sheet(count).double(), 5, "paper").numpy())


@pytest.mark.parametrize(("ratio", "count"), [(0.25, 432), (1 / 3, 576), (0.33, 576)])
def test_uniform_on_a_cube(ratio, count):
    pos = grid(12, 12, 12) - 5
    x, y, z = pos[ts.baselines.uniform(pos, ratio=ratio)].T
    assert len(x) == count and ((x + y - z) % round(1 / ratio) == 0).all()
    assert len(ts.baselines.uniform(pos * 0.1, ratio=ratio)) == count


@pytest.mark.parametrize("count", [40, 700])
def test_fps_matches_naive(count):
    pos = scatter(count)
    index = ts.baselines.fps(pos + 1e7, num_samples=10).tolist()

    def from_start(picks):
        while len(picks) < 10:
            picks.append(int(torch.cdist(pos, pos[picks]).amin(1).argmax()))
        return sorted(picks)

    assert any(from_start([start]) == index for start in index)


def test_gfpr_follows_features_and_ignores_rigid_motion():
    pos = grid(8, 8)
    matrix = csr_array((naive.squared_distances(pos, pos) == 1).double().numpy())
    variation = local_variation(matrix, pos.numpy())
    assert np.array_equal(variation > 0, ((pos == 0) | (pos == 7)).any(1))
    assert np.allclose(
        local_variation(matrix, pos.numpy() @ [[0.6, 0.8], [-0.8, 0.6]] + 9), variation
    )
    graph = ts.Graph(torch.tensor(np.array(matrix.nonzero())), torch.ones(matrix.nnz), 64)
    assert (variation[ts.baselines.gfpr(pos, graph=graph)] > 0).mean() > 0.7


def test_chebyshev_coefficients():
    assert np.allclose(
        volume.chebyshev_coefficients(0.25)[:3], [0.3333, -0.5513, 0.2757], atol=1e-4
    )


@pytest.mark.parametrize(("size", "count"), [(50, 10), (300, 60)])
def test_avm_matches_dense_filters(size, count):
    matrix, rng = surface(size), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(volume.shifted_laplacian(matrix, rng).toarray())
    assert values[0] == pytest.approx(-1) and 0.95 < values[-1] < 1

    def low_pass(cutoff):
        return (
            vectors
            * np.polynomial.chebyshev.chebval(values, volume.chebyshev_coefficients(cutoff))
            @ vectors.T
        )

    probes, bottom, top = round(10 * math.log(size)), 0, 1
    x = rng.standard_normal((size, probes), np.float32) / math.sqrt(probes)
    for _ in range(50):
        scores = np.square(low_pass(middle := (bottom + top) / 2) @ x).sum(1)
        bottom, top = (bottom, middle) if round(scores.sum()) >= count else (middle, top)
        if round(scores.sum()) == count and (top - bottom) / top <= 0.01:
            break
    h = low_pass((bottom + top) / 2)
    for _ in range(count):
        pick = scores.argmax()
        scores -= h[pick] ** 2 / h[pick, pick]
        scores[pick] = -np.inf
    assert np.array_equal(
        volume.largest_volume(matrix, count, np.random.default_rng(0)), np.isinf(scores)
    )


def test_bs_gda_on_a_path():
    path, ranks = csr_array(diags_array([np.ones(20)] * 2, offsets=[1, -1])), np.arange(21)
    search = discs.make_search(path)
    for bound, expected in ((0.002, range(8, 13)), (0.004, range(9, 12))):
        assert sorted(search.members[: cover_set(search, 10, bound)]) == list(expected)
    picks, low = discs.align_discs(path, 3, ranks)
    assert np.flatnonzero(picks).tolist() == [2, 7, 12] and low == pytest.approx(0.001564, abs=1e-6)
    picks = discs.greedy_cover(search, low, 3, ranks)[0]
    assert np.flatnonzero(picks).tolist() == [3, 10, 17]
    system = np.diag(picks + 0.01 * path.sum(1)) - 0.01 * path.toarray()
    assert np.linalg.eigvalsh(system)[0] == pytest.approx(0.001959, abs=1e-6)


@pytest.mark.parametrize("bound", [1e-6, 2e-5, 3e-4])
def test_the_lazy_cover_matches_the_plain_one(bound):
    search, ranks = discs.make_search(surface(200)), np.random.default_rng(0).permutation(200)
    sets = [set(search.members[: cover_set(search, i, bound)].tolist()) for i in range(200)]
    bare, picks = set(range(200)), []
    while bare and len(picks) < 40:
        picks.append(max(range(200), key=lambda i: (len(sets[i] & bare), -ranks[i])))
        bare -= sets[picks[-1]]
    mask, feasible = discs.greedy_cover(search, bound, 40, ranks)
    assert np.flatnonzero(mask).tolist() == sorted(picks) and feasible == (not bare)


@pytest.mark.parametrize("sampler", [ts.baselines.avm, ts.baselines.bs_gda])
def test_blocks_and_components_get_their_share(sampler):
    pos = torch.cat([grid(8, 5), grid(4, 5) + 20, grid(10, 6) + 64])
    index = sampler(pos, block_size=64)
    assert torch.bucketize(index, torch.tensor([39, 59])).bincount().tolist() == [10, 5, 15]


@pytest.mark.parametrize(
    ("sampler", "module"), [(ts.baselines.avm, volume), (ts.baselines.bs_gda, discs)]
)
def test_short_calls_of_the_kernels_give_the_same_set(monkeypatch, sampler, module):
    """The kernels return now and then for Ctrl-C. Here they return after every pick."""
    pos = sheet(120)
    expected = sampler(pos)
    name = "_pick" if module is volume else "_cover"
    kernel = getattr(module, name)
    left = []

    def one_pick(*args):
        budget = args[2]
        left.append(budget - 1 + kernel(*args[:2], 1, *args[3:]))
        return left[-1]

    monkeypatch.setattr(module, name, one_pick)
    assert torch.equal(sampler(pos), expected) and len(left) > 20


def test_an_interrupt_stops_the_parts_on_other_threads(threads):
    threads(2)
    pos = torch.cat([grid(50, 50), grid(50, 50) + 640])
    inputs = checked_inputs(pos, None, 0.25, None, None, "paper", None)
    started = threading.Event()
    stopped = []

    def pick(matrix, count, place, poll):
        if threading.current_thread() is threading.main_thread():
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(6000):
                time.sleep(0.01)
                poll()
        except CancelledError:
            stopped.append(place)
            raise

    with pytest.raises(KeyboardInterrupt):
        pick_in_each_part(pos, inputs, 64.0, pick)
    assert len(stopped) == 1
