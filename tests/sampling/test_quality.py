from unittest import mock

import pytest
import torch
from clouds import DATA, needs_data, paint, seeded, sheet

import torchsample as ts
from torchsample._kernels import kernels_for


def quality(x, index, graph, order=1):
    return ts.psnr(ts.reconstruct(x[index], index, graph, order=order), x)


@pytest.mark.parametrize("ratio", [0.01, 0.1, 0.25])
def test_coverage_beats_random_and_adaptive_beats_coverage(device, ratio):
    pos = sheet(8000).to(device)
    x, graph = paint(pos), ts.build_graph(pos)
    covered = quality(x, ts.coverage_sample(pos, ratio=ratio, graph=graph), graph)
    assert covered > quality(x, ts.baselines.random(pos, ratio=ratio), graph) + 0.4
    if ratio >= 0.1:
        assert quality(x, ts.adaptive_sample(x, pos, ratio=ratio, graph=graph), graph) > covered + 3


@pytest.mark.parametrize("ratio", [0.001, 0.03, 0.2])
def test_coverage_leaves_no_holes(device, ratio):
    pos = sheet(10_000).to(device)
    index = ts.coverage_sample(pos, ratio=ratio)
    farthest = torch.cdist(pos, pos[index]).amin(1).max()
    assert len(index) == round(10_000 * ratio) and farthest < 2.2 * len(index) ** -0.5


@pytest.mark.parametrize("name", ["coverage_sample", "random", "gfpr", "avm", "bs_gda"])
def test_a_generator_varies_the_set_and_repeats_it(device, name):
    sampler, pos = getattr(ts, name, None) or getattr(ts.baselines, name), sheet(500).to(device)
    graph, generator = ts.build_graph(pos), seeded(1)
    first, second = (sampler(pos, graph=graph, generator=generator) for _ in range(2))
    assert not torch.equal(first, second)
    assert torch.equal(first, sampler(pos, graph=graph, generator=seeded(1)))


def test_adaptive_sampling_ignores_the_unit_and_refuses_nan(device):
    pos = sheet(1000).to(device)
    x = paint(pos)
    assert torch.equal(ts.adaptive_sample(x * 2.0**90, pos), ts.adaptive_sample(x, pos))
    assert len(ts.adaptive_sample(x * 0, pos)) == 250
    with pytest.raises(ValueError, match="x must be finite"):
        ts.adaptive_sample(x / 0, pos)


@needs_data
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.slow
def test_fitting_an_adaptive_set_that_leaves_islands_unsampled():
    cloud = ts.io.read(DATA / "clouds" / "office1.ply")
    y, graph = ts.rgb_to_yuv(cloud.color)[:, 0], ts.build_graph(cloud.pos)
    index = ts.adaptive_sample(y, cloud.pos, ratio=0.1, graph=graph, order=2)
    fitted = ts.reconstruct(ts.fit_values(y, index, graph, order=2), index, graph, order=2)
    assert ts.psnr(fitted, y) > quality(y, index, graph, 2) + 1


# The least gains in dB at 25% over our FPS with 3NN: of upsample, order "auto" and order 1.
GAINS = {
    "longdress": (0.25, 1.0, -0.7), "loot": (1.3, 2.5, -0.1), "scannet0011": (0.8, 0.9, 0.4),
    "office1": (1.5, 1.7, 0.4), "lion": (0.0, 0.2, 0.0), "autzen": (0.3, 0.45, -0.3),
    "kitti": (0.3, 0.7, 0.3),
}  # fmt: skip


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(DATA.glob("clouds/*.ply")), ids=lambda path: path.stem)
def test_every_real_cloud_against_fps_with_three_neighbours(path):
    cloud = ts.io.read(path)
    pos = cloud.pos
    x = cloud.attributes["intensity"] if cloud.color is None else ts.rgb_to_yuv(cloud.color)[:, 0]
    graph, farthest = ts.build_graph(pos), ts.fps(pos)
    usual = ts.upsample(x[farthest], pos[farthest], pos, k=3, weights="inverse_distance")
    usual = ts.psnr(usual.index_copy(0, farthest, x[farthest]), x)
    index = ts.coverage_sample(pos, graph=graph)
    ours = [ts.psnr(ts.upsample(x[index], pos[index], pos), x)]
    ours += [quality(x, index, graph, order) for order in ("auto", 1)]
    for value, gain in zip(ours, GAINS.get(path.stem, (0, 0, -1)), strict=True):
        assert value - usual > gain


def test_coverage_cuts_the_row_of_a_hub(monkeypatch):
    """Otherwise each sample of a star would visit every point."""
    spokes = torch.stack([torch.zeros(2999, dtype=torch.long), torch.arange(1, 3000)])
    pos = sheet(3000)
    star = ts.Graph(torch.cat([spokes, spokes.flip(0)], 1), torch.ones(5998), 3000, pos)
    kernels = kernels_for(pos)
    spy = mock.Mock(wraps=kernels.coverage)
    monkeypatch.setattr(kernels, "coverage", spy)
    assert len(ts.coverage_sample(pos, graph=star).unique()) == 750
    assert spy.call_args.args[0].rowptr.diff().max() == 256
