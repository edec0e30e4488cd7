"""Named columns, as files have them."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core.layout import Array
from .._core.notices import warn
from .errors import option
from .mesh import Mesh

AXES, CHANNELS = ("x", "y", "z"), ("red", "green", "blue")
NORMALS = ("nx", "ny", "nz")
AXIS_NAMES = (
    AXES,
    *(("easting", "northing", up) for up in ("elevation", "elev", "height", "z")),
    *(("x", "y", up) for up in ("elevation", "elev", "height")),
    ("point_x", "point_y", "point_z"),
    ("points:0", "points:1", "points:2"),
)
CHANNEL_NAMES = (
    CHANNELS,
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
    ("rf", "gf", "bf"),
)
DEGREE_NAMES = tuple(
    (east, north, up)
    for east, north in (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
    for up in ("altitude", "alt", "elevation", "elev", "ele", "height", "h", "z")
)
KNOWN_NAMES = frozenset(name for names in AXIS_NAMES + CHANNEL_NAMES for name in names)
# A field with one of these words in its name is measured, even if it holds whole numbers.
QUANTITY_WORDS = frozenset([
    "intensity", "reflectance", "reflectivity", "remission", "amplitude", "alpha", "nir",
    "infrared", "ambient", "range", "confidence", "quality", "temperature", "gray", "grey",
    *CHANNELS,
])  # fmt: skip
_INDICES = re.compile("idx|index|indices|faces|triangles|edges", re.I)
# How a file stores colour: its type, and its value for full brightness.
EIGHT_BITS, SIXTEEN_BITS = ("uint8", 255), ("uint16", 65535)


@dataclass
class Table:
    """Columns of equal length, and the metadata of :class:`PointCloud`.

    A reader gives the columns under the file's own names. In a *canonical* table the positions are
    ``x``, ``y`` and ``z``, and a colour is ``red``, ``green`` and ``blue``, with its storage in
    ``metadata["color"]``. The writers and the pipeline take canonical tables.

    Some entries of the metadata serve only an output whose suffix is ``metadata["format"]``: the
    ``layout`` has the file's own order and names of the columns, ``text`` and ``lines`` how a text
    file was typed, ``grid`` the pixels of an organised PCD, and ``matrices`` the columns of each
    plain array of NumPy.
    """

    columns: dict[str, Array] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    def add(self, name: str, values: Array) -> str:
        """Add a column, under another name if its own is taken, and return the name."""
        free = free_name(name, self.columns)
        if free != name:
            warn(f"there are two fields {name!r}; the second is now {free!r}")
        self.columns[free] = values
        return free

    def leave_out(self, what: str) -> None:
        """Note a part of the file that is not read. Writing the cloud without it is a loss."""
        warn(f"{what} is not read")
        self.metadata["unread"] = list(dict.fromkeys([*self.metadata.get("unread", []), what]))

    def add_mesh(self, mesh: Mesh) -> None:
        """Keep the faces, unless they name vertices that do not exist."""
        if mesh.is_sound():
            self.metadata["mesh"] = mesh
        else:
            self.leave_out(f"a mesh of {mesh} that names vertices which do not exist")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: Array | slice) -> "Table":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Table(columns, metadata_of_rows(self.metadata, len(self), rows))


def metadata_of_rows(metadata: dict[str, Any], points: int, rows: Any) -> dict[str, Any]:
    """Return the metadata for the ``rows`` of a cloud of ``points`` points."""
    metadata = dict(metadata)
    if metadata.keys().isdisjoint(("mesh", "lines", "grid", "arrays")):
        return metadata
    rows = np.arange(points)[rows]
    if np.array_equal(rows, np.arange(points)):
        return metadata
    metadata.pop("grid", None)
    metadata.pop("dropped", None)  # A subset is meant to lack rows.
    if "lines" in metadata:
        metadata["lines"] = metadata["lines"][rows]
    if "mesh" in metadata and metadata["mesh"].vertices == points:
        mesh = metadata.pop("mesh").subset(rows)
        if mesh.elements:
            metadata["mesh"] = mesh
    arrays = metadata.pop("arrays", {})
    whole = [name for name, array in arrays.items() if array.dtype.kind in "iu" and array.ndim]
    stale = [name for name in whole if arrays[name].size > 16 or _INDICES.search(name)]
    if stale:
        described = (f"the array {name!r}, which may number the old points" for name in stale)
        metadata["unread"] = [*metadata.get("unread", []), *described]
    if kept := {name: array for name, array in arrays.items() if name not in stale}:
        metadata["arrays"] = kept
    return metadata


def in_file_order(table: Table) -> dict[str, str]:
    """Map the columns to their names in the file that was read: in its order, and new ones last."""
    layout = {key: n for key, n in table.metadata.get("layout", {}).items() if key in table.columns}
    for key in table.columns:
        layout.setdefault(key, free_name(key, layout.values()))
    return layout


class Chunks(NamedTuple):
    """A table that is too large to hold: its number of rows, and its pieces in order."""

    rows: int
    tables: Iterable[Table]


def concatenate(tables: Sequence[Table]) -> Table:
    """Join the rows of all tables, and keep the metadata of the first."""
    columns = {
        name: np.concatenate([t.columns[name] for t in tables]) for name in tables[0].columns
    }
    return Table(columns, dict(tables[0].metadata))


def declared_nodata(table: Table) -> dict[str, Any]:
    """Return the value that means no data, for the fields that have one. Colour's is on 0..255."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in table.metadata.get("nodata", {}).items()
        if name in table.columns or (name == "color" and "color" in table.metadata)
    }


