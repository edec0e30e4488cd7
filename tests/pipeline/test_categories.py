"""Categories that belong together come from one point, and nodata has no vote."""

import laspy
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from surveys import DRAW, N, X, Y, read_ply, there_and_back, write_las, write_ply

import torchsample as ts

TILES = pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])
RANDOM = np.random.default_rng(1).random((3, N))
RETURNS = 1 + (RANDOM[0] * 4).astype("u1")
PULSES = {
    "number_of_returns": RETURNS,
    "return_number": 1 + (RANDOM[1] * RETURNS).astype("u1"),
    "point_source_id": 1 + (RANDOM[2] * 3).astype("u2"),
    "gps_time": np.arange(N) * 0.5,
    "classification": np.where(X + 0.3 * DRAW < 0.6, 2, 5).astype("u1"),
}
INSTANCE = ((X + 0.2 * DRAW) * 8).astype("i4") * 10 + ((Y + 0.2 * RANDOM[0]) * 8).astype("i4")
POS = torch.tensor(np.c_[X, Y, 0 * X])


def cloud_of(**fields):
    return ts.PointCloud(POS, None, {name: torch.tensor(values) for name, values in fields.items()})


def assert_are_whole_pulses(name):
    out = laspy.read(name)
    source = (2 * out.gps_time).astype(int)
    for field, values in PULSES.items():
        assert np.array_equal(out[field], values[source]), field


@TILES
def test_transfer_takes_a_pulse_whole_and_still_votes_on_the_class(run, memory):
    files = write_las("a.las", **PULSES), write_las("b.las", x=50.0 * Y, y=50.0 * X)
    assert run("transfer", *files, "c.las", "--overwrite", *memory)[0] == 0
    assert_are_whole_pulses("c.las")
    assert run("transfer", *files, "d.las", "--overwrite", "--attribute", "classification")[0] == 0
    assert np.array_equal(laspy.read("c.las").classification, laspy.read("d.las").classification)


def test_half_a_return_is_refused(run):
    files = write_las("a.las", **PULSES), write_las("b.las"), "c.las"
    err = run("transfer", *files, "--overwrite", "--attribute", "return_number")[2]
    assert "without number_of_returns" in err[0]
    source = write_ply("a.ply", x=50 * X, y=50 * Y, ReturnNumber=PULSES["return_number"])
    assert "without number_of_returns" in run("transfer", source, *files[1:], "--overwrite")[2][0]


@TILES
def test_other_programs_names_overwrite_a_pulse_whole(run, memory):
    names = "NumberOfReturns", "scalar_ReturnNumber", "ptsrcid", "gpstime", "Classification"
    source = write_ply(
        "a.ply", x=50 * Y, y=50 * X, **dict(zip(names, PULSES.values(), strict=True))
    )
    target = write_las("b.las", **PULSES)
    assert run("transfer", source, target, "c.las", "--overwrite", *memory)[0] == 0
    assert_are_whole_pulses("c.las")
    assert (laspy.read("c.las").gps_time != PULSES["gps_time"]).mean() > 0.9
    assert run("transfer", source, target, "d.las", *memory)[0] == 0
    assert np.array_equal(laspy.read("d.las").gps_time, PULSES["gps_time"])


def test_another_name_overwrites_in_python_too_unless_it_is_text(run):
    target = ts.io.read(write_las("a.las", **PULSES))
    fields = {"Classification": torch.full((N,), 6), "UserData": np.full(N, "word")}
    source = ts.PointCloud(target.pos[:1].repeat(N, 1), None, fields)
    with pytest.warns(UserWarning, match="no source within"):
        found = ts.pipeline.transfer(source, target, overwrite=True, max_distance=10).attributes
    assert "classification" not in found and "user_data" in found
    assert found["Classification"].unique().tolist() == [0, 6]


@TILES
def test_the_rebuild_takes_a_pulse_whole(run, memory):
    assert_are_whole_pulses(there_and_back(run, write_las("a.las", **PULSES), *memory)[0])


@pytest.mark.parametrize("names", [("instance", "label"), ("tree", "species")])
@pytest.mark.parametrize("memory", [None, "4M"])
def test_an_instance_keeps_its_class(names, memory):
    source = cloud_of(**dict(zip(names, (INSTANCE, INSTANCE % 3), strict=True)))
    target = ts.PointCloud(POS[:, [1, 0, 2]])
    instance, label = ts.pipeline.transfer(source, target, memory=memory).attributes.values()
    assert torch.equal(label, instance % 3)


@TILES
def test_nodata_has_no_vote(run, memory):
    fields = {"label": np.where(DRAW < 0.4, 255, 3).astype("u1")}
    fields["part"] = np.where(RANDOM[0] < 0.6, np.nan, 7)
    files = write_ply("a.ply", **fields), write_ply("b.ply", x=Y, y=X), "c.ply"
    assert run("transfer", *files, "--nodata", "label=255", *memory)[0] == 0
    nearest = KDTree(np.c_[X, Y]).query(np.c_[Y, X])[1]
    for name, values in fields.items():
        np.testing.assert_array_equal(read_ply("c.ply")[name], values[nearest])


HOLE = np.hypot(X - 0.5, Y - 0.5) < 0.3
GAPS = {
    "both": (HOLE, HOLE),
    "the first": (DRAW < 0.3, DRAW < 0),
    "the second": (DRAW < 0, DRAW < 0.3),
    "either": (DRAW < 0.3, RANDOM[2] < 0.3),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(
    "fields",
    [
        {"instance": INSTANCE, "label": INSTANCE % 3},
        {"tree": INSTANCE, "species": INSTANCE % 3},
        {name: PULSES[name].astype("i4") for name in ("return_number", "number_of_returns")},
        {"returnnumber": PULSES["return_number"].astype("i4"), "numreturns": RETURNS.astype("i4")},
    ],
    ids=" ".join,
)
def test_fill_makes_only_pairs_that_exist(fields, gaps):
    masks = dict(zip(fields, GAPS[gaps], strict=True))
    cloud = cloud_of(**{name: np.where(masks[name], -1, fields[name]) for name in fields})
    found = ts.pipeline.fill(cloud, nodata=dict.fromkeys(fields, -1)).attributes
    first, second = (values.numpy() for values in found.values())
    true_first, true_second = fields.values()
    complete = ~np.logical_or(*GAPS[gaps])
    learnable = np.isin(first, true_first[complete])
    assert learnable.mean() > 0.98
    assert np.isin(100 * first + second, 100 * true_first + true_second)[learnable].all()
    for name, mask in masks.items():
        assert np.array_equal(found[name][~mask], fields[name][~mask])


def test_fill_heeds_a_related_field_that_is_not_asked_for_and_no_other():
    gaps = {"instance": np.where(DRAW < 0.3, -1, INSTANCE)}
    options = {"attribute": "instance", "nodata": {"instance": -1}}
    found = ts.pipeline.fill(cloud_of(**gaps, label=INSTANCE % 3), **options)
    assert np.array_equal(found.attributes["instance"] % 3, INSTANCE % 3)
    alone = ts.pipeline.fill(cloud_of(**gaps), **options)
    beside = ts.pipeline.fill(cloud_of(**gaps, ring=RETURNS, id=np.arange(N)), **options)
    assert torch.equal(alone.attributes["instance"], beside.attributes["instance"])
