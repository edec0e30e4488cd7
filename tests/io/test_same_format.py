"""An output in the input's format keeps all that the job did not change."""

import csv
from pathlib import Path

import numpy as np
import plyfile
import pypcd4
import pytest
import torch
from surveys import COLOR, DRAW, N, X, Y, read_ply, there_and_back, write_ply

import torchsample as ts

pytestmark = pytest.mark.usefixtures("run")
TEXTS = {
    "survey.csv": ("Point,Northing,Easting,Elevation,Remark\n", "{n},50{n}.250,20{n}.5,9.750,EP\n"),
    "german.csv": ("Aufmaß 7\r\n\r\nx;y;z;Höhe\r\n", "{n},50;1.200,0;3,5;NA\r\n", "cp1252"),
    "russian.csv": ("x,y,z,код\n", "{n}.5,1.5,2.5,Опора\n", "cp1251"),
    "excel.txt": ("x\ty\tz\tΔ\r\n", "{n}.5\t1.5\t2.5\t1E-3\r\n", "utf-16"),
    "marked.csv": ('"X","Y","Z","name"\n', '"{n}.5","1.5","2.5","a ""b"", c"\n', "utf-8-sig"),
    "compared.txt": ("//X Y Z R G B\n9\n", "  {n}.50000   1.0e+00 2.5 010 020 030\n"),
    "bare.xyz": ("", "{n}.125 1.000 2.000\n"),
    "trailing.csv": ("x,y,z\n", "{n}.5,1.5,2.5,\n"),
    "broken.csv": ("remark,x,y,z\n", '"two\nlines",{n}.5,1.5,2.5\n'),
}


def write_text(name):
    head, row, *encoding = TEXTS[name]
    Path(name).write_bytes((head + "".join(row.format(n=n) for n in range(9))).encode(*encoding))
    return name


@pytest.mark.parametrize("name", TEXTS)
def test_thinned_text_is_the_lines_as_they_were_typed(run, name):
    head, row, *encoding = TEXTS[write_text(name)]
    assert run("thin", name, f"few-{name}", "--count", 4)[0] == 0
    whole, few = (ts.io.read(path).pos.tolist() for path in (name, f"few-{name}"))
    rows = "".join(row.format(n=whole.index(point)) for point in few)
    expected = head.replace("\n9\n", "\n4\n") + rows
    assert len(few) == 4 and Path(f"few-{name}").read_bytes() == expected.encode(*encoding)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("way", ["command", "python"])
def test_a_new_field_becomes_the_last_column(run, name, way):
    before = ts.io.read(write_text(name))
    heat = torch.arange(9) / 8
    ts.io.write("a.ply", ts.PointCloud(before.pos, None, {"heat": heat}))
    if way == "command":
        assert run("transfer", "a.ply", name, f"new-{name}")[0] == 0
    else:
        ts.io.write(f"new-{name}", ts.pipeline.transfer(ts.io.read("a.ply"), before))
    after = ts.io.read(f"new-{name}")
    assert list(after.attributes) == [*before.attributes, "heat"]
    assert torch.equal(after.pos, before.pos) and after.attributes["heat"].tolist() == heat.tolist()
    for field, values in before.attributes.items():
        np.testing.assert_array_equal(after.attributes[field], values)
    old, new = before.metadata["text"], after.metadata["text"]
    assert [n for n in new.names if n != "_"] == [*(n for n in old.names if n != "_"), "heat"]
    assert (new.delimiter, *new[5:]) == (old.delimiter, *old[5:])


def test_fill_changes_only_the_cells_that_it_fills(run):
    Path("a.csv").write_text("id;h;x;y;z\n007;1,50;0,0;0;0\n008;;1,0;0;0\n009;1,50;2,0;0;0\n")
    assert run("fill", "a.csv", "b.csv")[0] == 0
    assert Path("b.csv").read_text() == Path("a.csv").read_text().replace(";;", ";1,5;")


def test_a_skipped_column_stays(run):
    name = write_text("survey.csv")
    assert run("thin", name, "b.csv", "--ratio", 1, "--columns", "_,y,x,z,_")[0] == 0
    assert Path("b.csv").read_bytes() == Path(name).read_bytes()


