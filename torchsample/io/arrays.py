"""NumPy files."""

import math
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, BinaryIO

import numpy as np

from .._core.notices import warn
from .errors import option
from .streams import MAX_FIELDS, Reading, remaining, require_bytes
from .table import (
    AXES,
    CHANNELS,
    Array,
    Table,
    column_width,
    in_file_order,
    name_columns,
    records,
    safe_name,
)

MAX_DEFLATE_GROWTH = 1032
POSITIONS = ("pos", "points", "xyz", "coord", "vertices")
_COLORS = ("color", "colors", "colour", "rgb")
_CLOUDS, _POINTS, _COLUMNS = _AXES = ("clouds", "points", "columns")  # In the order of a table.
_MOST_USUAL_COLUMNS = 16
_Arrays = dict[str, Array]


def _read_array(file: IO[bytes], size: int) -> Array:
    """Read one array from a file of ``size`` bytes, after checking what its header claims."""
    formats = np.lib.format
    try:
        version = formats.read_magic(file)
        if version == (1, 0):
            shape, _, dtype = formats.read_array_header_1_0(file)
        else:
            shape, _, dtype = formats.read_array_header_2_0(file)
    except (ValueError, TokenError, SyntaxError, TypeError) as error:
        raise ValueError(f"is not a NumPy array: {error}") from None
    if dtype.hasobject:
        raise ValueError("holds Python objects, which are not loaded")
    if dtype.itemsize == 0 or min(shape, default=0) < 0:
        raise ValueError(f"has an array of the unusable shape {shape} or type {dtype}")
    require_bytes(math.prod(shape) * dtype.itemsize, size - file.tell())
    file.seek(0)
    return formats.read_array(file)


def check_axes(axes: list[str]) -> None:
    counts = [axes.count(axis) for axis in _AXES]
    if sum(counts) != len(axes) or counts[0] > 1 or counts[1] == 0 or counts[2] != 1:
        raise ValueError(
            f"axes must list points and columns, and may list clouds, got {','.join(axes)!r}"
        )


def _add_field(table: Table, name: str, values: Array) -> None:
    """Add a column if it holds numbers or text."""
    if column_width(values) > MAX_FIELDS:
        raise ValueError(f"has more than {MAX_FIELDS} values for each point")
    numeric = values.dtype.kind in "biuf" and values.itemsize <= 8 and values.ndim <= 2
    if numeric or (values.dtype.kind == "U" and values.ndim == 1):
        table.add(name, values)
    else:
        table.leave_out(f"the field {name!r} of type {values.dtype} and shape {values.shape}")


def _axes_of(array: Array, reading: Reading, is_stack: bool) -> list[str]:
    """Say what each axis of a plain array runs over. Three mean a stack only if ``is_stack``."""
    shape = array.shape
    is_numeric = array.dtype.kind in "iuf" and array.itemsize <= 8
    if not is_numeric or len(shape) < 2 or 0 in (*shape[:-2], shape[-1]):
        raise ValueError(f"needs numbers of shape (N, 3) or wider, got {array.dtype} {shape}")
    if reading.axes and len(reading.axes) == len(shape):
        return reading.axes
    is_named = len(reading.columns or ()) == shape[-1]
    is_wide = 3 <= shape[-2] <= min(_MOST_USUAL_COLUMNS, shape[-1] - 1) and shape[-1] > 7
    has_clouds = len(shape) == 3 and (is_stack or shape[0] == 1)
    if reading.axes or (is_wide and not is_named) or not (len(shape) == 2 or has_clouds):
        ways = "points,columns or columns,points"
        if len(shape) > 2:
            ways = "clouds,points,columns for several clouds, or points,points,columns for an image"
        raise ValueError(f"has the shape {shape}; name its axes with {option('axes')}, as {ways}")
    return list(_AXES[-len(shape) :])


