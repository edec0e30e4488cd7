"""Whole layers on the Triton kernels."""

import os
import subprocess
import sys
from importlib.metadata import version
from unittest import mock

import pytest
import torch
from clouds import DATA, needs_data, ragged, seeded, sheet
from gpu_work import LAYERS, make_surfaces, run_layer
from torch.testing import assert_close
from triton.runtime.build import compile_module_from_src
from triton.runtime.jit import JITFunction

import torchsample as ts
from torchsample._kernels.triton import assemble, launch


@pytest.mark.parametrize("kind", LAYERS)
def test_an_asynchronous_layer_never_waits_and_gives_the_same(gpu, kind):
    clouds = make_surfaces([60, 40], 16).to(gpu.device)
    run_layer(clouds, kind)
    gpu.clear()
    expected = run_layer(clouds, kind)
    assert 0 < len(gpu.waits) <= (10 if kind.startswith("order") else 6)
    gpu.clear()
    with ts.asynchronous():
        found = run_layer(clouds, kind)
    assert gpu.waits == []
    assert_close(found.cpu(), expected.cpu())


def test_an_asynchronous_knn_table_never_waits(gpu):
    pos, batch = ragged([30, 3])
    given = [tensor.to(gpu.device) for tensor in (pos, pos + 0.1, batch)]
    gpu.clear()
    with ts.asynchronous():
        found = ts.knn_table(*given[:2], 5, given[2], given[2], batch_size=2)
    assert gpu.waits == []
    assert_close(found, ts.knn_table(pos, pos + 0.1, 5, batch, batch), check_device=False)


def test_an_asynchronous_sampler_needs_true_sizes(gpu):
    pos, batch = (tensor.to(gpu.device) for tensor in ragged([30, 12]))
    expected = ts.fps(pos, batch, batch_size=2)
    with ts.asynchronous():
        assert torch.equal(ts.fps(pos, batch, sizes=[30, 12]), expected)
        for sizes in (None, [30, 11]):
            with pytest.raises(ValueError, match="sizes"):
                ts.fps(pos, batch, batch_size=2, sizes=sizes)
        if gpu.device.type != "cuda":  # There, a failed assertion ends all work on the device.
            with pytest.raises(RuntimeError, match="sizes"):
                ts.fps(pos, batch, sizes=[12, 30])


def test_a_kernel_that_fails_warns_once_and_falls_back(gpu, monkeypatch):
    pos, broken = sheet(50), mock.MagicMock()
    broken.__getitem__.side_effect = RuntimeError("no ptxas")
    monkeypatch.setattr(assemble, "_weigh", broken)
    with pytest.warns(RuntimeWarning, match="plain torch.*no ptxas") as caught:
        for _ in range(2):
            found = ts.build_graph(pos.to(gpu.device)).edge_weight
            assert_close(found.cpu(), ts.build_graph(pos).edge_weight)
    assert len(caught) == 1


def test_without_a_c_compiler_one_warning_says_what_to_install(gpu, monkeypatch, tmp_path):
    def build_launcher(*_, **__):
        return compile_module_from_src("#include <Python.h>", f"launcher_{tmp_path.name}")

    monkeypatch.setenv("CC", str(tmp_path / "gcc"))
    monkeypatch.setattr(JITFunction, "run", build_launcher)
    clouds = make_surfaces([60, 40], 16)
    with pytest.warns(RuntimeWarning, match="plain torch.*C compiler and Python.h") as caught:
        found = run_layer(clouds.to(gpu.device), "fps")
    assert len(caught) == 1
    assert_close(found.cpu(), run_layer(clouds, "fps"))


def test_compiling_is_announced_once(gpu, monkeypatch, capsys):
    monkeypatch.setattr(launch, "_launched", set())
    monkeypatch.setattr(launch, "_COMPILING_SECONDS", 0)
    launch._announce_compiling.cache_clear()
    ts.fps(sheet(50).to(gpu.device))
    assert capsys.readouterr().err.count("compiling kernels for this GPU") == 1


@needs_data
@pytest.mark.parametrize("name", ["longdress", "scannet0011"])
def test_coverage_on_a_graph_is_as_good_as_the_cpus(gpu, name):
    cloud = ts.io.read(DATA / "clouds" / f"{name}.ply")
    near = (cloud.pos - cloud.pos[len(cloud.pos) // 2]).norm(dim=1).topk(3000, largest=False)[1]
    pos, color = cloud.pos[near], cloud.color[near]
    graph = ts.build_graph(pos)

    def error(index):
        return (ts.upsample(color[index], pos[index], pos) - color).square().mean().log10() * 10

    index = ts.coverage_sample(pos.to(gpu.device), graph=graph.to(gpu.device)).cpu()
    sets = (ts.coverage_sample(pos, graph=graph, generator=seeded(seed)) for seed in range(8))
    on_cpu = torch.stack([error(one) for one in sets])
    assert error(index) <= on_cpu.mean() + 0.2 + 2 * on_cpu.std()  # One small crop is noisy.


@pytest.mark.xfail(
    version("triton").startswith("3.9."),
    reason="this interpreter mistakes the type of a scalar comparison, and refuses it as a mask",
)
def test_the_interpreter_runs_the_kernels_on_cpu_tensors():
    code = """
import torch, torchsample as ts

def run(pos):
    index = ts.fps(pos)
    graph = ts.build_graph(pos)
    up = ts.upsample(pos[index], pos[index], pos)
    spline = ts.upsample(pos[index], pos[index], pos, weights="spline")
    with ts.asynchronous():
        level = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(pos, pos)
        solved = ts.reconstruct(pos[index], index, graph)
    scans = ts.compat.pointnet2._ext.three_nn(pos[None], pos[None, :9])
    scans = *scans, ts.compat.pointnet2._ext.furthest_point_sampling(pos[None], 5)
    return index, up, spline, solved, scans, len(level.index)

pos = torch.rand(40, 3, generator=torch.Generator().manual_seed(0))
with ts.use_kernels("triton"):
    found = run(pos)
with ts.use_kernels("torch"):
    torch.testing.assert_close(found, run(pos), rtol=0, atol=5e-3)"""
    command = [sys.executable, "-W", "error:plain torch", "-W", "error:the Triton", "-c", code]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
