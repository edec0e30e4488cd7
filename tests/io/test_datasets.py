"""Datasets that were cached through ``to_data()``: those of release 0.3.0, and new ones."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, InMemoryDataset

import torchsample as ts

FOLDER = Path(__file__).with_name("datasets")
pytestmark = [
    pytest.mark.usefixtures("run"),
    pytest.mark.parametrize("name", ["survey.las", "mesh.ply"]),
]


def assert_is_the_file(data, name):
    """The cloud has every field in its type, and is written as the file's own cloud is."""
    cloud, expected = ts.PointCloud.from_data(data), ts.io.read(FOLDER / name)
    assert set(cloud.attributes) == set(expected.attributes)
    for field, values in expected.attributes.items():
        np.testing.assert_array_equal(cloud.attributes[field].numpy(), values.numpy(), strict=True)
    ts.io.write(f"found-{name}", cloud)
    ts.io.write(f"expected-{name}", expected)
    assert Path(f"found-{name}").read_bytes() == Path(f"expected-{name}").read_bytes()
    marks = [b"calibration", b"trajectory", b"25832"] if ".las" in name else [b"wall.png", b"part"]
    assert all(mark in Path(f"found-{name}").read_bytes() for mark in marks)


def second_of(path):
    dataset = InMemoryDataset()
    dataset.load(str(path))
    return dataset[1]


@pytest.mark.skipif(np.__version__ < "2", reason="the pickles hold objects of newer libraries")
@pytest.mark.filterwarnings("ignore:Weights only load failed")
def test_an_old_dataset_opens_whole(name):
    stem = Path(name).stem
    data = torch.load(FOLDER / f"{stem}-data.pt", weights_only=False)
    assert_is_the_file(data, name)
    assert_is_the_file(second_of(FOLDER / f"{stem}-dataset.pt"), name)
    mixed = Batch.from_data_list([data, ts.io.read(FOLDER / name).to_data()])
    assert set(ts.PointCloud.from_data(mixed).attributes) == {
        "batch",
        *ts.io.read(FOLDER / name).attributes,
    }


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_new_dataset_is_plain_data(name):
    data = ts.io.read(FOLDER / name).to_data()
    InMemoryDataset.save([data, data], "dataset.pt")
    assert len(torch.load("dataset.pt")[0]["file_metadata"]) == 2
    assert_is_the_file(second_of("dataset.pt").to("cpu"), name)
    assert len(repr(data)) < 1000
