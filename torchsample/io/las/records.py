"""The variable-length records of LAS, which pass from one file to the next byte for byte.

laspy parses the records that it knows, and writes them in its own way. It also cuts names that fill
their space. So each record that is read gets the attribute ``stored``, with the file's own bytes.
"""

import copy
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from .. import crs
from ..streams import require_bytes

_SPEC = "LASF_Spec"
_CLASS_NAMES, EXTRA_BYTES, _WAVEFORMS = 0, 4, 65535  # The numbers of three of its records.
_WAVEFORMS_INSIDE, _WAVEFORMS_BESIDE = 2, 4
WKT = 16  # Another bit of the global encoding: the WKT counts, and not the GeoTIFF keys.
_POINTERS = 227  # To the waveforms, and then to the first extended record.
# A record begins with its identity, the length of its data, and a description.
_IDENTITY = struct.Struct("<2x16sH")
_DESCRIPTION = 32
_LAX = ("LAStools", 30)


class Stored(NamedTuple):
    """The bytes of a record. ``data`` is None where laspy has left them alone."""

    identity: bytes
    description: bytes
    data: bytes | None


class Place(NamedTuple):
    """Where a record starts in a file, where its data start, and where they end."""

    start: int
    data: int
    end: int


def unpack_at(file: BinaryIO, place: int, layout: str, size: int) -> tuple[Any, ...]:
    """Read a ``struct`` layout at ``place``, in a file of ``size`` bytes."""
    require_bytes(place + struct.calcsize(layout), size)
    file.seek(place)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def find_records(file: BinaryIO, size: int) -> Iterator[Place]:
    """Yield the place of each record in a file of ``size`` bytes, the extended ones last."""
    # The numbers are places from the specification's table of the header.
    first, _, count = unpack_at(file, 94, "<HII", size)
    lists = [(first, count, "<H")]
    if unpack_at(file, 25, "B", size)[0] >= 4:
        first, count = unpack_at(file, _POINTERS + 8, "<QI", size)
        lists.append((first, count, "<Q"))
    for start, count, length_type in lists:
        for _ in range(count):
            (length,) = unpack_at(file, start + _IDENTITY.size, length_type, size)
            data = start + _IDENTITY.size + struct.calcsize(length_type) + _DESCRIPTION
            require_bytes(data + length, size)
            yield Place(start, data, data + length)
            start = data + length


def _read_range(file: BinaryIO, start: int, end: int) -> bytes:
    file.seek(start)
    return file.read(end - start)


def all_records(header: Any) -> list[Any]:
    return [*header.vlrs, *(header.evlrs or [])]


def remember_bytes(file: BinaryIO, size: int, header: Any) -> None:
    """Give each record of a header that laspy has just read its ``stored`` bytes."""
    import laspy

    position = file.tell()
    places = find_records(file, size)
    for record in all_records(header):
        for place in places:  # laspy drops a record that describes no bytes.
            identity = _read_range(file, place.start, place.start + _IDENTITY.size)
            user, number = _IDENTITY.unpack(identity)
            if (user.partition(b"\0")[0].decode(), number) == (record.user_id, record.record_id):
                description = _read_range(file, place.data - _DESCRIPTION, place.data)
                is_parsed = type(record) is not laspy.VLR
                data = _read_range(file, place.data, place.end) if is_parsed else None
                record.stored = Stored(identity, description, data)
                break
    file.seek(position)


def data_of(record: Any) -> bytes:
    """Return the data of a record, as its file had them."""
    stored = getattr(record, "stored", None)
    return bytes(record.record_data_bytes()) if not stored or stored.data is None else stored.data


def plain_copy(record: Any, data: bytes) -> Any:
    """Return a record like this one that laspy writes as it is, with the given data."""
    import laspy

    stored = getattr(record, "stored", None)
    if stored is None:
        return laspy.VLR(record.user_id, record.record_id, record.description, data)
    # laspy takes only ASCII, and finish_records puts the true names in.
    copy = laspy.VLR(record.user_id.encode("ascii", "replace").decode(), record.record_id, "", data)
    copy.stored = stored._replace(data=None)
    return copy


