"""The records of LAS pass through byte for byte. They are read here without laspy."""

import struct
from pathlib import Path

import laspy
import numpy as np
import pytest
import torch
from laspy.vlrs.vlrlist import VLRList
from surveys import COLOR, DRAW, N, X, projected, with_nodata, write_las, write_ply

import torchsample as ts

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]
# Each of these is rewritten by laspy as it reads it.
PARSED = {
    ("LASF_Projection", 34735): np.array(projected(26910) + [0] * 4, "<u2").tobytes(),
    ("LASF_Spec", 0): struct.pack("<B15sB15s", 64, b"Guard-rail", 65, b"Pole (LV/HV)"),
    ("LASF_Projection", 2112): b'LOCAL_CS["site",UNIT["metre",1]]\0\0\0',
}


def records_of(name):
    """The whole bytes of each record, apart from that of the compression."""
    content = Path(name).read_bytes()
    first, _, count = struct.unpack_from("<HII", content, 94)
    lists = [(first, count, "<H", 54), (*struct.unpack_from("<QI", content, 235), "<Q", 60)]
    found = []
    for place, count, length_type, head in lists:
        for _ in range(count):
            end = place + head + struct.unpack_from(length_type, content, place + 20)[0]
            found.append(content[place:end])
            place = end
    return [record for record in found if b"laszip" not in record[:18]]


def survey_with_records(name):
    """laspy writes each record under a stand-in, which is then replaced."""
    extra = [laspy.ExtraBytesParams("depth", "f4", "below the surface")]
    survey = laspy.read(write_las(name, extra=extra, depth=DRAW, intensity=COLOR["red"]))
    records = [
        laspy.VLR(user.lower(), number, "d" * 31, data) for (user, number), data in PARSED.items()
    ]
    records.append(laspy.VLR("fifteen letters", 7, "d" * 31, b"calibration"))
    survey.vlrs.extend([records[0], records[3]])
    survey.evlrs = VLRList(records[1:])
    survey.write(name)
    content = Path(name).read_bytes()
    for old, new in (
        (b"lasf_projection", b"LASF_Projection"),
        (b"lasf_spec", b"LASF_Spec"),
        (b"\0\0fifteen letters\0", b"\xbb\xaaall sixteen used"),
        (b"d" * 31 + b"\0", b"Gel\xe4nde".ljust(32, b"!")),
    ):
        content = content.replace(old, new)
    Path(name).write_bytes(content)
    return name


@pytest.mark.parametrize("output", ["b.las", "b.laz"])
@pytest.mark.parametrize("tiles", [(), ("--memory", "4M")])
@pytest.mark.parametrize("job", [("thin", "a.las"), ("transfer", "a.ply", "a.las")])
def test_the_jobs_keep_each_byte(run, job, tiles, output):
    survey_with_records("a.las")
    write_ply("a.ply", x=50 * X, user_data=COLOR["red"])
    overwrite = ["--overwrite"] * (job[0] == "transfer")
    assert run(*job, output, *tiles, *overwrite)[0] == 0
    assert records_of(output) == records_of("a.las") and len(records_of(output)) == 6


def test_records_survive_compression_and_pyg():
    ts.io.write("b.laz", ts.io.read(survey_with_records("a.las")))
    ts.io.write("c.las", ts.PointCloud.from_data(ts.io.read("b.laz").to_data())[:0])
    assert records_of("c.las") == records_of("a.las")


def test_padded_keys_keep_their_count_through_ply():
    with pytest.warns(UserWarning):
        ts.io.write("b.ply", ts.io.read(survey_with_records("a.las")))
    assert ts.io.read("b.ply").metadata["crs"]["keys"] == projected(26910) + [0] * 4


def test_a_new_field_leaves_the_entries_of_the_others():
    cloud = ts.io.read(with_nodata("a.las", DRAW < 0.1))
    cloud.attributes["score"] = torch.ones(N)
    ts.io.write("b.las", cloud)
    (before,) = records_of("a.las")
    (after,) = records_of("b.las")
    assert after[54:246] == before[54:] and (laspy.read("b.las").score == 1).all()


@pytest.mark.parametrize(("shift", "options"), [(0, 6), (5, 0)])
def test_declared_bounds_stay_while_they_hold(shift, options):
    write_las("a.las", extra=[laspy.ExtraBytesParams("depth", "f4")], depth=DRAW)
    content = bytearray(Path("a.las").read_bytes())
    entry = content.index(b"depth\0") - 4
    content[entry + 3] = 6
    content[entry + 64 : entry + 112] = struct.pack("<6d", 0, 0, 0, 1, 0, 0)
    Path("a.las").write_bytes(content)
    cloud = ts.io.read("a.las")
    cloud.attributes["depth"] += shift
    ts.io.write("b.las", cloud)
    assert records_of("b.las")[0][54 + 3] == options


def test_an_index_of_the_old_points_is_left_out():
    survey = laspy.read(write_las("a.las"))
    survey.evlrs = VLRList([laspy.VLR("LAStools", 30, "", b"LASX")])
    survey.write("a.las")
    ts.io.write("b.las", ts.io.read("a.las")[:9])
    assert records_of("b.las") == []
