"""The neighbours as a table with a row for each query."""

import naive
import pytest
import torch
from clouds import AWKWARD, ragged, scatter
from torch.testing import assert_close

import torchsample as ts


@pytest.mark.parametrize("batch_size", [None, 8])
@pytest.mark.parametrize("k", [1, 6, 70])
def test_it_lists_the_naive_neighbours_and_pads_short_rows(device, k, batch_size):
    x, batch_x = ragged([40, 4, 25], [0, 3, 7])
    y, batch_y = ragged([9, 5, 6, 8], [0, 2, 3, 7], seed=1)
    x_, y_, batch_x_, batch_y_ = (t.to(device) for t in (x, y, batch_x, batch_y))
    index, squares = ts.knn_table(x_, y_, k, batch_x_, batch_y_, batch_size=batch_size)
    query, source = naive.knn(x, y, k, batch_x, batch_y)
    for row, distances in enumerate(naive.squared_distances(x, y)):
        found = source[query == row]
        missing = k - len(found)
        assert index[row].tolist() == found.tolist() + [-1] * missing
        assert squares[row].tolist() == pytest.approx(
            distances[found].tolist() + [torch.inf] * missing
        )


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_clouds_give_the_pairs_of_knn(name):
    pos = AWKWARD[name]()
    index, squares = ts.knn_table(pos, pos, 5)
    assert torch.equal(index[index >= 0], ts.knn(pos, pos, 5)[1])
    assert torch.equal(squares.isfinite(), index >= 0)


def test_empty_sets(device):
    some, none = scatter(5).to(device), scatter(0).to(device)
    index, squares = ts.knn_table(none, some, 2)
    assert index.tolist() == [[-1, -1]] * 5 and squares.isinf().all()
    assert [part.shape for part in ts.knn_table(some, none, 2)] == [(0, 2)] * 2


def test_gradients_are_right_at_distance_zero_and_beside_missing_neighbours():
    pos, batch = ragged([7, 2])

    def closeness(x, y):
        return (-ts.knn_table(x, y, 4, batch, batch)[1]).exp()

    assert torch.autograd.gradcheck(
        closeness, (pos.requires_grad_(), pos.detach().clone().requires_grad_())
    )


def test_it_compiles_whole_after_a_sampler():
    def step(pos, batch):
        kept = ts.fps(pos, batch)
        return ts.knn_table(pos[kept], pos, 3, batch[kept], batch, batch_size=2)

    pos, batch = ragged([30, 5])
    compiled = torch.compile(step, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_close(compiled(pos.requires_grad_(), batch), step(pos, batch))
