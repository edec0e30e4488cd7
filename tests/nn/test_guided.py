"""GuidedReconstruction: its formulas, the contract, and the tools of a training loop."""

import copy
import pickle
from contextlib import nullcontext

import naive_guided
import pytest
import torch
from clouds import AWKWARD, paint, ragged, scatter, seeded, sheet
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchsample as ts
from torchsample.nn import GuidedReconstruction

describe = GuidedReconstruction.describe
with_and_without_solve = pytest.mark.parametrize("solve", [True, False])


def random_layer(channels=2, **options):
    """A new layer ignores its features, so this one has random parameters."""
    layer = GuidedReconstruction(channels, hidden=6, **options)
    generator = seeded()
    for parameter in layer.parameters():
        parameter.data = 0.3 * torch.randn(parameter.shape, generator=generator)
    return layer


def arguments(pos, batch=None, step=5, dtype=torch.float64):
    """Values, index, graph and guide. The samples are each cloud's first and every step-th."""
    clouds = torch.zeros(len(pos)) if batch is None else batch.cpu()
    index = torch.cat([(clouds == cloud).nonzero()[::step, 0] for cloud in clouds.unique()])
    values = scatter(len(index), 3, 1, dtype).to(pos.device)
    guide = scatter(len(pos), 2, 2, dtype).to(pos.device)
    return values, index.to(pos.device), ts.build_graph(pos, batch), guide


def outcome(layer, call, values, index, graph, guide, **options):
    """The result, and the gradients of the values, the guide and the parameters."""
    values, guide = (tensor.clone().requires_grad_() for tensor in (values, guide))
    result = call(values, index, graph, guide, **options)
    loss = result.float().square().mean()
    return result, *torch.autograd.grad(loss, [values, guide, *layer.parameters()])


@with_and_without_solve
@pytest.mark.parametrize(("step", "has_normal"), [(4, False), (4, True), (25, False)])
def test_matches_the_naive_twin(device, solve, step, has_normal):
    pos = sheet(60, dtype=torch.float64)
    normal = scatter(60, seed=3) - 0.5 if has_normal else None
    layer = random_layer(solve=solve).double()
    expected = naive_guided.reconstruct(layer, *arguments(pos, step=step), normal)
    options = {"normal": normal.to(device)} if has_normal else {}
    found = layer.to(device)(*arguments(pos.to(device), step=step), **options)
    assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-6)


@with_and_without_solve
def test_gradients_match_differences(solve):
    layer = random_layer(solve=solve).double()
    values, index, graph, guide = arguments(sheet(30, dtype=torch.float64), step=3)
    names = [name for name, _ in layer.named_parameters()]

    def call(values, guide, *parameters):
        state = dict(zip(names, parameters, strict=True))
        return functional_call(layer, state, (values, index, graph, guide))

    leaves = values.requires_grad_(), guide.requires_grad_(), *layer.parameters()
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(call, leaves, fast_mode=True, atol=1e-4)


@with_and_without_solve
def test_keeps_samples_and_constants_and_treats_channels_alike(solve):
    layer = random_layer(solve=solve)
    values, index, *rest = arguments(sheet(100))
    result = layer(values, index, *rest)
    assert torch.equal(result[index], values)
    assert_close(layer(values[:, 1], index, *rest), result[:, 1])
    mixing = scatter(3, 5)
    assert_close(layer(values @ mixing + 7, index, *rest), result @ mixing + 7)


def test_pairs_in_parts_give_the_same_values_and_gradients(monkeypatch):
    layer = random_layer().double()
    given = arguments(sheet(60, dtype=torch.float64))
    whole = outcome(layer, layer, *given)
    monkeypatch.setattr(ts.nn.guided.networks, "_PAIRS_AT_ONCE", 77)
    assert_close(outcome(layer, layer, *given), whole)


def test_each_cloud_is_by_itself(device):
    pos, batch = (tensor.to(device) for tensor in ragged([60, 1, 12, 30], ids=[5, 0, 2, 9]))
    layer = random_layer().to(device)
    values, index, graph, guide = arguments(pos, batch)
    together = layer(values, index, graph, guide)
    for cloud in (5, 0, 2, 9):
        rows = batch == cloud
        own = rows[index]
        own_index = (rows.cumsum(0) - 1)[index[own]]
        alone = layer(values[own], own_index, ts.build_graph(pos[rows]), guide[rows])
        assert_close(together[rows], alone)


