"""The variable-length records of LAS that describe extra bytes and waveforms."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .. import crs

_SPEC = "LASF_Spec"
_EXTRA_BYTES, _WAVEFORMS = 4, 65535  # The numbers of two of its records.
_ENTRY = 192  # The bytes that describe one extra dimension.
# Places within an entry, and the bits of its options.
_TYPE, _OPTIONS, _NAME, _NODATA, _BOUNDS = 2, 3, 4, 40, 64
_HAS_NODATA, _HAS_BOUNDS = 1, 6
_WAVEFORMS_INSIDE, _WAVEFORMS_BESIDE = 2, 4
_POINTERS = 227  # To the waveforms, and then to the first extended record.


def all_records(header: Any) -> list[Any]:
    return [*header.vlrs, *(header.evlrs or [])]


def _is_spec_record(record: Any, number: int) -> bool:
    return bool((record.user_id, record.record_id) == (_SPEC, number))


def _extra_dimensions(data: bytes, form: Any) -> Iterator[tuple[int, Any, str]]:
    """Yield each typed extra dimension, between its place in the record and its 8-byte type."""
    dimensions = {dimension.name: dimension for dimension in form.extra_dimensions}
    for place in range(0, len(data) - _ENTRY + 1, _ENTRY):
        name = (
            data[place + _NAME : place + _NAME + 32].partition(b"\0")[0].decode("utf-8", "replace")
        )
        if data[place + _TYPE] and name in dimensions:
            yield place, dimensions[name], f"<{dimensions[name].dtype.base.kind}8"


def _scale_and_offset(dimension: Any) -> tuple[Any, Any]:
    return (1, 0) if dimension.scales is None else (dimension.scales[0], dimension.offsets[0])


def nodata_of(header: Any) -> dict[str, Any]:
    """Return the nodata of the extra dimensions, scaled and offset as their values are."""
    nodata = {}
    for data in (r.record_data_bytes() for r in header.vlrs if _is_spec_record(r, _EXTRA_BYTES)):
        for place, dimension, wide in _extra_dimensions(data, header.point_format):
            if data[place + _OPTIONS] & _HAS_NODATA:
                scale, offset = _scale_and_offset(dimension)
                with np.errstate(all="ignore"):
                    raw = np.frombuffer(data, wide, 1, place + _NODATA).astype(dimension.dtype.base)
                    nodata[dimension.name] = (raw * scale + offset).item()
    return nodata


def declare_nodata(header: Any, nodata: dict[str, Any]) -> set[str]:
    """Write ``nodata`` into the record of extra bytes, and return the fields that got it.

    laspy forgets nodata and miscounts the bounds, so those are cleared.
    """
    import laspy

    declared = set()
    for number, record in enumerate(header.vlrs):
        if not _is_spec_record(record, _EXTRA_BYTES):
            continue
        data = bytearray(record.record_data_bytes())
        for place, dimension, wide in _extra_dimensions(bytes(data), header.point_format):
            data[place + _OPTIONS] &= ~(_HAS_NODATA | _HAS_BOUNDS)
            data[place + _BOUNDS : place + _BOUNDS + 48] = bytes(48)
            if (raw := nodata.get(dimension.name)) is not None:
                if dimension.scales is not None:
                    scale, offset = _scale_and_offset(dimension)
                    raw = (raw - offset) / scale
                    if "f" not in wide:
                        raw = np.round(raw)
                with np.errstate(all="ignore"):
                    stored = np.full(dimension.num_elements, raw).astype(wide).tobytes()
                data[place + _NODATA : place + _NODATA + len(stored)] = stored
                data[place + _OPTIONS] |= _HAS_NODATA
                declared.add(dimension.name)
        header.vlrs[number] = laspy.VLR(_SPEC, _EXTRA_BYTES, record.description, bytes(data))
    return declared


def has_waveforms(header: Any) -> bool:
    """Tell whether the file has waveforms, in itself or beside it."""
    flagged = header.global_encoding.value & (_WAVEFORMS_INSIDE | _WAVEFORMS_BESIDE)
    described = (r.user_id == _SPEC and 100 <= r.record_id < 356 for r in all_records(header))
    return bool(flagged or holds_waveforms(header) or any(described))


def holds_waveforms(header: Any) -> bool:
    """Tell whether the waveforms are a record of LAS 1.4, which laspy reads and writes."""
    return any(_is_spec_record(record, _WAVEFORMS) for record in header.evlrs or [])


def forget_waveforms(header: Any) -> None:
    header.global_encoding.value &= ~_WAVEFORMS_INSIDE
    header.start_of_waveform_data_packet_record = 0


def point_to_waveforms(file: BinaryIO, header: Any) -> None:
    """Set the header's pointer to the waveforms, in a file that has just been written."""
    file.seek(_POINTERS + 8)
    (place,) = struct.unpack("<Q", file.read(8))
    for record in header.evlrs:
        if _is_spec_record(record, _WAVEFORMS):
            file.seek(_POINTERS)
            file.write(struct.pack("<Q", place))
            return
        place += 60 + len(record.record_data_bytes())


def other_records(header: Any) -> list[str]:
    """Name the records that no other format has a place for, apart from the waveforms."""
    names = []
    for record in all_records(header):
        is_waveform = record.user_id == _SPEC and record.record_id >= 100
        is_layout = record.user_id in (crs.USER_ID, "laszip encoded", "copc", "liblas")
        if not (is_waveform or is_layout or _is_spec_record(record, _EXTRA_BYTES)):
            names.append(f"{record.user_id} {record.record_id}")
    return names
