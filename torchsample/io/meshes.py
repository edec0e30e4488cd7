"""OFF and OBJ, the text formats of meshes."""

import re
from typing import BinaryIO

import numpy as np

from .mesh import Lists, Mesh
from .streams import MAX_FIELDS, read_lines, whole_number
from .table import AXES, CHANNELS, NORMALS, Array, Table
from .text.rows import typed_rows

_OFF = re.compile(r"(ST)?(C)?(N)?(C)?OFF", re.I)


def _statements(file: BinaryIO) -> list[str]:
    return [text for line in read_lines(file) if (text := line.partition("#")[0].strip())]


def _numbers(lines: list[str], what: str) -> Array:
    """Rows as wide as the first."""
    width = len(lines[0].split()) if lines else 3
    if not 3 <= width <= MAX_FIELDS:
        raise ValueError(f"its first {what} has {width} values")
    return typed_rows(lines, [(what, np.float64, (width,))])[0]


def _integers(tokens: list[str]) -> Array:
    try:
        return np.array(list(map(int, tokens)), np.int64)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"has a face with a bad corner ({str(error)[:80]})") from None


def _table(values: Array, names: list[str]) -> Table:
    if values.shape[1] != len(names):
        raise ValueError(f"its vertices have {values.shape[1]} values in place of {len(names)}")
    return Table(dict(zip(names, values.T, strict=True)))


def _off_faces(lines: list[str], table: Table) -> Lists:
    lengths, corners, surplus = [], [], False
    for words in map(str.split, lines):
        lengths.append(count := whole_number(words[0], "the length of a face"))
        if len(words) <= count:
            raise ValueError(f"has a face with {len(words) - 1} of its {count} corners")
        corners += words[1 : count + 1]
        surplus |= len(words) > count + 1
    if surplus:
        table.notes.append("the colours of its faces are left out")
    return Lists(np.array(lengths, np.int64), _integers(corners))


def read_off(file: BinaryIO) -> Table:
    lines = _statements(file)
    if not lines or not (form := _OFF.match(lines[0])):
        raise ValueError("is not an OFF file in three dimensions: it does not begin with 'OFF'")
    # ModelNet has files whose counts follow the keyword without a break.
    lines[:1] = filter(None, [lines[0][form.end() :].strip()])
    counts = lines[0].split() if lines else []
    if len(counts) not in (2, 3):
        raise ValueError("has no line of counts; only OFF in text is read")
    points, faces = (whole_number(word, "a count") for word in counts[:2])
    if len(lines) <= points + faces:
        raise ValueError(
            f"is truncated: it promises {points + faces} rows, and {len(lines) - 1} follow"
        )
    values = _numbers(lines[1 : 1 + points], "vertex")
    names = [*AXES, *NORMALS * bool(form[3])]
    texture = ["s", "t"] * bool(form[1])
    spare = values.shape[1] - len(names) - len(texture)
    colors = [*CHANNELS, "alpha"][:spare] if spare in (3, 4) and (form[2] or form[4]) else []
    table = _table(values, names + colors + texture)
    if faces:
        corners = _off_faces(lines[1 + points : 1 + points + faces], table)
        table.add_mesh(Mesh.of_faces(points, corners))
    return table


def _from_one(numbers: Array, counts: Array) -> Array:
    """OBJ counts from 1, or backwards from the last one defined so far."""
    return np.where(numbers < 0, counts + numbers, numbers - 1)


def _normals_of_vertices(normals: Array, vertex: Array, normal: Array, points: int) -> Array | None:
    """A normal for each vertex, if the corners that meet there agree."""
    if not (normal >= 0).any():
        return normals if len(normals) == points else None
    if (
        min(vertex.min(), normal.min()) < 0
        or vertex.max() >= points
        or normal.max() >= len(normals)
    ):
        return None
    found = np.zeros((points, normals.shape[1]))
    found[vertex] = normals[normal]
    return found if (found[vertex] == normals[normal]).all() else None


def read_obj(file: BinaryIO) -> Table:
    text = re.sub(r"\\\n", " ", "\n".join(_statements(file)))
    rows: dict[str, list[str]] = {"v": [], "vn": []}
    corners = []
    faces = []
    others = set()
    for line in text.split("\n"):
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if (keyword := keyword.lower()) in rows:
            rows[keyword].append(rest)
        elif keyword == "f":
            corners += (words := rest.split())
            faces.append((len(words), len(rows["v"]), len(rows["vn"])))
        else:
            others.add(keyword)
    if not rows["v"]:
        raise ValueError("is not an OBJ file: it has no vertices")
    values = _numbers(rows["v"], "vertex")
    extra = {4: ["w"], 6: [*CHANNELS], 7: [*CHANNELS, "alpha"]}.get(values.shape[1], [])
    table = _table(values, [*AXES, *extra])
    lengths, *so_far = np.array(faces, np.int64).reshape(-1, 3).T
    parts = [[*corner.split("/"), "", ""] for corner in corners]
    vertex, normal = (
        _from_one(_integers([part[place] or "0" for part in parts]), counts.repeat(lengths))
        for place, counts in zip((0, 2), so_far, strict=True)
    )
    if rows["vn"]:
        normals = _normals_of_vertices(_numbers(rows["vn"], "normal"), vertex, normal, len(values))
        if normals is None:
            table.notes.append("its normals are not one for each vertex, and are left out")
        else:
            table.columns |= _table(normals, [*NORMALS]).columns
    unread = {"vt": "texture coordinates", "usemtl": "materials", "l": "lines"}
    if lost := [name for keyword, name in unread.items() if keyword in others]:
        table.notes.append(f"its {' and '.join(lost)} are left out")
    if faces:
        table.add_mesh(Mesh.of_faces(len(values), Lists(lengths, vertex)))
    return table
