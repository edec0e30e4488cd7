"""A point that is withheld is deleted, and gives no value to any other."""

import json

import laspy
import numpy as np
import pytest
from surveys import DRAW, X, Y, read_ply, there_and_back, write_las, write_ply

import torchsample as ts

TILES = pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])
GONE = DRAW < 0.3
FIELDS = {
    "classification": np.where(GONE, 7, 2).astype("u1"),
    "intensity": np.where(GONE, 60000, 100).astype("u2"),
}


def assert_is_unspoilt(points):
    assert (points["classification"] == 2).all() and (points["intensity"] == 100).all()


@TILES
@pytest.mark.parametrize("source", ["a.las", "a.ply"])
def test_transfer(run, memory, source):
    write_las("a.las", withheld=GONE, **FIELDS)
    write_ply("a.ply", x=50 * X, y=50 * Y, Withheld=GONE.astype("u1"), **FIELDS)
    target = write_las("b.las", x=50.0 * Y, y=50.0 * X, withheld=X < 0.5)
    assert run("transfer", source, target, "c.las", "--overwrite", *memory)[0] == 0
    assert_is_unspoilt(out := laspy.read("c.las"))
    assert np.array_equal(out.withheld, X < 0.5)


def test_whole_chunks_may_be_withheld(run):
    x, y = np.random.default_rng(0).random((2, 20_000), "f4")
    gone = np.arange(20_000) < 12_000
    write_ply("a.ply", x=x, y=y, z=0 * x, withheld=gone.astype("u1"), heat=x + 9 * gone)
    assert run("transfer", "a.ply", write_ply("b.ply"), "c.ply", "--memory", "4M")[0] == 0
    assert abs(read_ply("c.ply")["heat"] - X).max() < 0.02


@TILES
def test_the_rebuild(run, memory):
    name = write_las("a.las", withheld=GONE, **FIELDS)
    assert_is_unspoilt(out := laspy.read(there_and_back(run, name, "--fit", *memory)[0]))
    assert np.array_equal(out.withheld, GONE)


def test_fill_and_evaluate(run):
    hole = (X < 0.2) & ~GONE
    write_las("a.las", withheld=GONE, intensity=np.where(hole, 0, FIELDS["intensity"]))
    assert run("fill", "a.las", "b.las", "--nodata", "intensity=0")[0] == 0
    assert np.array_equal(laspy.read("b.las").intensity, FIELDS["intensity"])
    figures = json.loads(run("evaluate", "b.las", "--json", "--no-compare")[1])
    assert figures["points"] == (~GONE).sum()


def test_a_source_that_is_all_withheld_is_refused(run):
    write_las("a.las", withheld=X >= 0)
    assert "withheld" in run("transfer", "a.las", write_ply("b.ply"), "c.ply")[2][0]


def test_a_flag_that_a_spreadsheet_spells_out(run):
    with open("a.csv", "w") as file:
        file.write("x,y,z,Withheld_flag,heat\n0,0,0,TRUE,99.5\n1,1,1,FALSE,0.5\n2,0,1,FALSE,0.5\n")
    assert run("transfer", "a.csv", "a.csv", "b.csv", "--prefix", "new_")[0] == 0
    assert ts.io.read("b.csv").attributes["new_heat"].tolist() == [0.5] * 3
