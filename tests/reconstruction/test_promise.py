"""Every point is within 1/255 of its channel's range of the exact solution, or the call warns."""

import tracemalloc

import naive
import numpy as np
import pytest
import solver_sweep
import torch
from clouds import scatter, seeded, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels import tolerances

pytestmark = pytest.mark.filterwarnings("error::torchsample.ConvergenceWarning")
LEVEL = 1 / 255


def undirected(edges, weights, count):
    return ts.Graph(torch.cat([edges, edges.flip(0)], 1), weights.repeat(2), count)


def clique_between_two_samples(tie, dtype=torch.float32):
    """Samples 0 and 1 hold a clique of six by one edge each, the second three times as heavy."""
    edges = torch.cat([torch.combinations(torch.arange(2, 8)).T, torch.tensor([[0, 1], [2, 3]])], 1)
    inner = 0.5 + scatter(15, 1, dtype=dtype)[:, 0]
    return edges, torch.cat([inner, inner.new_tensor([tie, 3 * tie])])


def test_the_default_tolerance_means_one_level():
    assert 0.99 * LEVEL < tolerances.error_limit(tolerances.DEFAULT_TOL) / 2 <= LEVEL


# With the seed 1366, a factor in float32 hides an error of seven levels.
@pytest.mark.parametrize("seed", [*range(45), 1366])
def test_random_systems_are_right_without_a_warning(device, seed):
    system = solver_sweep.draw_system(seed)
    outcome = solver_sweep.check(system, solver_sweep.exact_map(system), device)
    assert outcome.error <= 1 and outcome.gradient_error <= 1


def test_order_2_on_many_channels_of_rare_spikes(device):
    count = 1500
    graph = ts.build_graph(scatter(count, 2, 3, torch.float32))
    index = torch.randperm(count, generator=seeded(3))[: count // 3]
    values = (scatter(len(index), 32) > 0.9).float()
    x = ts.reconstruct(values.to(device), index.to(device), graph.to(device), order=2)
    assert (
        x.cpu() - naive.extension(naive.dense(graph), index, 2) @ values.double()
    ).abs().max() <= LEVEL


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("tie", "dtype"),
    [
        (1e-11, torch.float32),
        (1e-16, torch.float32),
        (1e-30, torch.float32),
        (1e-280, torch.float64),
    ],
)
def test_a_group_follows_its_faint_ties_and_so_do_its_gradients(device, order, tie, dtype):
    edges, weights = clique_between_two_samples(tie, dtype)
    logs = weights.log().to(device).requires_grad_()
    values = logs.new_tensor([0, 1], requires_grad=True)
    graph = undirected(edges.to(device), logs.exp(), 8)
    x = ts.reconstruct(values, torch.tensor([0, 1], device=device), graph, order=order)
    of_values, of_logs = torch.autograd.grad(x[2:].mean(), (values, logs))
    # The clique is at 3 / (1 + 3), whose derivative in the log of either tie is 3 / 16.
    assert_close(x[2:], torch.full_like(x[2:], 0.75), rtol=0, atol=LEVEL)
    assert_close(of_values, x.new_tensor([0.25, 0.75]), rtol=0, atol=LEVEL)
    assert_close(of_logs, x.new_tensor([0] * 15 + [-3 / 16, 3 / 16]), rtol=0, atol=LEVEL)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("confidence", [1e-12, 1e-19, 1e-35])
def test_a_tiny_confidence_gives_the_mean(device, order, confidence):
    pos = scatter(1500, dtype=torch.float32).to(device)
    index = torch.arange(0, len(pos), 5, device=device)
    values = pos[index, 0].requires_grad_()
    x = ts.reconstruct(values, index, ts.build_graph(pos), order=order, confidence=confidence)
    assert (x - values.mean()).abs().max() <= LEVEL
    assert_close(
        torch.autograd.grad(x.sum(), values)[0], torch.full_like(values, 5.0), rtol=LEVEL, atol=0
    )


def test_a_point_follows_a_faint_edge_and_not_the_nearest_sample(device):
    pos = torch.tensor([[0.0], [1.0], [9.0], [10.0]], device=device)
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]], device=device)
    graph = ts.Graph(edges, pos.new_tensor([1, 1, 1e-36, 1e-36]), 4, pos)
    x = ts.reconstruct(pos.new_tensor([2, 7]), edges.new_tensor([0, 3]), graph)
    assert x.tolist() == [2, 2, 2, 7]


