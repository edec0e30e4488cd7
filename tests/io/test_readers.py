"""Files as other programs and people write them."""

import numpy as np
import plyfile
import pypcd4
import pytest
import torch

import torchsample as ts

POS, COLOR = (
    [[1.5, -2.25, 3.0], [4.0, 5.5, -6.0], [7.0, 8.0, 9.75]],
    [[255, 0, 7], [1, 2, 3], [9, 8, 200]],
)
ROWS = [[*map(str, p), *map(str, c)] for p, c in zip(POS, COLOR, strict=True)]
HEADER = ["x", "y", "z", "red", "green", "blue"]


def joined(delimiter=",", header=HEADER, decimal=".", quote=""):
    rows = [[cell.replace(".", decimal) for cell in row] for row in ROWS]
    return "".join(
        delimiter.join(quote + cell + quote for cell in row) + "\n" for row in [header, *rows]
    )


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ts.io.read(tmp_path / name, **options)


def check(cloud):
    assert cloud.pos.tolist() == POS and cloud.color.round().tolist() == COLOR


TEXTS = {
    "clean": joined(),
    "semicolons and decimal commas": joined(";", decimal=","),
    "tabs and decimal commas": joined("\t", decimal=","),
    "spaces and decimal commas": joined("  ", decimal=","),
    "quoted decimal commas": joined(",", decimal=",", quote='"'),
    "padded": joined(" , "),
    "upper case": joined().upper(),
    "CloudCompare": joined(" ", ["//X", "Y", "Z", "R", "G", "B"]),
    "header with its own delimiter": "// X Y Z R G B\n" + joined().split("\n", 1)[1],
    "units": joined(";", ["Easting (m)", "Northing (m)", "Height (m)", "R", "G", "B"]),
    "count line": joined().replace("\n", "\n3\n", 1),
    "title": "Scan 4 of 12, site 7\n\n" + joined(),
    "title with numbers": "Survey 2024 12 24\n" + joined(" "),
    "title in a spreadsheet": "Survey;;;;;\n;;;;;\n" + joined(";"),
    "sep line": "sep=;\n" + joined(";"),
    "empty rows": "\n" + joined().replace("\n", "\n\n,,,,,\n  \n"),
    "trailing delimiters": joined().replace("\n", ",\n"),
    "comments": "# made by 3 scanners\n" + joined() + "# end\n",
    "CRLF": joined().replace("\n", "\r\n"),
    "CR": joined().replace("\n", "\r"),
    "no final newline": joined().strip(),
    "minus signs": joined().replace("-", "\u2212"),
    "full-width digits": joined().replace("1.5", "\uff11\uff0e\uff15"),
    "whole rows in quotes": "".join(f'"{row}"\n' for row in joined(" ").splitlines()),
    "code fence": f"```csv\n{joined()}```\n",
    "a row of units": joined().replace("\n", "\nm,m,m,-,-,-\n", 1),
    "byte-order mark": joined().encode("utf-8-sig"),
    "UTF-16": joined("\t").encode("utf-16"),
    "Windows-1252": ("Gelände\n" + joined()).encode("cp1252"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(tmp_path, kind):
    cloud = read(tmp_path, "a.CSV", TEXTS[kind])
    check(cloud)
    assert cloud.attributes == {}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("tail", ["", "\n\n", ";;;;;\n# end\n"])
@pytest.mark.parametrize("decimal", ".,")
def test_long_text(tmp_path, ending, tail, decimal):
    header, rows = joined(";", decimal=decimal).split("\n", 1)
    cloud = read(
        tmp_path, "a.txt", f"A title\n\n{header}\n{rows * 10_000}{tail}".replace("\n", ending)
    )
    assert len(cloud) == 30_000
    check(cloud[:3])
    check(cloud[-3:])


def test_unnamed_columns_are_never_guessed_silently(tmp_path):
    with pytest.warns(UserWarning, match="read as colour.*--columns"):
        check(read(tmp_path, "a.xyz", joined(" ", [])))
    normals = "1 2 3 0 0 1\n4 5 6 0.6 0.8 0\n"
    with pytest.warns(UserWarning, match="ambiguous.*--columns"):
        cloud = read(tmp_path, "a.xyz", normals)
    assert cloud.color is None and len(cloud.attributes) == 3
    assert list(read(tmp_path, "a.xyz", normals, columns="x,y,z,_,ny,nz").attributes) == [
        "ny",
        "nz",
    ]
    with pytest.raises(ValueError, match="6 columns, but 3"):
        read(tmp_path, "a.xyz", normals, columns="x,y,z")


@pytest.mark.parametrize(
    "row",
    ['"8,000.25";0.5;1,200', "8.000,25;0,5;1.200", "8\xa0000,25;0,5;1 200", "8000,25;0,5;1.200"],
)
def test_thousands_follow_the_decimal_mark_of_the_file(tmp_path, row):
    assert read(tmp_path, "a.csv", f"x;y;z\n{row}\n").pos.tolist() == [[8000.25, 0.5, 1200]]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("delimiter", ["\t", ";", ",", ", ", "|"])
@pytest.mark.parametrize("name", ["GCP 1", "Station 4 of 12", "1 A"])
def test_a_number_in_a_name_does_not_shift_the_axes(tmp_path, header, delimiter, name):
    rows = [["name", *"xyz"]] * header + [[name, *row[:3]] for row in ROWS]
    text = "".join(delimiter.join(row) + "\n" for row in rows)
    cloud = read(tmp_path, "a.txt", text, columns=None if header else "name,x,y,z")
    assert cloud.pos.tolist() == POS and cloud.attributes["name"].tolist() == [name] * 3


def test_decimal_commas_between_spaces_are_no_delimiters(tmp_path):
    cloud = read(tmp_path, "a.xyz", "100,25 200,50 300,75\n" * 3)
    assert cloud.pos[0].tolist() == [100.25, 200.5, 300.75]


def test_text_columns_may_hold_line_breaks(tmp_path):
    cloud = read(tmp_path, "a.csv", 'x,y,z,kind\n1,2,3,"parked\ncar"\n4,5,6,12" pipe\n')
    assert cloud.attributes["kind"].tolist() == ["parked\ncar", '12" pipe']


@pytest.mark.parametrize("header", ["x,y,z\n", ""])
def test_a_faulty_first_row_is_not_taken_for_a_title(tmp_path, header):
    with pytest.raises(ValueError, match="'about 1' is not a number"):
        read(tmp_path, "a.csv", header + "about 1,2,3\n" + "4,5,6\n" * 3)
    for missing in ("", "n/a", "#DIV/0!"):
        with pytest.warns(UserWarning, match="dropped 1 points"):
            read(tmp_path, "a.csv", f"{header}{missing},2,3\n" + "4,5,6\n" * 3)


def test_pts_with_several_scans(tmp_path):
    lines = [" ".join([*row[:3], "-40", *row[3:]]) for row in ROWS]
    cloud = read(tmp_path, "a.pts", "\n".join(["2", *lines[:2], "1", lines[2]]))
    check(cloud)
    assert cloud.attributes["intensity"].tolist() == [-40] * 3


def test_non_finite_points_are_dropped_and_counted(tmp_path):
    with pytest.warns(UserWarning, match="dropped 3 points"):
        check(read(tmp_path, "a.csv", joined() + "nan,0,0,1,1,1\n0,inf,0,1,1,1\n1,,2,,,\n"))


@pytest.mark.parametrize("form", [{"text": True}, {"byte_order": "<"}, {"byte_order": ">"}])
@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("u2", 257), ("f4", 1 / 255)])
@pytest.mark.parametrize("corners", [(3, 3), (3, 4)])
def test_ply_with_faces_first(tmp_path, form, dtype, scale, corners):
    layout = [(axis, "f8") for axis in "xyz"] + [(f"diffuse_{name}", dtype) for name in HEADER[3:]]
    rows = np.array([(*p, *np.multiply(c, scale)) for p, c in zip(POS, COLOR, strict=True)], layout)
    faces = np.array(
        [(np.arange(n) % 3, 1) for n in corners], [("vertex_indices", "O"), ("flag", "i2")]
    )
    elements = [plyfile.PlyElement.describe(*pair) for pair in ((faces, "face"), (rows, "vertex"))]
    plyfile.PlyData(elements, **form).write(tmp_path / "a.ply")
    check(cloud := ts.io.read(tmp_path / "a.ply"))
    ts.io.write(tmp_path / "b.ply", cloud)
    red = plyfile.PlyData.read(tmp_path / "b.ply")["vertex"]["red"]
    np.testing.assert_array_equal(red, rows["diffuse_red"], strict=True)


