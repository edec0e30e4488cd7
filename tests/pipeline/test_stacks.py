"""The jobs keep the clouds of a stack apart."""

import json

import numpy as np
import pytest
import torch
from clouds import scatter
from torch.testing import assert_close

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:.*PLY cannot hold")
MEMORY = pytest.mark.parametrize("memory", [None, "4M"])
SIZES = {7: 7000, 2: 300, 40: 5, 3: 1}


def stack(seed=0, shuffled=False):
    """Clouds in one place, each with a heat, a label and a normal of its own."""
    batch = torch.tensor(list(SIZES)).repeat_interleave(torch.tensor(list(SIZES.values())))
    if shuffled:
        batch = batch[scatter(len(batch), 1, 9)[:, 0].argsort()]
    pos = scatter(len(batch), 3, seed)
    normal = torch.stack([batch.cos(), batch.sin(), 0 * batch], 1)
    fields = {"heat": 10 * batch + pos[:, 0], "label": 2 * batch, "normal": normal}
    return ts.PointCloud(pos, None, {"batch": batch, **fields})


def only(cloud, cloud_id):
    return cloud[cloud.attributes["batch"] == cloud_id]


def geometry(cloud):
    return ts.PointCloud(cloud.pos, None, {"batch": cloud.attributes["batch"]})


def assert_not_mixed(found, truth):
    assert_close(found.attributes["heat"], truth.attributes["heat"], rtol=0, atol=2)
    for name in ("batch", "label", "normal"):
        assert_close(found.attributes[name], truth.attributes[name])


@MEMORY
@pytest.mark.parametrize(
    "options", [{}, {"count": 50, "method": "fps"}, {"spacing": 0.2}, {"method": "random"}], ids=str
)
def test_each_cloud_is_thinned_as_if_alone(memory, options):
    cloud = stack(shuffled=True)
    found = ts.pipeline.thin(cloud, memory=memory, **options)
    for cloud_id in SIZES:
        alone = ts.pipeline.thin(only(cloud, cloud_id), memory=memory, **options)
        assert torch.equal(only(found, cloud_id).pos, alone.pos)


@MEMORY
def test_each_cloud_is_transferred_as_if_alone(memory):
    source = stack(shuffled=True)
    target = geometry(stack(1))
    found = ts.pipeline.transfer(source, target, memory=memory)
    for cloud_id in SIZES:
        alone = ts.pipeline.transfer(only(source, cloud_id), only(target, cloud_id), overwrite=True)
        assert_close(only(found, cloud_id).attributes, alone.attributes, rtol=0, atol=0.1)
    assert_not_mixed(found, stack(1))


def test_a_cloud_that_the_source_lacks_gets_no_data():
    with pytest.warns(UserWarning, match="no batch 3, 7, 40"):
        found = ts.pipeline.transfer(only(stack(), 2), geometry(stack(1)))
    lacking = found.attributes["batch"] != 2
    assert torch.equal(found.attributes["heat"].isnan(), lacking)
    assert torch.equal(found.attributes["label"], torch.where(lacking, -1, 4))


def test_a_stack_onto_a_plain_cloud_is_mixed_only_if_asked():
    with pytest.raises(ValueError, match="allow_mixing"):
        ts.pipeline.transfer(stack(), ts.PointCloud(scatter(9)))
    with pytest.warns(UserWarning, match="count as one"):
        ts.pipeline.transfer(stack(), ts.PointCloud(scatter(9)), allow_mixing=True)


@pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])
def test_labels_of_an_hdf5_stack_come_back(run, memory):
    h5py = pytest.importorskip("h5py")
    with h5py.File("shapes.h5", "w") as file:
        file["data"] = scatter(12_000).view(6, -1, 3).numpy()
        file["label"] = np.arange(6)[:, None]
    assert run("thin", "shapes.h5", "all.ply", "--ratio", 1)[0] == 0
    assert "600 of 12000" in run("thin", "all.ply", "few.ply", "--count", 100, *memory)[1]
    for target in ("shapes.h5", "all.ply"):
        assert (
            run("transfer", "few.ply", target, "out.npz", "--prefix=new_", "--force", *memory)[0]
            == 0
        )
        with np.load("out.npz") as out:
            assert np.array_equal(out["new_label"], out["label"])


def test_each_cloud_is_filled_from_its_own_values():
    truth = stack(shuffled=True)
    cloud = stack(shuffled=True)
    gaps = (cloud.pos[:, 1] < 0.4) & (cloud.attributes["batch"] != 40)
    gaps |= cloud.attributes["batch"] == 3
    for name, blank in (("heat", torch.nan), ("normal", torch.nan), ("label", -1)):
        cloud.attributes[name][gaps] = blank
    with pytest.warns(UserWarning, match="no value to fill from in some clouds"):
        found = ts.pipeline.fill(cloud, nodata={"label": -1})
    others = cloud.attributes["batch"] != 3
    assert_not_mixed(found[others], truth[others])
    assert only(found, 3).attributes["heat"].isnan().all()


@MEMORY
@pytest.mark.parametrize(
    "options", [{}, {"fit": True}, {"method": "adaptive"}, {"method": "random"}], ids=str
)
def test_each_cloud_is_rebuilt_from_its_own_samples(tmp_path, memory, options):
    cloud = stack()
    samples = ts.pipeline.sample(cloud, count=40, memory=memory, **options)
    assert np.unique(samples.values["batch"], return_counts=True)[1].tolist() == [40, 1, 40, 5]
    ts.pipeline.write_samples(tmp_path / "s.ply", samples)
    samples = ts.pipeline.read_samples(tmp_path / "s.ply")
    assert_not_mixed(
        ts.pipeline.reconstruct(samples, ts.PointCloud(cloud.pos), memory=memory), cloud
    )


@MEMORY
def test_gaps_borrow_nothing_from_another_cloud(memory):
    cloud = stack()
    heat = cloud.attributes["heat"]
    heat[(cloud.pos[:, 1] < 0.3) | (cloud.attributes["batch"] == 40)] = torch.nan
    samples = ts.pipeline.sample(cloud, attribute="heat", memory=memory)
    found = ts.pipeline.reconstruct(samples, geometry(cloud), memory=memory)
    assert (found.attributes["heat"] - heat).nan_to_num().abs().max() < 1
    assert only(found, 40).attributes["heat"].isnan().all()


def test_interleaved_clouds_need_their_batch_to_be_rebuilt(tmp_path):
    cloud = stack(shuffled=True)
    ts.pipeline.write_samples(tmp_path / "s.ply", ts.pipeline.sample(cloud))
    samples = ts.pipeline.read_samples(tmp_path / "s.ply")
    assert_not_mixed(ts.pipeline.reconstruct(samples, geometry(cloud)), cloud)
    for other in (ts.PointCloud(cloud.pos), geometry(stack())):
        with pytest.raises(ValueError, match="needs the field 'batch'"):
            ts.pipeline.reconstruct(samples, other)


def test_evaluate_keeps_the_clouds_apart(run):
    ts.io.write("a.npz", stack())
    status, out, _ = run("evaluate", "a.npz", "--json", "--picture", "a.png")
    assert status == 0
    for row in json.loads(out)["rows"]:
        assert row["agreement"]["label"] == 1 and row["peak"]["heat"] == 65535
        assert row["samples"] == 1750 + 75 + 1 + 1 and row["psnr"]["heat"] > 110
