import json
import os

import laspy
import numpy as np
import plyfile
import pypcd4
import pytest
import torch
from clouds import DATA, needs_data, scatter, scene
from torch.testing import assert_close
from torch_geometric.data import Batch

import torchsample as ts
from torchsample.io.formats import WRITERS

SUFFIXES = [".ply", ".pcd", ".las", ".laz", ".csv", ".npy", ".npz"]
TYPES = [
    "int8",
    "uint8",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
]
KNOWN = (
    json.loads((DATA / "formats" / "expected.json").read_text()) if DATA.is_dir() else {"none": 0}
)


def random_cloud(seed):
    rng = np.random.default_rng(seed)
    count = [0, 1, 2, 57, 300][seed % 5]
    pos = rng.random((count, 3), np.float32) if seed % 2 else rng.random((count, 3)) * 90 + 6e6
    color = [None, rng.integers(256, size=(count, 3)), rng.integers(300, 65536, (count, 3)) / 257][
        seed % 3
    ]
    attributes = {}
    for name in rng.permutation(TYPES)[:6]:
        bits = np.frombuffer(rng.bytes(count * np.dtype(name).itemsize), name).copy()
        attributes[f"My_{name}"] = torch.from_numpy(
            np.nan_to_num(bits) if "float" in name else bits
        )
    return ts.PointCloud(
        torch.from_numpy(pos), None if color is None else torch.from_numpy(color), attributes
    )


def through(path, cloud, **options):
    ts.io.write(path, cloud, **options)
    return ts.io.read(path)


@pytest.mark.filterwarnings("ignore:.*PLY cannot hold the field 'My_u?int64'")
@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("suffix", [*SUFFIXES, ".ascii.PLY"])
def test_random_clouds_come_back(tmp_path, suffix, seed):
    cloud = random_cloud(seed)
    back = through(tmp_path / f"a{suffix}", cloud, ascii="ascii" in suffix)
    assert_close(back.pos.double(), cloud.pos.double(), rtol=0, atol=1e-7 * (".la" in suffix))
    assert_close(back.color, cloud.color, rtol=0, atol=1e-4)
    for name, values in cloud.attributes.items():
        found = back.attributes[name].numpy()
        assert suffix == ".csv" or found.dtype == values.numpy().dtype
        assert np.array_equal(found.astype(values.numpy().dtype), values.numpy())


WORDS = [
    "a",
    "oak tree",
    "=1+1",
    "-x",
    "'=b",
    "kerb; -0.15 m",
    'say "hi"',
    "1,5 m",
    "two\nlines",
    "Ø",
]
AWKWARD_WORDS = ["", " padded", "bell\a", "cr\rlf", "tab\tbed", "#12", "+", "'", "a,@b", '"', "a|b"]