@pytest.mark.parametrize("text", [True, False])
def test_ply_with_lists_on_its_vertices(tmp_path, text):
    layout = [(axis, "f4") for axis in "xyz"] + [("uv", "f4", 2), ("views", "O")]
    rows = np.array([(*p, p[:2], np.arange(n + 1)) for n, p in enumerate(POS)], layout)
    plyfile.PlyData([plyfile.PlyElement.describe(rows[:1], "vertex")], text).write(
        tmp_path / "one.ply"
    )
    assert ts.io.read(tmp_path / "one.ply").attributes["uv"].tolist() == [POS[0][:2]]
    plyfile.PlyData([plyfile.PlyElement.describe(rows, "vertex")], text).write(tmp_path / "a.ply")
    with pytest.warns(UserWarning, match="'views', which has no fixed length"):
        cloud = ts.io.read(tmp_path / "a.ply")
    assert cloud.pos.tolist() == POS and cloud.attributes["uv"].tolist() == [p[:2] for p in POS]


@pytest.mark.parametrize(
    "edit",
    [
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.replace("\n", "\r"),
        lambda t: t.replace("\n", " \n\n"),
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.encode("utf-16"),
        str.upper,
        lambda t: t.replace(" ", "\t"),
        lambda t: t.replace(".", ","),
    ],
)
def test_ascii_ply_and_pcd_after_an_editor(tmp_path, edit):
    ts.io.write(
        tmp_path / "a.ply", ts.PointCloud(torch.tensor(POS), torch.tensor(COLOR)), ascii=True
    )
    check(read(tmp_path, "b.ply", edit((tmp_path / "a.ply").read_text())))
    head = "FIELDS x y z r g b\nSIZE 4 4 4 1 1 1\nTYPE F F F U U U\nWIDTH 1\nHEIGHT 3\nDATA ascii"
    check(read(tmp_path, "b.pcd", edit(head + joined(" ", []))))


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_pcd_with_packed_colour(tmp_path, encoding):
    packed = (np.array(COLOR) @ [65536, 256, 1]).astype("u4")
    packed, kind = (packed, "u4") if encoding == "ascii" else (packed.view("f4"), "f4")
    columns = [np.tile(column, 40) for column in (*np.array(POS, "f4").T, packed)]
    made = pypcd4.PointCloud.from_points(
        columns, ("x", "y", "z", "rgb"), [np.dtype(k).type for k in ["f4"] * 3 + [kind]]
    )
    made.save(tmp_path / "a.pcd", pypcd4.Encoding(encoding))
    check(ts.io.read(tmp_path / "a.pcd")[:3])


