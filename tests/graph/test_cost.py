"""The memory and the work of the searches and of fps, counted and never timed."""

import tracemalloc

import naive
import pytest
import torch
from clouds import scatter

import torchsample as ts

CALLS = {
    "fps": ts.fps,
    "knn_graph": lambda pos, batch: ts.knn_graph(pos, 1, batch),
    "nearest": lambda pos, batch: ts.nearest(pos, pos + 0.1, batch, batch),
    "radius_graph": lambda pos, batch: ts.radius_graph(pos, 0.01, batch),
    "build_graph": ts.build_graph,
}


def peak_bytes(work, *args):
    """Of NumPy's allocations, once the kernels are loaded."""
    work(*args)
    tracemalloc.start()
    try:
        work(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("size", [1, 3, 17])
def test_many_tiny_clouds_take_a_few_times_the_memory_of_one(threads, name, size):
    threads(1)
    pos, index = scatter(30_000), torch.arange(30_000)
    assert peak_bytes(CALLS[name], pos, index // size) < 4 * peak_bytes(CALLS[name], pos, index * 0)


def reports(work):
    """The fractions reported on one thread. Ctrl-C gets its chance at each."""
    fractions = []
    with ts.progress(lambda stage, fraction: fractions.append(fraction)):
        result = work()
    return result, torch.tensor(fractions)


@pytest.mark.parametrize("k", [16, 200])
def test_a_search_in_many_dimensions_returns_often_and_resumes_rightly(threads, k):
    threads(1)
    x, y = scatter(6000, 64), scatter(1500, 64, seed=1)
    pairs, fractions = reports(lambda: ts.knn(x, y, k))
    assert 0 <= fractions.diff().min() <= fractions.diff().max() < 0.25
    assert torch.equal(pairs[1].view(-1, k), torch.cdist(y, x).topk(k, largest=False).indices)


def test_a_search_from_the_centre_of_a_sphere_returns_often(threads):
    threads(1)
    sphere = torch.nn.functional.normalize(scatter(200_000) - 0.5)
    _, fractions = reports(lambda: ts.knn(sphere, 1e-9 * scatter(800), 8))
    assert fractions.diff().max() < 0.25


def test_fps_reports_while_it_goes_through_many_clouds(threads):
    threads(1)
    _, fractions = reports(lambda: ts.fps(scatter(40_000), torch.arange(40_000) // 4))
    assert 0 <= fractions.diff().min() <= fractions.diff().max() < 0.25


@pytest.mark.parametrize("limit", [32, 150])
def test_the_first_points_in_the_balls_of_a_scan_cost_little(threads, limit):
    """A call returns after a fixed amount of work, so the reports count the work."""
    threads(1)
    scan = torch.cartesian_prod(torch.arange(500.0), torch.arange(500.0))
    queries = scan.view(500, 500, 2)[220:260, 220:260].flatten(0, 1)
    pairs, fractions = reports(
        lambda: ts.radius(scan, queries, 200.5, max_num_neighbors=limit, keep="first")
    )
    assert len(fractions) < 20
    for query in (0, 777, 1599):
        inside = naive.squared_distances(scan, queries[query, None])[0] < 200.5**2
        assert torch.equal(pairs[1, pairs[0] == query], inside.nonzero()[:limit, 0])
