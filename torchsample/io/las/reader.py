"""Reading LAS and LAZ, through laspy."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ..errors import plain_errors
from ..streams import Reading, count_rows, remaining, require_bytes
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


def _count_compressed(file: BinaryIO, header: Any) -> tuple[int, bool]:
    """Return how many points a LAZ file holds at least, and whether that is their exact number."""
    import lazrs

    description = header.vlrs.get("LasZipVlr")[0].record_data
    layout = lazrs.LazVlr(description)
    chunks = lazrs.read_chunk_table(file, layout) if description[0] > 1 else []
    if not chunks or layout.uses_variable_size_chunks():
        return sum(count for count, _ in chunks), True
    before_last = sum(count for count, _ in chunks[:-1])
    if chunks[-1][1] < header.point_format.size:  # It is empty.
        return before_last, True
    if header.point_format.id < 6:
        return before_last + 1, False
    # In the newer formats, a chunk gives its count after its first point.
    last = header.offset_to_point_data + 8 + sum(size for _, size in chunks[:-1])
    place = last + header.point_format.size
    return before_last + unpack_at(file, place, "<I", file.seek(0, 2))[0], True


def _count_points(file: BinaryIO, header: Any, size: int) -> tuple[int, bool]:
    """Count the points in a file of ``size`` bytes, as :func:`_count_compressed` does."""
    file.seek(start := header.offset_to_point_data)
    if header.are_points_compressed:
        return _count_compressed(file, header) if size > start + 16 else (0, True)
    ends = header.start_of_first_evlr, header.start_of_waveform_data_packet_record, size
    end = min(place for place in ends if place >= start)
    return count_rows(file, header.point_count, header.point_format.size, end), True


def _open(file: BinaryIO, reading: Reading) -> Any:
    import laspy

    _check_promises(file)
    size = remaining(file)
    with plain_errors(_ACTION):
        reader = laspy.open(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
        remember_bytes(file, size, reader.header)
        position = file.tell()
        held, is_exact = _count_points(file, reader.header, size)
        file.seek(position)
    count = reading.settle_count(reader.header.point_count, held)
    if count > reader.header.point_count and (not is_exact or count > _MOST_POINTS_PER_BYTE * size):
        raise ValueError("its compressed chunks do not say how many points they hold")
    reader.header.point_count = count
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


def read(file: BinaryIO, reading: Reading) -> Table:
    with _open(file, reading) as reader:
        parts = list(_read_records(reader, _CHUNK_BYTES))
    if not parts:
        return empty_table(reader.header)
    return _make_table(np.concatenate(parts), reader.header)


def read_chunks(file: BinaryIO, rows: int, reading: Reading) -> Chunks:
    reader = _open(file, reading)
    tables = (_make_table(records, reader.header) for records in _read_records(reader, rows))
    return Chunks(reader.header.point_count, tables)