def awkward_cloud(rng):
    """Positions of any size, perhaps with a stray one, and fields that some formats lack."""
    count = rng.choice([1, 2, 9, 80])
    pos = rng.random((count, 3)) * 10.0 ** rng.integers(-2, 5) + rng.choice([0, -700, 5e6])
    pos = pos.round(rng.choice([0, 3, 12])).astype(rng.choice(["f4", "f8"]))
    pos[0] *= rng.random() < 0.8
    floats = rng.normal(size=count) * 10.0 ** rng.integers(-30, 30)
    fields = {
        "heat": np.where(rng.random(count) < 0.2, np.nan, floats),
        "half": rng.random(count).astype("f2"),
        "big": rng.integers(-(2**63), 2**63, count),
        "seen": rng.random(count) < 0.5,
        "features": rng.random((count, rng.integers(2, 7))),
        "remark": np.array(["word", *rng.choice(WORDS, count - 1)]),
        "note": np.array(["word", *rng.choice(AWKWARD_WORDS[: rng.integers(1, 12)], count - 1)]),
    }
    chosen = {str(name): fields[name] for name in rng.permutation(list(fields))[: rng.integers(5)]}
    tensors = {n: v if v.dtype.kind == "U" else torch.from_numpy(v) for n, v in chosen.items()}
    depth = rng.choice([255, 65535])
    color = torch.from_numpy(rng.integers(depth // 9, depth, (count, 3)) * (255 / depth))
    return ts.PointCloud(torch.from_numpy(pos), color if rng.random() < 0.6 else None, tensors)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [*WRITERS, ".ascii.ply"])
def test_a_random_cloud_comes_back_whole_or_was_refused(tmp_path, suffix):
    refused = 0
    for seed in range(60):
        cloud, path = awkward_cloud(np.random.default_rng(seed)), tmp_path / f"{seed}{suffix}"
        try:
            ts.io.write(path, cloud, ascii="ascii" in suffix)
        except ValueError as error:
            assert "--allow-loss" in str(error) and not path.exists()
            refused += 1
            continue
        back = ts.io.read(path)
        # LAS has a grid, which is as fine as the digits of float32 or as 0.05 mm.
        grid = max(5e-5, 1.2e-7 * cloud.pos.abs().max() * (cloud.pos.dtype == torch.float32))
        assert_close(back.pos.double(), cloud.pos.double(), rtol=0, atol=grid * (".la" in suffix))
        assert_close(back.color, cloud.color, rtol=0, atol=1e-4)
        for name, values in cloud.attributes.items():
            if name in back.attributes:
                found = back.attributes[name]
            else:  # Text has a column for each component.
                found = np.stack([back.attributes[f"{name}_{n}"] for n in range(len(values[0]))], 1)
            np.testing.assert_array_equal(found, values, err_msg=f"seed {seed}")
    assert refused < 45 and (refused == 0) == suffix.endswith((".ply", ".npy", ".npz"))


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".las", ".laz"])
def test_other_programs_read_what_we_write(tmp_path, suffix):
    cloud, path = scene(200), tmp_path / f"a{suffix}"
    ts.io.write(path, cloud)
    if suffix == ".ply":
        rows = plyfile.PlyData.read(path)["vertex"].data
        color = np.stack([rows[name] for name in ("red", "green", "blue")], 1)
    elif suffix == ".pcd":
        rows = pypcd4.PointCloud.from_path(path).pc_data
        color = pypcd4.PointCloud.decode_rgb(np.ascontiguousarray(rows["rgb"]))
    else:
        rows = laspy.read(path)
        color = np.stack([rows.red, rows.green, rows.blue], 1) >> 8
    assert np.array_equal(color, cloud.color)
    assert np.allclose(np.stack([rows[axis] for axis in "xyz"], 1), cloud.pos, rtol=0, atol=1e-9)
    assert all(np.array_equal(rows[name], values) for name, values in cloud.attributes.items())


@pytest.mark.parametrize("suffix", [".las", ".LAZ"])
def test_las_keeps_its_grid_system_and_depth(tmp_path, suffix):
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.scales, header.offsets = np.array([0.01, 0.02, 0.001]), np.array([5e5, 4e6, 0])
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr('LOCAL_CS["site"]'))
    header.add_extra_dim(laspy.ExtraBytesParams("depth", "i2", scales=[0.1], offsets=[3.0]))
    first, rng = laspy.LasData(header), np.random.default_rng(0)
    for name, top in (
        ("X", 10**6),
        ("Y", 10**6),
        ("Z", 999),
        ("red", 65536),
        ("return_number", 15),
        ("depth", 99),
    ):
        first[name] = rng.integers(top, size=50)
    first.write(tmp_path / "in.las")
    cloud = ts.io.read(tmp_path / "in.las")
    ts.io.write(
        tmp_path / f"out{suffix}", ts.PointCloud.from_data(cloud.to_data())[torch.arange(0, 50, 2)]
    )
    second = laspy.read(tmp_path / f"out{suffix}")
    assert np.array_equal(second.points.array, first.points.array[::2])
    assert (second.header.scales == header.scales).all() and (
        second.header.offsets == header.offsets
    ).all()
    assert second.vlrs.get("WktCoordinateSystemVlr")[0].string == 'LOCAL_CS["site"]'
    with pytest.warns(UserWarning, match="coordinate system"):
        ts.io.write(tmp_path / "out.ply", cloud)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a b\nend_header\nDATA ascii", torch.ones(4)),
        ("=1+1", torch.ones(4)),
        ("größe", torch.ones(4)),
        ("x", torch.ones(4)),
        ("rgb", torch.ones(4)),
        ("intensity", torch.ones(4) / 3),
        ("wide", torch.ones(4, 5)),
        ("flag", torch.ones(4).bool()),
        ("kind", np.array(["car", "@tree", "a,b", 'say "hi"'])),
    ],
)
def test_an_odd_field_is_kept_or_its_change_is_announced(tmp_path, recwarn, suffix, name, values):
    cloud = ts.PointCloud(
        scatter(4), None, {name: values}, {"comments": ["one\nend_header\nelement"]}
    )
    back = through(tmp_path / f"a{suffix}", cloud, allow_loss=True)
    assert_close(back.pos, cloud.pos)
    kept = name in back.attributes and np.array_equal(back.attributes[name], values)
    assert kept or any(repr(name) in str(warning.message) for warning in recwarn)
    if suffix == ".ply":
        assert kept or name == "x"
        assert len(plyfile.PlyData.read(tmp_path / "a.ply")["vertex"]) == 4


