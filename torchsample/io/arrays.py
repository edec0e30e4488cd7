"""NumPy files."""

import math
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, BinaryIO

import numpy as np

from .._core.notices import warn
from .streams import MAX_FIELDS, remaining, require_bytes
from .table import AXES, CHANNELS, Array, Table, name_columns, records, safe_name

MAX_DEFLATE_GROWTH = 1032
POSITIONS = ("pos", "points", "xyz", "coord", "vertices")
_COLORS = ("color", "colors", "colour", "rgb")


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
    values_per_point = math.prod(shape[2:] or shape[1:])
    if dtype.itemsize == 0 or min(shape, default=0) < 0 or values_per_point > MAX_FIELDS:
        raise ValueError(f"has an array of the unusable shape {shape} or type {dtype}")
    require_bytes(math.prod(shape) * dtype.itemsize, size - file.tell())
    file.seek(0)
    return formats.read_array(file)


def _add_field(table: Table, name: str, values: Array) -> None:
    """Add a column if it holds numbers or text, and otherwise warn."""
    numeric = values.dtype.kind in "biuf" and values.itemsize <= 8 and values.ndim <= 2
    if numeric or (values.dtype.kind == "U" and values.ndim == 1):
        table.add(name, values)
    else:
        warn(f"the field {name!r} of type {values.dtype} is left out")


def _add_points(table: Table, array: Array, names: list[str] | None) -> None:
    """Add the columns of the main array, which is structured or has a row for each point."""
    if array.dtype.names:
        for name in array.dtype.names:
            _add_field(table, name, array.reshape(-1)[name])
    elif array.ndim in (2, 3) and array.dtype.kind in "iuf" and array.itemsize <= 8:
        rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
        name_columns(list(rows.T), names, table)
    else:
        raise ValueError(f"needs numbers of shape (N, 3) or wider, got {array.dtype} {array.shape}")


def read_npy(file: BinaryIO, names: list[str] | None) -> Table:
    table = Table()
    _add_points(table, _read_array(file, remaining(file)), names)
    return table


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
    arrays: dict[str, Array], main: str | None, names: list[str] | None, table: Table
) -> Table:
    """Fill ``table`` from the arrays of an archive.

    ``arrays[main]`` has the positions. If ``main`` is None, three arrays have one axis each.
    """
    if main is not None:
        _add_points(table, arrays.pop(main), names)
    columns = {**table.columns, **arrays}
    first = next((v for n, v in columns.items() if n.lower() in ("x", "lon", "longitude")), None)
    if first is None or first.ndim == 0:
        raise ValueError(f"has no array named {' or '.join(POSITIONS)}, nor x, y and z")
    for name, values in arrays.items():
        if values.shape[:1] != first.shape[:1]:
            warn(f"the array {name!r} has no row for each point, and is left out")
        elif name.lower() in _COLORS and values.shape[1:] == (3,) and "red" not in table.columns:
            for channel, part in zip(CHANNELS, values.T, strict=True):
                _add_field(table, channel, part)
        else:
            _add_field(table, name, values)
    return table


def read_npz(file: BinaryIO, names: list[str] | None) -> Table:
    arrays = _read_members(file)
    main = next((key for key in arrays if key.lower() in POSITIONS or len(arrays) == 1), None)
    return from_named_arrays(arrays, main, names, Table())


def write_npy(file: BinaryIO, table: Table) -> None:
    np.save(file, records({name or "field": values for name, values in table.columns.items()}))


def write_npz(file: BinaryIO, table: Table) -> None:
    columns = dict(table.columns)
    arrays = {"pos": np.stack([columns.pop(axis) for axis in AXES], 1)}
    if "color" in table.metadata:
        arrays["color"] = np.stack([columns.pop(channel) for channel in CHANNELS], 1)
    for name, values in columns.items():
        token = name
        if not name.isidentifier() or name in arrays:
            token = safe_name(name.replace("/", "_"), arrays)
        arrays[token] = values
        if token != name:
            warn(f"the archive holds the field {name!r} as {token!r}")
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            # A bare ZipInfo has a fixed date, so that equal clouds give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, values)
