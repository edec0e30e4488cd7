"""LAS as surveyors have it, also through PyG."""

from pathlib import Path

import laspy
import numpy as np
import pytest
import torch
from laspy.vlrs.vlrlist import VLRList
from surveys import COLOR, DRAW, N, X, Y, projected, with_nodata, write_las
from torch_geometric.data import Batch

import torchsample as ts

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]


def test_version_1_0_is_written():
    content = bytearray(Path(write_las("a.las", "1.1", 1, intensity=COLOR["red"])).read_bytes())
    content[25] = 0
    Path("a.las").write_bytes(content)
    ts.io.write("b.las", ts.io.read("a.las"))
    assert laspy.read("b.las").points == laspy.read("a.las").points


def test_moved_points_take_a_new_offset():
    cloud = ts.io.read(write_las("a.las"))
    cloud.pos += torch.tensor([5e6, -7e6, 0.0]).double()
    ts.io.write("b.las", cloud)
    assert (laspy.read("b.las").header.scales == 1e-3).all()
    assert torch.allclose(ts.io.read("b.las").pos, cloud.pos, rtol=0, atol=1e-6)


def test_a_new_file_is_valid_and_has_a_scale_for_each_axis():
    pos = torch.tensor(np.c_[8 + 1e-3 * X.astype(float), Y, 9e5 * DRAW])
    ts.io.write("a.las", ts.PointCloud(pos))
    survey = laspy.read("a.las")
    assert abs(survey.x - pos[:, 0].numpy()).max() < 1e-9 and survey.header.global_encoding.wkt
    assert (survey.return_number == 1).all() and (survey.number_of_returns == 1).all()


def test_nodata_stays_declared():
    ts.io.write("b.las", ts.io.read(with_nodata("a.las", DRAW < 0.1)))
    entry = laspy.read("b.las").vlrs.get("ExtraBytesVlr")[0].record_data_bytes()
    assert entry[3] & 1 and np.frombuffer(entry, "<i8", 1, 40) == -32768


def test_what_an_output_cannot_hold_is_named():
    survey = laspy.read(write_las("a.las", form=9, keys=projected(25832)))
    survey.header.global_encoding.waveform_data_packets_internal = True
    survey.evlrs = VLRList([laspy.VLR("LASF_Spec", 65535, "", b"echo")])
    survey.vlrs.append(laspy.VLR("maker", 7, "", b"calibration"))
    survey.write("a.las")
    ts.io.write("b.las", cloud := ts.io.read("a.las"))
    place = laspy.read("b.las").header.start_of_waveform_data_packet_record
    assert Path("b.las").read_bytes()[place + 60 :] == b"echo"
    with pytest.warns(UserWarning) as said:
        ts.io.write("b.npz", cloud)
    text = " ".join(str(warning.message) for warning in said)
    assert all(loss in text for loss in ("waveforms", "maker 7", "coordinate system"))


@pytest.mark.parametrize("form", range(11))
def test_every_point_format_passes_through_pyg(form):
    extra = [laspy.ExtraBytesParams("tree_index", "u4")]
    fields = {
        "intensity": COLOR["red"],
        "edge_of_flight_line": DRAW < 0.5,
        "tree_index": np.arange(N),
    }
    cloud = ts.io.read(write_las("a.las", form=form, extra=extra, **fields))
    part = ts.PointCloud.from_data(
        ts.transforms.Sample(ts.nn.CoverageSample(0.25))(cloud.to_data())
    )
    expected = cloud[part.attributes["tree_index"].long()]
    twice = ts.PointCloud.from_data(Batch.from_data_list([cloud.to_data()] * 2))
    assert len(part) == N // 4 and set(part.attributes) == set(cloud.attributes)
    for name, values in expected.attributes.items():
        assert part.attributes[name].dtype == values.dtype
        assert np.array_equal(part.attributes[name], values)
        assert np.array_equal(twice.attributes[name][N:], cloud.attributes[name])


def test_points_that_leave_the_grid_get_a_finer_one():
    cloud = ts.io.read(write_las("a.las", scale=0.01))
    cloud.pos[:, 0] *= 1.0123
    ts.io.write("b.las", cloud)
    assert list(laspy.read("b.las").header.scales[1:]) == [0.01, 0.001]
    assert torch.allclose(ts.io.read("b.las").pos, cloud.pos, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("corner", "size", "decimals"), [((5e5, 5.4e6), 100, 3), ((120, 48), 1e-3, 9)]
)
def test_a_stray_point_does_not_cost_digits_unasked(corner, size, decimals):
    pos = (np.c_[X, Y, DRAW].astype("f8") * [size, size, 9] + [*corner, 0]).round(decimals)
    ts.io.write("a.las", ts.PointCloud(torch.from_numpy(pos)))
    pos[0] = 0
    with pytest.raises(ValueError, match=r"stray point.*--allow-loss"):
        ts.io.write("b.las", ts.PointCloud(torch.from_numpy(pos)))
    assert not Path("b.las").exists()
    with pytest.warns(UserWarning, match="LAS rounds it"):
        ts.io.write("b.las", ts.PointCloud(torch.from_numpy(pos)), allow_loss=True)
