"""Whole layers on the Triton kernels."""

import os
import subprocess
import sys
import warnings
from unittest import mock

import counting
import gpu
import pytest
import torch
from clouds import DATA, ROOT, needs_data, ragged, sheet
from torch.testing import assert_close

import torchsample as ts
from torchsample._kernels.triton import assemble, launch

from .interpreted import interpreted


@pytest.mark.parametrize("kind", ["upsample", "fps", "order 1", "order 2"])
def test_an_asynchronous_layer_never_waits_and_gives_the_same(kind):
    pos, x = gpu.surfaces(2, 40, 4)
    results = []

    def step(pos, x, enabled):
        with interpreted(), ts.asynchronous(enabled):
            results.append(gpu.layer(pos, x, kind))

    assert 0 < counting.count(step, pos, x, False)[1] <= 8
    assert counting.count(step, pos, x, True)[1] == 0
    assert_close(*results)


def test_an_asynchronous_knn_table_never_waits():
    pos, batch = ragged([30, 3])
    results = []

    def search(pos, batch):
        with interpreted(), ts.asynchronous():
            results.append(ts.knn_table(pos, pos + 0.1, 5, batch, batch, batch_size=2))

    assert counting.count(search, pos, batch)[1] == 0
    assert_close(results[0], ts.knn_table(pos, pos + 0.1, 5, batch, batch))


def test_an_asynchronous_sampler_needs_true_sizes(device):
    pos, batch = ragged([30, 12])
    expected = ts.fps(pos, batch, batch_size=2)
    with ts.asynchronous():
        assert torch.equal(ts.fps(pos, batch, sizes=[30, 12]), expected)
        for sizes in (None, [12, 30], [30, 11]):
            with pytest.raises(ValueError, match="sizes"):
                ts.fps(pos, batch, batch_size=2, sizes=sizes)


def test_a_kernel_that_fails_warns_once_and_falls_back():
    pos, broken = sheet(50), mock.MagicMock()
    expected = ts.build_graph(pos).edge_weight
    broken.__getitem__.side_effect = RuntimeError("no ptxas")
    with (
        ts.use_kernels("triton"),
        mock.patch.object(assemble, "_weigh", broken),
        mock.patch.object(launch, "_failed", {}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(ts.build_graph(pos).edge_weight, expected)
    assert sum("no ptxas" in str(warning.message) for warning in caught) == 1


def test_the_checks_of_the_benchmark_pass():
    script = [sys.executable, ROOT / "benchmarks" / "gpu.py", "--interpret"]
    result = subprocess.run(script, capture_output=True, text=True, env=os.environ)
    assert result.stdout.endswith("All passed.\n"), result.stdout + result.stderr


@needs_data
@pytest.mark.parametrize("name", ["longdress", "scannet0011"])
def test_coverage_is_as_good_as_the_cpus(name):
    cloud = ts.io.read(DATA / "clouds" / f"{name}.ply")
    near = (cloud.pos - cloud.pos[len(cloud.pos) // 2]).norm(dim=1).topk(3000, largest=False)[1]
    pos, color = cloud.pos[near], cloud.color[near]
    graph = ts.build_graph(pos)

    def error(index):
        return (ts.upsample(color[index], pos[index], pos) - color).square().mean().log10() * 10

    with interpreted():
        index = ts.coverage_sample(pos, graph=graph)
    seeds = (torch.Generator().manual_seed(seed) for seed in range(8))
    on_cpu = torch.stack([error(ts.coverage_sample(pos, graph=graph, generator=g)) for g in seeds])
    assert error(index) <= on_cpu.mean() + 0.2 + 2 * on_cpu.std()  # One small crop is noisy.
