import subprocess
import sys
import threading
import weakref

import pytest
import torch
from clouds import paint, sheet
from torch.utils.data import DataLoader

import torchsample as ts
from torchsample._jit import threads
from torchsample.pipeline.samples.select import GraphOptions


def work(pos):
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, graph=graph)
    return index, ts.reconstruct(paint(pos)[index], index, graph)


def test_forked_workers_after_the_parent_used_the_pool(monkeypatch):
    # Workers keep torch on one thread, as it needs after a fork; our pool gets more.
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    clouds = [sheet(9000, seed) for seed in range(2)]
    expected = [work(pos) for pos in clouds]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    results = list(DataLoader(clouds, None, collate_fn=work, **options))
    torch.testing.assert_close(results, expected, rtol=0, atol=0)


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.parametrize(
    "job", [ts.nn.RAGS(), ts.nn.RABS(), ts.nn.CoverageSample(), GraphOptions("adaptive", 8).build]
)
@pytest.mark.filterwarnings("ignore:the paper's weights")
@pytest.mark.slow
def test_samplers_and_graphs_come_back_from_workers(context, job):
    pos = sheet(500)
    expected = job(pos)
    (result,) = DataLoader(
        [pos], None, collate_fn=job, num_workers=1, multiprocessing_context=context
    )
    if isinstance(result, ts.Graph):
        result, expected = result.edge_weight, expected.edge_weight
    assert torch.equal(result, expected)


def test_progress_is_reported_and_can_end_a_call():
    pos, seen = sheet(40_000), []
    with ts.progress(lambda stage, fraction: seen.append((stage, fraction))):
        expected = work(pos)
    assert {"neighbours", "samples", "solve"} <= {stage for stage, done in seen if done == 1}
    assert all(0 <= fraction <= 1 for _, fraction in seen)

    def interrupt(stage, fraction):
        if stage == "samples" and fraction > 0:
            raise KeyboardInterrupt

    with ts.progress(interrupt), pytest.raises(KeyboardInterrupt):
        work(pos)
    assert torch.equal(work(pos)[1], expected[1])


def test_unknown_kernels_are_refused():
    with pytest.raises(ValueError, match="name"), ts.use_kernels("cuda"):
        work(sheet(9))


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_script():
    code = """
import threading, torch, torchsample as ts
torch.set_num_threads(2)
pos = torch.rand(40000, 3)
ts.coverage_sample(pos)
def later():
    threading.main_thread().join()
    print(len(ts.coverage_sample(pos)))
threading.Thread(target=later).start()"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "10000\n"


def test_a_thread_that_comes_late_is_left_no_tensor_to_free(monkeypatch):
    """Freeing one while Python shuts down would abort the process."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(threads._Pool, "_serve", lambda self: None)  # The task stays in the queue.
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    tensor = torch.zeros(2)
    alive = weakref.ref(tensor)
    threads.run(lambda start, stop, out: out[start:stop].fill_(1), [(0, 1), (1, 2)], tensor)
    assert tensor.tolist() == [1, 1]
    del tensor
    assert alive() is None


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    both_at_work = threading.Barrier(2, timeout=60)

    def fail_in_the_pool(start, stop):
        both_at_work.wait()
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        threads.run(fail_in_the_pool, [(0, 1), (1, 2)])
