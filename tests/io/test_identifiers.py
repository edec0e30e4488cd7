"""Columns of text that look like numbers."""

import csv
import warnings
from pathlib import Path

import pytest

import torchsample as ts
from torchsample.io.text import columns

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]


def write_column(name, cells, delimiter=",", end=""):
    rows = [[name, "x", "y", "z"], *([c, f"{n}.5", "2.5", "3.5"] for n, c in enumerate(cells))]
    Path("a.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows) + end)
    return "a.csv"


@pytest.mark.parametrize("end", ["", "# A comment needs the careful reader.\n"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("name", ["12.1", "12.10", "0013"]),
        ("Point", ["12.10", "12.11", "12.12"]),
        ("Marker", ["1.1", "1.10", "1.2"]),
        ("station", ["12.1", "12.10", "12.2"]),
        ("code", ["1E5", "12e3", "7"]),
        ("PointID", ["9", "007", "8"]),
        ("tree_no", ["1001", "", "1003"]),
        ("plot", ["12", "007", "-3"]),
        ("stamp", ["1700000000123456789", "", "1700000000123456791"]),
        ("stamp", ["1700000000123456789", "nan", "1700000000123456791"]),
        ("stamp", ["1700000000.123456789", "1700000000.123456790", "1700000000.5"]),
        ("gps_time", ["1700000000123456789", "", "1700000000123456791"]),
        ("gps_time", ["1700000000123456789", "nan", "1700000000123456791"]),
        ("class", ["007", "7", "7"]),
        ("Label", ["001", "002", "003"]),
        ("tag", ["123456789012345678901234567890", "1", "2"]),
        ("Point", ["1000", "CP1", "-2.50"]),
    ],
)
def test_cells_stay_as_typed(run, name, cells, end):
    assert run("thin", write_column(name, cells, end=end), "b.csv", "--ratio", 1)[0] == 0
    assert [row[name] for row in csv.DictReader(Path("b.csv").read_text().splitlines())] == cells


@pytest.mark.parametrize("delimiter", [",", ";", " ", "\t", " , "])
def test_a_leading_zero_late_in_a_long_file(delimiter):
    cells = [*map(str, range(30_000)), "007"]
    assert ts.io.read(write_column("id", cells, delimiter)).attributes["id"].tolist() == cells


def test_a_leading_zero_is_found_across_blocks(monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK", 4)
    for shift in range(9):
        assert columns._has_padded_number("1" * shift + ",07", ",")
        assert not columns._has_padded_number("1" * shift + "107,0.07,0", ",")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("depth", ["0.50", "0.5", "12.10"]),
        ("ClusterID", ["3.000", "4.000", "10.000"]),
        ("intensity", ["007", "012", "255"]),
        ("id", ["1e+05", "2.000000e+00", "3"]),
        ("reflectance", ["007", "012", "255"]),
        ("ring", ["00", "01", "15"]),
        ("label", ["01", "12", "01"]),
        ("id", ["0", "10", "100"]),
        ("time", [f"{1.7e9 + n / 7:.9f}" for n in range(3)]),
    ],
)
def test_numbers_stay_numbers(name, cells):
    values = ts.io.read(write_column(name, cells)).attributes[name]
    assert values.tolist() == list(map(float, cells))


@pytest.mark.parametrize(
    "text",
    ["001.5 002.5 003.5 045\n", "x,y,z,month\n01,02,03,045\n", "1.5 2.5 3.5 045 001 002 003\n"],
)
def test_a_file_that_is_padded_throughout_holds_numbers(text):
    Path("a.txt").write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ambiguous")
        fields = ts.io.read("a.txt").attributes
    assert next(iter(fields.values())).tolist() == [45]


@pytest.mark.parametrize("name", ["b.las", "b.pcd"])
def test_formats_without_text_hold_identifiers_as_numbers_if_asked(run, name):
    job = "thin", write_column("tree_id", ["007", "012", "100"]), name, "--ratio", 1
    assert "--allow-loss" in run(*job)[2][0] and not Path(name).exists()
    assert "'tree_id' as numbers" in run(*job, "--allow-loss")[2][0]
    assert ts.io.read(name).attributes["tree_id"].tolist() == [7, 12, 100]


@pytest.mark.parametrize("name", ["Point", "height", "intensity"])
@pytest.mark.parametrize("place", [0, 20])
def test_a_word_among_numbers_makes_text(name, place):
    cells = [str(1000 + n) for n in range(20)]
    cells.insert(place, "CP1")
    with pytest.warns(UserWarning, match=f"line {place + 2}: 'CP1' .* '{name}' is kept as text"):
        assert ts.io.read(write_column(name, cells)).attributes[name].tolist() == cells


def test_the_given_names_say_which_columns_are_coordinates():
    Path("a.txt").write_text("CP1 1.5 2.5 3.5\n007 4.5 5.5 6.5\n8 7.5 8.5 9.5\n")
    with pytest.warns(UserWarning, match="kept as text"):
        cloud = ts.io.read("a.txt", columns="point,y,x,z")
    assert cloud.attributes["point"].tolist() == ["CP1", "007", "8"] and cloud.pos[0, 0] == 2.5


def test_a_word_in_degrees_is_refused():
    Path("a.csv").write_text("lon,lat,alt\n8.1,47.1,3\n8.2,north,4\n8.3,47.3,5\n")
    with pytest.raises(ValueError, match="line 3: 'north'"):
        ts.io.read("a.csv")


@pytest.mark.parametrize("cells", ["#12 B C", "A #12 C", "#1 #2 #3", "#A #B #C"])
def test_a_name_with_a_hash_is_a_point(cells):
    cloud = ts.io.read(write_column("name", cells.split()))
    assert cloud.attributes["name"].tolist() == cells.split()


@pytest.mark.parametrize("cells", ["11 #12 13", "#P1 P2 P3"])
def test_a_row_that_may_be_commented_out_needs_the_option(recwarn, cells):
    name = write_column("name", cells.split())
    with pytest.raises(ValueError, match=r"a point or a comment.*--extra-points"):
        ts.io.read(name)
    assert [len(ts.io.read(name, extra_points=way)) for way in ("keep", "drop")] == [3, 2]


@pytest.mark.parametrize(
    ("height", "metres"),
    [
        ("z (ft)", 0.3048),
        ("Z[usft]", 1200 / 3937),
        ("Elevation (US survey feet)", 1200 / 3937),
        ("z (mm)", 0.001),
        ("z (in m)", 1),
        ("z (in)", 0.0254),
    ],
)
def test_a_unit_in_the_header_counts_in_distances(height, metres):
    Path("a.csv").write_text(f"x (m),y [m],{height}\n1.5,2.5,0\n1.5,2.5,1000\n")
    cloud = ts.io.read("a.csv")
    assert cloud.pos[1].tolist() == [1.5, 2.5, 1000]
    assert [len(ts.pipeline.thin(cloud, spacing=s * metres)) for s in (999, 1001)] == [2, 1]


def test_windows_text_keeps_its_quotes_and_currency():
    Path("a.csv").write_text("x,y,z,remark\n" + "1.5,2.5,3.5,“Köln” €5\n" * 20, "cp1252")
    assert ts.io.read("a.csv").attributes["remark"][0] == "“Köln” €5"


def test_an_accent_is_one_character_however_it_was_stored():
    Path("a.csv").write_text("x,y,z,kind\n1,2,3,caf\xe9\n4,5,6,cafe\u0301\n", "utf-8")
    assert ts.io.read("a.csv").attributes["kind"].tolist() == ["caf\xe9"] * 2