def column_width(values: Array) -> int:
    """Return the number of values that a column has for each point."""
    return math.prod(values.shape[1:])


def free_name(name: str, taken: Any) -> str:
    """Return ``name``, with a number after it if it is among ``taken``."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def plain_name(name: str) -> str:
    """Return a column's name in lower case, and without a unit in brackets."""
    return re.split(r"[(\[]", name.lower())[0].strip()


def find_names(names: Iterable[str], choices: tuple[tuple[str, ...], ...]) -> list[str] | None:
    """Return the file's spelling of the first of ``choices`` that it has whole."""
    spelling: dict[str, str] = {}
    for name in names:
        if plain_name(name) not in spelling or name == plain_name(name):
            spelling[plain_name(name)] = name
    for choice in choices:
        if set(choice) <= set(spelling):
            return [spelling[name] for name in choice]
    return None


def safe_name(name: str, taken: Any, longest: int = 200) -> str:
    """Return a name that is one token of ASCII in any header, and that is not taken."""
    token = re.sub(r"[^A-Za-z0-9_.:()\[\]/+-]", "_", name)[:longest]
    return free_name(token if token.strip("_") else "field", taken)


def records(columns: dict[str, Array]) -> Array:
    """Pack the columns into a structured array of little-endian rows."""
    fields = [(n, c.dtype.newbyteorder("<"), c.shape[1:]) for n, c in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), fields)
    for name, values in columns.items():
        rows[name] = values
    return rows


def name_columns(matrix: list[Array], names: list[str] | None, table: Table) -> list[str]:
    """Add columns under ``names``, or else as x, y, z and others. Return the names they got."""
    count = len(matrix)
    if names is not None and len(names) != count:
        raise ValueError(f"has {count} columns, but {len(names)} are named")
    if count < 3:
        raise ValueError(f"has {count} columns, and needs at least x, y and z")
    if names is None:
        if count > 3 and _numbers_the_points(*matrix[:4]):
            raise ValueError(
                f"its first column may be x, or may number the points; name the columns with "
                f"{option('columns')}, such as point,y,x,z for northing before easting"
            )
        names = [*AXES, *(f"column{number}" for number in range(4, count + 1))]
        advice = f"name them with {option('columns')}, such as x,y,z,nx,ny,nz"
        if count == 6 and _look_like_color(matrix[3:]):
            names[3:] = CHANNELS
            matrix = [*matrix[:3], *(c.astype(np.uint8) for c in matrix[3:])]
            warn(f"columns 4 to 6 have no names and are read as colour; {advice}")
        elif count > 3:
            warn(f"the columns after z are ambiguous, and kept as {names[3:]}; {advice}")
    pairs = zip(names, matrix, strict=True)
    return [name if name == "_" else table.add(name, values) for name, values in pairs]


def _numbers_the_points(*columns: Array) -> bool:
    """Tell whether the first of four columns is whole numbers that differ, before coordinates."""
    if any(column.dtype.kind == "U" for column in columns) or len(columns[0]) == 0:
        return False
    first, second, third = (column[:1000].astype(np.float64) for column in columns[:3])
    if (first != first.round()).any() or len(np.unique(first)) < 0.8 * len(first):
        return False
    is_counting = len(first) > 4 and (np.diff(first) > 0).all()
    return bool(is_counting or ((second % 1 > 0).any() and (third % 1 > 0).any()))


def _look_like_color(columns: list[Array]) -> bool:
    if any(column.dtype.kind == "U" for column in columns):
        return False
    values = np.stack(columns)
    return bool(
        ((values == values.round()) & (values >= 0)).all() and 1 < values.max(initial=0) < 256
    )
