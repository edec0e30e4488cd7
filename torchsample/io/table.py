"""Named columns, as files have them, and their meaning as positions and colour."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .cloud import PointCloud

Array = NDArray[Any]
AXES, CHANNELS = ("x", "y", "z"), ("red", "green", "blue")
_AXIS_NAMES = (
    AXES,
    ("easting", "northing", "elevation"),
    ("easting", "northing", "height"),
    ("easting", "northing", "z"),
    ("x", "y", "elevation"),
    ("x", "y", "height"),
    ("points:0", "points:1", "points:2"),
)
_CHANNEL_NAMES = (
    CHANNELS,
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
    ("rf", "gf", "bf"),
)
KNOWN_NAMES = frozenset(name for names in _AXIS_NAMES + _CHANNEL_NAMES for name in names)
# How a file stores colour: its type, and its value for full brightness.
EIGHT_BITS, SIXTEEN_BITS = ("uint8", 255), ("uint16", 65535)


@dataclass
class Table:
    columns: dict[str, Array] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # Become warnings.

    def add(self, name: str, values: Array) -> None:
        """Add a column, under another name if its own is taken."""
        free = free_name(name, self.columns)
        if free != name:
            self.notes.append(f"there are two fields {name!r}; the second is now {free!r}")
        self.columns[free] = values


def free_name(name: str, taken: Any) -> str:
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def plain_name(name: str) -> str:
    """In lower case, and without a unit in brackets."""
    return re.split(r"[(\[]", name.lower())[0].strip()


def _find(names: Iterable[str], choices: tuple[tuple[str, ...], ...]) -> list[str] | None:
    actual: dict[str, str] = {}
    for name in names:
        if plain_name(name) not in actual or name == plain_name(name):
            actual[plain_name(name)] = name
    return next(([actual[n] for n in c] for c in choices if set(c) <= set(actual)), None)


def _stacked(columns: list[Array], dtype: Any) -> Array:
    stacked = np.empty((len(columns[0]), len(columns)), dtype)
    for start in range(0, len(stacked), 16384):  # Rows stay in the cache for all columns.
        for place, column in enumerate(columns):
            stacked[start : start + 16384, place] = column[start : start + 16384]
    return stacked


def _color(channels: list[Array]) -> tuple[Array, tuple[str, int]] | None:
    """Colour on a 0..255 scale and how it was stored, unless the values are no colour."""
    dtype, color = np.result_type(*channels), _stacked(channels, np.float32)
    if dtype == np.uint8:
        return color, EIGHT_BITS
    low, high = color.min(initial=0), color.max(initial=0)
    if not 0 <= low <= high <= 65535:
        return None
    white = 65535 if high > 255 else 1 if dtype.kind == "f" and high <= 1.001 else 255
    if white > 1 and dtype != np.uint16 and (color == color.round()).all():
        dtype = np.dtype(np.uint8 if white == 255 else np.uint16)  # As viewers expect it.
    if white == 65535:
        color /= 257
    elif white == 1:
        color *= 255
    return color, (dtype.name, white)


def _attribute(values: Array) -> Any:
    values = values.astype(values.dtype.newbyteorder("="), order="C")
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def to_cloud(table: Table) -> PointCloud:
    columns = dict(table.columns)
    numbers = [n for n, c in columns.items() if c.ndim == 1 and c.dtype.kind in "iuf"]
    axes, channels = _find(numbers, _AXIS_NAMES), _find(numbers, _CHANNEL_NAMES)
    if axes is None:
        raise ValueError(f"has no numeric fields x, y and z among {list(columns)[:20]}")
    coordinates = [columns.pop(name) for name in axes]
    pos = _stacked(coordinates, np.result_type(np.float32, *coordinates))
    keep = None if np.isfinite(pos).all() else np.isfinite(pos).all(1)
    if keep is not None:
        table.notes.append(f"dropped {(~keep).sum()} points with non-finite coordinates")
        pos, columns = pos[keep], {name: values[keep] for name, values in columns.items()}
    color, metadata = None, dict(table.metadata)
    if channels and (found := _color([columns[name] for name in channels])):
        color, metadata["color"] = torch.from_numpy(found[0]), found[1]
        columns = {name: values for name, values in columns.items() if name not in channels}
    elif channels:
        table.notes.append(f"{', '.join(channels)} are not in 0..65535, and are not read as colour")
    attributes = {name: _attribute(values) for name, values in columns.items()}
    return PointCloud(torch.from_numpy(pos), color, attributes, metadata)


def as_array(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def stored_color(color: Array, storage: tuple[str, int]) -> Array:
    dtype, white = np.dtype(storage[0]), storage[1]
    scaled = color.clip(0, 255).astype(np.float64) * (white / 255)
    return (scaled if dtype.kind == "f" else scaled.round()).astype(dtype)


def _depth_of(color: Array) -> tuple[str, int]:
    """16 bits for colour that lies on their grid alone, and otherwise 8."""
    if (color == color.round()).all():
        return EIGHT_BITS
    return SIXTEEN_BITS if abs(color * 257 - (color * 257).round()).max() < 0.01 else EIGHT_BITS


def to_table(cloud: PointCloud) -> Table:
    """x, y and z, then red, green and blue as they were stored, then the attributes."""
    cloud._check()
    pos = as_array(cloud.pos)
    pos = pos.astype(np.result_type(np.float32, pos.dtype), copy=False)
    table = Table(dict(zip(AXES, pos.T, strict=True)), dict(cloud.metadata))
    storage = table.metadata.pop("color", None)
    if cloud.color is not None:
        color = as_array(cloud.color)
        if not np.isfinite(color).all():
            raise ValueError("color must be finite")
        table.metadata["color"] = storage = storage or _depth_of(color)
        table.columns.update(zip(CHANNELS, stored_color(color, storage).T, strict=True))
    for name, values in cloud.attributes.items():
        values = as_array(values)
        if values.dtype.kind in "biuf" or (values.dtype.kind == "U" and values.ndim == 1):
            table.add(name, values)
        else:
            table.notes.append(f"the field {name!r} of type {values.dtype} is left out")
    return table


def from_table(table: Table) -> PointCloud:
    """The inverse of :func:`to_table`. Unlike :func:`to_cloud`, it guesses nothing."""
    columns, color = dict(table.columns), None
    axes = [columns.pop(name) for name in AXES]
    if "color" in table.metadata:
        stored = _stacked([columns.pop(name) for name in CHANNELS], np.float64)
        color = torch.from_numpy(stored * (255 / table.metadata["color"][1]))
    attributes = {name: _attribute(values) for name, values in columns.items()}
    pos = torch.from_numpy(_stacked(axes, axes[0].dtype))
    return PointCloud(pos, color, attributes, dict(table.metadata))


def safe_name(name: str, taken: Any, longest: int = 200) -> str:
    """A name that is one token of ASCII in any header, and that is not taken."""
    token = re.sub(r"[^A-Za-z0-9_.:()\[\]/+-]", "_", name)[:longest]
    return free_name(token if token.strip("_") else "field", taken)


def records(columns: dict[str, Array]) -> Array:
    """The columns as packed little-endian rows."""
    fields = [(n, c.dtype.newbyteorder("<"), c.shape[1:]) for n, c in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), fields)
    for name, values in columns.items():
        rows[name] = values
    return rows


def name_columns(matrix: list[Array], names: list[str] | None, table: Table) -> None:
    """Add columns that the file does not name. Any guess is noted."""
    count = len(matrix)
    if names is not None and len(names) != count:
        raise ValueError(f"has {count} columns, but {len(names)} are named")
    if count < 3:
        raise ValueError(f"has {count} columns, and needs at least x, y and z")
    if names is None:
        names = [*AXES, *(f"column{number}" for number in range(4, count + 1))]
        advice = "name them with --columns (columns= in Python), such as x,y,z,nx,ny,nz"
        if count == 6 and _look_like_color(matrix[3:]):
            names[3:], matrix = CHANNELS, [*matrix[:3], *(c.astype(np.uint8) for c in matrix[3:])]
            table.notes.append(f"columns 4 to 6 have no names and are read as colour; {advice}")
        elif count > 3:
            table.notes.append(
                f"the columns after z are ambiguous, and kept as {names[3:]}; {advice}"
            )
    for name, values in zip(names, matrix, strict=True):
        if name != "_":
            table.add(name, values)


def _look_like_color(columns: list[Array]) -> bool:
    if any(column.dtype.kind == "U" for column in columns):
        return False
    values = np.stack(columns)
    return bool(
        ((values == values.round()) & (values >= 0)).all() and 1 < values.max(initial=0) < 256
    )
