"""Which columns are positions and colour; between tables and clouds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core.notices import warn
from .._core.views import view_as_array
from . import crs
from .cloud import PointCloud, copy_cloud
from .color import (
    Storage,
    detect_depth,
    detect_storage,
    quantize_color,
    to_byte_scale,
    usual_storage,
)
from .errors import option
from .table import (
    AXES,
    AXIS_NAMES,
    CHANNEL_NAMES,
    CHANNELS,
    DEGREE_NAMES,
    Array,
    Table,
    find_names,
    free_name,
)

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
        advice = f"; name its columns with {option('columns')}" if "text" in table.metadata else ""
        raise ValueError(f"has no numeric fields x, y and z among {[*table.columns][:20]}{advice}")
    return axes


def find_roles(table: Table, color_max: int | None = None, allow_nan: bool = True) -> ColumnRoles:
    """Find the positions and the colour among the columns, by their names and values."""
    columns = table.columns
    axes = find_axes(table)
    channels = find_names(_numeric_names(table), CHANNEL_NAMES)
    white = table.metadata.get("color_max", color_max)
    storage = detect_storage([columns[n] for n in channels], allow_nan, white) if channels else None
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
    kept = table[keep]
    if "grid" in table.metadata:  # It has the pixels without a point.
        kept.metadata["grid"] = table.metadata["grid"]
    return kept


def _canonical_metadata(table: Table, roles: ColumnRoles) -> dict[str, Any]:
    """Copy the metadata, with the colour's storage and what the names of the axes declare."""
    metadata = {key: value for key, value in table.metadata.items() if key != "color_max"}
    if declared := crs.from_axes(roles.axes):
        metadata["crs"] = metadata.get("crs", {}) | declared
    if roles.storage:
        metadata["color"] = roles.storage
    return metadata


def _canonical_names(table: Table, roles: ColumnRoles) -> dict[str, str]:
    """Map the file's name of each column to its canonical one, with the positions first."""
    names = dict(zip([*roles.axes, *roles.channels], AXES + CHANNELS, strict=False))
    for name in table.columns:
        names.setdefault(name, free_name(name, names.values()))
    return names


def to_canonical(table: Table, roles: ColumnRoles) -> Table:
    """Rename the positions and the colour, and leave each value as the file has it."""
    names = _canonical_names(table, roles)
    metadata = _canonical_metadata(table, roles)
    metadata["layout"] = {names[name]: name for name in table.columns}
    columns = {new: _native(table.columns[old]) for old, new in names.items()}
    return Table(columns, metadata)


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def as_attribute(values: Array) -> Any:
    """Copy a column into a tensor, or into an array if it is text."""
    values = values.astype(values.dtype.newbyteorder("="), order="C")
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def _read_color(channels: list[Array], storage: Storage) -> tuple[Array, Storage]:
    """Return the colour on a 0..255 scale, and how to store it again."""
    color = stack_as(channels, np.float32)
    white = storage[1]
    storage = usual_storage([color], storage)
    if white == 65535:
        color /= 257
    elif white == 1:
        color *= 255
    return color, storage


def to_cloud(table: Table, color_max: int | None) -> PointCloud:
    """Make a cloud of what a reader gave."""
    table = drop_non_finite_points(table)
    axes, channels, storage = roles = find_roles(table, color_max, allow_nan=False)
    color = None
    metadata = _canonical_metadata(table, roles)
    if metadata.pop("lines", None):
        metadata["layout"] = {new: old for old, new in _canonical_names(table, roles).items()}
    if storage:
        values, metadata["color"] = _read_color([table.columns[name] for name in channels], storage)
        color = torch.from_numpy(values)
    attributes = {n: as_attribute(c) for n, c in table.columns.items() if n not in axes + channels}
    return PointCloud(torch.from_numpy(positions(table, axes)), color, attributes, metadata)


def as_array(values: Any) -> Array:
    """View a tensor as a NumPy array, with a copy only where NumPy cannot share it."""
    if isinstance(values, np.ndarray):
        return values
    values = values.float() if values.dtype == torch.bfloat16 else values
    return view_as_array(values.detach().cpu())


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
        table.metadata["color"] = storage = storage or detect_depth(color)
        table.columns.update(zip(CHANNELS, quantize_color(color, storage).T, strict=True))
    for name, values in cloud.attributes.items():
        values = as_array(values)
        if values.dtype.kind in "biuf" or (values.dtype.kind == "U" and values.ndim == 1):
            table.add(name, values)
        else:
            table.leave_out(f"the field {name!r} of type {values.dtype}")
    return table


def from_table(table: Table) -> PointCloud:
    """Copy a canonical table into a cloud. Unlike :func:`to_cloud`, this guesses nothing."""
    color = None
    taken = AXES + CHANNELS if "color" in table.metadata else AXES
    if "color" in table.metadata:
        stored = stack_as([table.columns[name] for name in CHANNELS], np.float64)
        color = torch.from_numpy(stored * (255 / table.metadata["color"][1]))
    attributes = {n: as_attribute(values) for n, values in table.columns.items() if n not in taken}
    return PointCloud(torch.from_numpy(positions(table)), color, attributes, dict(table.metadata))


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
