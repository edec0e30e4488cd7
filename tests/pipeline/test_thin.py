import os
import signal
import subprocess
import sys
import tempfile

import laspy
import numpy as np
import pytest
import torch
from clouds import scatter, scene
from scipy.spatial import KDTree
from surveys import COLOR, DRAW, N, X, in_degrees, read_ply, write_las, write_ply

import torchsample as ts

TILES = pytest.mark.parametrize("memory", [(), ("--memory", "4M")], ids=["whole", "tiles"])


def is_subsequence(part, whole):
    rest = (record.tobytes() for record in whole)
    return all(record.tobytes() in rest for record in part)


@TILES
@pytest.mark.parametrize(("name", "version", "form"), [("a.laz", "1.4", 8), ("a.las", "1.2", 3)])
def test_las_records_are_untouched(run, memory, name, version, form):
    x, y, z, draw = np.random.default_rng(0).random((4, 20_000))
    fields = {
        "red": draw * 60000,
        "intensity": draw * 999,
        "gps_time": draw,
        "withheld": draw < 0.5,
    }
    extra = [laspy.ExtraBytesParams("wide", "3f4"), laspy.ExtraBytesParams("big", "u8")]
    fields |= {"wide": np.c_[x, y, z], "big": (draw * 2**63).astype("u8")}
    write_las(name, version, form, extra=extra, x=99 * x, y=99 * y, z=z, **fields)
    assert run("thin", name, f"b{name}", *memory) == (0, f"b{name}: 5000 of 20000 points\n", [])
    whole, part = laspy.read(name), laspy.read(f"b{name}")
    assert len(part) == 5000 and is_subsequence(part.points.array, whole.points.array)
    assert np.allclose(part.header.maxs, part.xyz.max(0))


@TILES
def test_ply_records_are_untouched(run, memory):
    x, y, z = np.random.default_rng(0).random((3, 20_000))
    x[77] = np.nan
    write_ply(
        "a.ply",
        x=x,
        y=y.astype("f4"),
        z=(9 * z).astype("i2"),
        id=np.arange(20_000, dtype="i4"),
        r=x,
        g=y,
        b=z,
    )
    status, _, err = run("thin", "a.ply", "b.ply", "--count", 999, *memory)
    whole, part = read_ply("a.ply"), read_ply("b.ply")
    assert status == 0 and len(err) == 1 and "dropped 1 points" in err[0]
    assert part.dtype == whole.dtype and len(part) == 999 and is_subsequence(part, whole)


@TILES
@pytest.mark.parametrize("suffix", ["ply", "laz", "pcd", "csv", "xyz", "txt", "npy", "npz"])
def test_every_format_gets_the_same_subset(run, memory, suffix):
    ts.io.write("a.ply", cloud := scene(9000))
    assert run("thin", "a.ply", f"b.{suffix}", "--ratio", 0.1, *memory)[0] == 0
    ours, found = (
        ts.pipeline.thin(cloud, 0.1, memory=memory[1] if memory else None),
        ts.io.read(f"b.{suffix}"),
    )
    assert torch.allclose(found.pos.float(), ours.pos, atol=1e-6) and torch.equal(
        found.color, ours.color
    )
    assert found.attributes["intensity"].tolist() == ours.attributes["intensity"].tolist()


@pytest.mark.parametrize("memory", [None, "4M"])
@pytest.mark.parametrize("spacing", [0.03, 0.4, 9.0])
def test_the_spacing_holds_across_tiles(memory, spacing):
    pos = scatter(40_000) * torch.tensor([1, 1, 0.1])
    pos[:9000] = pos[0]
    kept = ts.pipeline.thin(ts.PointCloud(pos), spacing=spacing, memory=memory).pos.numpy()
    tree = KDTree(kept)
    assert tree.query(kept, 2)[0][:, 1].min() >= spacing > tree.query(pos.numpy())[0].max()


@pytest.mark.parametrize("method", ["coverage", "fps", "random"])
@pytest.mark.parametrize("count", [1, 777, 10**6])
def test_the_count_is_exact_in_tiles(method, count):
    cloud = ts.PointCloud(scatter(20_000).round(), attributes={"id": torch.arange(20_000)})
    rows = ts.pipeline.thin(cloud, count=count, method=method, memory="4M").attributes["id"]
    assert len(rows) == min(count, 20_000) and (rows.diff() > 0).all()


@pytest.mark.parametrize("count", [40, 1000, 3000])
def test_fps_evens_out_the_density_across_tiles(count):
    pos = scatter(40_000) * torch.tensor([1, 1, 0])
    pos[:4000, 0] += 1  # Two equal squares, one with nine times the points of the other.
    whole, tiled = (
        ts.pipeline.thin(ts.PointCloud(pos), count=count, method="fps", memory=memory).pos
        for memory in (None, "4M")
    )
    assert len(tiled) == count
    assert (tiled[:, 0] > 1).sum().item() == pytest.approx((whole[:, 0] > 1).sum().item(), rel=0.15)
    whole_gap, tiled_gap = (KDTree(kept).query(pos)[0].max() for kept in (whole, tiled))
    assert tiled_gap < 1.25 * whole_gap