@pytest.mark.filterwarnings("ignore:.*text holds")
def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    names = ["=cmd()", "+a", "-b", "@c", "d\t=d", "e;=f"]
    ts.io.write(
        tmp_path / "a.csv", ts.PointCloud(scatter(6), None, dict.fromkeys(names, np.array(names)))
    )
    cells = (
        (tmp_path / "a.csv")
        .read_text()
        .replace('"', "")
        .replace(";", ",")
        .replace("\n", ",")
        .split(",")
    )
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert ts.io.read(tmp_path / "a.csv").attributes["=cmd()"].tolist() == names


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, suffix):
    def full(_):
        raise OSError("disk full")

    path = tmp_path / f"a{suffix}"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        ts.io.write(path, scene(10))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("dtype", ["uint16", "int64", "float64"])
def test_eight_bit_colour_in_wide_fields_is_written_for_viewers(tmp_path, dtype):
    np.savez(tmp_path / "a.npz", pos=np.eye(3), color=(200 * np.eye(3)).astype(dtype))
    ts.io.write(tmp_path / "a.ply", ts.io.read(tmp_path / "a.npz"))
    red = plyfile.PlyData.read(tmp_path / "a.ply")["vertex"]["red"]
    assert red.dtype == np.uint8 and red.tolist() == [200, 0, 0]


def test_conversion_to_pyg_and_back():
    cloud = scene(20)
    back = ts.PointCloud.from_data(cloud.to_data())
    assert_close(
        (back.pos, back.color, back.attributes), (cloud.pos, cloud.color, cloud.attributes)
    )
    assert Batch.from_data_list([cloud.to_data()] * 2).label.shape == (40,)


@needs_data
@pytest.mark.filterwarnings("ignore:.*(dropped|--columns|left out|holds? the field)")
@pytest.mark.parametrize("name", KNOWN)
def test_files_of_real_tools(tmp_path, name):
    cloud, known = ts.io.read(DATA / "formats" / name), KNOWN[name]
    assert len(cloud) == known["points"] and (cloud.color is not None) == known["colour"]
    assert np.allclose(
        [cloud.pos.amin(0), cloud.pos.amax(0)], [known["min"], known["max"]], atol=1e-6
    )
    assert cloud.color is None or np.allclose(
        cloud.color.double().mean(0), known["mean_rgb"], atol=1.1
    )
    own = (DATA / name).suffix
    for suffix in {".ply", ".npy", own} & set(SUFFIXES):
        back = through(tmp_path / f"a{suffix}", cloud)
        is_narrowed = (name, suffix) == ("simple1_4.las", ".ply")  # Its colour is bytes times 256.
        assert_close(back.pos, cloud.pos, rtol=0, atol=1e-4)
        assert_close(back.color, cloud.color, rtol=0, atol=1 if is_narrowed else 1e-4)
        assert list(back.attributes) == list(cloud.attributes)
        for key, values in cloud.attributes.items():
            np.testing.assert_array_equal(back.attributes[key].numpy(), values.numpy(), strict=True)
