import struct
import tracemalloc

import numpy as np
import pypcd4
import pytest
from clouds import scene
from scanners import WRITERS

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = [
    "a.ply",
    "ascii.ply",
    "a.pcd",
    "ascii.pcd",
    "binary_compressed.pcd",
    "a.csv",
    "a.npy",
    "a.npz",
    "a.las",
    "a.laz",
    *(f"a{suffix}" for suffix in WRITERS),
]
PLY = (
    "ply\nformat {} 1.0\nelement vertex {}\nproperty float x\nproperty float y\nproperty float z\n"
)
PCD = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 {}\nPOINTS {}\nDATA {}\n"


def sound_file(path):
    if path.suffix in WRITERS:
        WRITERS[path.suffix](path)
        return path.read_bytes()
    ts.io.write(path, scene(30), ascii=path.name == "ascii.ply")
    if path.suffix == ".pcd" and path.stem != "a":
        pypcd4.PointCloud.from_path(path).save(path, pypcd4.Encoding(path.stem))
    return path.read_bytes()


def outcome(path, content):
    path.write_bytes(content)
    try:
        cloud = ts.io.read(path)
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
        return None
    assert cloud.pos.isfinite().all() and (cloud.color is None or cloud.color.isfinite().all())
    return cloud


@pytest.mark.parametrize("name", KINDS)
def test_truncated_files(tmp_path, name):
    path = tmp_path / name
    content = sound_file(path)
    for length in range(0, len(content), 13):
        cloud = outcome(path, content[:length])
        # Text has no end mark: only a promised count shows that rows are missing.
        unmarked = name in ("a.csv", "a.obj", "a.bin")
        assert cloud is None or unmarked or (len(cloud) == 30 and length > len(content) - 80)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_mutated_files(tmp_path, name):
    path, rng, refused = tmp_path / name, np.random.default_rng(0), 0
    content = sound_file(path)
    for _ in range(300):
        changed = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            place = rng.integers(len(changed) if rng.random() < 0.3 else 400)
            piece = rng.choice(
                [rng.bytes(1), b"9", b"99999999999", b"-", b" ", b"\n", b"", b"\xff\xff", b'"']
            )
            changed[place : place + (len(piece) if rng.random() < 0.6 else rng.integers(3))] = piece
        refused += outcome(path, bytes(changed)) is None
    assert 0 < refused <= 300


def huge_npy():
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (1000000000000, 3)}\n"
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header


BAD = {
    "many.ply": (PLY.format("binary_little_endian", 10**12) + "end_header\n1234", "promises"),
    "rows.ply": (PLY.format("ascii", 10**12) + "end_header\n1 2 3\n", "promises"),
    "faces.ply": (
        PLY.format("ascii", 1) + "element face 5\nproperty list uchar int v\nend_header\n1 2 3\n",
        "promises",
    ),
    "negative.ply": (PLY.format("ascii", -1) + "end_header\n", "whole number"),
    "endless.ply": ("ply\n" + "comment on and on\n" * 10**6, "no end_header"),
    "other.ply": ("solid cube\n", "not a PLY"),
    "empty.ply": ("", "empty"),
    "many.pcd": (PCD.format(1, 10**12, "binary") + "1234", "promises"),
    "wide.pcd": (PCD.format(10**9, 1, "ascii") + "1 2 3", "COUNT"),
    "bomb.pcd": (
        PCD.format(1, 3 * 10**8, "binary_compressed").encode()
        + struct.pack("<III", 4, 36 * 10**8, 0),
        "claim",
    ),
    "line.xyz": ("1 " * 10**7, "line of more than"),
    "ragged.xyz": ("1 2 3\n4 5 6\n7 8\n", "line 3"),
    "word.csv": ("x,y,z\n1,2,3\n4,five,6\n1,2,3\n", "line 3: 'five'"),
    "first.csv": ("x,y,z\n1,2,3,4\n1,2,3\n4,5,6\n", "line 2"),
    "short.pts": ("5\n1 2 3\n", "promises 5"),
    "prose.txt": ("no cloud here\n", "no rows of numbers"),
    "many.npy": (huge_npy(), "promises"),
    "odd.bin": (bytes(18), "--columns"),
    "other.las": ("x" * 500, "not a LAS"),
    "mesh.stl": ("solid cube", "unknown suffix"),
    "many.off": (f"OFF\n{10**12} 0 0\n1 2 3\n", "promises"),
    "wide.off": (f"OFF\n1 1 0\n1 2 3\n{10**12} 0 0 0\n", "corners"),
    "other.off": ("ply\n", "not an OFF"),
    "line.obj": ("v " + "1 " * 10**7, "line of more than"),
    "corner.obj": ("v 1 2 3\nf 1 one 1\n", "bad corner"),
    "prose.obj": ("no cloud here\n", "no vertices"),
    "other.h5": ("x" * 500, "HDF5"),
    "many.e57": (b"ASTM-E57" + bytes(8) + struct.pack("<4Q", 10**12, 48, 9, 1024), "promises"),
    "doubles.bin": (np.random.default_rng(0).random(4000).tobytes(), "float32"),
    "alone.label": (bytes(8), "its sweep"),
    "first.xyz": ("1 two 3\n4 5 6\n7 8 9\n", "line 1"),
}


@pytest.mark.parametrize("name", BAD)
def test_refusals_name_the_cause_and_allocate_little(tmp_path, name):
    content, cause = BAD[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            ts.io.read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "cause"), [("a.las", "promises"), ("a.laz", "claim")])
def test_las_that_promises_too_many_points(tmp_path, name, cause):
    content = bytearray(sound_file(tmp_path / name))
    content[247:255] = struct.pack("<Q", 10**12)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        ts.io.read(tmp_path / name)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="Python objects"):
        ts.io.read(tmp_path / "a.npy")
