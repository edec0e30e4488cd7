"""The parts of the benchmarks that compute a reported figure."""

import common
import counting
import extensions
import torch
from clouds import scatter

import torchsample as ts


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


def test_each_stand_in_is_timed_beside_code_with_the_same_result():
    torch.manual_seed(0)
    for case in extensions.list_cases(extensions.draw_clouds(scatter(1024), 1)):
        ours, plain = case.ours().double(), case.plain().double()
        agree = torch.isclose(ours, plain, rtol=0.02, atol=1e-6)  # cdist rounds coarsely.
        assert agree.double().mean() > 0.98, case.name


def test_publishing_replaces_one_block(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("before\n<!-- t -->\nold\n<!-- /t -->\nafter\n")
    common.publish(page, "t", "new")
    assert page.read_text() == "before\n<!-- t -->\nnew\n<!-- /t -->\nafter\n"
