"""The flags and the limits that an E57 file declares."""

import numpy as np
import pytest
from pye57 import libe57
from surveys import DRAW, N, X, Y, read_ply, write_ply

import torchsample as ts
from torchsample.io import crs

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]
CHANNELS = ("colorRed", "colorGreen", "colorBlue")


def add_scan(image, scans, fields, limits, start=0.0):
    scan = libe57.StructureNode(image)
    prototype = libe57.StructureNode(image)
    columns = {"cartesianX": X, "cartesianY": Y, "cartesianZ": 0 * X, **fields}
    for name, values in columns.items():
        if values.dtype.kind == "f":
            prototype.set(name, libe57.FloatNode(image, 0.0))
        else:
            prototype.set(name, libe57.IntegerNode(image, 0, 0, np.iinfo(values.dtype).max))
    for group, (low, high) in limits.items():
        scan.set(f"{group}Limits", node := libe57.StructureNode(image))
        for name in CHANNELS if group == "color" else [group]:
            node.set(f"{name}Minimum", libe57.FloatNode(image, float(low)))
            node.set(f"{name}Maximum", libe57.FloatNode(image, float(high)))
    scan.set("acquisitionStart", node := libe57.StructureNode(image))
    node.set("dateTimeValue", libe57.FloatNode(image, start))
    points = libe57.CompressedVectorNode(image, prototype, libe57.VectorNode(image, True))
    scan.set("points", points)
    scans.append(scan)
    arrays = {name: values.astype("f8") for name, values in columns.items()}
    buffers = libe57.VectorSourceDestBuffer()
    for name, values in arrays.items():
        buffers.append(libe57.SourceDestBuffer(image, name, values, N, True, True))
    writer = points.writer(buffers)
    writer.write(N)
    writer.close()


def write_scans(*scans, system=""):
    """Each scan is its fields, its limits, and perhaps its start."""
    image = libe57.ImageFile("a.e57", "w")
    image.root().set("data3D", nodes := libe57.VectorNode(image, True))
    image.root().set("coordinateMetadata", libe57.StringNode(image, system))
    for scan in scans:
        add_scan(image, nodes, *scan)
    image.close()
    return "a.e57"


def grey(values):
    return dict.fromkeys(CHANNELS, values)


@pytest.mark.parametrize("valid", [0, 200])
def test_invalid_colour_is_not_averaged(run, valid):
    invalid = DRAW < 0.3
    color = grey(np.where(invalid, 90, valid).astype("u1"))
    write_scans(({**color, "isColorInvalid": invalid.astype("u1")}, {}))
    cloud = ts.io.read("a.e57")
    nodata = cloud.metadata["nodata"]["color"]
    assert np.array_equal((cloud.color == nodata).all(1), invalid)
    target = write_ply("b.ply", x=Y, y=X)
    assert run("transfer", "a.e57", target, "c.ply", "--attribute", "color")[0] == 0
    assert set(read_ply("c.ply")["red"]) == {nodata, valid}


def test_a_scan_without_colour_leaves_that_of_the_others():
    write_scans((grey(np.arange(N).astype("u1")), {}), ({}, {}))
    with pytest.warns(UserWarning) as said:
        cloud = ts.io.read("a.e57")
    assert "get a blue of 1" in str(said[-1].message)
    assert np.array_equal((cloud.color == 0).all(1), np.arange(2 * N) >= N)


@pytest.mark.parametrize("limits", [(0, 1), (0, 100), (0, 4095), (-1, 1), (0, 65535)])
def test_colour_is_scaled_by_its_limits(limits):
    fifth = np.full(N, limits[0] + (limits[1] - limits[0]) / 5)
    write_scans((grey(fifth), {"color": limits}), (grey(np.full(N, 51, "u1")), {}))
    np.testing.assert_allclose(ts.io.read("a.e57").color, 51, atol=1e-4)


@pytest.mark.parametrize(("value", "top"), [(1.0, 255), (100.0, 65535), (0.002, 1)])
def test_dark_colour_stays_dark(value, top):
    write_scans((grey(np.full(N, value)), {"color": (0, top)}))
    np.testing.assert_allclose(ts.io.read("a.e57").color, 255 * value / top, rtol=1e-5)


def test_colour_beyond_its_limits_is_not_clipped():
    write_scans((grey(np.full(N, 200, "u1")), {"color": (0, 1)}))
    with pytest.warns(UserWarning, match="beyond its declared limits"):
        assert (ts.io.read("a.e57").color == 200).all()


def test_intensities_are_levelled_only_if_their_limits_differ():
    half = {"intensity": np.full(N, 0.5)}, {"intensity": (0, 1)}
    signed = {"intensity": np.zeros(N)}, {"intensity": (-2048, 2048)}
    assert (ts.io.read(write_scans(signed, signed)).attributes["intensity"] == 0).all()
    with pytest.warns(UserWarning, match="different limits of intensity"):
        assert (ts.io.read(write_scans(half, signed)).attributes["intensity"] == 0.5).all()
    with pytest.warns(UserWarning, match="different limits of intensity"):
        fractions = ts.io.read(write_scans((half[0], {}), signed))
    assert (fractions.attributes["intensity"] == 0.5).all()


def test_an_intensity_of_unknown_scale_is_not_mixed_with_the_others(run):
    raw = {"intensity": np.full(N, 900.0)}
    write_scans((raw, {"intensity": (0, 2048)}), (raw, {}))
    for job in (("thin", "a.e57"), ("transfer", "a.e57", write_ply("b.ply"))):
        status, _, (error,) = run(*job, "c.ply")
        assert status == 1 and "intensity" in error
    assert run("thin", "a.e57", "c.ply", "--allow-loss")[0] == 0


def test_time_stamps_count_from_the_start_of_their_scan():
    scans = [({"timeStamp": 60.0 * X}, {}, 1.3e9 + delay) for delay in (0, 3600)]
    times = ts.io.read(write_scans(*scans)).attributes["timeStamp"].view(2, N)
    np.testing.assert_allclose(times - 1.3e9, [60.0 * X, 3600 + 60.0 * X.astype("f8")], atol=1e-4)


def test_a_coordinate_system_is_kept_or_named():
    cloud = ts.io.read(write_scans(({}, {}), system="EPSG:25832"))
    assert crs.epsg(cloud.metadata["crs"]) == 25832
    with pytest.warns(UserWarning, match="'site grid' is not understood"):
        ts.io.read(write_scans(({}, {}), system="site grid"))
