"""The standard fields of LAS: other programs' names, values that do not fit, and GPS time."""

import laspy
import numpy as np
import pytest
import torch
from surveys import COLOR, N, X, Y, projected, write_las

import torchsample as ts

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]


def write_fields(name="a.las", like=None, **fields):
    """Write three points with these fields, under the header of the file ``like``."""
    cloud = ts.io.read(like)[:3] if like else ts.PointCloud(torch.eye(3))
    cloud.attributes |= {key: torch.from_numpy(np.array(values)) for key, values in fields.items()}
    ts.io.write(name, cloud)
    return laspy.read(name)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("Classification", "classification"),
        ("scalar_Classification", "classification"),
        ("INTENSITY", "intensity"),
        ("gpstime", "gps_time"),
        ("scalar_Gps_Time", "gps_time"),
        ("ReturnNumber", "return_number"),
        ("Number Of Returns", "number_of_returns"),
        ("PointSourceId", "point_source_id"),
        ("Withheld_flag", "withheld"),
        ("ScanChannel", "scanner_channel"),
    ],
)
def test_other_names_reach_the_standard_field(name, field):
    with pytest.warns(UserWarning, match=f"'{name}' as {field}"):
        survey = write_fields(**{name: [1.0, 0.0, 1.0]})
    assert list(survey[field]) == [1, 0, 1] and not list(survey.point_format.extra_dimensions)


def test_the_csv_of_pdal_becomes_las(run):
    rows = np.c_[X, Y, 0 * X, np.where(X < 0.5, 2, 6), COLOR["red"]]
    header = '"X","Y","Z","Classification","Intensity"'
    np.savetxt("a.csv", rows, "%.3f", ",", header=header, comments="")
    assert run("thin", "a.csv", "b.las", "--ratio", 1)[0] == 0
    survey = laspy.read("b.las")
    assert np.array_equal(np.c_[survey.classification, survey.intensity], rows[:, 3:])


@pytest.mark.parametrize(
    ("form", "name", "values", "field", "expected"),
    [
        (3, "classification", [2, 64, 6], "classification", [2, 0, 6]),
        (6, "Classification", [2, np.nan, -1], "classification", [2, 0, 0]),
        (3, "number_of_returns", [2, 9, 1], "number_of_returns", [2, 7, 1]),
        (6, "intensity", [7, 70000, -1], "intensity", [7, 65535, 0]),
        (6, "intensity", [0.0, 0.2, 1.0], "intensity", [0, 13107, 65535]),
        (6, "Intensity", [-2048, -48, 2047], "intensity", [0, 2000, 4095]),
        (6, "scan_angle_rank", [-12, 0, 30], "scan_angle", [-2000, 0, 5000]),
        (6, "ScanAngle", [-0.6, 0, 30], "scan_angle", [-100, 0, 5000]),
        (3, "scan_angle", [-2000, 0, 5010], "scan_angle_rank", [-12, 0, 30]),
    ],
)
def test_a_value_that_does_not_fit_spares_the_others(form, name, values, field, expected):
    with pytest.warns(UserWarning, match=f"standard field {field} .* exact values"):
        survey = write_fields("b.las", write_las("a.las", form=form), **{name: values})
    (copy,) = survey.point_format.extra_dimension_names
    assert list(survey[field]) == expected
    np.testing.assert_array_equal(survey[copy], values)


@pytest.mark.parametrize("tiles", [(), ("--memory", "4M")])
def test_one_high_class_does_not_erase_the_others(run, tiles):
    write_las("a.las", classification=np.where(X < 0.02, 64, 2).astype("u1"))
    write_las("b.las", "1.2", 3, classification=np.ones(N, "u1"))
    options = "--attribute", "classification", "--overwrite", *tiles
    status, _, said = run("transfer", "a.las", "b.las", "c.las", *options)
    assert status == 0 and "from 0 to 31" in said[-1]
    assert np.array_equal(laspy.read("c.las").classification, np.where(X < 0.02, 0, 2))


@pytest.mark.parametrize(("own", "expected"), [(0, 6), (1, 1)])
def test_another_name_replaces_only_a_field_that_is_unset(own, expected):
    like = write_las("a.las", classification=np.full(N, own, "u1"))
    with pytest.warns(UserWarning, match="scalar_Classification"):
        survey = write_fields("b.las", like, scalar_Classification=[6.0] * 3)
    assert list(survey.classification) == [expected] * 3
    assert len(list(survey.point_format.extra_dimensions)) == own


