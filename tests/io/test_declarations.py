"""What a file says about itself: its coordinate system, and the encoding of its text."""

from itertools import product

import laspy
import pyproj
import pytest
import torch
from surveys import projected, write_las

import torchsample as ts
from torchsample.io import crs
from torchsample.io.text.decoding import decode

SURVEY_FOOT = 1200 / 3937


@pytest.mark.parametrize("dialect", ["WKT1_GDAL", "WKT1_ESRI", "WKT2_2019"])
@pytest.mark.parametrize(
    ("system", "degrees", "unit", "code"),
    [
        ("EPSG:4269+6360", True, SURVEY_FOOT, 4269),
        ("EPSG:4269+5703", True, 1, 4269),
        ("EPSG:2263+6360", False, SURVEY_FOOT, 2263),
        ("EPSG:32632", False, 1, 32632),
    ],
)
def test_each_dialect_of_wkt_says_the_same(dialect, system, degrees, unit, code):
    declared = {"wkt": pyproj.CRS(system).to_wkt(dialect)}
    if degrees and dialect == "WKT1_ESRI":
        code = None  # It names no code, and its axes are in another order than EPSG's.
    assert (crs.in_degrees(declared), crs.epsg(declared)) == (degrees, code)
    assert crs.metres_per_height(declared) == pytest.approx(unit)


@pytest.mark.parametrize(("key", "unit"), [((4099, 9002), 0.3048), ((4096, 6360), SURVEY_FOOT)])
def test_geotiff_keys_give_the_unit_of_height(key, unit):
    declared = {"keys": [1, 1, 0, 2, 1024, 0, 1, 2, key[0], 0, 1, key[1]]}
    assert crs.in_degrees(declared) and crs.metres_per_height(declared) == pytest.approx(unit)


def test_heights_in_esri_feet_count_as_feet_and_the_text_is_kept(tmp_path):
    wkt = pyproj.CRS("EPSG:4269+6360").to_wkt("WKT1_ESRI")
    pos = torch.tensor([[-74.0, 40.0, 0.0], [-74.0, 40.0, 10.0]], dtype=torch.float64)
    ts.io.write(tmp_path / "a.las", ts.PointCloud(pos, metadata={"crs": {"wkt": wkt}}))
    cloud = ts.io.read(tmp_path / "a.las")
    assert "VERTCS" in wkt and cloud.metadata["crs"] == {"wkt": wkt}
    assert [len(ts.pipeline.thin(cloud, spacing=metres)) for metres in (3.0, 3.1)] == [2, 1]


def test_a_system_that_cannot_be_read_needs_the_option():
    cloud = ts.PointCloud(torch.eye(3), metadata={"crs": {"wkt": 'GEOGCS["WGS 84"'}})
    with pytest.raises(ValueError, match=r"cannot be read.*--degrees"):
        ts.pipeline.thin(cloud)
    assert len(ts.pipeline.thin(cloud, count=2, degrees=False)) == 2


def declared(name, dialect="WKT1_GDAL"):
    return {"wkt": pyproj.CRS(name).to_wkt(dialect)}


def site_grid(meridian):
    return f"+proj=tmerc +lon_0={meridian} +x_0=7000 +k=1 +ellps=GRS80"


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        (declared("EPSG:25832"), declared("EPSG:25833"), True),
        (declared("EPSG:25832"), declared("EPSG:25832", "WKT1_ESRI"), False),
        (declared("EPSG:25832"), {"keys": projected(25832)}, False),
        (declared("EPSG:25832"), {}, False),
        (declared("EPSG:25832"), declared(site_grid(9)), True),
        (declared(site_grid(9)), declared(site_grid(10)), True),
        (declared(site_grid(9)), declared(site_grid(9), "WKT1_ESRI"), False),
        (declared("EPSG:26910+5703"), declared("EPSG:26910+6360"), False),
        (declared("EPSG:26910+5703"), declared("EPSG:26910+5702"), True),
        (declared("EPSG:26910+5703"), declared("EPSG:26910"), False),
        (declared("EPSG:2263"), {"units": [0.3048, 0.0]}, False),
        (declared("EPSG:2263"), {"units": [1.0, 0.0]}, True),
    ],
)
def test_two_systems_differ_only_if_their_coordinates_do(first, second, differ):
    assert bool(crs.difference(first, second)) == bool(crs.difference(second, first)) == differ


