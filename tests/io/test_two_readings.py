"""A file with two readings is refused, and the option that the error names settles it."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from surveys import COLOR, DRAW, N, X, Y, read_ply, write_las, write_ply

import torchsample as ts

pytestmark = pytest.mark.usefixtures("run")
POS = np.c_[X, Y, DRAW]


def refused(name, flag):
    with pytest.raises(ValueError, match=flag):
        ts.io.read(name)
    return name


@pytest.mark.parametrize(
    "header", ["", "Nr,Hoch,Rechts,Höhe,Art\n", "y,x,z,code\n", "Pt,N,E,Z,Desc\n"]
)
@pytest.mark.parametrize("step", [1, 10])
def test_a_point_number_is_not_taken_for_x(header, step):
    rows = (f"{1000 + step * n},50{n % 7}0.25,20{n % 5}0.5,100.75,EP\n" for n in range(9))
    Path("a.csv").write_text(header + "".join(rows), "utf-8")
    cloud = ts.io.read(refused("a.csv", "--columns"), columns="point,y,x,z,code")
    assert len(cloud) == 9 and cloud.pos[0].tolist() == [2000.5, 5000.25, 100.75]


@pytest.mark.filterwarnings("ignore:.*no names")
def test_a_voxel_grid_without_a_header_is_no_list_of_numbered_points():
    rows = np.c_[POS * 1024, np.stack(list(COLOR.values()), 1)]
    np.savetxt("a.xyz", rows[:20], "%d")
    assert np.array_equal(ts.io.read("a.xyz").pos, rows[:20, :3].astype(int))


def test_a_row_of_totals():
    Path("a.csv").write_text("name,x,y,z\nA,1.5,2,3\nB,2.5,2,3\nTotal,4,4,6\n")
    refused("a.csv", "'Total', may be no point.*--extra-points")
    assert [len(ts.io.read("a.csv", extra_points=way)) for way in ("keep", "drop")] == [3, 2]


def test_one_highlight_leaves_the_colour_on_0_to_1(run):
    color = {name: (values / 255).astype("f4") for name, values in COLOR.items()}
    color["red"][0] = 1.02
    cloud = ts.io.read(write_ply("a.ply", **color))
    np.testing.assert_allclose(cloud.color[:, 0], 255 * color["red"], rtol=1e-6)
    ts.io.write("b.ply", cloud)
    assert read_ply("b.ply")["red"][0] == pytest.approx(1.02)
    assert "brighter than white" in run("thin", "a.ply", "b.las", "--ratio", 1)[2][0]


@pytest.mark.parametrize("red", [5 * X, np.where(DRAW < 0.01, 90, X), (X > 0.5).astype("i4")])
def test_the_scale_of_colour(red):
    name = refused(write_ply("a.ply", red=red, green=red, blue=red), "--color-max")
    for white in (1, 255):
        color = ts.io.read(name, color_max=white).color
        np.testing.assert_allclose(color[:, 0], red * (255 / white), rtol=1e-6)


def with_count(name, count):
    """Write a cloud as a logger does that is cut off before it has corrected its header."""
    if ".la" in name:
        is_modern = "modern" in name
        content = bytearray(
            Path(write_las(name, *(("1.4", 7) if is_modern else ("1.2", 3)))).read_bytes()
        )
        struct.pack_into("<I", content, 247 if is_modern else 107, count)
    elif name == "ascii.pcd":
        np.savetxt(name, POS, header=f"FIELDS x y z\nPOINTS {count}\nDATA ascii", comments="")
        return name
    else:
        ts.io.write(name, ts.PointCloud(torch.from_numpy(POS)), ascii="ascii" in name)
        content = Path(name).read_bytes().replace(b" 3000\n", b" %d\n" % count, 2)
    Path(name).write_bytes(content)
    return name


@pytest.mark.parametrize("count", [0, 1000])
@pytest.mark.parametrize(
    "name", ["a.las", "modern.las", "modern.laz", "a.ply", "ascii.ply", "a.pcd", "ascii.pcd"]
)
def test_a_stale_count(run, name, count):
    refused(with_count(name, count), f"counts {count} points, and it holds {N}.*--extra-points")
    assert len(ts.io.read(name, extra_points="drop")) == count
    options = "--ratio", 1, "--extra-points", "keep", "--memory", "4M"
    assert run("thin", name, "b.npz", *options)[:2] == (0, f"b.npz: {N} of {N} points\n")


def test_older_laz_does_not_say_how_many_points_are_beyond_its_count():
    with pytest.raises(ValueError, match="do not say how many"):
        ts.io.read(refused(with_count("a.laz", 0), "--extra-points"), extra_points="keep")


@pytest.mark.parametrize("name", ["a.las", "a.ply", "a.pcd", "ascii.ply"])
def test_padding_is_no_point(name):
    content = Path(with_count(name, N)).read_bytes()
    Path(name).write_bytes(content + (b"\nend of the file\n" if "ascii" in name else bytes(4000)))
    assert len(ts.io.read(name)) == N


@pytest.mark.filterwarnings("ignore:.*6 clouds")
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
@pytest.mark.parametrize(
    ("axes", "arrange"),
    [
        ("columns,points", lambda rows: rows.T),
        ("clouds,points,columns", lambda rows: rows.reshape(6, -1, 3)),
        ("clouds,columns,points", lambda rows: rows.reshape(6, -1, 3).transpose(0, 2, 1)),
        ("points,points,columns", lambda rows: rows.reshape(6, -1, 3)),
    ],
)
def test_the_axes_of_an_array(suffix, axes, arrange):
    color = np.stack(list(COLOR.values()), 1)
    np.save("a.npy", arrange(POS))
    np.savez("a.npz", points=arrange(POS), rgb=arrange(color))
    with h5py.File("a.h5", "w") as file:
        file["points"], file["rgb"] = arrange(POS), arrange(color)
    if suffix != ".h5" or not axes.endswith("columns"):  # In HDF5, three axes are a stack.
        refused(f"a{suffix}", "--axes")
    cloud = ts.io.read(f"a{suffix}", axes=axes)
    assert np.array_equal(cloud.pos, POS)
    assert suffix == ".npy" or np.array_equal(cloud.color, color)
    batch = np.arange(N) // 500 if "clouds" in axes else []
    assert np.array_equal(cloud.attributes.get("batch", []), batch)


@pytest.mark.parametrize(
    "options", [{"axes": "points"}, {"axes": "x,y"}, {"color_max": 100}, {"extra_points": True}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        ts.io.read(write_ply("a.ply"), **options)


def test_utf_16_needs_its_mark():
    Path("a.csv").write_text("x,y,z\n1,2,3\n", "utf-16-le")
    refused("a.csv", "UTF-16 without a byte order mark")


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("x;y;z;code\n41,848;23,489;12,049;1.1\n", 1.1),
        ('x,y,z,n\n41.848,23.489,12.049,"1,200"\n', 1200),
        ('x,y,z,n\n"41,848","23,489","12,049","1,5"\n', 1.5),
        ("x;y;z;n\n41,8480;23,489;12,049;1.234.567\n", 1234567),
    ],
)
def test_coordinates_with_three_decimals_are_no_thousands(text, field):
    Path("a.csv").write_text(text)
    cloud = ts.io.read("a.csv")
    assert cloud.pos.tolist() == [[41.848, 23.489, 12.049]]
    assert [values.item() for values in cloud.attributes.values()] == [field]


def test_coordinates_that_may_be_thousands():
    Path("a.csv").write_text('x,y,z\n"41,848","23,489",12\n')
    refused("a.csv", "'41,848' may have decimals or thousands")
    Path("a.csv").write_text("x;y;z;day\n41,848;23,489;12;24.12\n")
    assert ts.io.read(refused("a.csv", "--columns"), columns="x,y,z,_").pos[0, 0] == 41.848


def test_a_stale_count_line():
    Path("a.pts").write_text("2\n" + "1.5 2.5 3.5\n" * 3)
    refused("a.pts", "counts 2 points, and it holds 3.*--extra-points")
    assert [len(ts.io.read("a.pts", extra_points=way)) for way in ("keep", "drop")] == [3, 2]


def test_a_first_point_with_another_delimiter_is_no_title():
    Path("a.xyz").write_text("1.5,2.5,3.5\n" + "4.5 5.5 6.5\n" * 5)
    assert len(ts.io.read(refused("a.xyz", "line 1.*--extra-points"), extra_points="drop")) == 5
    Path("a.xyz").write_text("2024-05-01 12:00\n" + "4.5 5.5 6.5\n" * 5)
    assert len(ts.io.read("a.xyz")) == 5


def test_point_numbers_with_gaps_before_whole_millimetres():
    Path("a.csv").write_text("".join(f"{100 + 5 * n},41848,2348{n},12049\n" for n in range(9)))
    cloud = ts.io.read(refused("a.csv", "--columns"), columns="point,x,y,z")
    assert cloud.pos[0].tolist() == [41848, 23480, 12049]
