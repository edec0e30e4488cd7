"""Every kernel of every back end, against plain loops and dense matrices."""

import math
import re
from pathlib import Path

import meshes
import naive
import naive_splines
import pytest
import torch
from clouds import grid, ragged, scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample import reference
from torchsample._core import constants, formulas
from torchsample._core.layout import Boundary, Problem, Quota, Stopping, Variogram, hash31
from torchsample._core.segment import edge_rows, endpoints
from torchsample._core.splines import LEVELS
from torchsample._kernels import back_end, kernels_for
from torchsample._kernels.interface import Kernels
from torchsample.graph.graph import csr_of

KERNELS = [name for name in dir(Kernels) if name.islower() and not name.startswith("_")]


@pytest.fixture
def kernels(device):
    return kernels_for(torch.empty(0, device=device))


def by_row(count, device, seed=0):
    """A graph as the kernels take it, and its dense adjacency and points in that order."""
    graph = ts.build_graph(sheet(count, seed, torch.float64).to(device))
    csr, weight = csr_of(graph)
    perm = csr.perm.cpu()
    return csr, weight, naive.dense(graph)[perm][:, perm], graph.pos.cpu()[perm]


def quota(*columns):
    return Quota(*map(torch.tensor, columns))


def test_each_kernel_has_a_test_here_and_a_fallback():
    sources = [Path(__file__), Path(__file__).with_name("test_tile_coverage.py")]
    tested = " ".join(re.findall(r"def (test_\w+)", "".join(map(Path.read_text, sources))))
    for name in KERNELS:
        assert name in tested and callable(getattr(back_end("torch"), name))


@pytest.mark.parametrize("batch_size", [None, 9])
def test_morton_sort_sorted_points_and_mask_to_index(kernels, device, batch_size):
    pos, batch = (t.to(device) for t in ragged([70, 1, 200], [0, 3, 4]))
    ordered = kernels.morton_sort(pos[:, :2], batch, batch_size)
    sizes = ordered.ptr.diff()
    assert sizes[sizes > 0].tolist() == [70, 1, 200]
    assert sorted(ordered.perm.tolist()) == list(range(271))
    assert torch.equal(batch[ordered.perm], batch.sort().values)
    expected = (pos * pos.new_tensor([1, 1, 0]))[ordered.perm]
    assert torch.equal(ordered.points, expected)
    assert torch.equal(kernels.sorted_points(ordered, pos[:, :2]), expected)
    assert expected[71:].diff(dim=0).norm(dim=1).mean() < 0.8  # Shuffled, it would be 2.6.
    index = kernels.mask_to_index(ordered.perm, expected[:, 0] > 0.5)
    assert torch.equal(index, (pos[:, 0] > 0.5).nonzero()[:, 0])


def test_cell_starts(kernels, device):
    points, ptr, sizes = scatter(60).sort(0).values, [0, 25, 25, 60], [0.3, 1.0, 0.45]
    cells = [(r < 25, *(points[r] / sizes[2 * (r >= 25)]).floor().tolist()) for r in range(60)]
    expected = [0, *(r for r in range(1, 60) if cells[r] != cells[r - 1]), 60]
    given = points, torch.tensor(ptr), points.new_tensor(sizes)
    assert kernels.cell_starts(*(t.to(device) for t in given)).tolist() == expected


def test_segment_median(kernels, device):
    values = torch.tensor([3, 0, 1, 2, 0, math.inf, 8, 4], dtype=torch.float64, device=device)
    ptr = torch.tensor([0, 4, 4, 6, 8], device=device)
    assert kernels.segment_median(values, ptr).tolist() == [2, math.inf, math.inf, 6]


@pytest.mark.parametrize("sorter", ["own", "torch"])
@pytest.mark.parametrize(("skip_self", "limit"), [(False, math.inf), (True, math.inf), (True, 2)])
@pytest.mark.parametrize("pos", [grid(6, 5, 4), 5 * scatter(150)], ids=["ties", "scattered"])
def test_knn_and_list_pairs(kernels, device, pos, skip_self, limit, sorter):
    x = (kernels if sorter == "own" else back_end("torch")).morton_sort(pos.to(device), None)
    neighbors = kernels.knn(x, x, x.ptr[:1], 7, skip_self, limit)
    rows = neighbors[x.perm.argsort()]
    expected = naive.knn(pos, pos, 7, skip_self=skip_self, limit=limit)
    assert x.perm[rows[rows >= 0].long()].tolist() == expected[1].tolist()
    assert torch.equal(kernels.list_pairs(x, x, neighbors).cpu(), expected)


