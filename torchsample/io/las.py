"""LAS and LAZ, through laspy."""

import copy
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from .streams import remaining, require_bytes
from .table import AXES, CHANNELS, Array, Table, safe_name

_CHUNK_BYTES = 2**26
_MOST_POINTS_PER_BYTE = 1000  # Of LAZ. Real scans stay below 2.
_WITH_COLOR = {0: 2, 1: 3, 4: 5, 6: 7, 9: 10}


def _unpack(file: BinaryIO, place: int, layout: str, size: int) -> tuple[int, ...]:
    require_bytes(place + struct.calcsize(layout), size)
    file.seek(place)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _check_promises(file: BinaryIO) -> None:
    """laspy and lazrs allocate whatever a header asks for."""
    size = remaining(file)
    if file.read(4) != b"LASF":
        raise ValueError("is not a LAS file: it does not begin with 'LASF'")
    length, start, records, form, width, count = _unpack(file, 94, "<HIIBHI", size)
    require_bytes(max(start, length + 54 * records), size)
    if _unpack(file, 25, "B", size)[0] >= 4:
        place, extended, count = _unpack(file, 235, "<QIQ", size)
        for _ in range(extended):
            place += 60 + _unpack(file, place + 20, "<Q", size)[0]
            require_bytes(place, size)
    if not form & 0x80:
        require_bytes(start + count * width, size)
    elif count > _MOST_POINTS_PER_BYTE * (size - start):
        raise ValueError(f"its {size - start} compressed bytes claim to be {count} points")
    elif count:
        (table,) = _unpack(file, start, "<q", size)
        table = _unpack(file, size - 8, "<q", size)[0] if table == -1 else table
        if table < start or _unpack(file, table + 4, "<I", size)[0] > size:
            raise ValueError("its table of compressed chunks is corrupt")
    file.seek(0)


@contextmanager
def _plain_errors(action: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # A panic of lazrs is no Exception.
        if isinstance(error, (KeyboardInterrupt, SystemExit, OSError, MemoryError)):
            raise
        raise ValueError(f"cannot be {action} as LAS: {type(error).__name__}: {error}") from None


def read(file: BinaryIO) -> Table:
    import laspy

    _check_promises(file)
    with (
        _plain_errors("read"),
        laspy.open(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs) as reader,
    ):
        header, form = reader.header, reader.header.point_format
        chunks = [chunk.array for chunk in reader.chunk_iterator(_CHUNK_BYTES // form.size)]
        rows = np.concatenate([np.empty(0, form.dtype()), *chunks])
        points = laspy.ScaleAwarePointRecord(rows, form, header.scales, header.offsets)
        names = [*AXES, *(name for name in form.dimension_names if name not in ("X", "Y", "Z"))]
        with np.errstate(all="ignore"):
            columns = {name: np.asarray(points[name]) for name in names}
    if len(rows) != header.point_count:
        raise ValueError(f"is truncated: it holds {len(rows)} of {header.point_count} points")
    return Table(columns, {"las": header})


def _new_header(table: Table) -> Any:
    """LAS 1.4 on the finest decimal grid that its 32-bit coordinates can span."""
    import laspy

    header = laspy.LasHeader(version="1.4", point_format=6)
    axes = [table.columns[axis] for axis in AXES]
    if len(axes[0]):
        header.offsets = np.array([np.floor(float(axis.min())) for axis in axes])
        extent = (np.array([float(axis.max()) for axis in axes]) - header.offsets).max()
        header.scales = np.full(3, 10.0 ** np.ceil(np.log10(max(extent, 1.0) / 2.1e9)))
    return header


def _prepared_header(table: Table) -> Any:
    import laspy

    header = copy.deepcopy(table.metadata["las"]) if "las" in table.metadata else _new_header(table)
    header.point_count = 0
    # These index the chunks of the file that was read.
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [record for record in records if record.user_id != "copc"]
    extra = list(header.point_format.extra_dimension_names)
    header.remove_extra_dims([name for name in extra if name not in table.columns])
    if "color" in table.metadata and header.point_format.id in _WITH_COLOR:
        form = laspy.PointFormat(_WITH_COLOR[header.point_format.id])
        form.dimensions.extend(header.point_format.extra_dimensions)
        header.set_version_and_point_format(max(header.version, laspy.header.Version(1, 2)), form)
    return header


def _fits(values: Array, dimension: Any) -> bool:
    if int(np.prod(values.shape[1:])) != dimension.num_elements:
        return False
    if dimension.scales is not None or dimension.kind.name == "FloatingPoint":
        return True
    bits = dimension.num_bits // dimension.num_elements
    low = -(2 ** (bits - 1)) if dimension.kind.name == "SignedInteger" else 0
    inside = (values >= low) & (values <= low + 2**bits - 1)
    return bool((inside & (values == np.round(values + 0))).all())


def _assign_dimensions(table: Table, header: Any) -> dict[str, Array]:
    """The columns by dimension; those that no standard one holds become extra bytes."""
    import laspy

    form, columns = header.point_format, {}
    known = set(form.dimension_names) - {"X", "Y", "Z"}
    for name, values in list(table.columns.items())[3:]:
        width = int(np.prod(values.shape[1:]))
        if values.dtype.kind == "U" or (width > 3 and (values.dtype != np.uint8 or width > 255)):
            table.notes.append(f"LAS cannot hold the field {name!r}; it is left out")
        elif name in known and _fits(values, form.dimension_by_name(name)):
            dimension = form.dimension_by_name(name)
            stored = np.uint8 if dimension.dtype is None else dimension.dtype.base
            columns[name] = values.astype(stored) if dimension.scales is None else values
        else:
            token = safe_name(name, {*form.dimension_names, *form.dtype().names, *AXES}, 28)
            dtype = {"bool": "uint8", "float16": "float32"}.get(
                values.dtype.name, values.dtype.name
            )
            header.add_extra_dim(
                laspy.ExtraBytesParams(token, f"{width}{dtype}" if width > 1 else dtype)
            )
            columns[token] = values.astype(dtype) if width > 1 else values.astype(dtype).ravel()
            if (token, dtype) != (name, values.dtype.name):
                table.notes.append(f"LAS holds the field {name!r} as {token!r} of type {dtype}")
    return columns


def write(file: BinaryIO, table: Table, compress: bool) -> None:
    import laspy

    if not all(np.isfinite(table.columns[axis]).all() for axis in AXES):
        raise ValueError("LAS cannot hold non-finite positions")
    dtype, white = table.metadata.get("color", ("uint16", 0))
    if dtype != "uint16":
        for name in CHANNELS:
            table.columns[name] = (table.columns[name] * (65535 / white)).round().astype(np.uint16)
    with _plain_errors("written"):
        header = _prepared_header(table)
        columns = _assign_dimensions(table, header)
        points = laspy.ScaleAwarePointRecord.zeros(len(table.columns["x"]), header=header)
        data = laspy.LasData(header, points)
        for axis, scale, offset in zip(AXES, header.scales, header.offsets, strict=True):
            exact = (table.columns[axis].astype(np.float64) - offset) / scale
            if abs(exact).max(initial=0) >= 2**31 - 1:
                raise OverflowError(f"{axis} lies outside what the scale and the offset can hold")
            data[axis.upper()] = exact.round().astype(np.int32)
            if "las" in table.metadata and abs(exact - exact.round()).max(initial=0) > 0.01:
                table.notes.append(f"{axis} is rounded to the scale of the LAS header, {scale:g}")
        for name, values in columns.items():
            data[name] = values
        data.write(file, do_compress=compress, laz_backend=laspy.LazBackend.Lazrs)
