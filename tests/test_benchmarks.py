"""The parts of the benchmarks that compute a reported figure."""

import bjontegaard
import common
import counting
import curves
import numpy as np
import pytest
import torch
from clouds import scatter

import torchsample as ts

ANCHOR = [(0.25, 30), (0.5, 33), (1, 36.5), (2, 40.5)]
TEST = [(0.22, 30.1), (0.45, 33.1), (0.92, 36.4), (1.9, 40.2)]


def test_bjontegaard_vector():
    assert curves.saving(ANCHOR, TEST) == pytest.approx(8.215759, abs=1e-6)
    assert curves.bd_psnr(ANCHOR, TEST) == pytest.approx(0.414453, abs=1e-6)
    with pytest.raises(ValueError, match="overlap"):
        curves.saving(ANCHOR, [(rate, quality + 20) for rate, quality in TEST])


@pytest.mark.parametrize("seed", range(5))
def test_bjontegaard_agrees_with_the_package(seed):
    test = np.array(TEST) * np.random.default_rng(seed).uniform(0.98, 1.02, (4, 2))
    columns = *np.array(ANCHOR).T, *test.T
    assert curves.saving(ANCHOR, test) == pytest.approx(-bjontegaard.bd_rate(*columns, "cubic"))
    assert curves.bd_psnr(ANCHOR, test) == pytest.approx(bjontegaard.bd_psnr(*columns, "cubic"))


def test_counting_tells_waits_from_work_on_the_host():
    def work(x):
        return (x + 1).sum().item(), x.nonzero(), x.cpu().sum().item(), torch.ones(3).tolist()

    assert counting.count(work, torch.ones(3)) == (4, 3)


def test_the_device_path_does_no_work_for_each_cloud():
    def step(pos, batch):
        graph = ts.build_graph(pos, batch, batch_size=64)
        index = ts.coverage_sample(pos, graph=graph)
        ts.reconstruct(pos[index], index, graph, tol=0, max_iter=4)

    few, many = (counting.count(step, scatter(1024), torch.arange(1024) // n) for n in (512, 128))
    assert few == many


def test_publishing_replaces_one_block(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("before\n<!-- t -->\nold\n<!-- /t -->\nafter\n")
    common.publish(page, "t", "new")
    assert page.read_text() == "before\n<!-- t -->\nnew\n<!-- /t -->\nafter\n"