@pytest.mark.parametrize("bit", [0, 16])
def test_the_header_chooses_between_wkt_and_keys_that_disagree(run, bit):
    survey = laspy.read(write_las("a.las", form=3, keys=projected(32632)))
    survey.vlrs.append(laspy.VLR("LASF_Projection", 2112, "", declared(4326)["wkt"].encode()))
    survey.header.global_encoding.value = bit
    survey.write("a.las")
    assert crs.epsg(ts.io.read("a.las").metadata["crs"]) == (4326 if bit else 32632)


@pytest.mark.parametrize("rows", [2, 40_000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_names_survive_each_encoding(tmp_path, encoding, rows):
    lines = ["x;y;z;Höhe;T (°C)", *(f"{row}.5;2;3;4;5" for row in range(rows))]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    cloud = ts.io.read(tmp_path / "a.csv")
    assert list(cloud.attributes) == ["Höhe", "T (°C)"]
    assert torch.equal(cloud.pos[:, 0], torch.arange(rows).double() + 0.5)


@pytest.mark.parametrize("ascii", [True, False])
def test_a_header_may_hold_odd_bytes_in_a_comment(tmp_path, ascii):
    ts.io.write(path := tmp_path / "a.ply", ts.PointCloud(torch.eye(3)), ascii=ascii)
    path.write_bytes(path.read_bytes().replace(b"element", b"comment Gel\xe4nde\0\0\nelement", 1))
    assert torch.equal(ts.io.read(path).pos, torch.eye(3))


GEOGRAPHIC = pyproj.CRS("EPSG:4269").to_wkt("WKT1_GDAL")
IN_FEET = pyproj.CRS("EPSG:6360").to_wkt("WKT1_GDAL")


@pytest.mark.parametrize(
    "wkt",
    [
        f"{GEOGRAPHIC},{IN_FEET}",
        f"{GEOGRAPHIC[:-1]},{IN_FEET}]",
        f"\ufeff{GEOGRAPHIC},{IN_FEET}",
        pyproj.CRS("EPSG:4269+6358").to_wkt("WKT1_GDAL"),
    ],
    ids=["side by side", "nested", "with a byte order mark", "depths"],
)
def test_feet_count_wherever_the_vertical_system_stands(wkt):
    assert crs.in_degrees({"wkt": wkt})
    assert crs.metres_per_height({"wkt": wkt}) == pytest.approx(1200 / 3937)


@pytest.mark.parametrize("rows", [1, 200])
@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *product(
            ["Δz", "ÉTÉ", "强度"],
            ["utf-8", "utf-8-sig", "utf-16", "utf-32"],
        ),
        ("T°C", "cp1252"),
        ("ÉTÉ", "latin-1"),
    ],
)
def test_words_are_decoded_as_they_were_written(word, encoding, rows):
    text = f"x,y,z,{word}\n" + f"1.5,2.5,3.5,{word}\n" * rows
    assert decode(text.encode(encoding)).text == text


@pytest.mark.parametrize(("word", "encoding"), [("берёза", "cp1251"), ("强度", "gbk")])
def test_numbers_are_right_in_any_code_page(tmp_path, word, encoding):
    text = f"x,y,z,{word}\n" + f"1.5,2.5,3.5,{word}\n" * 500
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert ts.io.read(tmp_path / "a.csv").pos.tolist() == [[1.5, 2.5, 3.5]] * 500
