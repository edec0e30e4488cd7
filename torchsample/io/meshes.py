"""OFF and OBJ, the text formats of meshes."""

import re
from typing import BinaryIO

import numpy as np

from .._core.notices import warn
from .mesh import Lists, Mesh
from .streams import MAX_FIELDS, Reading, whole_number
from .table import AXES, CHANNELS, NORMALS, Array, Table
from .text.decoding import read_lines
from .text.rows import typed_rows

_OFF = re.compile(r"(?P<texture>ST)?(?P<color>C)?(?P<normals>N)?(?P<late_color>C)?OFF", re.I)


def _read_statements(file: BinaryIO) -> list[str]:
    """Read the lines, without comments and without those that are empty."""
    return [text for line in read_lines(file) if (text := line.partition("#")[0].strip())]


def _parse_numbers(lines: list[str], what: str, least: int = 3) -> Array:
    """Parse rows of numbers that are all as wide as the first."""
    width = len(lines[0].split()) if lines else 3
    if not least <= width <= MAX_FIELDS:
        raise ValueError(f"its first {what} has {width} values")
    return typed_rows(lines, [(what, np.float64, (width,))])[0]


def _parse_corners(tokens: list[str]) -> Array:
    try:
        return np.array(list(map(int, tokens)), np.int64)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"has a face with a bad corner ({str(error)[:80]})") from None


def _make_table(values: Array, names: list[str]) -> Table:
    if values.shape[1] != len(names):
        raise ValueError(f"its vertices have {values.shape[1]} values in place of {len(names)}")
    return Table(dict(zip(names, values.T, strict=True)))


def _add_off_faces(table: Table, lines: list[str]) -> None:
    lengths = []
    corners = []
    colors = []
    for words in map(str.split, lines):
        count = whole_number(words[0], "the length of a face")
        lengths.append(count)
        if len(words) <= count:
            raise ValueError(f"has a face with {len(words) - 1} of its {count} corners")
        corners += words[1 : count + 1]
        colors.append(words[count + 1 :])
    properties = {}
    if set(map(len, colors)) in ({3}, {4}):
        values = _parse_numbers(list(map(" ".join, colors)), "colour of a face")
        is_bytes = all(word.isdigit() for color in colors for word in color) and values.max() < 256
        values = values.astype(np.uint8) if is_bytes else values
        properties = dict(zip([*CHANNELS, "alpha"], values.T, strict=False))
    elif any(colors):
        table.leave_out("the colour that some of its faces have")
    faces = Lists(np.array(lengths, np.int64), _parse_corners(corners))
    table.add_mesh(Mesh.of_faces(len(table), faces, **properties))


def read_off(file: BinaryIO, reading: Reading) -> Table:
    lines = _read_statements(file)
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
    values = _parse_numbers(lines[1 : 1 + points], "vertex")
    names = [*AXES, *NORMALS] if form["normals"] else [*AXES]
    texture = ["s", "t"] if form["texture"] else []
    spare = values.shape[1] - len(names) - len(texture)
    has_color = (form["color"] or form["late_color"]) and spare in (3, 4)
    colors = [*CHANNELS, "alpha"][:spare] if has_color else []
    table = _make_table(values, names + colors + texture)
    if faces:
        _add_off_faces(table, lines[1 + points : 1 + points + faces])
    if len(lines) > 1 + points + faces and len(counts) == 3 and counts[2] == "0":
        table.leave_out("what follows the rows that its header counts")
    return table


def _to_zero_based(numbers: Array, counts: Array) -> Array:
    """Convert indices of OBJ, which count from 1, or back from the ``counts`` defined so far."""
    return np.where(numbers < 0, counts + numbers, numbers - 1)


def _normals_of_vertices(normals: Array, vertex: Array, normal: Array, points: int) -> Array | None:
    """Return a normal for each vertex, or None if the corners that meet at one disagree."""
    if not (normal >= 0).any():
        return normals if len(normals) == points else None
    if min(vertex.min(), normal.min()) < 0:
        return None
    if vertex.max() >= points or normal.max() >= len(normals):
        return None
    found = np.zeros((points, normals.shape[1]))
    found[vertex] = normals[normal]
    return found if (found[vertex] == normals[normal]).all() else None


def _at_corners(values: Array, index: Array, lengths: Array) -> Lists:
    """List for each face the ``values`` of its corners, as MeshLab has them. NaN marks none."""
    rows = np.where((index >= 0) & (index < len(values)), index, -1)
    padded = np.vstack([values, np.full(values.shape[1], np.nan, values.dtype)])
    sizes = lengths * values.shape[1]
    return Lists(sizes.astype(np.uint8 if sizes.max() < 256 else np.int32), padded[rows].ravel())


def read_obj(file: BinaryIO, reading: Reading) -> Table:
    text = re.sub(r"\\\n", " ", "\n".join(_read_statements(file)))
    rows: dict[str, list[str]] = {"v": [], "vt": [], "vn": []}
    corners = []
    faces = []
    others = set()
    for line in text.split("\n"):
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if (keyword := keyword.lower()) in rows:
            rows[keyword].append(rest)
        elif keyword == "f":
            words = rest.split()
            corners += words
            faces.append((len(words), *map(len, rows.values())))
        else:
            others.add(keyword)
    if not rows["v"]:
        raise ValueError("is not an OBJ file: it has no vertices")
    values = _parse_numbers(rows["v"], "vertex")
    extra = {4: ["w"], 6: [*CHANNELS], 7: [*CHANNELS, "alpha"]}.get(values.shape[1], [])
    table = _make_table(values, [*AXES, *extra])
    lengths, *defined = np.array(faces, np.int64).reshape(-1, 4).T
    parts = [[*corner.split("/"), "", ""] for corner in corners]
    vertex, texture, normal = (
        _to_zero_based(_parse_corners([part[n] or "0" for part in parts]), so_far.repeat(lengths))
        for n, so_far in enumerate(defined)
    )
    properties = {}
    if (texture >= 0).any():
        pairs = [" ".join([*row.split(), "0"][:2]) for row in rows["vt"]]
        coordinates = _parse_numbers(pairs, "texture coordinate", least=2)
        properties["texcoord"] = _at_corners(coordinates.astype(np.float32), texture, lengths)
    if rows["vn"]:
        normals = _parse_numbers(rows["vn"], "normal")
        of_vertices = _normals_of_vertices(normals, vertex, normal, len(values))
        if of_vertices is not None:
            table.columns |= _make_table(of_vertices, [*NORMALS]).columns
        elif (normal >= 0).any():
            properties["normal"] = _at_corners(normals, normal, lengths)
        else:
            table.leave_out(f"a list of {len(normals)} normals for {len(values)} vertices")
    unread = {"usemtl": "materials", "l": "lines"}
    if lost := [name for keyword, name in unread.items() if keyword in others]:
        warn(f"its {' and '.join(lost)} are left out")
    if faces:
        table.add_mesh(Mesh.of_faces(len(values), Lists(lengths, vertex), **properties))
    return table
