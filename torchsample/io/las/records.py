"""The variable-length records of LAS that describe extra bytes and waveforms."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .. import crs

_SPEC, _EXTRA_BYTES, _WAVEFORMS = "LASF_Spec", 4, 65535
_ENTRY = 192  # Bytes for each extra dimension.
_HAS_NODATA, _HAS_BOUNDS = 1, 6
_WAVEFORMS_INSIDE, _WAVEFORMS_BESIDE = 2, 4
_POINTERS = 227  # To the waveforms, and then to the first extended record.


def all_records(header: Any) -> list[Any]:
    return [*header.vlrs, *(header.evlrs or [])]


def _is(record: Any, number: int) -> bool:
    return bool((record.user_id, record.record_id) == (_SPEC, number))


def _entries(data: bytes, form: Any) -> Iterator[tuple[int, Any, str]]:
    """Each typed extra dimension: its place in the record, itself, and its widened type."""
    dimensions = {dimension.name: dimension for dimension in form.extra_dimensions}
    for place in range(0, len(data) - _ENTRY + 1, _ENTRY):
        name = data[place + 4 : place + 36].partition(b"\0")[0].decode("utf-8", "replace")
        if data[place + 2] and name in dimensions:
            yield place, dimensions[name], f"<{dimensions[name].dtype.base.kind}8"


def _scaling(dimension: Any) -> tuple[Any, Any]:
    return (1, 0) if dimension.scales is None else (dimension.scales[0], dimension.offsets[0])


def nodata_of(header: Any) -> dict[str, Any]:
    """As the values of the fields are, after their scale and offset."""
    nodata = {}
    for data in (r.record_data_bytes() for r in header.vlrs if _is(r, _EXTRA_BYTES)):
        for place, dimension, wide in _entries(data, header.point_format):
            if data[place + 3] & _HAS_NODATA:
                scale, offset = _scaling(dimension)
                with np.errstate(all="ignore"):
                    raw = np.frombuffer(data, wide, 1, place + 40).astype(dimension.dtype.base)
                    nodata[dimension.name] = (raw * scale + offset).item()
    return nodata


def declare_nodata(header: Any, nodata: dict[str, Any]) -> set[str]:
    """Return the fields for which that worked. laspy forgets nodata, and miscounts the bounds."""
    import laspy

    declared = set()
    for number, record in enumerate(header.vlrs):
        if not _is(record, _EXTRA_BYTES):
            continue
        data = bytearray(record.record_data_bytes())
        for place, dimension, wide in _entries(bytes(data), header.point_format):
            data[place + 3] &= ~(_HAS_NODATA | _HAS_BOUNDS)
            data[place + 64 : place + 112] = bytes(48)
            if (raw := nodata.get(dimension.name)) is not None:
                if dimension.scales is not None:
                    scale, offset = _scaling(dimension)
                    raw = (
                        (raw - offset) / scale if "f" in wide else np.round((raw - offset) / scale)
                    )
                with np.errstate(all="ignore"):
                    stored = np.full(dimension.num_elements, raw).astype(wide).tobytes()
                data[place + 40 : place + 40 + len(stored)] = stored
                data[place + 3] |= _HAS_NODATA
                declared.add(dimension.name)
        header.vlrs[number] = laspy.VLR(_SPEC, _EXTRA_BYTES, record.description, bytes(data))
    return declared


def has_waveforms(header: Any) -> bool:
    flagged = header.global_encoding.value & (_WAVEFORMS_INSIDE | _WAVEFORMS_BESIDE)
    described = (r.user_id == _SPEC and 100 <= r.record_id < 356 for r in all_records(header))
    return bool(flagged or holds_waveforms(header) or any(described))


def holds_waveforms(header: Any) -> bool:
    """Those of LAS 1.4 are a record, which laspy reads and writes."""
    return any(_is(record, _WAVEFORMS) for record in header.evlrs or [])


def forget_waveforms(header: Any) -> None:
    header.global_encoding.value &= ~_WAVEFORMS_INSIDE
    header.start_of_waveform_data_packet_record = 0


def point_to_waveforms(file: BinaryIO, header: Any) -> None:
    """In a file that has just been written."""
    file.seek(_POINTERS + 8)
    (place,) = struct.unpack("<Q", file.read(8))
    for record in header.evlrs:
        if _is(record, _WAVEFORMS):
            file.seek(_POINTERS)
            file.write(struct.pack("<Q", place))
            return
        place += 60 + len(record.record_data_bytes())


def other_records(header: Any) -> list[str]:
    """The names of those that no other format has a place for, apart from the waveforms."""
    return [
        f"{record.user_id} {record.record_id}"
        for record in all_records(header)
        if record.user_id not in (crs.USER_ID, "laszip encoded", "copc", "liblas")
        and not (
            record.user_id == _SPEC
            and (record.record_id == _EXTRA_BYTES or record.record_id >= 100)
        )
    ]
