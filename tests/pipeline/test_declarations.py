"""What one file declares is kept in the output of a job, or else named."""

import struct

import laspy
import numpy as np
import pytest
from scipy.spatial import KDTree
from surveys import COLOR, DRAW, X, there_and_back, write_las, write_ply

import torchsample as ts

TILES = pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])
METRE, FOOT = 9001, 9002
HEIGHTS = 30.0 * DRAW
INTENSITY = "--attribute", "intensity", "--overwrite"


def with_units(name, horizontal=METRE, vertical=METRE, **fields):
    """A survey with the heights ``HEIGHTS``, which are in metres, on a grid without a name."""
    keys = [1, 1, 0, 3, 1024, 0, 1, 1, 3076, 0, 1, horizontal, 4099, 0, 1, vertical]
    z = HEIGHTS / (0.3048 if vertical == FOOT else 1)
    return write_las(name, "1.2", 3, keys, z=z, **fields)


def with_clock(name, is_standard):
    survey = laspy.read(write_las(name, gps_time=1000.0 + X))
    survey.header.global_encoding.value |= is_standard
    survey.write(name)
    return name


def has_standard_time(name):
    return bool(laspy.read(name).header.global_encoding.value & 1)


@TILES
@pytest.mark.parametrize("is_standard", [True, False])
def test_gps_time_keeps_its_kind_in_transfer(run, memory, is_standard):
    files = with_clock("a.las", is_standard), with_clock("b.las", not is_standard), "c.las"
    memory += ("--force",)
    assert run("transfer", *files, "--overwrite", *memory)[::2] == (0, [])
    assert has_standard_time("c.las") == is_standard
    assert run("transfer", *files, *INTENSITY, *memory)[::2] == (0, [])
    assert has_standard_time("c.las") != is_standard
    err = run("transfer", *files, "--attribute", "gps_time", "--prefix", "old_", *memory)[2]
    assert "week" in err[0] and has_standard_time("c.las") != is_standard


@pytest.mark.parametrize("name", ["gps_time", "GpsTime"])
@pytest.mark.parametrize("is_standard", [False, True])
def test_times_of_unknown_kind_do_not_inherit_that_of_the_target(run, name, is_standard):
    rows = np.c_[50 * X, 50 * DRAW, 0 * X, X + (3e8 if is_standard else 1e3)]
    np.savetxt("a.csv", rows, "%.3f", ",", header=f"x,y,z,{name}", comments="")
    err = run("transfer", "a.csv", with_clock("b.las", not is_standard), "c.las", "--overwrite")[2]
    assert "week time" in err[-1] and has_standard_time("c.las") == is_standard


def test_gps_time_keeps_its_kind_in_the_samples_and_onto_other_formats(run):
    assert run("sample", with_clock("a.las", True), "s.ply")[0] == 0
    assert run("reconstruct", "s.ply", with_clock("b.las", False), "c.las")[0] == 0
    assert run("transfer", "a.las", write_ply("b.ply"), "d.las")[0] == 0
    assert has_standard_time("c.las") and has_standard_time("d.las")


@TILES
@pytest.mark.parametrize("units", [(METRE, FOOT), (FOOT, METRE)])
def test_heights_in_feet_meet_those_in_metres(run, memory, units):
    with_units("a.las", vertical=units[0], intensity=COLOR["red"])
    with_units("b.las", vertical=units[1])
    status, _, err = run("transfer", "a.las", "b.las", "c.las", *INTENSITY, *memory)
    assert status == 0 and len(err) == 1 and "feet" in err[0] and "metres" in err[0]
    out = laspy.read("c.las")
    assert np.array_equal(out.intensity, COLOR["red"])
    assert np.array_equal(out.Z, laspy.read("b.las").Z)


def test_x_and_y_in_feet_against_metres_are_named(run):
    files = with_units("a.las", FOOT), with_units("b.las"), "c.las"
    assert "in feet and the target in metres" in run("transfer", *files, *INTENSITY)[2][0]


def test_a_file_without_units_follows_the_other(run):
    with_units("a.las", vertical=FOOT, intensity=COLOR["red"])
    write_las("b.las", z=HEIGHTS / 0.3048)
    assert run("transfer", "a.las", "b.las", "c.las", *INTENSITY)[::2] == (0, [])
    assert np.array_equal(laspy.read("c.las").intensity, COLOR["red"])


@TILES
def test_a_spacing_is_in_the_unit_of_x_and_y(run, memory):
    assert run("thin", with_units("a.las", vertical=FOOT), "b.las", "--spacing", 5, *memory)[0] == 0
    whole, kept = (laspy.read(name).xyz * [1, 1, 0.3048] for name in ("a.las", "b.las"))
    tree = KDTree(kept)
    assert tree.query(kept, 2)[0][:, 1].min() >= 5 > tree.query(whole)[0].max()


def test_the_unit_of_the_heights_does_not_change_a_fill_or_a_rebuild(run):
    results = []
    for unit in (METRE, FOOT):
        name = with_units("a.las", vertical=unit, intensity=(DRAW * 997 % 1 > 0.3) * (9 + 200 * X))
        assert run("fill", name, "b.las", "--nodata", "intensity=0", "--force")[0] == 0
        out, _ = there_and_back(run, "b.las", "--method", "random")
        results.append([laspy.read(path).intensity.astype(int) for path in ("b.las", out)])
        assert np.array_equal(ts.io.read(out).pos, ts.io.read(name).pos)
    assert (np.mean(np.equal(*results), 1) > 0.98).all()


def test_samples_and_geometry_in_other_units_are_named(run):
    assert run("sample", with_units("a.las"), "s.ply")[0] == 0
    err = run("reconstruct", "s.ply", with_units("b.las", FOOT), "c.las")[2]
    assert "metres and the geometry in feet" in err[0]


def test_class_names_follow_the_classes_or_are_named(run):
    survey = laspy.read(write_las("a.las"))
    survey.vlrs.append(laspy.VLR("LASF_Spec", 0, "", struct.pack("<B15s", 64, b"Pole")))
    survey.write("a.las")
    assert run("transfer", "a.las", write_las("b.las"), "c.las", "--overwrite")[::2] == (0, [])
    assert laspy.read("c.las").vlrs.get("ClassificationLookupVlr")[0][64] == "Pole"
    err = run("transfer", "a.las", write_ply("b.ply"), "c.ply")[2]
    assert "names for its classes" in err[0]
