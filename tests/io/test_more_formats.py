"""What training sets and scanners come in."""

import sys

import h5py
import numpy as np
import plyfile
import pytest
import scanners
import torch
from clouds import scene
from scanners import COLOR, FACES, POS

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def text_or_bytes(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.io.read(tmp_path / name, **options)

    return text_or_bytes


@pytest.mark.parametrize("suffix", [".off", ".obj", ".h5", ".e57"])
def test_positions_colour_and_faces(tmp_path, suffix):
    scanners.WRITERS[suffix](tmp_path / f"a{suffix}")
    cloud = ts.io.read(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(cloud.pos, POS, atol=1e-6)
    assert suffix == ".off" or np.allclose(cloud.color, COLOR, atol=1e-4)
    assert suffix in (".h5", ".e57") or np.array_equal(cloud.metadata["mesh"].triangles(), FACES)


@pytest.mark.parametrize("head", ["OFF4 1 0", "OFF 4 1 0", "# a square\r\nOFF\n\n4 1"])
def test_off_counts_may_follow_the_keyword(read, head):
    cloud = read("a.off", f"{head}\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n")
    assert cloud.pos[2].tolist() == [1, 1, 0]
    assert cloud.to_data(faces=True).face.T.tolist() == [[0, 1, 2], [0, 2, 3]]


def test_obj_corners_count_from_either_end(read):
    text = "v 0 0 0\nv 1 0 0\nv 0 1 0\nvn 0 0 1\nvt 0 0\nf -3/1/1 2/1/1 \\\n -1/1/1\n"
    cloud = read("a.obj", text)
    assert cloud.metadata["mesh"].triangles().tolist() == [[0, 1, 2]]
    assert cloud.attributes["nz"].tolist() == [1, 1, 1]


def test_what_a_mesh_has_at_its_corners_and_faces_reaches_a_ply(read, tmp_path):
    vertices = "v 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 0\nvt 0 0.5\nvn 0 0 1\nvn 0 0 -1\n"
    ts.io.write(
        tmp_path / "a.ply", read("a.obj", vertices + "f 1/1/1 2/2/1 3/3/1\nf 3//2 2//2 1//2")
    )
    faces = plyfile.PlyData.read(tmp_path / "a.ply")["face"]
    assert faces["texcoord"][0].tolist() == [0, 0, 1, 0, 0, 0.5]
    assert np.isnan(faces["texcoord"][1]).all() and faces["normal"][1].tolist() == [0, 0, -1] * 3
    ts.io.write(
        tmp_path / "b.ply", read("a.off", "OFF 3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2 9 8 7\n")
    )
    assert plyfile.PlyData.read(tmp_path / "b.ply")["face"]["green"].tolist() == [8]


def test_each_group_of_hdf5_is_a_cloud(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, rows in (("first", slice(10)), ("second", slice(10, None))):
            file[f"{name}/points"], file[f"{name}/fields/rgb"] = POS[rows], COLOR[rows]
    with pytest.warns(UserWarning, match="2 clouds"):
        cloud = ts.io.read(tmp_path / "a.h5")
    assert np.array_equal(cloud.pos, POS) and np.array_equal(cloud.color, COLOR)
    assert cloud.attributes["batch"].tolist() == [0] * 10 + [1] * 20


def test_a_stack_of_clouds_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"], file["label"], file["pid"] = POS.reshape(3, 10, 3), [[4], [5], [6]], FACES.T
    with pytest.warns(UserWarning, match="3 clouds"):
        fields = ts.io.read(tmp_path / "a.h5").attributes
    assert torch.equal(fields["label"], fields["batch"] + 4) and fields["pid"][1] == 3


def test_hdf5_that_claims_too_much(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("points", (10**11, 3), "f4", chunks=(9, 3))
    with pytest.raises(ValueError, match="claim"):
        ts.io.read(tmp_path / "a.h5")


def test_e57_scans_are_moved_by_their_poses(tmp_path):
    turned = {"rotation": np.sqrt([0.5, 0, 0, 0.5]), "translation": np.array([5e5, 0, 1])}
    scanners.write_e57(tmp_path / "a.e57", [{}, turned])
    cloud = ts.io.read(tmp_path / "a.e57")
    expected = np.c_[5e5 - POS[:, 1], POS[:, 0], POS[:, 2] + 1]
    np.testing.assert_allclose(cloud.pos, np.r_[POS, expected], rtol=0, atol=1e-6)
    assert cloud.attributes["scan_id"].tolist() == [0] * 30 + [1] * 30


@pytest.mark.parametrize(("suffix", "package"), [(".h5", "h5py"), (".e57", "pye57")])
def test_a_missing_extra_says_how_to_install_it(run, tmp_path, monkeypatch, suffix, package):
    scanners.WRITERS[suffix](tmp_path / f"a{suffix}")
    monkeypatch.setitem(sys.modules, package, None)
    status, _, err = run("info", f"a{suffix}")
    assert status == 1 and len(err) == 1 and f"pip install {package}" in err[0]


def sweep(count, seed=0):
    """Positions and reflectance as a spinning lidar gives them."""
    rng = np.random.default_rng(seed)
    angle, reach = np.linspace(0, 40 * np.pi, count), 5 + 30 * rng.random(count)
    height, shine = rng.normal(-1, 0.5, count), rng.random(count).round(2)
    return np.c_[reach * np.cos(angle), reach * np.sin(angle), height, shine]


@pytest.mark.parametrize("count", [600, 12_000])
@pytest.mark.parametrize("width", [3, 5, 6, 7, 8])
@pytest.mark.parametrize("whole", [True, False])
def test_other_widths_are_never_read_as_four(read, count, width, whole):
    more = np.random.default_rng(1).random((count, 5))
    rows = np.c_[sweep(count)[:, :3], (more * 255).round() if whole else more][:, :width]
    with pytest.raises(ValueError, match=f"{width} columns.*--columns"):
        read("a.bin", rows.astype("<f4").tobytes())
    cloud = read("a.bin", rows.astype("<f4").tobytes(), columns=[*"xyzabcde"][:width])
    np.testing.assert_allclose(cloud.pos, rows[:, :3], rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_sweep_is_quiet_and_brings_its_labels(read, tmp_path, seed):
    for folder in ("velodyne", "labels"):
        (tmp_path / folder).mkdir()
    np.full(900, 7 << 16 | 252, "<u4").tofile(tmp_path / "labels/000.label")
    fields = read("velodyne/000.bin", sweep(900, seed).astype("<f4").tobytes()).attributes
    assert list(fields) == ["intensity", "label", "instance"]
    assert (fields["label"] == 252).all() and (fields["instance"] == 7).all()
    with pytest.warns(UserWarning, match="900 labels for 800 points"):
        read("velodyne/000.bin", sweep(800).astype("<f4").tobytes())


@pytest.mark.parametrize("space", ["\u00a0", "\u202f"])
def test_a_no_break_space_parts_thousands(read, space):
    cloud = read("a.txt", f"1{space}350.093\t12.5\t2{space}000{space}101.2\n" * 3)
    assert cloud.pos[0].tolist() == [1350.093, 12.5, 2000101.2]


def test_ply_with_bool(read):
    head = "ply\nformat ascii 1.0\nelement vertex 2\n" + "".join(
        f"property float {a}\n" for a in "xyz"
    )
    cloud = read("a.ply", head + "property bool seen\nend_header\n0 0 0 1\n1 1 1 0\n")
    assert cloud.attributes["seen"].tolist() == [1, 0]


@pytest.mark.parametrize("suffix", [".xyz", ".txt"])
def test_plain_text_is_written(tmp_path, suffix):
    ts.io.write(tmp_path / f"a{suffix}", cloud := scene(20))
    np.testing.assert_allclose(np.loadtxt(tmp_path / f"a{suffix}")[:, :3], cloud.pos, rtol=1e-6)
    back = ts.io.read(tmp_path / f"a{suffix}")
    assert torch.equal(back.color, cloud.color) and list(back.attributes) == list(cloud.attributes)


def test_colour_on_0_to_1_is_not_written_black(tmp_path):
    with pytest.warns(UserWarning, match="255"):
        ts.io.write(tmp_path / "a.ply", ts.PointCloud(torch.tensor(POS), torch.tensor(POS)))
    np.testing.assert_allclose(ts.io.read(tmp_path / "a.ply").color, POS * 255, atol=0.51)


def test_pcd_has_packed_colour(tmp_path):
    ts.io.write(tmp_path / "a.pcd", ts.PointCloud(torch.tensor(POS).float(), torch.tensor(COLOR)))
    head, body = (tmp_path / "a.pcd").read_bytes().split(b"DATA binary\n")
    assert b"FIELDS x y z rgb\n" in head
    assert np.array_equal(np.frombuffer(body, "u1").reshape(30, 16)[:, 14:11:-1], COLOR)