SHAPES = {
    "sheet": lambda: sheet(120, dtype=torch.float64),
    "volume": lambda: scatter(120),
    "flat": lambda: scatter(120) * torch.tensor([1, 1, 0]),
    "line": lambda: scatter(120) * torch.tensor([1, 0, 0]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0.0), (300.0, 1e7)])
def test_ignores_scale_position_and_rotation(shape, scale, shift):
    layer = random_layer()
    pos = SHAPES[shape]()
    rotation = torch.linalg.qr(scatter(3, seed=4)).Q
    moved = arguments(scale * pos @ rotation + shift)
    assert_close(layer(*moved), layer(*arguments(pos)), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("places", [1, 5])
def test_ignores_the_scale_of_a_cloud_padded_with_many_copies(places, scale):
    layer = random_layer()
    pos = scatter(places).repeat(30, 1)
    assert_close(layer(*arguments(scale * pos, step=31)), layer(*arguments(pos, step=31)))


def test_only_the_side_of_a_normal_counts():
    layer = random_layer()
    given = arguments(sheet(400, dtype=torch.float64))
    up = torch.tensor([0.0, 0.0, 1.0]).expand(400, 3)
    result = layer(*given, normal=up)
    assert_close(layer(*given, normal=5 * up + 0.3), result)
    assert (layer(*given, normal=-up) - result).abs().max() > 0.01


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_give_finite_values_and_gradients(name):
    layer = random_layer()
    values, index, graph, guide = arguments(AWKWARD[name](), dtype=torch.float32)
    for each in (guide, torch.zeros_like(guide), 1e30 * guide):
        result, *gradients = outcome(layer, layer, values, index, graph, each)
        assert torch.equal(result[index], values)
        assert all(tensor.isfinite().all() for tensor in (result, *gradients))


@with_and_without_solve
def test_an_empty_cloud_gives_nothing(solve):
    pos = torch.empty(0, 3)
    result = random_layer(solve=solve)(pos, torch.arange(0), ts.build_graph(pos), pos[:, :2])
    assert result.shape == (0, 3)


def test_untrained_it_is_about_as_good_as_upsample():
    pos = sheet(2000)
    color = paint(pos) / 255
    index = ts.coverage_sample(pos, ratio=0.1)
    usual = ts.psnr(ts.upsample(color[index], pos[index], pos), color)
    useless = scatter(2000, 1, 1, torch.float32)
    result = GuidedReconstruction(1)(color[index], index, ts.build_graph(pos), useless)
    assert ts.psnr(result.detach(), color) > usual - 0.5


def test_it_learns_to_follow_the_guide_on_another_cloud():
    def measure_errors(seed):
        pos = sheet(300, seed)
        stripes = (torch.sin(15 * pos[:, seed % 2] + seed) > 0).float()
        index = torch.arange(0, 300, 8)
        result = layer(stripes[index], index, ts.build_graph(pos), 0.2 * stripes)
        usual = ts.upsample(stripes[index], pos[index], pos)
        return [(guess - stripes).square().mean() for guess in (result, usual)]

    torch.manual_seed(0)
    layer = GuidedReconstruction(1)
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    before, _ = measure_errors(99)
    for seed in range(15):
        optimiser.zero_grad()
        measure_errors(seed)[0].backward()
        optimiser.step()
    after, usual = measure_errors(99)
    assert after < before / 4 and after < usual / 10


def test_an_edge_of_weight_zero_stays_cut():
    values, index, graph, guide = arguments(sheet(60))
    layer = random_layer()
    prior = random_layer(solve=False)(values, index, graph, guide)
    cut = graph.with_weights(torch.zeros_like(graph.edge_weight))
    assert_close(layer(values, index, cut, guide), prior)
    assert (layer(values, index, graph, guide) - prior).abs().max() > 1e-3


def test_geometry_from_loader_workers_can_be_joined():
    clouds = [sheet(50), 3 * sheet(70, 1)]
    loader = DataLoader(clouds, batch_size=None, collate_fn=describe, num_workers=1)
    geometry = torch.cat(list(loader))
    given = arguments(torch.cat(clouds), torch.repeat_interleave(torch.tensor([50, 70])))
    layer = random_layer()
    assert_close(layer(*given, geometry=geometry), layer(*given))


def test_bad_arguments_are_named():
    pos, batch = ragged([30, 20])
    values, index, graph, guide = arguments(pos, batch)
    good = {"values": values, "index": index, "graph": graph, "guide": guide}
    geometry = describe(pos, batch)
    cases = [
        ("values", {"values": values[1:]}),
        ("values", {"values": values.long()}),
        ("index", {"index": index.double()}),
        ("index", {"index": index + 50}),
        ("index", {"index": index - 50}),
        ("index", {"index": index[:1].expand(len(index))}),
        ("index", {"index": index[:2], "values": values[:2]}),  # One cloud has no sample.
        ("graph", {"graph": pos}),
        ("graph", {"graph": ts.Graph(graph.edge_index, graph.edge_weight, 50)}),
        ("guide", {"guide": guide[1:]}),
        ("guide", {"guide": guide[:, 0]}),
        ("guide", {"guide": guide.long()}),
        ("guide", {"guide": guide / 0}),
        ("normal", {"normal": pos[1:]}),
        ("normal", {"normal": pos[:, :2]}),
        ("normal", {"normal": pos / 0}),
        ("normal", {"normal": pos, "geometry": geometry}),
        ("geometry", {"geometry": geometry[:, 1:]}),
        ("geometry", {"geometry": geometry.float()}),
        ("geometry", {"geometry": geometry.flip(0)}),
        ("geometry", {"geometry": describe(pos)}),  # The batch is forgotten here,
        ("geometry", {"geometry": geometry, "graph": ts.build_graph(pos)}),  # and here.
        ("batch_size", {"batch_size": 1}),
    ]
    for layer in (random_layer(), random_layer(solve=False)):
        for name, changes in cases:
            with pytest.raises((ValueError, TypeError), match=name):
                layer(**good | changes)
    for name in ("guide_channels", "hidden", "k"):
        with pytest.raises(ValueError, match=name):
            GuidedReconstruction(**{"guide_channels": 1, name: 0})
    with pytest.raises(ValueError, match="pos"):
        describe(pos / 0)


@pytest.mark.parametrize("mode", [nullcontext, ts.asynchronous])
def test_edge_weights_of_a_diverged_layer_are_an_error(mode):
    layer = random_layer()
    for parameter in layer.edges.parameters():
        parameter.data.fill_(torch.nan)
    given = arguments(sheet(30))
    with mode(), pytest.raises(ValueError, match="edge_weight must be finite"):
        layer(*given)


def test_autocast_and_half_precision_compute_in_float32(device):
    layer = random_layer().to(device)
    values, *rest = arguments(sheet(60).to(device), dtype=torch.float32)
    expected = layer(values, *rest)
    with torch.autocast(torch.device(device).type, torch.bfloat16):
        assert_close(layer(values, *rest), expected)
    result = layer.half()(values.half(), *rest)
    assert result.dtype == torch.float16
    assert_close(result.float(), expected, rtol=0.01, atol=0.01)


def test_state_dict_pickle_and_deepcopy():
    layer = random_layer()
    fresh = GuidedReconstruction(2, hidden=6)
    fresh.load_state_dict(layer.state_dict())
    given = arguments(sheet(60))
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other(*given), layer(*given))


@pytest.mark.slow
def test_compiles_whole_with_changing_point_counts():
    torch.compiler.reset()
    layer = random_layer()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    for number, sizes in enumerate(([50, 40, 30, 20], [40, 75, 100])):
        pos, batch = ragged(sizes)
        given = arguments(pos.float(), batch, dtype=torch.float32)
        with torch.compiler.set_stance("fail_on_recompile" if number else "default"):
            found = outcome(layer, compiled, *given)
        assert_close(found, outcome(layer, layer, *given), rtol=1e-3, atol=1e-4)


def test_a_device_gives_the_same_and_need_not_wait(gpu):
    pos, batch = ragged([40, 25])
    layer = random_layer()
    expected = outcome(layer, layer, *arguments(pos.float(), batch, dtype=torch.float32))
    layer.to(gpu.device)
    given = arguments(pos.float().to(gpu.device), batch.to(gpu.device), dtype=torch.float32)
    assert_close(outcome(layer, layer, *given), expected, rtol=2e-3, atol=2e-3, check_device=False)
    gpu.clear()
    with ts.asynchronous():
        found = outcome(layer, layer, *given, batch_size=2)
    assert gpu.waits == []
    assert_close(found, expected, rtol=2e-3, atol=2e-3, check_device=False)
