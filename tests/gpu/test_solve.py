"""The solve and its adjoint on a device: whole clouds, clouds in parts, and hard clouds."""

import warnings
from contextlib import nullcontext

import naive
import pytest
import solver_sweep
import torch
from clouds import scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels.triton.solver import parts, schedule
from torchsample.reconstruction import boundary

pytestmark = pytest.mark.filterwarnings(
    "error::torchsample.ConvergenceWarning", "error:a cloud is too hard"
)
LEVEL = 1 / 255
CHANNELS = 3


@pytest.fixture
def in_parts(monkeypatch):
    """Small clouds are cut into parts of 512 rows, and treated as scenes are."""
    monkeypatch.setattr(parts, "MAX_WHOLE_ROWS", 0)
    monkeypatch.setattr(boundary, "_MAX_SCANNED", 0)


def graph_of(*clouds):
    """The graph of these clouds, on the host."""
    batch = torch.repeat_interleave(torch.tensor([len(cloud) for cloud in clouds]))
    with ts.use_kernels("torch"):
        return ts.build_graph(torch.cat(clouds), batch)


def sheets(*sizes):
    return graph_of(*(sheet(size, seed) for seed, size in enumerate(sizes)))


def some_of(count, every=3):
    return torch.randperm(count, generator=seeded())[: count // every]


def solve(device, graph, index, values=None, **options):
    """Return seeded values and incoming gradients, and what the two solves make of them."""
    if values is None:
        values = scatter(len(index), CHANNELS, 1, torch.float32)
    incoming = scatter(graph.num_nodes, values.shape[1], 2, torch.float32) - 0.5
    given = values.to(device, copy=True).requires_grad_()
    x = ts.reconstruct(given, index.to(device), graph.to(device), **options)
    (pulled,) = torch.autograd.grad(x, given, incoming.to(device))
    return values, incoming, x.detach().cpu(), pulled.cpu()


def assert_promise(h, values, incoming, x, pulled):
    assert (x - h @ values.double()).abs().max() <= LEVEL
    allowed = LEVEL * incoming.abs().max() * h.abs().sum(0).max()
    assert (pulled - h.T @ incoming.double()).abs().max() <= allowed


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("soft", [False, True])
def test_clouds_in_parts_keep_the_promise(device, in_parts, order, soft):
    graph, index = sheets(40, 600, 30), some_of(670)
    a = naive.dense(graph)
    confidence = 0.5 + 9 * scatter(len(index), 1, 3, torch.float32)[:, 0]
    if soft:
        confidence[:2] = torch.tensor([0, torch.inf])
        h = naive.soft_extension(a, index, confidence.clamp(max=1e9), order)
    else:
        h = naive.extension(a, index, order)
    options = {"order": order, "confidence": confidence.to(device) if soft else None}
    assert_promise(h, *solve(device, graph, index, **options))


@pytest.mark.parametrize("seed", [0, 2, 10, 12, 24, 30, 32, 37])  # These share their kernels.
def test_random_systems_are_right(device, seed):
    warnings.filterwarnings("ignore", "a cloud is too hard")  # Some are.
    system = solver_sweep.draw_system(seed)
    outcome = solver_sweep.check(system, solver_sweep.exact_map(system), device)
    assert outcome.error <= 1 and outcome.gradient_error <= 1


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("waits", [True, False])
def test_a_residual_that_has_drifted_sends_no_cloud_to_the_host(gpu, request, split, waits):
    if split:
        request.getfixturevalue("in_parts")
    gpu.seeks_races = False
    graph, index = sheets(400), some_of(400, 8)
    values = scatter(50, CHANNELS, 1, torch.float32)
    given = values.to(gpu.device), index.to(gpu.device), graph.to(gpu.device)
    with ts.asynchronous(not waits):  # The first steps end a fifth over the limit.
        x = ts.reconstruct(*given, order=2, tol=3e-5)
    exact = naive.extension(naive.dense(graph), index, 2) @ values.double()
    assert (x.cpu() - exact).abs().max() <= 0.3 * LEVEL


def test_parts_take_their_channels_in_groups(gpu, in_parts):
    graph, index = sheets(520, 30), some_of(550)
    values = scatter(len(index), 32, 1, torch.float32)
    h = naive.extension(naive.dense(graph), index, 1)
    assert_promise(h, *solve(gpu.device, graph, index, values, order=1))


def test_a_scene_is_shared_among_programs_and_stays_on_the_device(gpu):
    gpu.seeks_races = False
    graph, index = sheets(parts.MAX_WHOLE_ROWS + 500), some_of(parts.MAX_WHOLE_ROWS + 500, 2)
    values, _, x, pulled = solve(gpu.device, graph, index, order=1)
    assert max(launch.grid[0] for launch in gpu.launches if "_solve" in launch.name) == 9
    assert sum(gpu.downloads) < x.nbytes + pulled.nbytes + 1000
    with ts.use_kernels("torch"):
        assert_close(x, ts.reconstruct(values, index, graph, order=1), rtol=0, atol=LEVEL)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("mode", [nullcontext, ts.asynchronous])
def test_an_island_takes_the_nearest_sample(gpu, request, split, mode):
    if split:
        request.getfixturevalue("in_parts")
    graph, index = graph_of(torch.cat([sheet(540), sheet(40, 1) + 3])), some_of(540)
    h = torch.zeros(580, len(index), dtype=torch.float64)
    h[:540] = naive.extension(naive.dense(graph)[:540, :540], index, 1)
    h[range(540, 580), torch.cdist(graph.pos[540:], graph.pos[index]).argmin(1)] = 1
    with mode():
        assert_promise(h, *solve(gpu.device, graph, index, order=1))


def test_parts_never_wait_in_asynchronous_mode_and_follow_any_number_of_hops(gpu, in_parts):
    line = torch.arange(530.0)[:, None] * torch.tensor([1.0, 0, 0])
    graph, index = graph_of(line), torch.arange(0, 440, 4)
    given = line[index].to(gpu.device), index.to(gpu.device), graph.to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        x = ts.reconstruct(*given, order=1)
    assert gpu.waits == []
    exact = naive.extension(naive.dense(graph), index, 1) @ line[index].double()
    assert (x.cpu() - exact).abs().max() <= 436 * LEVEL


def test_a_value_that_is_not_finite_stays_in_its_cloud_and_channel(gpu, in_parts):
    graph, index = sheets(600, 60), torch.arange(0, 660, 3)
    values = scatter(len(index), CHANNELS, 1, torch.float32)
    clean = solve(gpu.device, graph, index, values, order=1)[2]
    values[7, 1] = torch.inf
    x = solve(gpu.device, graph, index, values, order=1)[2]
    assert x[1:600:3, 1].isnan().all()
    assert torch.equal(x[:, ::2], clean[:, ::2]) and torch.equal(x[600:], clean[600:])


@pytest.mark.parametrize("confidence", [None, 5.0])
def test_only_the_hard_cloud_goes_to_the_host_with_one_warning(gpu, confidence):
    graph, index = sheets(200, 30, 200), some_of(430)
    a = naive.dense(graph)
    faint = next(point for point in range(200, 230) if point not in index)
    a[faint] *= 1e-34
    a[:, faint] *= 1e-34
    edges = a.nonzero().T
    batch = torch.repeat_interleave(torch.tensor([200, 30, 200]))
    graph = ts.Graph(edges, a[tuple(edges)].float(), 430, graph.pos, batch)
    gpu.clear()
    found, messages = warnings_of(
        lambda: solve(gpu.device, graph, index, order=1, confidence=confidence)
    )
    assert len(messages) == 1 and "copied to the CPU" in messages[0]
    assert sum(gpu.downloads) - found[2].nbytes - found[3].nbytes < edges.shape[1] * 2
    if confidence is None:
        assert_promise(naive.extension(a, index, 1), *found)
    else:
        assert_promise(naive.soft_extension(a, index, torch.full((143,), confidence), 1), *found)


@pytest.mark.parametrize("hard", [0, 1])
def test_the_weights_of_a_batch_with_a_hard_cloud_get_their_gradients(gpu, hard):
    graph, index = sheets(60, 60), some_of(120)
    loose = (torch.arange(120) // 60 == hard) & (graph.pos[:, 0] < 0.3)
    index = index[~loose[index]]
    i, j = graph.edge_index
    logs = (graph.edge_weight.double().log() - 16 * (loose[i] != loose[j])).requires_grad_()
    a = logs.new_zeros(120, 120).index_put((i, j), logs.exp())
    exact = naive.extension((a + a.T) / 2, index, 1) @ graph.pos[index].double()
    (expected,) = torch.autograd.grad(exact.square().sum(), logs)

    logs = logs.detach().float().to(gpu.device).requires_grad_()
    learned = graph.to(gpu.device).with_weights(logs.exp())
    with pytest.warns(UserWarning, match="copied to the CPU"):
        x = ts.reconstruct(graph.pos[index].to(gpu.device), index.to(gpu.device), learned, order=1)
    (found,) = torch.autograd.grad(x.square().sum(), logs)
    assert_close(found.cpu().double(), expected, rtol=0, atol=0.01 * float(expected.abs().max()))


def test_saving_on_the_host_costs_only_another_hitting_time(gpu):
    graph, index = sheets(100, 60), some_of(160)
    plain = solve(gpu.device, graph, index, order=1)[3]
    launches, operations = len(gpu.launches), len(gpu.operations)
    gpu.clear()
    with torch.autograd.graph.save_on_cpu():
        assert torch.equal(solve(gpu.device, graph, index, order=1)[3], plain)
    assert len(gpu.launches) <= launches + 1 and len(gpu.operations) <= operations + 40


@pytest.mark.parametrize("split", [False, True])
def test_new_sizes_compile_nothing(gpu, request, split):
    if split:
        request.getfixturevalue("in_parts")
    solve(gpu.device, sheets(50, 43), some_of(93), order=1)
    gpu.clear()
    for sizes, every in (([48], 3), ([16] * 16, 1), ([3], 3), ([31, 33], 2)):
        solve(gpu.device, sheets(*sizes), some_of(sum(sizes), every), order=1, max_iter=160)
    assert gpu.compiled == []


def test_the_parts_of_any_scene_hold_whole_slabs_and_stay_few():
    for count, clouds in ((5000, 1), (10**5, 1), (10**7, 1), (10**7, 300)):
        bits = schedule._choose_bits(count, clouds)
        assert bits >= schedule.MIN_PART_BITS and count >> bits <= 1024


def make_hard_batch():
    """An easy cloud, and a line with three samples, which no device solves at order 2."""
    line = torch.linspace(0, 1, 600)[:, None] * torch.ones(3)
    return graph_of(sheet(90), line), torch.cat([some_of(90), torch.tensor([90, 150, 689])])


@pytest.mark.parametrize("how", ["whole", "in parts", "plain torch"])
def test_without_a_wait_a_cloud_that_is_not_accepted_becomes_nan(gpu, request, how):
    if how == "in parts":
        request.getfixturevalue("in_parts")
    gpu.seeks_races = False
    graph, index = make_hard_batch()
    with ts.use_kernels("torch" if how == "plain torch" else "numba"), ts.asynchronous():
        values, incoming, x, pulled = solve(gpu.device, graph, index, order=2)
    assert x[90:].isnan().all() and pulled[30:].isnan().all()
    h = naive.extension(naive.dense(graph)[:90, :90], index[:30], 2)
    assert_promise(h, values[:30], incoming[:90], x[:90], pulled[:30])


def test_one_channel_that_falls_short_spoils_its_cloud_unless_tol_is_zero(gpu):
    graph, index = sheets(90, 60), torch.arange(0, 150, 3)
    values = torch.ones(50, 32)
    values[:30, 31] = scatter(30, 1)[:, 0]
    given = values.to(gpu.device), index.to(gpu.device), graph.to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        judged, budgeted = (ts.reconstruct(*given, tol=tol, max_iter=2) for tol in (1e-4, 0))
    assert gpu.waits == []
    assert judged[:90].isnan().all() and (judged[90:] == 1).all() and budgeted.isfinite().all()


@pytest.mark.parametrize("kernels", ["numba", "torch"])
def test_without_a_wait_faint_edges_still_count(gpu, kernels):
    edges = torch.tensor([[0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]])
    graph = ts.Graph(edges, torch.tensor([1e-25] * 4 + [1.0] * 2), 4, torch.arange(4.0)[:, None])
    given = torch.tensor([0.0, 4.0]), torch.tensor([0, 2]), graph
    with ts.use_kernels(kernels), ts.asynchronous():
        x = ts.reconstruct(*(one.to(gpu.device) for one in given))
    assert_close(x.cpu(), torch.tensor([0.0, 2, 4, 4]), rtol=0, atol=4 * LEVEL)
