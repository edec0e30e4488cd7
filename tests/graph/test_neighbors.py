import sys

import naive
import pytest
import torch
from clouds import AWKWARD, grid, ragged, scatter, sheet, shell

import torchsample as ts

BACKENDS = ["auto", "kdtree", "torch", pytest.param("torch_cluster", marks=pytest.mark.cluster)]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", [*AWKWARD, "grid"])
def test_every_backend_gives_the_naive_neighbours(device, backend, name):
    pos = grid(7, 7, 7) if name == "grid" else AWKWARD[name]()
    found = ts.knn_graph(pos.to(device), 5, flow="target_to_source", backend=backend)
    assert torch.equal(found.cpu(), naive.knn(pos, pos, 5, skip_self=True))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("batch_size", [None, 12])
def test_knn_between_ragged_batches(device, backend, batch_size):
    x, batch_x = ragged([60, 2, 90], [0, 3, 7])
    y, batch_y = ragged([20, 10, 5, 30], [0, 2, 3, 7], seed=1)
    x_, y_, *batches = (t.to(device) for t in (x, y, batch_x, batch_y))
    found = ts.knn(x_, y_, 4, *batches, backend=backend, batch_size=batch_size)
    assert torch.equal(found.cpu(), naive.knn(x, y, 4, batch_x, batch_y))


@pytest.mark.parametrize("seed", range(8))
def test_random_lattices_full_of_ties(device, seed):
    x, y = (scatter(50 + 90 * seed, 1 + seed % 4, seed + s).mul(6).floor() for s in (0, 100))
    k = 1 + 5 * seed
    assert torch.equal(ts.knn(x.to(device), y.to(device), k).cpu(), naive.knn(x, y, k))


@pytest.mark.cluster
def test_agrees_with_torch_cluster(device):
    import torch_cluster

    x, batch = scatter(300), torch.arange(3).repeat_interleave(100)
    x_, batch_ = x.to(device), batch.to(device)

    def pairs(edges):
        return set(map(tuple, edges.T.tolist()))

    theirs = torch_cluster.knn(x, x[::3], 6, batch, batch[::3])
    assert pairs(ts.knn(x_, x_[::3], 6, batch_, batch_[::3])) == pairs(theirs)
    theirs = torch_cluster.radius(x, x[::3], 0.2, batch, batch[::3])
    assert pairs(ts.radius(x_, x_[::3], 0.2, batch_, batch_[::3])) == pairs(theirs)
    for loop in (False, True):
        for flow in ("source_to_target", "target_to_source"):
            theirs = torch_cluster.knn_graph(x, 4, batch, loop, flow)
            assert pairs(ts.knn_graph(x_, 4, batch_, loop, flow)) == pairs(theirs)


@pytest.mark.parametrize("most", [3, 100, 10**9])
def test_radius_keeps_the_nearest(device, most):
    x = grid(6, 6, 6)
    found = ts.radius(x.to(device), x[:30].to(device), 3.0, max_num_neighbors=most)
    assert torch.equal(found.cpu(), naive.knn(x, x[:30], most, limit=9))


def test_empty_sets(device):
    some, none = scatter(5).to(device), scatter(0).to(device)
    results = ts.knn(some, none, 2), ts.knn(none, some, 2), ts.radius(none, some, 1.0)
    assert all(edges.shape == (2, 0) for edges in (*results, ts.knn_graph(none, 3)))


def test_a_missing_backend_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_cluster", None)
    with pytest.raises(ImportError, match="pip install --no-build-isolation torch-cluster"):
        ts.build_graph(scatter(20), backend="torch_cluster")


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda x: ts.knn(x, x[:, :2], 2), "columns"),
        (lambda x: ts.knn(x, x, 0), "k"),
        (lambda x: ts.knn(x, x / 0, 1), "y must be finite"),
        (lambda x: ts.knn(x, x, 1, torch.zeros(9, dtype=torch.long)), "batch_y"),
        (lambda x: ts.knn_graph(x, 2, flow="up"), "flow"),
        (lambda x: ts.knn_graph(x, 2, torch.arange(9), batch_size=4), "batch_size"),
        (lambda x: ts.radius(x, x, -1.0), "r must"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call(scatter(9))


SPREADS = {
    "float32": lambda: sheet(1500),
    "voxels": lambda: shell(9),
    "centimetres on a map": lambda: (0.4 * scatter(1500)).round(decimals=2) + 4e6,
    "nearly tied": lambda: grid(12, 12, 8) + 1e-9 * scatter(1152),
    "scales": lambda: scatter(1500) * 10 ** (30 * scatter(1500, 1, 1) - 15),
    "huge": lambda: scatter(500) * 1e100,
    "tiny": lambda: scatter(500) * 1e-100,
    "repeated": lambda: sheet(300).repeat(4, 1),
}


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize("k", [1, 8, 31])
def test_the_quick_search_is_exact(name, k):
    pos = SPREADS[name]()
    assert torch.equal(ts.knn_graph(pos, k).flip(0), naive.knn(pos, pos, k, skip_self=True))
    assert torch.equal(ts.knn(pos[::5], pos * 1.01, k), naive.knn(pos[::5], pos * 1.01, k))


@pytest.mark.parametrize("seed", range(3))
def test_many_dimensions_with_ties_and_ragged_clouds(device, seed):
    batch = ragged([700, 2, 60], [0, 2, 3], seed)[1]
    x = (scatter(762, 24, seed) * (1 + seed)).round(decimals=seed * 8) + 1e3 * seed
    ours = ts.knn(x[:500].to(device), x.to(device), 6, batch[:500].to(device), batch.to(device))
    assert torch.equal(ours.cpu(), naive.knn(x[:500], x, 6, batch[:500], batch))
    ours = ts.knn_graph(x.to(device), 6, batch.to(device)).flip(0)
    assert torch.equal(ours.cpu(), naive.knn(x, x, 6, batch, batch, skip_self=True))
