"""A sampler leaves its sort for ``upsample``, which takes it only for the very same points."""

import gc
from unittest import mock

import pytest
import torch
from clouds import ragged

import torchsample as ts
from torchsample._kernels import kernels_for
from torchsample.graph import sorting


def go_up(pos, batch, index):
    return ts.upsample(pos[index].sin(), pos[index], pos, batch[index], batch)


@pytest.mark.parametrize("sampler", [ts.coverage_sample, ts.fps])
def test_the_way_up_sorts_only_the_samples(sampler):
    pos, batch = ragged([300, 90], [0, 2])
    kernels = kernels_for(pos)
    with mock.patch.object(kernels, "checked_sort", wraps=kernels.checked_sort) as sorts:
        index = sampler(pos, batch)
        up = go_up(pos, batch, index)
        assert sorts.call_count == 2
        assert torch.equal(go_up(pos, batch, index), up)
        assert sorts.call_count == 4


@pytest.mark.parametrize("edited", ["pos", "batch"])
def test_an_edit_behind_the_back_of_torch_is_seen(edited):
    pos, batch = ragged([300, 90], [0, 2])
    index = ts.coverage_sample(pos, batch)
    if edited == "pos":
        pos.numpy()[::2] *= -1
    else:
        batch.numpy()[::2] = 2 - batch.numpy()[::2]
    assert torch.equal(go_up(pos, batch, index), go_up(pos.clone(), batch, index))


def test_another_view_of_the_memory_is_sorted_anew():
    both, batch = ragged([300, 90], [0, 2])
    both = torch.stack([both, both.flip(0)])
    index = ts.coverage_sample(both[0], batch)
    assert torch.equal(go_up(both[1], batch, index), go_up(both[1].clone(), batch, index))


def test_a_position_that_has_become_nan_is_refused():
    pos, batch = ragged([300, 90], [0, 2])
    index = ts.fps(pos, batch)
    sources = pos[index]
    pos[5] = torch.nan
    with pytest.raises(ValueError, match="pos_y must be finite"):
        ts.upsample(sources, sources, pos, batch[index], batch)


def test_few_sorts_are_kept_and_none_outlives_its_points():
    sorting._left.clear()
    dataset = list(map(torch.clone, torch.rand(20, 50, 3)))
    for number in range(len(dataset)):
        ts.coverage_sample(dataset[number])
        assert 1 <= len(sorting._left) <= 6
    del dataset
    gc.collect()
    assert len(sorting._left) == 0


@pytest.mark.parametrize(("dims", "kept"), [(1, 1), (3, 1), (64, 0)])
def test_a_sort_is_kept_only_if_it_is_small_in_all_its_dimensions(monkeypatch, dims, kept):
    monkeypatch.setattr(sorting, "_MOST_COORDINATES_LEFT", 300)
    sorting._left.clear()
    small, large = torch.rand(100, dims), torch.rand(101, dims)
    ts.fps(small)
    ts.fps(large)
    assert len(sorting._left) == kept


def test_an_edit_while_the_sampler_runs_does_not_spoil_the_way_up():
    pos, batch = ragged([300, 90], [0, 2])
    kernels = kernels_for(pos)
    sort = kernels.checked_sort

    def sort_then_refill(*arguments):
        ordered = sort(*arguments)
        pos.numpy()[::2] *= -1  # As another thread or process does that shares the memory.
        return ordered

    with mock.patch.object(kernels, "checked_sort", sort_then_refill):
        index = ts.fps(pos, batch)
    assert torch.equal(go_up(pos, batch, index), go_up(pos.clone(), batch, index))