def _locates_points(record: Any) -> bool:
    """Tell whether a record says where in its own file the points are, and so holds in no other."""
    is_lax = (record.user_id, record.record_id) == _LAX
    return is_lax or record.user_id in ("laszip encoded", "copc")


def make_plain(header: Any) -> None:
    """Replace the records of a header that is to be written by their plain copies."""
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [plain_copy(r, data_of(r)) for r in records if not _locates_points(r)]


def finish_records(file: BinaryIO, header: Any) -> None:
    """Restore the records' own names in a file that has just been written, and find the waveforms.

    ``header`` has no record of the compression, which laspy adds after the other short ones.
    """
    places = list(find_records(file, file.seek(0, 2)))
    extended = len(header.evlrs or []) if header.version.minor >= 4 else 0
    del places[len(header.vlrs) : len(places) - extended]
    for record, place in zip(all_records(header), places, strict=False):
        if stored := getattr(record, "stored", None):
            file.seek(place.start)
            file.write(stored.identity)
            file.seek(place.data - _DESCRIPTION)
            file.write(stored.description)
        if is_spec_record(record, _WAVEFORMS) and holds_waveforms(header):
            file.seek(_POINTERS)
            file.write(struct.pack("<Q", place.start))


def is_spec_record(record: Any, number: int) -> bool:
    return bool((record.user_id, record.record_id) == (_SPEC, number))


def crs_of(header: Any) -> crs.Crs:
    """Return the coordinate system that the records of a header declare."""
    records = (record for record in all_records(header) if record.user_id == crs.USER_ID)
    declared = crs.from_records({record.record_id: data_of(record) for record in records})
    return crs.without_leftovers(declared, bool(header.global_encoding.value & WKT))


def class_names(header: Any) -> list[Any]:
    return [record for record in all_records(header) if is_spec_record(record, _CLASS_NAMES)]


def with_class_names(header: Any, records: list[Any]) -> Any:
    """Copy a header, with these ``records`` in place of its own names of classes."""
    header = copy.deepcopy(header)
    for own in (header.vlrs, header.evlrs or []):
        own[:] = [record for record in own if not is_spec_record(record, _CLASS_NAMES)]
    header.vlrs.extend(records)
    return header


def has_waveforms(header: Any) -> bool:
    """Tell whether the file has waveforms, in itself or beside it."""
    flagged = header.global_encoding.value & (_WAVEFORMS_INSIDE | _WAVEFORMS_BESIDE)
    described = (r.user_id == _SPEC and 100 <= r.record_id < 356 for r in all_records(header))
    return bool(flagged or holds_waveforms(header) or any(described))


def holds_waveforms(header: Any) -> bool:
    """Tell whether the waveforms are a record of LAS 1.4, which laspy reads and writes."""
    return any(is_spec_record(record, _WAVEFORMS) for record in header.evlrs or [])


def forget_waveforms(header: Any) -> bool:
    """Point to no waveforms within the file, and tell whether there were any."""
    were_inside = bool(header.global_encoding.value & _WAVEFORMS_INSIDE)
    header.global_encoding.value &= ~_WAVEFORMS_INSIDE
    header.start_of_waveform_data_packet_record = 0
    return were_inside


def other_records(header: Any) -> list[str]:
    """Name the records that no other format has a place for, apart from the waveforms."""
    names = []
    for record in all_records(header):
        is_waveform = record.user_id == _SPEC and record.record_id >= 100
        is_layout = record.user_id in (crs.USER_ID, "liblas") or _locates_points(record)
        if not (is_waveform or is_layout or is_spec_record(record, EXTRA_BYTES)):
            names.append(f"{record.user_id} {record.record_id}")
    return names
