"""``thin`` and ``transfer`` work in tiles by themselves. Here, a large file is a small one."""

from pathlib import Path
from unittest.mock import Mock

import pytest
from clouds import scene

import torchsample as ts
from torchsample.pipeline.tiles import chunks


@pytest.fixture
def stages(run, monkeypatch):
    """Runs a job, and gives the stages that it reports."""
    monkeypatch.setattr(chunks, "_LARGE_FILE", 15_000)
    monkeypatch.setattr(chunks, "_AUTOMATIC_MEMORY", 2**22)

    def watch(job, *files, **options):
        seen = set()
        with ts.progress(lambda stage, _: seen.add(stage)):
            job(*files, **options)
        return seen

    return watch


def are_equal(first, second):
    return Path(first).read_bytes() == Path(second).read_bytes()


@pytest.mark.parametrize(
    ("name", "points", "options", "is_tiled"),
    [
        ("a.las", 20_000, {}, True),
        ("a.laz", 20_000, {}, True),
        ("a.ply", 20_000, {"spacing": 0.05}, True),
        ("a.ply", 20_000, {"method": "random", "count": 9}, True),
        ("a.ply", 20_000, {"method": "fps"}, False),
        ("a.ply", 20_000, {"count": 100}, False),
        ("a.ply", 15_000, {}, False),
        ("a.npz", 20_000, {}, False),
    ],
)
def test_thin_takes_tiles_where_they_serve(stages, name, points, options, is_tiled):
    ts.io.write(name, scene(points))
    assert ("tiles" in stages(ts.pipeline.thin_file, name, "b.las", **options)) == is_tiled
    ts.pipeline.thin_file(name, "c.las", memory="4M" if is_tiled else "1T", **options)
    assert are_equal("b.las", "c.las")


@pytest.mark.filterwarnings("error:.*is read whole")
@pytest.mark.parametrize(
    "files", ["a.laz b.ply c.laz", "a.ply b.laz c.las", "a.npz b.ply c.pcd", "a.ply b.npz c.csv"]
)
def test_transfer_takes_tiles_and_gives_the_same_file(stages, files):
    source, target, output = files.split()
    ts.io.write(source, scene(16_000))
    ts.io.write(target, ts.PointCloud(scene(20_000, 1).pos))
    assert "tiles" in stages(ts.pipeline.transfer_file, source, target, output, overwrite=True)
    ts.pipeline.transfer_file(source, target, f"whole-{output}", overwrite=True, memory="1T")
    assert are_equal(output, f"whole-{output}")


def test_laz_is_decoded_once_if_the_temporary_folder_has_room(stages, monkeypatch):
    passes = Mock(wraps=chunks._read_finite_points)
    monkeypatch.setattr(chunks, "_read_finite_points", passes)
    ts.io.write("a.laz", scene(30_000))
    ts.pipeline.thin_file("a.laz", "b.las")
    assert passes.call_count == 1
    ts.pipeline.thin_file("a.laz", "c.las", memory="4M")
    assert passes.call_count == 1 + 3
    monkeypatch.setattr(chunks, "free_scratch_bytes", lambda: 2**20)
    ts.pipeline.thin_file("a.laz", "d.las")
    assert passes.call_count == 1 + 3 + 3 and are_equal("b.las", "d.las")
