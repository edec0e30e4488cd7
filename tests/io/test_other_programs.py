"""What we write opens in the programs that its name promises, or a warning says that it won't."""

from pathlib import Path

import numpy as np
import pypcd4
import pytest
import torch
from surveys import COLOR, X, Y, projected, read_ply, write_las, write_ply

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
def test_a_name_that_promises_copc_is_refused(run, name):
    status, _, said = run("thin", write_las("a.las"), name)
    assert status == 1 and "COPC" in said[0] and not Path(name).exists()


def test_wide_colour_in_ply_is_named():
    wide = {name: (65535 * v).astype("u2") for name, v in (("red", X), ("green", Y), ("blue", X))}
    with pytest.warns(UserWarning, match="uint16 up to 65535, which Open3D"):
        ts.io.write("b.ply", ts.io.read(write_las("a.las", **wide)))


@pytest.mark.parametrize("suffix", [".ply", ".csv", ".npz"])
def test_feet_are_named_where_the_coordinate_system_is_lost(suffix):
    cloud = ts.io.read(write_las("a.las", "1.2", 0, keys=projected(2263)))
    with pytest.warns(UserWarning, match="x and y are in US survey feet"):
        ts.io.write(f"b{suffix}", cloud)


@pytest.mark.parametrize("factor", [1, 256, 257])
@pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])
def test_colour_that_eight_bits_hold_goes_into_a_ply_as_those(run, factor, memory):
    write_las("a.las", **{name: values.astype("u2") * factor for name, values in COLOR.items()})
    write_ply("b.ply", x=50 * Y, y=50 * X)
    assert run("thin", "a.las", "c.ply", "--ratio", 1, *memory)[::2] == (0, [])
    np.testing.assert_array_equal(read_ply("c.ply")["red"], COLOR["red"], strict=True)
    assert run("transfer", "a.las", "b.ply", "d.ply", "--attribute", "color", *memory)[0] == 0
    assert run("sample", "a.las", "s.ply")[0] == run("reconstruct", "s.ply", "a.las", "e.ply")[0]
    for name, truth in (("d.ply", COLOR["green"]), ("e.ply", COLOR["red"])):
        red = read_ply(name)["red"]
        assert red.dtype == np.uint8 and abs(red - truth.astype(int)).mean() < 1


def test_one_fine_value_late_in_a_file_keeps_sixteen_bits(run):
    red = np.tile(COLOR["red"], 5).astype("u2") * 256
    red[9000] = 100 * 256 + 1
    write_las("a.las", **dict(zip("xyz", np.tile([X, Y, X], 5), strict=True)), red=red)
    assert run("thin", "a.las", "b.ply", "--ratio", 1, "--memory", "4M")[0] == 0
    assert np.array_equal(read_ply("b.ply")["red"], red)
