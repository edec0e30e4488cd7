"""The checks, the peer and the timing code of benchmarks/gpu.py."""

from functools import partial
from unittest import mock

import gpu as benchmark
import gpu_work
import naive
import pytest
import torch
from rescanning_fps import RescanningFps

import torchsample as ts
from torchsample._kernels.triton import launch

POINTS = 300
CHECKS = {name: rest for name, *rest in gpu_work.list_checks(POINTS)}


@pytest.mark.parametrize("name", CHECKS)
def test_the_device_agrees_with_the_cpu(device, name):
    clouds = gpu_work.make_surfaces([POINTS, 200], 16)
    benchmark.check_agreement(*CHECKS[name], clouds, device, repeats=1)


def test_a_wrong_or_wavering_result_fails_its_check(gpu):
    clouds = gpu_work.make_surfaces([8], 1)
    for results, message in (([1, 2, 2], "from the CPU"), ([1, 1, 2], "from run to run")):
        check = mock.Mock(side_effect=torch.tensor(results))
        with pytest.raises(AssertionError, match=message):
            benchmark.check_agreement(check, 0.1, clouds, gpu.device, repeats=2)


def test_the_peer_is_farthest_point_sampling(device):
    sizes, counts = [1100, 1, 70], [12, 1, 20]
    pos = gpu_work.make_surfaces(sizes, 1).pos
    expected = [
        rows[naive.fps(pos[rows], count)]
        for rows, count in zip(torch.arange(len(pos)).split(sizes), counts, strict=True)
    ]
    found = RescanningFps(sizes, counts, device)(pos.to(device))
    assert torch.equal(found.cpu(), torch.cat(expected))


@pytest.fixture
def time_briefly(gpu, monkeypatch):
    """Gives the cells of both tables by their column, and the failures."""
    monkeypatch.setattr(benchmark, "SECONDS_PER_CELL", 0)
    monkeypatch.setattr(benchmark, "find_spec", lambda name: None)  # Its build is for the CPU.
    # Plain torch takes sparse tensors, which the pretend device lacks.
    plain = gpu_work.run_plain_layer
    monkeypatch.setattr(gpu_work, "run_plain_layer", lambda clouds: plain(clouds.to("cpu")))

    def time_shape():
        cells, failures = {}, []
        for table in benchmark.time_shapes([([60, 40], 16)], gpu.device, failures).split("\n\n"):
            header, _, row = (line.strip("| ").split(" | ") for line in table.splitlines())
            assert row[0] == "2 x (40 to 60) x 16"
            cells |= zip(header[1:], row[1:], strict=True)
        return cells, failures

    return time_shape


def test_every_cell_gets_a_time(time_briefly):
    cells, failures = time_briefly()
    assert failures == []
    assert {benchmark.PEER, "Speed-up of `fps`", *gpu_work.LAYERS} <= set(cells)
    assert all(float(cell) >= 0 for cell in cells.values())


@pytest.mark.filterwarnings("ignore:plain torch")
def test_no_fallback_gets_a_time_although_only_the_first_warns(time_briefly, monkeypatch):
    monkeypatch.setitem(launch._failed, "fps", "plain torch stands in")
    cells, failures = time_briefly()
    assert [name for name, cell in cells.items() if cell == "fell back"] == ["`fps`", "fps"]
    assert len(failures) == 2 and "Speed-up of `fps`" not in cells


def test_a_solve_on_the_cpu_gets_no_time(gpu):
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    graph = ts.Graph(edges, torch.tensor([1, 1, 1e-36, 1e-36]), 3).to(gpu.device)
    solve = partial(
        ts.reconstruct, torch.ones(1).to(gpu.device), edges[0, :1].to(gpu.device), graph
    )
    failures = []
    assert [benchmark.attempt(name, solve, failures) for name in "ab"] == ["failed"] * 2
    assert failures == ["a", "b"]
