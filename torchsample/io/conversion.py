"""Which columns are positions and colour; between tables and clouds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from .cloud import PointCloud
from .table import (
    AXES,
    AXIS_NAMES,
    CHANNEL_NAMES,
    CHANNELS,
    DEGREE_NAMES,
    EIGHT_BITS,
    SIXTEEN_BITS,
    Array,
    Table,
    free_name,
    plain_name,
)

Storage = tuple[str, int]


def _find(names: Iterable[str], choices: tuple[tuple[str, ...], ...]) -> list[str] | None:
    actual: dict[str, str] = {}
    for name in names:
        if plain_name(name) not in actual or name == plain_name(name):
            actual[plain_name(name)] = name
    return next(([actual[n] for n in c] for c in choices if set(c) <= set(actual)), None)


def stacked(columns: list[Array], dtype: Any) -> Array:
    rows = np.empty((len(columns[0]), len(columns)), dtype)
    for start in range(0, len(rows), 16384):  # Rows stay in the cache for all columns.
        for place, column in enumerate(columns):
            rows[start : start + 16384, place] = column[start : start + 16384]
    return rows


def positions(table: Table, axes: Iterable[str] = AXES) -> Array:
    columns = [table.columns[axis] for axis in axes]
    return stacked(columns, np.result_type(np.float32, *columns))


def _storage(channels: list[Array], gaps: bool) -> Storage | None:
    """How the colour is stored, unless the values are no colour. With ``gaps`` it may be NaN."""
    dtype = np.result_type(*channels)
    if dtype == np.uint8:
        return EIGHT_BITS
    least, most = (np.fmin, np.fmax) if gaps else (np.minimum, np.maximum)
    low = least.reduce([least.reduce(channel, initial=0) for channel in channels])
    high = most.reduce([most.reduce(channel, initial=0) for channel in channels])
    if not 0 <= low <= high <= 65535:
        return None
    return dtype.name, 65535 if high > 255 else 1 if dtype.kind == "f" and high <= 1.001 else 255


class Meaning(NamedTuple):
    """The names of a file's positions and of its colour, and how that is stored."""

    axes: list[str]
    channels: list[str]
    storage: Storage | None


def _numeric(table: Table) -> list[str]:
    return [n for n, c in table.columns.items() if c.ndim == 1 and c.dtype.kind in "iuf"]


def axes_of(table: Table) -> list[str]:
    axes = _find(_numeric(table), AXIS_NAMES + DEGREE_NAMES)
    if axes is None:
        raise ValueError(f"has no numeric fields x, y and z among {list(table.columns)[:20]}")
    return axes


def meaning_of(table: Table, gaps: bool = True) -> Meaning:
    columns = table.columns
    axes = axes_of(table)
    channels = _find(_numeric(table), CHANNEL_NAMES)
    storage = _storage([columns[name] for name in channels], gaps) if channels else None
    if channels and not storage:
        table.notes.append(f"{', '.join(channels)} are not in 0..65535, and are not read as colour")
    return Meaning(axes, channels if channels and storage else [], storage)


def finite_rows(table: Table, axes: Iterable[str] = AXES) -> Array:
    return np.logical_and.reduce([np.isfinite(table.columns[axis]) for axis in axes])


def dropped_points(count: int) -> str:
    return f"dropped {count} points with non-finite coordinates"


def without_lost_points(table: Table) -> Table:
    if (keep := finite_rows(table, axes_of(table))).all():
        return table
    table.notes.append(dropped_points(int((~keep).sum())))
    return table[keep]


def _with_degrees(metadata: dict[str, Any], axes: list[str]) -> dict[str, Any]:
    named = tuple(map(plain_name, axes)) in DEGREE_NAMES
    return {**metadata, "crs": {"axes": axes}} if named else dict(metadata)


def canonical(table: Table, meaning: Meaning) -> Table:
    """As :func:`to_table` of the cloud, but with each value as the file has it.

    ``metadata["layout"]`` has the file's order and names, for a writer of the same format.
    """
    names = dict(zip([*meaning.axes, *meaning.channels], AXES + CHANNELS, strict=False))
    for name in table.columns:
        names.setdefault(name, free_name(name, names.values()))
    metadata = _with_degrees(table.metadata, meaning.axes)
    metadata |= {"color": meaning.storage} if meaning.storage else {}
    metadata["layout"] = {names[name]: name for name in table.columns}
    columns = {new: _native(table.columns[old]) for old, new in names.items()}
    return Table(columns, metadata, table.notes)


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def as_attribute(values: Array) -> Any:
    values = values.astype(values.dtype.newbyteorder("="), order="C")
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def _usual_storage(channels: Iterable[Array], storage: Storage) -> Storage:
    """Whole numbers in 8 or 16 bits, as viewers expect them."""
    dtype, white = storage
    if (
        white > 1
        and dtype not in ("uint8", "uint16")
        and all((c == c.round()).all() for c in channels)
    ):
        return EIGHT_BITS if white == 255 else SIXTEEN_BITS
    return storage