def test_extra_bytes_that_were_read_stay_extra_bytes():
    write_las("a.las", extra=[laspy.ExtraBytesParams("Intensity", "u4")], Intensity=COLOR["red"])
    ts.io.write("b.las", ts.io.read("a.las"))
    assert laspy.read("b.las").points == laspy.read("a.las").points


@pytest.mark.parametrize(("form", "name", "wider"), [(0, "gps_time", 1), (7, "nir", 8)])
def test_the_point_format_grows_for_a_standard_field(form, name, wider):
    survey = write_fields("b.las", write_las("a.las", form=form), **{name: [1, 2, 3]})
    assert survey.point_format.id == wider and list(survey[name]) == [1, 2, 3]


@pytest.mark.parametrize("bit", [0, 1])
def test_the_kind_of_gps_time_passes_through_ply(bit):
    survey = laspy.read(write_las("a.las", gps_time=1000.0 + X))
    survey.header.global_encoding.value |= bit
    survey.write("a.las")
    ts.io.write("b.ply", ts.io.read("a.las"))
    ts.io.write("c.las", ts.io.read("b.ply"))
    assert laspy.read("c.las").header.global_encoding.value & 1 == bit


def test_standard_time_is_recognised_and_its_loss_is_named():
    with pytest.warns(UserWarning, match="cannot be GPS week time"):
        assert write_fields(gps_time=[3.1e8] * 3).header.global_encoding.value & 1
    with pytest.warns(UserWarning, match="standard GPS time, and not week time"):
        ts.io.write("b.csv", ts.io.read("a.las"))


def test_geotiff_keys_get_a_point_format_in_which_they_count():
    cloud = ts.PointCloud(torch.eye(3), metadata={"crs": {"keys": projected(26910)}})
    ts.io.write("a.las", cloud)
    assert laspy.read("a.las").point_format.id == 1
    cloud.attributes["classification"] = torch.tensor([2, 64, 6])
    ts.io.write("a.las", cloud)
    survey = laspy.read("a.las")
    assert list(survey.classification) == [2, 64, 6] and survey.header.global_encoding.wkt
    assert survey.header.parse_crs().to_epsg() == 26910
    cloud.metadata["crs"] = {"keys": projected(32767)}
    with pytest.raises(ValueError, match=r"needs WKT.*--allow-loss"):
        ts.io.write("a.las", cloud)


@pytest.mark.parametrize(
    "extra",
    [
        laspy.ExtraBytesParams("stamp", "f4"),
        laspy.ExtraBytesParams("stamp", "i4", scales=[1.0], offsets=[1.7e9]),
    ],
)
def test_extra_bytes_that_are_too_narrow_are_widened(extra):
    stamps = [1.7e9 + 0.25, 1.7e9 + 1.5, 1.7e9 + 2]
    like = write_las("a.las", extra=[extra], stamp=np.full(N, 1.7e9))
    assert list(write_fields("b.las", like, stamp=stamps).stamp) == stamps


def with_time_offset(name, offset):
    header = laspy.LasHeader(version="1.5", point_format=6)
    header.global_encoding.value |= 65
    header.gps_time_offset = offset
    header.scales = np.full(3, 1e-3)
    survey = laspy.LasData(header)
    survey.x, survey.y, survey.gps_time = 50.0 * X, 50.0 * Y, 2e7 + X.astype("f8")
    survey.write(name)
    return name


@pytest.mark.skipif(not hasattr(laspy.LasHeader(), "gps_time_offset"), reason="no LAS 1.5")
@pytest.mark.parametrize("target", [1200, None])
@pytest.mark.parametrize("way", ["transfer", "samples", "ply"])
def test_times_keep_their_offset(run, target, way):
    source = with_time_offset("a.las", 1400)
    geometry = with_time_offset("b.las", target) if target else write_las("b.las")
    if way == "ply":
        assert run("thin", source, source := "a.ply", "--ratio", 1)[0] == 0
    if way == "samples":
        assert run("sample", source, "s.ply", "--attribute", "gps_time")[0] == 0
        assert run("reconstruct", "s.ply", geometry, "c.las")[0] == 0
    else:
        assert run("transfer", source, geometry, "c.las", "--overwrite")[0] == 0
    out = laspy.read("c.las")
    offset = out.header.gps_time_offset if out.header.global_encoding.value & 64 else 1000
    assert out.header.global_encoding.value & 1
    assert abs(out.gps_time + 1e6 * offset - 1.42e9 - X).max() < 0.2