def _to_rows(arrays: dict[str, Array], main: str, axes: list[str]) -> dict[str, Array]:
    """Give one row for each point to the arrays that are laid out like the ``main`` one.

    Several clouds get a ``batch``, and each point gets the values of its cloud.
    """
    order = sorted(range(len(axes)), key=lambda place: _AXES.index(axes[place]))
    lead = arrays[main].transpose(order).shape[:-1]
    count = math.prod(lead)
    clouds = lead[0] if _CLOUDS in axes else 1
    flat = {"batch": np.arange(clouds).repeat(count // clouds)} if clouds > 1 else {}
    for name, values in arrays.items():
        turned = values.transpose(order) if values.ndim == len(axes) else values
        matching = [each for each in (turned, values) if each.shape[: len(lead)] == lead]
        if matching:
            values = matching[0].reshape(count, *matching[0].shape[len(lead) :])
        elif _CLOUDS in axes and values.shape[:1] == (clouds,) and column_width(values) == 1:
            values = values.reshape(clouds).repeat(count // clouds)
        flat[name] = values
    return flat


def _add_points(table: Table, name: str, array: Array, names: list[str] | None) -> None:
    """Add the columns of the main array, which is structured or has a row for each point."""
    if array.dtype.names:
        for field in array.dtype.names:
            _add_field(table, field, array.reshape(-1)[field])
    elif array.shape[1] > MAX_FIELDS:
        raise ValueError(f"has more than {MAX_FIELDS} values for each point")
    else:
        name_columns(list(array.T), names, table)
        table.metadata["matrices"][name] = tuple(table.columns)


def read_npy(file: BinaryIO, reading: Reading) -> Table:
    array = _read_array(file, remaining(file))
    return from_named_arrays({"pos": array}, "pos", reading, Table(metadata={"format": ".npy"}))


def _read_members(file: BinaryIO) -> dict[str, Array]:
    size = remaining(file)
    arrays = {}
    try:
        with zipfile.ZipFile(file) as archive:
            claimed = sum(member.file_size for member in archive.infolist())
            if claimed > MAX_DEFLATE_GROWTH * size:
                raise ValueError(f"its {size} compressed bytes claim to be {claimed}")
            for member in archive.infolist():
                with archive.open(member) as stream:
                    arrays[member.filename.removesuffix(".npy")] = _read_array(
                        stream, member.file_size
                    )
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise ValueError(f"is not a sound NumPy archive: {error}") from None
    return arrays


def from_named_arrays(
    arrays: dict[str, Array],
    main: str | None,
    reading: Reading,
    table: Table,
    is_stack: bool = False,
) -> Table:
    """Fill ``table`` from the arrays of an archive. Those that are no fields go to its metadata.

    ``arrays[main]`` has the positions. If ``main`` is None, three arrays have one axis each.
    """
    table.metadata["matrices"] = {}
    if main is not None and not arrays[main].dtype.names:
        arrays = _to_rows(arrays, main, _axes_of(arrays[main], reading, is_stack))
    if main is not None:
        _add_points(table, main, arrays.pop(main), reading.columns)
    named = (v for n, v in arrays.items() if n.lower() in ("x", "lon", "longitude") and v.ndim)
    first = next(iter(table.columns.values()), next(named, None))
    if first is None:
        raise ValueError(f"has no array named {' or '.join(POSITIONS)}, nor x, y and z")
    for name, values in arrays.items():
        if values.shape[:1] == first.shape[:1]:
            is_color = name.lower() in _COLORS and values.shape[1:] == (3,)
            parts = {name: values}
            if is_color and "red" not in table.columns:
                parts = dict(zip(CHANNELS, values.T, strict=True))
                table.metadata["matrices"][name] = CHANNELS
            for part_name, part in parts.items():
                _add_field(table, part_name, part)
        elif len(first) in values.shape:
            table.leave_out(f"the array {name!r}, which has its points along another axis,")
        else:
            table.metadata.setdefault("arrays", {})[name] = values
    return table


def read_npz(file: BinaryIO, reading: Reading) -> Table:
    arrays = _read_members(file)
    main = next((key for key in arrays if key.lower() in POSITIONS or len(arrays) == 1), None)
    return from_named_arrays(arrays, main, reading, Table(metadata={"format": ".npz"}))


def _regroup(table: Table, usual: dict[str, tuple[str, ...]]) -> tuple[_Arrays, _Arrays]:
    """Return the matrices that the input had, or else the ``usual`` ones, and the other columns."""
    columns = {name: table.columns[key] for key, name in in_file_order(table).items()}
    numeric = {name for name, c in columns.items() if c.ndim == 1 and c.dtype.kind != "U"}
    matrices = {
        name: np.stack([columns.pop(part) for part in parts], 1)
        for name, parts in table.metadata.get("matrices", usual).items()
        if numeric.issuperset(parts)
    }
    return matrices, columns


def write_npy(file: BinaryIO, table: Table) -> None:
    matrices, others = _regroup(table, {})
    names = in_file_order(table)
    fields = {name or "field": table.columns[key] for key, name in names.items()}
    np.save(file, records(fields) if others else matrices["pos"])


def write_npz(file: BinaryIO, table: Table) -> None:
    matrices, columns = _regroup(table, {"pos": AXES})
    # An array of any other name has the positions only while it is alone.
    is_alone = len(matrices) + len(columns) == 1
    known = POSITIONS + _COLORS
    arrays = {n if is_alone or n.lower() in known else "pos": m for n, m in matrices.items()}
    is_new = "red" in columns and "red" not in table.metadata.get("layout", ())
    if "color" in table.metadata and is_new:
        arrays["color"] = np.stack([columns.pop(channel) for channel in CHANNELS], 1)
    for name, values in [*columns.items(), *table.metadata.get("arrays", {}).items()]:
        token = name
        if name.lower() in _COLORS and values.shape[1:] == (3,) and "color" not in table.metadata:
            token = safe_name(f"{name}_", arrays)  # It would be read as the colour.
        elif not name.isidentifier() or name in arrays:
            token = safe_name(name.replace("/", "_"), arrays)
        arrays[token] = values
        if token != name:
            warn(f"the archive holds the field {name!r} as {token!r}")
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            # A bare ZipInfo has a fixed date, so that equal clouds give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, values)