def test_a_file_in_chunks_gives_each_warning_once(tmp_path):
    cloud = scene(20_000)
    cloud.attributes["big id"] = torch.arange(20_000)
    with pytest.warns(UserWarning, match="big id"):
        ts.io.write(tmp_path / "a.ply", cloud)
    content = (tmp_path / "a.ply").read_bytes()
    damaged = content.replace(b"element vertex", b"comment torchsample crs [\nelement vertex", 1)
    (tmp_path / "a.ply").write_bytes(damaged)
    with pytest.warns(UserWarning) as caught:
        counts = ts.pipeline.thin_file(
            tmp_path / "a.ply", tmp_path / "b.ply", memory="4M", allow_loss=True
        )
    reading, _, writing = (str(warning.message) for warning in caught)
    assert counts == (5000, 20_000)
    assert reading.startswith(f"{tmp_path / 'a.ply'}: a damaged comment")
    assert writing.startswith(f"{tmp_path / 'b.ply'}: PLY cannot hold the field 'big id'")


def test_a_spacing_between_degrees_is_in_metres(run):
    assert run("thin", in_degrees("a.las"), "b.las", "--spacing", 5)[0] == 0
    metres = laspy.read("b.las").xyz * [76_056, 111_171, 1]
    assert 4.99 < KDTree(metres).query(metres, 2)[0][:, 1].min() < 5.5


def test_lost_faces_are_named(run):
    status, _, err = run(
        "thin", write_ply("a.ply", np.arange(N).reshape(-1, 3)), "b.ply", "--ratio", 0.9
    )
    before, after = ts.io.read("a.ply"), ts.io.read("b.ply")
    corners = after.pos[after.metadata["mesh"].triangles()]
    assert status == 0 and "1000 faces" in err[0] and 600 < len(corners) < 900
    assert is_subsequence(corners.numpy(), before.pos.view(-1, 3, 3).numpy())


@pytest.mark.parametrize(
    "words",
    [
        "a.ply",
        "b.off",
        "b.ply --ratio 0.1 --count 4",
        "b.ply --spacing 1 --method random",
        "b.ply --spacing 0",
    ],
)
def test_mistakes_get_one_line(run, words):
    status, _, err = run("thin", write_ply("a.ply"), *words.split())
    assert status and len(err) == 1 and os.listdir() == ["a.ply"]


def start(tmp_path, preamble, *words):
    code = f"{preamble}\nimport sys\nfrom torchsample.cli import main\nsys.exit(main())"
    options = {"env": {**os.environ, "TMPDIR": str(tmp_path / "scratch")}, "text": True}
    (tmp_path / "scratch").mkdir()
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
def test_sigterm_leaves_nothing_behind(run, tmp_path):
    ts.io.write("a.ply", scene(20_000))
    while_writing = (
        "import os, time\nos.fsync = lambda _: (os.kill(os.getpid(), 15), time.sleep(9))"
    )
    done = start(tmp_path, while_writing, "thin", "a.ply", "b.ply", "--memory", "4M")
    assert done.returncode == -signal.SIGTERM and "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["a.ply"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on file sizes")
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "words", ["b.ply", "b.las", "b.laz", "b.npz", "b.csv", "b.pcd", "b.ply --memory 4M"]
)
def test_a_full_disk_gives_one_line_with_the_place(run, words):
    import resource

    ts.io.write("a.ply", scene(20_000))
    assert run("thin", "a.ply", "warm.ply")[0] == 0
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status, _, err = run("thin", "a.ply", *words.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    place = tempfile.gettempdir() if "memory" in words else words
    assert status == 1 and len(err) == 1 and place in err[0]
    assert sorted(os.listdir()) == ["a.ply", "warm.ply"]


@pytest.mark.parametrize("name", ["a.las", "a.csv"])
def test_colour_from_other_formats_is_what_viewers_expect(run, name):
    write_las("a.las", **COLOR)
    np.savetxt(
        "a.csv", np.column_stack([X, DRAW, X, *COLOR.values()]), delimiter=",", header="x,y,z,r,g,b"
    )
    assert run("thin", name, "b.ply", "--ratio", 1)[0] == 0
    assert run("transfer", name, "b.ply", "c.ply", "--overwrite")[0] == 0
    for red in (read_ply("b.ply")["red"], read_ply("c.ply")["red"]):
        assert red.dtype == np.uint8 and np.array_equal(red, COLOR["red"])