def test_a_formula_in_the_input_is_guarded_and_comes_back_as_typed(run):
    remarks = ["=cmd()", "kerb; -0.15 offset", "-", "'=a", "-2.5"]
    rows = "".join(f'{n}.50,1,2,"{remark}"\n' for n, remark in enumerate(remarks))
    Path("a.csv").write_text("@title\nx,y,z,remark\n" + rows)
    assert run("thin", "a.csv", "b.csv", "--ratio", 1)[0] == 0
    title, _, *written = csv.reader(Path("b.csv").read_text().splitlines())
    assert title == ["'@title"] and written[0] == ["0.50", "1", "2", "'=cmd()"]
    assert [row[3] for row in written[1:]] == ["kerb; '-0.15 offset", *remarks[2:]]
    found, typed = (ts.io.read(name).attributes["remark"].tolist() for name in ("b.csv", "a.csv"))
    assert found == typed and typed[:3] == remarks[:3]


def test_words_that_the_encoding_lacks_are_refused(run):
    before = ts.io.read(write_text("german.csv"))
    before.attributes["kind"] = np.full(9, "强度")
    with pytest.raises(ValueError, match="cp1252, has no '强'"):
        ts.io.write("b.csv", before)


def write_frame(name):
    """A depth image of 60 by 50 pixels, of which some have a colour but no point."""
    pos = np.where(DRAW < 0.2, np.nan, [X, Y, 0 * X])
    rows = np.rec.fromarrays([*pos, DRAW, np.arange(N)], "<f4,<f4,<f4,<f4,<u4")
    head = "FIELDS x y z range rgb\nSIZE 4 4 4 4 4\nTYPE F F F F U\nWIDTH 60\nHEIGHT 50\n"
    Path(name).write_bytes(f"{head}DATA binary\n".encode() + rows.tobytes())
    return rows


@pytest.mark.filterwarnings("ignore:.*dropped")
def test_an_organised_pcd_keeps_its_pixels(run):
    rows = write_frame("a.pcd")
    assert run("transfer", write_ply("b.ply", heat=X), "a.pcd", "c.pcd")[0] == 0
    out = pypcd4.PointCloud.from_path("c.pcd")
    assert (out.metadata.width, out.metadata.height) == (60, 50)
    assert out.fields == ("x", "y", "z", "range", "rgb", "heat")
    for old, new in zip(rows.dtype.names, out.fields, strict=False):
        assert rows[old].tobytes() == out.pc_data[new].tobytes()
    np.testing.assert_array_equal(out.pc_data["heat"], np.where(DRAW < 0.2, np.nan, X))
    ts.io.write("d.pcd", ts.io.read("a.pcd"))
    assert run("thin", "a.pcd", "e.pcd")[0] == 0
    names = "d.pcd", there_and_back(run, "a.pcd")[0], "e.pcd"
    assert [pypcd4.PointCloud.from_path(name).metadata.height for name in names] == [50, 50, 1]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "gbk"])
def test_a_ply_keeps_its_comments_byte_for_byte(run, encoding):
    texture = "立面.png" if encoding == "gbk" else "façade.png"
    lines = f"comment TextureFile {texture}\nobj_info made by hand\n".encode(encoding)
    content = Path(write_ply("a.ply", **COLOR)).read_bytes()
    Path("a.ply").write_bytes(content.replace(b"element", lines + b"element", 1))
    assert run("thin", "a.ply", "b.ply")[0] == 0
    ts.io.write("c.ply", ts.io.read("a.ply"))
    for name in ("b.ply", "c.ply", there_and_back(run, "a.ply")[0]):
        assert lines in Path(name).read_bytes()


