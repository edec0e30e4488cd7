"""Forked children and the workers of a loader."""

import threading

import pytest
import torch
from clouds import scatter, seeded
from new_process import run_forked
from numba.core.compiler_lock import global_compiler_lock
from torch.utils.data import DataLoader

import torchsample as ts
from torchsample._core import forks, sync
from torchsample.compat import pyg

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader", "ignore:.*fork")


@pytest.mark.parametrize("lock", [global_compiler_lock, forks.importing, pyg._lock])
def test_a_child_finds_a_lock_free_that_another_thread_held(lock):
    ts.fps(scatter(9))
    is_held = threading.Event()

    def hold(seconds):
        with lock:
            is_held.set()
            threading.Event().wait(seconds)

    thread = threading.Thread(target=hold, args=[0.2])
    thread.start()
    is_held.wait()
    assert run_forked(lambda: hold(0), 20) == 0
    thread.join()


def test_a_child_makes_constants_although_another_thread_was_making_one():
    cpu = torch.device("cpu")
    codes = []

    def fork():
        codes.append(run_forked(lambda: sync.constant("in the child", cpu, torch.Tensor), 20))

    def make():
        thread = threading.Thread(target=fork)
        thread.start()
        thread.join()
        return torch.Tensor()

    sync.constant(object(), cpu, make)
    assert codes == [0]


class Picks:
    def __init__(self, kind, seeds_each_item=False, draws=0):
        self.generator = seeded(99)
        self.sampler = kind(generator=self.generator)
        self.seeds_each_item = seeds_each_item
        self.draws = draws

    def __len__(self):
        return 4

    def __getitem__(self, item):
        if self.seeds_each_item:
            self.generator.manual_seed(item)
        torch.rand(self.draws, generator=self.generator)
        return self.sampler(scatter(2000))


def load_epochs(dataset, method="fork"):
    loader = DataLoader(
        dataset, None, num_workers=2, multiprocessing_context=method, generator=seeded()
    )
    return [tuple(index.tolist()) for _ in range(2) for index in loader]


@pytest.mark.parametrize("kind", [ts.nn.CoverageSample, ts.nn.FPS])
def test_a_samplers_generator_draws_anew_in_each_worker_and_epoch(kind):
    picks = load_epochs(Picks(kind))
    assert len(set(picks)) == 8
    assert load_epochs(Picks(kind)) == picks


def test_a_generator_that_the_dataset_draws_from_first_draws_anew_too():
    assert len(set(load_epochs(Picks(ts.nn.FPS, draws=3)))) == 8


def test_a_generator_that_is_seeded_in_the_worker_keeps_its_draws():
    dataset = Picks(ts.nn.FPS, seeds_each_item=True)
    assert load_epochs(dataset) == 2 * [tuple(dataset[item].tolist()) for item in range(4)]


@pytest.mark.slow
def test_a_samplers_generator_draws_anew_in_spawned_workers_too():
    from defaults.test_workers import Picks  # Under a name that the workers can import.

    assert len(set(load_epochs(Picks(ts.nn.FPS), "spawn"))) == 8