@pytest.mark.filterwarnings("ignore:the paper's weights")
def test_the_papers_weights_on_an_uneven_cloud_need_no_warning():
    pos = scatter(4000, dtype=torch.float32) ** 8
    graph = ts.build_graph(pos, weights="paper")
    index = torch.arange(0, 4000, 10)
    single, double = (ts.reconstruct(v[index], index, graph) for v in (pos, pos.double()))
    assert (single - double).abs().max() <= LEVEL


@pytest.mark.parametrize("order", [1, 2])
def test_a_tolerance_beyond_float64_warns(order):
    graph, index = ts.build_graph(sheet(200)), torch.arange(0, 200, 4)
    with pytest.warns(ts.ConvergenceWarning):
        x = ts.reconstruct(graph.pos[index].double(), index, graph, order=order, tol=1e-25)
    assert_close(x, naive.extension(naive.dense(graph), index, order) @ graph.pos[index].double())


@pytest.mark.parametrize("narrow", [torch.int8, torch.uint8, torch.int16])
def test_narrow_integers_and_numpy_scalars_give_what_wide_ones_give(narrow):
    graph, index = ts.build_graph(sheet(300)), torch.arange(0, 127, 3)
    x, labels = graph.pos, torch.arange(127, 0, -3)

    def results(index, labels, integer, number):
        options = {"order": integer(2), "tol": number(2**-13), "max_iter": integer(127)}
        return (
            ts.reconstruct(x[:43], index, graph, confidence=number(0.5), **options),
            ts.fit_values(x, index, graph, order=integer(1)),
            ts.neumann_reconstruct(x[:43], index, graph, integer(127)),
            ts.propagate_labels(labels, index, graph),
            ts.propagate_labels(labels % 3, index, graph, num_classes=integer(3)),
        )

    wide = results(index, labels, int, float)
    assert_close(
        results(index.to(narrow), labels.to(narrow), np.int8, np.float16), wide, rtol=0, atol=0
    )


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_values_and_weights_give_the_rounded_wide_result(half):
    graph, index = ts.build_graph(sheet(200)), torch.arange(0, 200, 4)
    weights, values = graph.edge_weight.to(half), (6e4 * graph.pos[index]).to(half)
    wide = ts.reconstruct(values.float(), index, graph.with_weights(weights.float()))
    assert torch.equal(ts.reconstruct(values, index, graph.with_weights(weights)), wide.to(half))


def test_results_share_no_memory_with_arguments_or_each_other():
    graph, index = ts.build_graph(sheet(30)), torch.arange(30)
    values = graph.pos.clone()
    results = [values, graph.pos]
    for _ in range(2):
        results.append(ts.reconstruct(values, index, graph))
        results.append(ts.fit_values(values, index, graph))
        results.append(ts.neumann_reconstruct(values, index, graph, 0))
    assert len({result.untyped_storage().data_ptr() for result in results}) == len(results)


@pytest.mark.parametrize("order", [1, 2])
def test_a_nan_leaves_the_fit_of_other_channels_alone(order):
    graph, index = ts.build_graph(sheet(200)), torch.arange(0, 200, 4)
    spoilt = graph.pos.clone()
    spoilt[4, 0] = torch.nan
    fitted = ts.fit_values(spoilt, index, graph, order=order)
    assert torch.equal(fitted[:, 1:], ts.fit_values(graph.pos, index, graph, order=order)[:, 1:])


def test_the_series_passes_no_nan_along_a_weight_of_zero():
    graph = undirected(torch.tensor([[0, 1], [1, 2]]), torch.tensor([1.0, 0.0]), 3)
    x = ts.neumann_reconstruct(torch.tensor([4.0, torch.nan]), torch.tensor([0, 2]), graph, 2)
    assert x[1] == 3


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"confidence": 1e-6}])
def test_many_tiny_clouds_need_no_more_memory_than_a_few_times_one(options):
    pos, index = sheet(3000), torch.arange(0, 3000, 5)

    def peak(graph):
        ts.reconstruct(pos[index], index, graph, **options)  # Compile first.
        tracemalloc.start()
        try:
            ts.reconstruct(pos[index], index, graph, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(ts.build_graph(pos, torch.arange(3000) // 10)) < 3 * peak(ts.build_graph(pos))
