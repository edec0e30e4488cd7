"""The options and the results that all searches share."""

import io

import pytest
import torch
from clouds import ragged, scatter
from torch.testing import assert_close

import torchsample as ts

SEARCHES = {
    "knn": lambda x, batch, **more: ts.knn(x[::2], x, 3, batch[::2], batch, **more),
    "knn_table": lambda x, batch, **more: ts.knn_table(x[::2], x, 3, batch[::2], batch, **more),
    "knn_graph": lambda x, batch, **more: ts.knn_graph(x, 3, batch, **more),
    "radius": lambda x, batch, **more: ts.radius(x[::2], x, 0.5, batch[::2], batch, **more),
    "radius_graph": lambda x, batch, **more: ts.radius_graph(x, 0.5, batch, **more),
    "nearest": lambda x, batch, **more: ts.nearest(x, x[::2], batch, batch[::2], **more),
}


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_sizes_count_the_queries_and_are_checked(search):
    given = ragged([20, 10])
    assert_close(search(*given, sizes=[20, 10]), search(*given))
    for wrong in ([10, 20], [10, 5], [30]):
        with pytest.raises(ValueError, match="sizes must be"):
            search(*given, sizes=wrong)


@pytest.mark.parametrize("keep", ["nearest", "first"])
@pytest.mark.slow
def test_a_radius_without_a_cap_loses_no_pair(device, keep):
    x = scatter(300)
    inside = torch.cdist(x, x) < 1.2
    found = ts.radius(x.to(device), x.to(device), 1.2, max_num_neighbors=None, keep=keep)
    assert sorted(found.T.tolist()) == inside.nonzero().tolist()
    edges = ts.radius_graph(x.to(device), 1.2, max_num_neighbors=None, keep=keep)
    assert sorted(edges.T.tolist()) == inside.fill_diagonal_(False).nonzero().tolist()


class Tables(torch.nn.Module):
    def forward(self, x):
        return ts.knn_table(x, x, 2), ts.dense.knn(x[None], x[None], 2)


def test_both_tables_have_the_same_names_in_their_own_order():
    flat, padded = Tables()(scatter(9))
    assert flat._fields == padded._fields[::-1] == ("index", "squared_distance")
    assert_close(flat.index, padded.index[0])
    assert_close(flat.squared_distance, padded.squared_distance[0])


@pytest.mark.slow
def test_a_program_that_returns_the_tables_can_be_saved():
    x = scatter(9)
    torch.export.save(torch.export.export(Tables(), (x,)), buffer := io.BytesIO())
    assert_close(torch.export.load(buffer).module()(x), Tables()(x))


@pytest.mark.parametrize("name", ["auto", "numba"])
def test_the_automatic_kernels_have_two_names(name):
    with ts.use_kernels("torch"), ts.use_kernels(name):
        assert ts._kernels.kernels_for(scatter(1)).ON_HOST
