"""The checks, the peer and the timing code of benchmarks/gpu.py."""

import subprocess
import sys
import time
from functools import partial
from unittest import mock

import gpu as benchmark
import gpu_timed
import gpu_work
import naive
import pytest
import torch
from clouds import ROOT
from rescanning_fps import RescanningFps

import torchsample as ts
from torchsample._kernels.triton import launch

POINTS = 300


@pytest.mark.parametrize("name", gpu_work.list_checks(POINTS))
def test_the_device_agrees_with_the_cpu(device, name):
    assert benchmark.run_check(name, POINTS, device, repeats=1) == "right"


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
def time_briefly(gpu, monkeypatch, tmp_path):
    """Gives the saved cells of one part on small clouds, and the faults."""
    monkeypatch.setattr(benchmark, "SECONDS_PER_CELL", 0)
    monkeypatch.setattr(gpu_timed, "LAYER_PEER", gpu_timed.FPS_3NN)  # torch-cluster's is the CPU's.
    monkeypatch.setattr(gpu_timed, "CHANNELS", 16)
    gpu.seeks_races = False

    def time_part(part):
        batches = [[60, 40], [64]] if part in ("samplers", "layers") else [[128] * 2]
        rows = ((part, row) for row in benchmark.list_rows(part, batches))
        run = partial(benchmark.attempt, device=str(gpu.device))
        faults = benchmark.take_rows(rows, run, tmp_path / "gpu.md")
        lines = (tmp_path / "gpu.md").read_text().partition("\n\n")[0].splitlines()[2:]
        return [line[2:-2].split(" | ") for line in lines], faults

    return time_part


@pytest.mark.parametrize("part", ["stand-ins", "training", "mesh", "samplers", "layers"])
def test_every_row_gets_two_times_and_their_ratio(time_briefly, part):
    rows, faults = time_briefly(part)
    assert rows and faults == []
    assert all(float(row[column]) >= 0 for row in rows for column in (2, 4, 5))


@pytest.mark.filterwarnings("ignore:plain torch")
def test_no_fallback_gets_a_time_although_only_the_first_warns(time_briefly, monkeypatch):
    monkeypatch.setitem(launch._failed, "fps", "plain torch stands in")
    rows, faults = time_briefly("samplers")
    assert [row[2] == "fell back" for row in rows] == [True, False] * 3 and len(faults) == 3


def test_a_solve_on_the_cpu_gets_no_time(gpu):
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    graph = ts.Graph(edges, torch.tensor([1, 1, 1e-36, 1e-36]), 3).to(gpu.device)
    solve = partial(
        ts.reconstruct, torch.ones(1).to(gpu.device), edges[0, :1].to(gpu.device), graph
    )
    outcomes = [benchmark.attempt(lambda device: solve(), gpu.device) for _ in range(2)]
    assert [outcome.cell for outcome in outcomes] == ["failed"] * 2


@pytest.mark.slow
def test_the_run_goes_on_after_an_error_a_crash_and_a_hang(monkeypatch):
    worker = benchmark.Worker("cpu", 600)
    try:
        assert worker.run(float).lingers  # float("cpu") raises.
        assert worker.run(sys.exit).fault == "its process has ended"
        assert worker.run(str.upper).cell == "CPU"
        monkeypatch.setattr(benchmark, "MOST_SECONDS_PER_CELL", 0.1)
        worker.device = 60
        worker.stop()
        assert worker.run(time.sleep).cell == "stopped"
        worker.deadline = 0
        assert worker.run(str.upper).cell == "not run"
    finally:
        worker.stop()


@pytest.mark.slow
def test_the_benchmark_and_the_tests_start_without_the_readers_of_files():
    code = """
import sys
sys.modules.update(dict.fromkeys(["laspy", "pyproj", "lzf"]))
sys.path.insert(0, "benchmarks")
import gpu, pytest
assert all(list(gpu.list_rows(part)) for part in gpu.PARTS)
sys.exit(pytest.main(["--collect-only", "-q", "tests/io/test_las.py", "tests/compat"]))"""
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0 and "needs laspy" in result.stdout, result.stdout + result.stderr
