"""Which columns are positions and colour; between tables and clouds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core.notices import warn
from .cloud import PointCloud, copy_cloud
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
    find_names,
    free_name,
    plain_name,
)

Storage = tuple[str, int]  # A colour's NumPy type, and its value for white.
_BLOCK = 16384  # This many rows stay in the cache while each column is copied.


def stack_as(columns: list[Array], dtype: Any) -> Array:
    """Stack the columns into a new ``(N, len(columns))`` array of ``dtype``."""
    rows = np.empty((len(columns[0]), len(columns)), dtype)
    for start in range(0, len(rows), _BLOCK):
        for place, column in enumerate(columns):
            rows[start : start + _BLOCK, place] = column[start : start + _BLOCK]
    return rows


def positions(table: Table, axes: Iterable[str] = AXES) -> Array:
    """Return the positions as a new ``(N, 3)`` array of float32, or float64 if they need it."""
    columns = [table.columns[axis] for axis in axes]
    return stack_as(columns, np.result_type(np.float32, *columns))


def _detect_storage(channels: list[Array], allow_nan: bool) -> Storage | None:
    """Judge from its values how a colour is stored, or return None if they are no colour."""
    dtype = np.result_type(*channels)
    if dtype == np.uint8:
        return EIGHT_BITS
    least = np.fmin if allow_nan else np.minimum
    most = np.fmax if allow_nan else np.maximum
    low = least.reduce([least.reduce(channel, initial=0) for channel in channels])
    high = most.reduce([most.reduce(channel, initial=0) for channel in channels])
    if not 0 <= float(low) <= float(high) <= 65535:
        return None
    if high > 255:
        return dtype.name, 65535
    return dtype.name, 1 if dtype.kind == "f" and high <= 1.001 else 255


class ColumnRoles(NamedTuple):
    """Which columns of a file are its positions and its colour, and how the colour is stored."""

    axes: list[str]
    channels: list[str]
    storage: Storage | None


def _numeric_names(table: Table) -> list[str]:
    return [n for n, c in table.columns.items() if c.ndim == 1 and c.dtype.kind in "iuf"]


def find_axes(table: Table) -> list[str]:
    axes = find_names(_numeric_names(table), AXIS_NAMES + DEGREE_NAMES)
    if axes is None:
        raise ValueError(f"has no numeric fields x, y and z among {list(table.columns)[:20]}")
    return axes


def find_roles(table: Table, allow_nan: bool = True) -> ColumnRoles:
    """Find the positions and the colour among the columns, by their names and values."""
    columns = table.columns
    axes = find_axes(table)
    channels = find_names(_numeric_names(table), CHANNEL_NAMES)
    storage = _detect_storage([columns[name] for name in channels], allow_nan) if channels else None
    if channels and not storage:
        warn(f"{', '.join(channels)} are not in 0..65535, and are not read as colour")
    return ColumnRoles(axes, channels if channels and storage else [], storage)


def finite_rows(table: Table, axes: Iterable[str] = AXES) -> Array:
    """Return a mask of the points whose coordinates are all finite."""
    return np.logical_and.reduce([np.isfinite(table.columns[axis]) for axis in axes])


def warn_of_dropped_points(count: int) -> None:
    warn(f"dropped {count} points with non-finite coordinates")


def drop_non_finite_points(table: Table) -> Table:
    keep = finite_rows(table, find_axes(table))
    if keep.all():
        return table
    warn_of_dropped_points(int((~keep).sum()))
    return table[keep]


def _with_degrees(metadata: dict[str, Any], axes: list[str]) -> dict[str, Any]:
    """Copy the metadata, and declare degrees in it if the axes are named as such."""
    named = tuple(map(plain_name, axes)) in DEGREE_NAMES
    return {**metadata, "crs": {"axes": axes}} if named else dict(metadata)


def to_canonical(table: Table, roles: ColumnRoles) -> Table:
    """Rename the positions and the colour, and leave each value as the file has it.

    ``metadata["layout"]`` keeps the file's order and names, for a writer of the same format.
    """
    names = dict(zip([*roles.axes, *roles.channels], AXES + CHANNELS, strict=False))
    for name in table.columns:
        names.setdefault(name, free_name(name, names.values()))
    metadata = _with_degrees(table.metadata, roles.axes)
    if roles.storage:
        metadata["color"] = roles.storage
    metadata["layout"] = {names[name]: name for name in table.columns}
    columns = {new: _native(table.columns[old]) for old, new in names.items()}
    return Table(columns, metadata)


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def as_attribute(values: Array) -> Any:
    """Copy a column into a tensor, or into an array if it is text."""
    values = values.astype(values.dtype.newbyteorder("="), order="C")
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def _usual_storage(channels: Iterable[Array], storage: Storage) -> Storage:
    """Return 8 or 16 bits, as viewers expect, if the colour is whole numbers in another type."""
    dtype, white = storage
    if white == 1 or dtype in ("uint8", "uint16"):
        return storage
    if not all((channel == channel.round()).all() for channel in channels):
        return storage
    return EIGHT_BITS if white == 255 else SIXTEEN_BITS


def with_usual_color(table: Table) -> Table:
    """Store the colour in its usual type, for a format that has no types. No value changes."""
    if "color" not in table.metadata:
        return table
    storage = _usual_storage([table.columns[name] for name in CHANNELS], table.metadata["color"])
    columns = {name: table.columns[name].astype(storage[0], copy=False) for name in CHANNELS}
    return Table(table.columns | columns, {**table.metadata, "color": storage})


def _read_color(channels: list[Array], storage: Storage) -> tuple[Array, Storage]:
    """Return the colour on a 0..255 scale, and how to store it again."""
    color = stack_as(channels, np.float32)
    white = storage[1]
    storage = _usual_storage([color], storage)
    if white == 65535:
        color /= 257
    elif white == 1:
        color *= 255
    return color, storage


def to_cloud(table: Table) -> PointCloud:
    """Make a cloud of what a reader gave."""
    table = drop_non_finite_points(table)
    axes, channels, storage = find_roles(table, allow_nan=False)
    color = None
    metadata = _with_degrees(table.metadata, axes)
    if storage:
        values, metadata["color"] = _read_color([table.columns[name] for name in channels], storage)
        color = torch.from_numpy(values)
    attributes = {n: as_attribute(c) for n, c in table.columns.items() if n not in axes + channels}
    return PointCloud(torch.from_numpy(positions(table, axes)), color, attributes, metadata)


def as_array(values: Any) -> Array:
    """View a tensor as a NumPy array, with a copy only where NumPy cannot share it."""
    if isinstance(values, np.ndarray):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def quantize_color(color: Array, storage: Storage) -> Array:
    """Convert colour on a 0..255 scale to ``storage``."""
    dtype = np.dtype(storage[0])
    white = storage[1]
    scaled = color.clip(0, 255).astype(np.float64) * (white / 255)
    return (scaled if dtype.kind == "f" else scaled.round()).astype(dtype)


def _detect_depth(color: Array) -> Storage:
    """Return 16 bits for colour that lies on their grid alone, and otherwise 8."""
    if (color == color.round()).all():
        return EIGHT_BITS
    return SIXTEEN_BITS if abs(color * 257 - (color * 257).round()).max() < 0.01 else EIGHT_BITS


def to_byte_scale(color: Array, storage: Storage | None) -> Array:
    """Return ``color``, or 255 times that if it can only be meant on 0..1."""
    if not 0 < color.max(initial=0) <= 1.001:
        return color
    steps = color * ((storage or EIGHT_BITS)[1] / 255)
    exact = storage is not None and np.dtype(storage[0]).kind == "f"
    if not exact and abs(steps - steps.round()).max() > 0.01:
        warn("color is on a 0..255 scale, but no value exceeds 1; it is multiplied by 255")
        return color * 255
    if exact or storage is None:
        warn("color is on a 0..255 scale, and no value exceeds 1; this is nearly black")
    return color


def to_table(cloud: PointCloud, allow_nan: bool = False, argument: str = "cloud") -> Table:
    """Return the canonical table of a cloud, whose columns may share the cloud's memory.

    Colour is converted to the storage that it was read in. With ``allow_nan`` it stays float32 on
    0..255. ``argument`` is the caller's name for the cloud, for errors.
    """
    cloud._check()
    pos = as_array(cloud.pos)
    pos = pos.astype(np.result_type(np.float32, pos.dtype), copy=False)
    table = Table(dict(zip(AXES, pos.T, strict=True)), dict(cloud.metadata))
    storage = table.metadata.pop("color", None)
    if cloud.color is not None and allow_nan:
        table.metadata["color"] = "float32", 255
        table.columns.update(zip(CHANNELS, as_array(cloud.color.float()).T, strict=True))
    elif cloud.color is not None:
        color = as_array(cloud.color.float())
        if not np.isfinite(color).all():
            raise ValueError(f"{argument}.color must be finite; pipeline.fill fills its gaps")
        color = to_byte_scale(color, storage)
        table.metadata["color"] = storage = storage or _detect_depth(color)
        table.columns.update(zip(CHANNELS, quantize_color(color, storage).T, strict=True))
    for name, values in cloud.attributes.items():
        values = as_array(values)
        if values.dtype.kind in "biuf" or (values.dtype.kind == "U" and values.ndim == 1):
            table.add(name, values)
        else:
            warn(f"the field {name!r} of type {values.dtype} is left out")
    return table


def from_table(table: Table) -> PointCloud:
    """Copy a canonical table into a cloud. Unlike :func:`to_cloud`, this guesses nothing."""
    color = None
    taken = AXES + CHANNELS if "color" in table.metadata else AXES
    if "color" in table.metadata:
        stored = stack_as([table.columns[name] for name in CHANNELS], np.float64)
        color = torch.from_numpy(stored * (255 / table.metadata["color"][1]))
    attributes = {n: as_attribute(values) for n, values in table.columns.items() if n not in taken}
    metadata = {key: value for key, value in table.metadata.items() if key != "layout"}
    return PointCloud(torch.from_numpy(positions(table)), color, attributes, metadata)


def with_columns(cloud: PointCloud, table: Table) -> PointCloud:
    """Copy ``cloud``, with the columns of ``table`` added or replaced, and with its metadata."""
    result = copy_cloud(cloud)
    device = cloud.pos.device
    columns = dict(table.columns)
    if "color" in table.metadata and set(CHANNELS) <= set(columns):
        stored = stack_as([columns.pop(name) for name in CHANNELS], np.float64)
        result.color = torch.from_numpy(stored * (255 / table.metadata["color"][1])).to(device)
    for name, values in columns.items():
        attribute = as_attribute(values)
        is_tensor = isinstance(attribute, torch.Tensor)
        result.attributes[name] = attribute.to(device) if is_tensor else attribute
    return PointCloud(result.pos, result.color, result.attributes, table.metadata)
