"""Reading LAS and LAZ, through laspy."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ..errors import plain_errors
from ..streams import remaining, require_bytes
from ..table import AXES, Array, Chunks, Table
from .extra_bytes import nodata_of
from .records import crs_of, find_records, remember_bytes, unpack_at

_CHUNK_BYTES = 2**26
_MOST_POINTS_PER_BYTE = 1000  # Of LAZ. Real scans stay below 2.
_ACTION = "read as LAS"


def _check_promises(file: BinaryIO) -> None:
    """Check the header against the file's size, as laspy and lazrs allocate whatever it asks."""
    size = remaining(file)
    if file.read(4) != b"LASF":
        raise ValueError("is not a LAS file: it does not begin with 'LASF'")
    # The numbers are places and sizes from the specification's table of the header.
    length, start, records, form, width, count = unpack_at(file, 94, "<HIIBHI", size)
    require_bytes(max(start, length + 54 * records), size)
    if unpack_at(file, 25, "B", size)[0] >= 4:
        (count,) = unpack_at(file, 247, "<Q", size)
    for _ in find_records(file, size):  # This checks the length of each.
        pass
    is_compressed = form & 0x80
    if not is_compressed:
        require_bytes(start + count * width, size)
    elif count > _MOST_POINTS_PER_BYTE * (size - start):
        raise ValueError(f"its {size - start} compressed bytes claim to be {count} points")
    elif count:
        (table,) = unpack_at(file, start, "<q", size)
        table = unpack_at(file, size - 8, "<q", size)[0] if table == -1 else table
        if table < start or unpack_at(file, table + 4, "<I", size)[0] > size:
            raise ValueError("its table of compressed chunks is corrupt")
    file.seek(0)


def _open(file: BinaryIO) -> Any:
    import laspy

    _check_promises(file)
    size = remaining(file)
    with plain_errors(_ACTION):
        reader = laspy.open(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
        remember_bytes(file, size, reader.header)
    return reader


def _read_records(reader: Any, rows: int) -> Iterator[Array]:
    """Yield the raw points, in arrays of at most ``rows``."""
    header = reader.header
    count = 0
    while count < header.point_count:
        with plain_errors(_ACTION):
            records = reader.read_points(min(rows, _CHUNK_BYTES // header.point_format.size)).array
        if len(records) == 0:
            raise ValueError(f"is truncated: it holds {count} of {header.point_count} points")
        count += len(records)
        yield records


def _make_table(records: Array, header: Any) -> Table:
    import laspy

    form = header.point_format
    with plain_errors(_ACTION), np.errstate(all="ignore"):
        points = laspy.ScaleAwarePointRecord(records, form, header.scales, header.offsets)
        names = [*AXES, *(name for name in form.dimension_names if name not in ("X", "Y", "Z"))]
        columns = {name: np.asarray(points[name]) for name in names}
        declared = {"crs": crs_of(header), "nodata": nodata_of(header)}
    return Table(columns, {"las": header, **{key: v for key, v in declared.items() if v}})


def empty_table(header: Any) -> Table:
    with plain_errors(_ACTION):
        return _make_table(np.empty(0, header.point_format.dtype()), header)


def read(file: BinaryIO) -> Table:
    with _open(file) as reader:
        parts = list(_read_records(reader, _CHUNK_BYTES))
    if not parts:
        return empty_table(reader.header)
    return _make_table(np.concatenate(parts), reader.header)


def read_chunks(file: BinaryIO, rows: int) -> Chunks:
    reader = _open(file)
    tables = (_make_table(records, reader.header) for records in _read_records(reader, rows))
    return Chunks(reader.header.point_count, tables)
