"""What we write opens in the programs that its name promises, or a warning says that it won't."""

from pathlib import Path

import numpy as np
import pypcd4
import pytest
import torch
from surveys import X, Y, projected, write_las

import torchsample as ts

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]
ROOM = np.random.default_rng(0).random((100, 3)) * 10


def write_pcd(pos, **fields):
    ts.io.write("a.pcd", ts.PointCloud(torch.from_numpy(pos), None, fields))
    return pypcd4.PointCloud.from_path("a.pcd").pc_data


@pytest.mark.parametrize("shift", [0, 2000])
def test_millimetres_become_float32_without_loss(shift):
    pos = (ROOM + shift).round(3)
    rows = write_pcd(pos)
    assert rows["x"].dtype == np.float32
    assert np.array_equal(rows["x"].astype(float).round(3), pos[:, 0])
    assert np.array_equal(ts.io.read("a.pcd").pos, pos)


@pytest.mark.parametrize("pos", [ROOM, ROOM + 100, (ROOM + 5e5).round(1)])
def test_rounding_to_float32_is_named_and_undone(pos):
    with pytest.warns(UserWarning, match="rounded to float32"):
        assert write_pcd(pos, exact_x=torch.arange(100))["x"].dtype == np.float32
    cloud = ts.io.read("a.pcd")
    assert np.array_equal(cloud.pos, pos) and list(cloud.attributes) == ["exact_x"]


def test_edited_positions_win_over_their_exact_copies():
    rows = write_pcd(ROOM.round(3))
    edited = rows.copy()
    edited["y"] += 1
    Path("a.pcd").write_bytes(Path("a.pcd").read_bytes().replace(rows.tobytes(), edited.tobytes()))
    assert np.array_equal(ts.io.read("a.pcd").pos[:, 1], edited["y"])


@pytest.mark.parametrize("pos", [(ROOM + 5e6).round(3), ROOM * [1e-4, 1e-4, 90] + [8, 47, 0]])
def test_map_coordinates_keep_their_digits(pos):
    with pytest.warns(UserWarning, match="PCL and Open3D read them as zeros"):
        assert np.array_equal(write_pcd(pos)["x"], pos[:, 0])


@pytest.mark.parametrize(
    "names", ["nx ny nz", "Nx Ny Nz", "NormalX NormalY NormalZ", "normal_x normal_y normal_z"]
)
def test_normals_have_only_the_names_of_pcl_and_come_back_as_they_were(names):
    normals = dict(zip(names.split(), torch.from_numpy(ROOM.T).float(), strict=True))
    rows = write_pcd(ROOM.astype("f4"), **normals)
    assert rows.dtype.names[3:] == ("normal_x", "normal_y", "normal_z")
    np.testing.assert_array_equal(rows["normal_y"], ROOM[:, 1].astype("f4"), strict=True)
    torch.testing.assert_close(ts.io.read("a.pcd").attributes, normals, rtol=0, atol=0)


def test_rounding_of_normals_is_undone():
    normals = dict(zip(("nx", "ny", "nz"), torch.from_numpy(ROOM.T), strict=True))
    assert write_pcd(ROOM.astype("f4"), **normals)["normal_x"].dtype == np.float32
    torch.testing.assert_close(ts.io.read("a.pcd").attributes, normals, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["b.copc.laz", "b.COPC.LAZ"])
def test_a_name_that_promises_copc_is_warned_of(run, name):
    status, _, said = run("thin", write_las("a.las"), name)
    assert status == 0 and "COPC" in said[0] and Path(name).exists()


def test_wide_colour_in_ply_is_named():
    wide = {name: (65535 * v).astype("u2") for name, v in (("red", X), ("green", Y), ("blue", X))}
    with pytest.warns(UserWarning, match="uint16 up to 65535, which Open3D"):
        ts.io.write("b.ply", ts.io.read(write_las("a.las", **wide)))


@pytest.mark.parametrize("suffix", [".ply", ".csv", ".npz"])
def test_feet_are_named_where_the_coordinate_system_is_lost(suffix):
    cloud = ts.io.read(write_las("a.las", "1.2", 0, keys=projected(2263)))
    with pytest.warns(UserWarning, match="x and y are in US survey feet"):
        ts.io.write(f"b{suffix}", cloud)