@pytest.mark.parametrize("weights", ["adaptive", "paper"])
def test_symmetrize_edge_weights_degree_and_min_edge_length(kernels, device, weights):
    x = kernels.morton_sort(sheet(200, dtype=torch.float64).to(device), None)
    points = x.points.cpu()
    lists = naive.knn(points, points, 5, skip_self=True)
    csr, direction, mean = kernels.symmetrize(x, lists[1].view(200, 5).int().to(device))
    options = weights == "adaptive", None, None, torch.float64
    weight = kernels.edge_weights(x, csr, direction, mean, *options)
    row, col = edge_rows(csr).cpu(), csr.col.long().cpu()
    chosen = torch.zeros(200, 200, dtype=torch.uint8).index_put(
        tuple(lists), direction.new_ones(()).cpu()
    )
    a, distance = (
        naive.adjacency(points, 5, weights),
        naive.squared_distances(points, points).sqrt(),
    )
    assert len(col) == ((chosen + chosen.T) > 0).sum()
    assert torch.equal(direction.cpu(), (chosen + 2 * chosen.T)[row, col])
    assert_close(mean.cpu(), (distance * chosen).sum(1) / 5)
    assert_close(weight.cpu(), a[row, col])
    assert_close(kernels.degree(csr, weight).cpu(), a.sum(1))
    assert_close(kernels.min_edge_length(csr, x.points).cpu(), distance.sort().values[:, 1])
    width = formulas.natural_widths(mean.cpu(), options[0], lambda v: v.sum().expand(200))
    edges = row, col, direction.cpu(), options[0]
    assert_close(weight.cpu(), formulas.gaussian(distance[row, col] ** 2, width, *edges))