@pytest.mark.parametrize("token", ["4294901767", "-1.7014133e+38"])
def test_pcd_text_has_packed_floats_in_two_forms(tmp_path, token):
    head = "FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS 1\nDATA ascii\n"
    expected = [255, 0, 7] if token.isdigit() else [0, 0, 7]
    assert read(tmp_path, "a.pcd", f"{head}0 0 0 {token}").color.tolist() == [expected]


@pytest.mark.parametrize(
    ("name", "fields"), [("a.bin", ["intensity"]), ("a.PCD.bin", ["intensity", "ring"])]
)
def test_sweeps(tmp_path, name, fields):
    cloud = read(
        tmp_path, name, np.hstack([POS, np.ones((3, len(fields)))]).astype("<f4").tobytes()
    )
    assert cloud.pos.tolist() == POS and list(cloud.attributes) == fields


def test_plain_numpy_arrays(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(np.hstack([POS, COLOR])))
    check(ts.io.read(tmp_path / "a.npy", columns=HEADER))
    np.savez_compressed(tmp_path / "a.npz", points=POS, colors=np.array(COLOR) / 255)
    check(ts.io.read(tmp_path / "a.npz"))


def test_a_fraction_late_in_a_column_of_whole_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z,v\n" + "1,2,3,4\n" * 100_000 + "1,2,0.75,0.75\n")
    cloud = ts.io.read(tmp_path / "a.csv")
    assert cloud.pos[-1, 2] == cloud.attributes["v"][-1] == 0.75


@pytest.mark.parametrize("axes", ["Easting,Northing,Elev", "POINT_X,POINT_Y,POINT_Z"])
@pytest.mark.parametrize("codes", [["", "OAK", "EP", "EP", ""], ["", "", "OAK", ""]])
def test_only_some_points_have_a_description(tmp_path, axes, codes):
    rows = "".join(f"{n},1.5,2.5,3.5,{code}".rstrip(",") + "\n" for n, code in enumerate(codes))
    cloud = read(tmp_path, "a.csv", f"Point,{axes},Code\n{rows}")
    assert cloud.pos.tolist() == [[1.5, 2.5, 3.5]] * len(codes)
    assert cloud.attributes["Code"].tolist() == codes
    with pytest.raises(ValueError, match="4 values in place of 5"):
        read(tmp_path, "a.csv", f"Point,{axes},Code\n{rows[:-2]}")