def with_usual_color(table: Table) -> Table:
    """For a canonical table from a format whose types say nothing. No value changes."""
    if "color" not in table.metadata:
        return table
    storage = _usual_storage(map(table.columns.__getitem__, CHANNELS), table.metadata["color"])
    columns = {name: table.columns[name].astype(storage[0], copy=False) for name in CHANNELS}
    return Table(table.columns | columns, {**table.metadata, "color": storage}, table.notes)


def _color(channels: list[Array], storage: Storage) -> tuple[Array, Storage]:
    """Colour on a 0..255 scale, and how to store it again."""
    color = stacked(channels, np.float32)
    white = storage[1]
    storage = _usual_storage([color], storage)
    if white == 65535:
        color /= 257
    elif white == 1:
        color *= 255
    return color, storage


def to_cloud(table: Table) -> PointCloud:
    table = without_lost_points(table)
    axes, channels, storage = meaning_of(table, gaps=False)
    color = None
    metadata = _with_degrees(table.metadata, axes)
    if storage:
        values, metadata["color"] = _color([table.columns[name] for name in channels], storage)
        color = torch.from_numpy(values)
    attributes = {n: as_attribute(c) for n, c in table.columns.items() if n not in axes + channels}
    return PointCloud(torch.from_numpy(positions(table, axes)), color, attributes, metadata)


def as_array(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def stored_color(color: Array, storage: Storage) -> Array:
    dtype = np.dtype(storage[0])
    white = storage[1]
    scaled = color.clip(0, 255).astype(np.float64) * (white / 255)
    return (scaled if dtype.kind == "f" else scaled.round()).astype(dtype)


def _depth_of(color: Array) -> Storage:
    """16 bits for colour that lies on their grid alone, and otherwise 8."""
    if (color == color.round()).all():
        return EIGHT_BITS
    return SIXTEEN_BITS if abs(color * 257 - (color * 257).round()).max() < 0.01 else EIGHT_BITS


def on_the_byte_scale(color: Array, storage: Storage | None, notes: list[str]) -> Array:
    """``color``, or 255 times that if it can only be meant on 0..1."""
    if not 0 < color.max(initial=0) <= 1.001:
        return color
    steps = color * ((storage or EIGHT_BITS)[1] / 255)
    exact = storage is not None and np.dtype(storage[0]).kind == "f"
    if not exact and abs(steps - steps.round()).max() > 0.01:
        notes.append("color is on a 0..255 scale, but no value exceeds 1; it is multiplied by 255")
        return color * 255
    if exact or storage is None:
        notes.append("color is on a 0..255 scale, and no value exceeds 1; this is nearly black")
    return color


def to_table(cloud: PointCloud, gaps: bool = False) -> Table:
    """x, y and z, then red, green and blue as they were stored, then the attributes.

    With ``gaps``, colour may be NaN, and is left as it is.
    """
    cloud._check()
    pos = as_array(cloud.pos)
    pos = pos.astype(np.result_type(np.float32, pos.dtype), copy=False)
    table = Table(dict(zip(AXES, pos.T, strict=True)), dict(cloud.metadata))
    storage = table.metadata.pop("color", None)
    if cloud.color is not None and gaps:
        table.metadata["color"] = "float32", 255
        table.columns.update(zip(CHANNELS, as_array(cloud.color.float()).T, strict=True))
    elif cloud.color is not None:
        color = as_array(cloud.color)
        if not np.isfinite(color).all():
            raise ValueError("color must be finite; pipeline.fill fills its gaps")
        color = on_the_byte_scale(color, storage, table.notes)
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
    color = None
    taken = AXES + CHANNELS * ("color" in table.metadata)
    if "color" in table.metadata:
        stored = stacked([table.columns[name] for name in CHANNELS], np.float64)
        color = torch.from_numpy(stored * (255 / table.metadata["color"][1]))
    attributes = {n: as_attribute(values) for n, values in table.columns.items() if n not in taken}
    metadata = {key: value for key, value in table.metadata.items() if key != "layout"}
    return PointCloud(torch.from_numpy(positions(table)), color, attributes, metadata)