@pytest.mark.parametrize("seed", range(2))
def test_coverage(kernels, device, seed):
    csr, weight, a, _ = by_row(600, device, seed)
    q = reference.interpolators(reference.low_pass(a), 3)
    size, passes, apart, _ = kernels.COVERAGE
    rows = torch.arange(600)
    strips = rows.chunk(math.ceil(600 / size))
    share, ties = 120 // len(strips), hash31((rows if apart else csr.perm.cpu()) ^ seed)
    turns = (
        [[strip] for strip in strips for _ in range(share // passes)]
        if passes
        else [strips] * share
    )
    covered = torch.zeros(600, dtype=torch.float64)
    for _ in range(passes or 1):
        later = torch.zeros_like(covered)
        for turn in turns:
            picks = [min(strip.tolist(), key=lambda i: (covered[i], ties[i])) for strip in turn]
            at_once = torch.isin(rows, turn[0]) | (not apart)
            covered += q[:, picks].sum(1) * at_once
            later += q[:, picks].sum(1) * ~at_once
            covered[picks] = torch.inf
        covered += later
    picked = kernels.coverage(csr, weight, quota([0, 600], [120], [3]), seed)
    assert torch.equal(picked.cpu(), covered.isinf())


@pytest.mark.parametrize("seed", range(3))
def test_lloyd_step(kernels, device, seed):
    csr, _, a, points = by_row(300, device, seed)
    picked = torch.rand(300, generator=seeded(seed)) < 0.12
    cell = {i: i for i in picked.nonzero()[:, 0].tolist()}
    for _ in range(constants.CELL_HOPS):
        offers = {
            i: [cell[j] for j in [i, *a[i].nonzero()[:, 0].tolist()] if j in cell]
            for i in set(range(300)) - set(cell)
        }
        cell |= {
            i: min(o, key=lambda s: (points[s] - points[i]).norm()) for i, o in offers.items() if o
        }
    expected = []
    for sample in set(cell.values()):
        members = [sample, *(i for i in cell if cell[i] == sample and i != sample)]
        distance = (points[members] - points[members].mean(0)).norm(dim=1)
        distance[0] -= 1e-12
        expected.append(members[distance.argmin()])
    moved = kernels.lloyd_step(csr, points.to(device), picked.to(device))
    assert moved.nonzero()[:, 0].tolist() == sorted(expected)


@pytest.mark.parametrize("self_loops", [True, False])
def test_greedy(kernels, device, self_loops):
    csr, weight, a, points = by_row(200, device)
    members, expected = points[:, 0].argsort(), []
    for rows, count, p in ((members[:80], 20, 2), (members[80:], 12, 3)):
        z = reference.low_pass(a[rows][:, rows], a[rows].sum(1) if self_loops else None)
        expected += rows[reference.greedy(reference.interpolators(z, p), count)].tolist()
    wanted = quota([0, 80, 200], [20, 12], [2, 3])
    picked = kernels.greedy(csr, weight, wanted, members.to(device), self_loops)
    assert picked.nonzero()[:, 0].tolist() == sorted(expected)


@pytest.mark.parametrize("more", [5, 60])
def test_error_gain_and_segment_topk(kernels, device, more):
    csr, weight, a, _ = by_row(300, device)
    picked = torch.rand(300, generator=seeded()) < 0.1
    error = (scatter(300, 2, 1) - 0.5) * ~picked[:, None]
    moves = torch.eye(300) + constants.PULL * a / a.sum(0) * ~picked  # Row i: correcting point i.
    after = (error[None] - moves[:, :, None] * error[:, None]).square().sum((1, 2))
    gain = (error.square().sum() - after).clamp(min=0)
    leads = gain >= ((a > 0) * gain).amax(1)
    expected = picked.index_fill(0, (gain * (1 + 7 * leads)).topk(more).indices, True)
    ranks = kernels.error_gain(csr, weight, *(t.to(device) for t in (a.sum(1), picked, error)))
    found = kernels.segment_topk(csr.ptr, ranks, torch.tensor([more]))
    assert torch.equal(found.cpu() | picked, expected)


@pytest.mark.parametrize("hops", [1, 2, 3, None])
def test_sample_map_and_propagate_sources(kernels, device, hops):
    csr, weight, a, _ = by_row(200, device)
    rows = [150, 7, 60]
    places, counts = kernels.sample_map(csr, csr.perm[rows])
    assert places[rows].tolist() == [0, 1, 2] and (places >= 0).sum() == 3 == counts.item()
    source = kernels.propagate_sources(csr, weight, a.sum(1).to(device), places, 0.0, hops).cpu()
    reached, steps = torch.eye(200)[rows] > 0, torch.zeros(3, 200)
    for _ in range(200):
        steps += ~reached
        reached |= reached.double() @ a > 0
    within = steps.amin(0) <= (hops or 199)
    assert torch.equal(source >= 0, within)
    assert torch.equal(steps[source, range(200)][within], steps.amin(0)[within])


@pytest.mark.parametrize("order", [1, 2])
def test_solve_solve_adjoint_and_edge_dot(kernels, device, order):
    csr, weight, a, _ = by_row(120, device)
    rows, perm = torch.arange(0, 120, 5), csr.perm.cpu()
    sampled = torch.arange(120) % 5 == 0
    boundary = Boundary(*(t.to(device) for t in (torch.arange(120) // 5, sampled, sampled)))
    problem = Problem(csr, boundary, a.sum(1).to(device), perm[rows].to(device))
    h, values, g = naive.extension(a, rows, order), scatter(24, 5), scatter(120, 5, 1)
    x, info = kernels.solve(problem, weight, values.to(device), order, Stopping(1e-11, 999))
    assert info.converged and 0 < info.iterations < 999 and info.residual <= 1e-10
    assert_close(x.cpu()[perm], h @ values)
    options = order, Stopping(1e-11, 999)
    pulled, multiplier, info = kernels.solve_adjoint(problem, weight, g.to(device), *options)
    assert info.converged
    assert_close(pulled.cpu(), h.T @ g[perm])
    assert_close((naive.penalty(a, order) @ multiplier.cpu()[perm])[~sampled], g[perm][~sampled])
    info = kernels.solve(problem, weight, values.to(device), order, Stopping(1e-11, 2))[1]
    assert not info.converged and info.iterations == 2 and info.residual > 1e-5
    i, j = csr.perm[edge_rows(csr)], csr.perm[csr.col.long()]
    expected = ((x[i] - x[j]) * (multiplier[i] - multiplier[j])).sum(1)
    assert_close(kernels.edge_dot(csr, x, multiplier), expected)


@pytest.mark.parametrize("k", [3, 40, 150])
@pytest.mark.parametrize("by_index", [False, True])
@pytest.mark.parametrize("dims", [3, 9])
def test_knn_within_a_limit(kernels, device, k, by_index, dims):
    pos = (4 * scatter(300, dims)).round(decimals=1)
    x, limit = kernels.morton_sort(pos.to(device), None), 1.5 * dims
    rows = kernels.knn(x, x, x.ptr[:1], k, False, limit, by_index)[x.perm.argsort()]
    squares = naive.squared_distances(pos, pos)
    key, expected = (
        (squares * (not by_index)).masked_fill(squares >= limit, math.inf).sort(stable=True)
    )
    assert x.perm[rows[rows >= 0].long()].tolist() == expected[:, :k][key[:, :k] < limit].tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("queries", "k", "dims"), [(0, 3, 5), (7, 1, 5), (9, 4, 16), (900, 9, 71)])
def test_neighbor_distances(kernels, device, dtype, queries, k, dims):
    x = scatter(40, dims).to(device, dtype)
    y = 2 * scatter(queries, dims).to(device, dtype)
    index = torch.randint(40, (queries, k), generator=seeded(0)).to(device)
    expected = (x[index] - y[:, None]).square().sum(2)
    assert_close(kernels.neighbor_distances(x, y, index), expected)


def test_repeats(kernels, device):
    pos, batch = (2 * scatter(200) - 1).round(), torch.arange(200) % 3  # With -0 among them.
    keys = list(zip(batch.tolist(), pos.tolist(), strict=True))
    expected = [key in keys[:i] for i, key in enumerate(keys)]
    assert kernels.repeats(pos.to(device), batch.to(device)).tolist() == expected


@pytest.mark.parametrize("spacing", [0.0, 2.0])
@pytest.mark.parametrize(
    "pos", [grid(6, 5, 4), 5 * scatter(20).repeat(6, 1)], ids=["ties", "repeats"]
)
def test_fps(kernels, device, pos, spacing):
    x = kernels.morton_sort(pos.to(device), None)
    first = (x.perm == 7).nonzero()[:, 0]
    picks = kernels.fps(x, first, torch.tensor([len(pos)]), torch.tensor([30]), spacing)
    assert picks.tolist() == naive.fps(pos, 30, 7, spacing)


@pytest.mark.parametrize("variogram", [Variogram(1.0, 0.05), Variogram(1.5, 0.02)])
@pytest.mark.parametrize(("sources", "channels"), [(5, 3), (40, 70)])
def test_interpolation_weights_weighted_gather_and_weighted_scatter(
    kernels, device, variogram, sources, channels
):
    pos = scatter(90).to(device)
    x, y = kernels.morton_sort(pos[:sources], None), kernels.morton_sort(pos, None)
    lists = kernels.knn(x, y, y.ptr[:1], 8)
    index, weight = kernels.interpolation_weights(x, y, lists, variogram, torch.float64)
    matrix = naive.kriging(pos[:sources], pos, 8, *variogram[:2]).to(device)
    values, gradient = (scatter(rows, channels).to(device) for rows in (sources, 90))
    assert_close(kernels.weighted_gather(values, index, weight), matrix @ values)
    assert_close(kernels.weighted_scatter(gradient, index, weight, sources), matrix.T @ gradient)


@pytest.mark.parametrize("waits", [True, False])
def test_balanced_weights(kernels, device, waits):
    with ts.asynchronous(not waits):  # A device may then fill the rows with self-loops.
        csr, _, _, points = by_row(120, device)
    weight = kernels.balanced_weights(csr, 3, torch.float64).cpu()
    found = torch.zeros(120, 120).double().index_put((edge_rows(csr).cpu(), csr.col.cpu()), weight)
    assert_close(found, naive.balanced(naive.adjacency(points, 8, "adaptive")))


@pytest.mark.parametrize("samples", [2, 30])
def test_grow_cells_and_contract(kernels, device, samples):
    csr, weight, adjacency, _ = by_row(120, device)
    rows = meshes.some_nodes(120, 120 // samples)
    sample_of_row = torch.full((120,), -1).index_put((rows,), torch.arange(samples)).to(device)
    cell = kernels.grow_cells(csr, weight, sample_of_row, None)
    assert torch.equal(cell.cpu(), meshes.naive_cells(rows, adjacency))
    is_near = (adjacency + torch.eye(120))[:, rows].sum(1) > 0
    one_hop = kernels.grow_cells(csr, weight, sample_of_row, 1)
    assert torch.equal(one_hop.cpu(), cell.cpu().where(is_near, -1))

    edges = adjacency.nonzero().T
    expected = meshes.naive_coarsening(cell.cpu(), edges, adjacency[tuple(edges)])
    for waits in (True, False):
        with ts.asynchronous(not waits):
            coarse, mean, place = kernels.contract(csr, weight, sample_of_row, cell, samples)
        assert torch.equal(coarse.perm.cpu(), rows.argsort()) and coarse.ptr[-1] == samples
        found, mean = torch.stack(endpoints(coarse))[:, place].cpu(), mean[place].cpu()
        is_edge = found[0] != found[1]
        assert_close((found[:, is_edge], mean[is_edge]), expected)
        assert is_edge.all() if waits else not mean[~is_edge].any()


@pytest.mark.parametrize("channels", [3, 70])
def test_entry_dot(kernels, device, channels):
    y, x = (scatter(rows, channels).to(device) for rows in (50, 9))
    index = torch.randint(9, (50, 5), generator=seeded(0)).to(device)
    assert_close(kernels.entry_dot(y, index, x), (y @ x.T).gather(1, index))


@pytest.mark.parametrize(("sources", "k"), [(40, 16), (17, 16), (16, 16), (5, 16), (40, 3), (9, 1)])
def test_spline_tables_and_spline_pullback(kernels, device, sources, k):
    pos_x, pos_y = scatter(sources).requires_grad_(), scatter(19, seed=1).requires_grad_()
    points = pos_x.detach().to(device), pos_y.detach().to(device)
    x, y = (kernels.morton_sort(pos, None) for pos in points)
    lists = kernels.knn(x, y, y.ptr[:1], k + 1)
    index, weights = kernels.spline_tables(x, y, lists, LEVELS, torch.float64)
    pull = scatter(19, sources, 2)
    for level, spline in enumerate(LEVELS):
        matrix = naive_splines.spline(pos_x, pos_y, k, level)
        found = torch.zeros_like(matrix).scatter_add(1, index.cpu(), weights[level].cpu())
        assert_close(found, matrix)
        gradient = pull.to(device).gather(1, index)
        pulled = [t.cpu() for t in kernels.spline_pullback(*points, index, spline, gradient)]
        assert_close(pulled, torch.autograd.grad(matrix, (pos_x, pos_y), pull))


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_checked_sort(kernels, device, bad):
    pos, batch = (t.to(device) for t in ragged([40, 30], [0, 2]))
    ordered = kernels.checked_sort(pos, batch, 3, ("pos", "batch"))
    assert torch.equal(ordered.perm, kernels.morton_sort(pos, batch, 3).perm)
    with pytest.raises(ValueError, match="batch"):
        kernels.checked_sort(pos, batch, 2, ("pos", "batch"))
    pos[33, 1] = bad
    with pytest.raises(ValueError, match="pos"):
        kernels.checked_sort(pos, batch, 3, ("pos", "batch"))


def test_fused_boundary(kernels, device):
    pos = torch.cat([sheet(80, dtype=torch.float64), sheet(20, 1, torch.float64) + 50])
    graph, index = ts.build_graph(pos.to(device)), torch.tensor([70, 3, 41])
    csr, weight = csr_of(graph)
    fused = kernels.fused_boundary(csr, weight, index.to(device), graph.pos, None)
    assert (fused is not None) == (kernels.__name__.endswith("triton"))
    if fused is not None:
        (source, fixed, sampled), degree, sound = fused
        by_point = csr.perm.argsort()
        assert sound and sampled[by_point].nonzero()[:, 0].tolist() == [3, 41, 70]
        assert fixed[by_point].nonzero()[:, 0].tolist() == [3, 41, 70, *range(80, 100)]
        assert source[by_point][index].tolist() == [0, 1, 2]
        assert torch.equal(source[by_point][80:].cpu(), torch.cdist(pos[80:], pos[index]).argmin(1))
        assert_close(degree[by_point].cpu(), naive.dense(graph).sum(1))
        assert not kernels.fused_boundary(csr, weight, index[[0, 0]].to(device), graph.pos, None)[2]
