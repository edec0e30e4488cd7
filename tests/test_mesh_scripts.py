"""The benchmarks and the example of the meshes and of the balanced graph."""

import re
import runpy
import sys
from types import SimpleNamespace

import balanced
import meshes
import pytest
import torch
from clouds import ROOT, sheet
from torch.testing import assert_close

import torchsample as ts


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda path: SimpleNamespace(**runpy.run_path(ROOT / path))


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 5)])
def test_the_shares_of_a_mesh_integrate_a_linear_field(load, shape):
    benchmark = load("benchmarks/meshes.py")
    mesh = benchmark.make_layer(*shape)
    assert_close(benchmark.measure_shares(mesh) @ mesh.pos, torch.full_like(mesh.pos[0], 0.5))


def test_the_edges_beat_fps_in_a_boundary_layer_and_splines_win_on_a_sphere(load):
    benchmark = load("benchmarks/meshes.py")
    layer, sphere = (
        {name: own[1, 0] for name, own in benchmark.measure_errors(mesh).items()}
        for mesh in (benchmark.make_layer(30, 40), benchmark.make_sphere(1500))
    )
    tables = "Edges: a table for each level"
    assert layer[tables] < min(layer["FPS + 3NN"] / 5, layer["Bi-stride"])
    assert sphere["Positions: coverage + splines"] < sphere[tables] < sphere["FPS + 3NN"]


def test_bi_stride_keeps_every_fourth_node_of_a_path(load):
    node = torch.arange(17)
    path = ts.Graph(meshes.both_ways(torch.stack([node[1:], node[:-1]])), pos=node[:, None].float())
    level = load("examples/mesh_levels.py").bi_stride(path)
    assert level.index.tolist() == [0, 4, 8, 12, 16]
    assert level.graph.degree.tolist() == [1, 2, 2, 2, 1]
    assert_close(level.up(level.index.float()), node.float())


def test_the_flow_keeps_the_temperature_within_that_of_the_wall(load):
    flow = load("examples/boundary_layer.py")
    mesh = flow.make_mesh()
    cases = flow.make_cases(mesh, 4, seed=0)
    hottest = cases.wall[..., 0].abs().amax(0)
    assert (cases.temperature.abs() <= 1.05 * hottest).all()
    assert (cases.temperature[mesh.grid[:, 1] == 1].abs() < 0.01 * hottest).all()


@pytest.mark.slow
def test_the_network_learns_more_on_the_mesh_than_with_fps(load, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "200", "--picture", str(tmp_path / "a.png")])
    load("examples/mesh_network.py").main()
    with_fps, on_the_mesh = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert on_the_mesh < 0.9 * with_fps and (tmp_path / "a.png").exists()


@pytest.mark.filterwarnings("ignore:.*paper")
def test_the_balanced_graph_beats_random_samples_on_an_uneven_cloud():
    pos = torch.cat([sheet(1500), 10 * sheet(500, 1) + 20])
    gains = balanced.measure_gains(pos, 100 * pos.sin().sum(1), 0.25)
    assert min(gains['`rags`, `"balanced"`'], gains['`rabs`, `"balanced"`']) > 0