@pytest.mark.parametrize(("ratio", "viewport"), [(1, (60, 50)), (0.25, (750, 1))])
def test_what_counts_the_points_is_true_or_gone(run, ratio, viewport):
    camera = np.array([(60, 50)], [("viewportx", "i4"), ("viewporty", "i4")])
    grid = np.array([([n],) for n in range(N)], [("vertex_indices", "i4", (1,))])
    parts = {"vertex": read_ply(write_ply("a.ply")), "camera": camera, "range_grid": grid}
    elements = [plyfile.PlyElement.describe(rows, name) for name, rows in parts.items()]
    plyfile.PlyData(elements, obj_info=["num_cols 60", "num_rows 50"]).write("a.ply")
    assert run("thin", "a.ply", "b.ply", "--ratio", ratio)[0] == 0
    out = plyfile.PlyData.read("b.ply")
    assert out["camera"].data.tolist() == [viewport]
    assert ("range_grid" in out) == bool(out.obj_info) == (ratio == 1)


def test_a_splat_keeps_its_record_and_its_range(run):
    fields = {"nx": X, "f_dc_0": 2 * X - 1, "f_dc_1": Y, "f_dc_2": X, "opacity": DRAW}
    options = "--voxel-size", 0.001, "--step", 1
    assert run("encode", write_ply("a.ply", **fields), "a.tsc", *options)[0] == 0
    assert run("decode", "a.tsc", "a.ply", "b.ply")[0] == 0
    for name in ("b.ply", there_and_back(run, "a.ply")[0]):
        assert read_ply(name).dtype == read_ply("a.ply").dtype
    assert abs(read_ply("b.ply")["f_dc_0"] - fields["f_dc_0"]).max() < 0.05
    bright = write_ply("c.ply", **fields | {"f_dc_0": 8 * X})
    assert "--allow-loss" in run("encode", bright, "c.tsc", *options)[2][0]


def test_an_archive_keeps_its_other_arrays_while_they_are_true(run):
    np.savez("a.npz", pos=np.c_[X, Y, X], scale=0.5, pose=np.eye(4))
    assert run("thin", "a.npz", "b.npz")[::2] == (0, [])
    assert np.load("b.npz")["scale"] == 0.5 and np.array_equal(np.load("b.npz")["pose"], np.eye(4))
    np.savez("a.npz", pos=np.c_[X, Y, X], faces=np.arange(90).reshape(-1, 3))
    assert "'faces'" in run("thin", "a.npz", "c.npz")[2][0] and not Path("c.npz").exists()


def test_a_new_column_gets_the_decimal_comma_of_millimetres(run):
    Path("a.csv").write_text("x,y,z,heat\n41,23,12,0.5\n42,24,13,0.5\n")
    Path("b.csv").write_text("x;y;z\n41,848;23,489;12,049\n")
    assert run("transfer", "a.csv", "b.csv", "c.csv")[0] == 0
    assert Path("c.csv").read_text() == "x;y;z;heat\n41,848;23,489;12,049;0,5\n"


@pytest.mark.parametrize("width", [3, 4, 6])
def test_a_plain_array_stays_plain(run, width):
    rows = np.c_[X, Y, DRAW, np.stack(list(COLOR.values()), 1)][:, :width].astype("f4")
    np.save("a.npy", rows)
    assert run("thin", "a.npy", "b.npy", "--ratio", "1")[0] == 0
    assert np.load("b.npy").dtype == "f4" and np.array_equal(np.load("b.npy"), rows)


@pytest.mark.parametrize("names", [("points", "colors"), ("arr_0",), ("X", "Y", "Z")])
def test_an_archive_keeps_the_names_of_its_arrays(run, names):
    arrays = {name: X if name.isupper() else np.c_[X, Y, DRAW] for name in names}
    np.savez("a.npz", **arrays)
    assert run("thin", "a.npz", "b.npz", "--ratio", "1")[0] == 0
    np.testing.assert_equal(dict(np.load("b.npz")), arrays)
    assert run("transfer", write_ply("c.ply", heat=X), "a.npz", "d.npz")[0] == 0
    assert list(ts.io.read("d.npz").attributes) == ["heat"]


def test_a_few_indices_in_an_archive_do_not_go_stale(run):
    np.savez("a.npz", pos=np.c_[X, Y, X], keypoint_idx=[3, 900])
    assert "'keypoint_idx'" in run("thin", "a.npz", "b.npz")[2][0] and not Path("b.npz").exists()
