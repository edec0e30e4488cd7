"""The record of LAS that describes the extra bytes of each point.

laspy writes that record anew, without its nodata and with wrong bounds. Here the entries that were
read stay as they are, apart from what is no longer true.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..table import Array
from .records import EXTRA_BYTES, data_of, is_spec_record, plain_copy

_ENTRY = 192  # The bytes that describe one extra dimension.
# Places within an entry, and the bits of its options.
_TYPE, _OPTIONS, _NAME, _NODATA, _MIN, _MAX, _SCALE = 2, 3, 4, 40, 64, 88, 112
_HAS_NODATA, _HAS_MIN, _HAS_MAX = 1, 2, 4


def _entries(records: list[Any]) -> dict[str, bytes]:
    """Return the entries of the first of ``records``, which is the one that counts, by name."""
    data = data_of(records[0]) if records else b""
    entries = (data[place : place + _ENTRY] for place in range(0, len(data) - _ENTRY + 1, _ENTRY))
    return {
        entry[_NAME : _NAME + 32].partition(b"\0")[0].decode("utf-8", "replace"): entry
        for entry in entries
    }


def _records_of(header: Any) -> list[Any]:
    return [record for record in header.vlrs if is_spec_record(record, EXTRA_BYTES)]


def _wide_type(dimension: Any) -> str:
    """Return the 8-byte type in which an entry holds the values of its dimension."""
    return f"<{dimension.dtype.base.kind}8"


def _scale_and_offset(dimension: Any) -> tuple[Any, Any]:
    return (1, 0) if dimension.scales is None else (dimension.scales[0], dimension.offsets[0])


def _to_stored(values: Any, dimension: Any) -> Any:
    """Undo the scale and the offset of a dimension."""
    if dimension.scales is None:
        return values
    scale, offset = _scale_and_offset(dimension)
    stored = (values - offset) / scale
    return stored if dimension.dtype.base.kind == "f" else np.round(stored)


def _read_nodata(entry: bytes, dimension: Any) -> Any:
    """Return the nodata of an entry, scaled and offset as the values are, or None."""
    if not (entry[_TYPE] and entry[_OPTIONS] & _HAS_NODATA):
        return None
    scale, offset = _scale_and_offset(dimension)
    stored = np.frombuffer(entry, _wide_type(dimension), 1, _NODATA)
    with np.errstate(all="ignore"):
        return (stored.astype(dimension.dtype.base) * scale + offset).item()


def nodata_of(header: Any) -> dict[str, Any]:
    """Return the nodata of each extra dimension that declares one."""
    entries = _entries(_records_of(header))
    described = (each for each in header.point_format.extra_dimensions if each.name in entries)
    nodata = {each.name: _read_nodata(entries[each.name], each) for each in described}
    return {name: value for name, value in nodata.items() if value is not None}


def _with_nodata(entry: bytes, dimension: Any, nodata: Any) -> bytes:
    if repr(_read_nodata(entry, dimension)) == repr(nodata):  # NaN would not equal itself.
        return entry
    changed = bytearray(entry)
    changed[_OPTIONS] &= ~_HAS_NODATA
    if nodata is not None:
        values = np.full(dimension.num_elements, _to_stored(nodata, dimension))
        with np.errstate(all="ignore"):
            stored = values.astype(_wide_type(dimension)).tobytes()
        changed[_NODATA : _NODATA + len(stored)] = stored
        changed[_OPTIONS] |= _HAS_NODATA
    return bytes(changed)


def _leave_bounds(values: Array, entry: bytes, dimension: Any) -> bool:
    """Tell whether some of the values lie beyond the range that their entry declares."""
    low, high = (
        np.frombuffer(entry, _wide_type(dimension), dimension.num_elements, place)
        for place in (_MIN, _MAX)
    )
    has_min = entry[_OPTIONS] & _HAS_MIN
    has_max = entry[_OPTIONS] & _HAS_MAX
    is_no_range = has_min and has_max and (low >= high).all()  # laspy fills in such bounds.
    if is_no_range or not (has_min or has_max):
        return False
    stored = _to_stored(values, dimension)
    nodata = _read_nodata(entry, dimension)
    is_known = nodata is None or values != nodata
    is_beyond = (bool(has_min) & (stored < low)) | (bool(has_max) & (stored > high))
    return bool((is_known & is_beyond).any())


def _without_bounds(entry: bytes) -> bytes:
    changed = bytearray(entry)
    changed[_OPTIONS] &= ~(_HAS_MIN | _HAS_MAX)
    changed[_MIN:_SCALE] = bytes(_SCALE - _MIN)
    return bytes(changed)


def describe_extra_bytes(
    header: Any, kept: Collection[str], columns: dict[str, Array], nodata: dict[str, Any]
) -> set[str]:
    """Merge the record that laspy has made into the one that was read, in the latter's place.

    ``kept`` names the dimensions that were read, whose values are in ``columns``. Return the
    dimensions whose ``nodata`` is declared.
    """
    made = header.vlrs.extract("ExtraBytesVlr")
    read = _records_of(header)
    old_entries = _entries(read)
    new_entries = _entries(made)
    dimensions = list(header.point_format.extra_dimensions)
    if len(kept) == len(dimensions):  # Bytes that had no entry need none.
        dimensions = [dimension for dimension in dimensions if dimension.name in old_entries]
    entries = {}
    for dimension in dimensions:
        name = dimension.name
        is_old = name in kept and name in old_entries
        entry = old_entries[name] if is_old else new_entries[name]
        if entry[_TYPE]:  # The options of bytes without a type are their number.
            entry = _with_nodata(entry, dimension, nodata.get(name))
            if not is_old or _leave_bounds(columns[name], entry, dimension):
                entry = _without_bounds(entry)
        entries[name] = entry
    if list(entries.items()) != list(old_entries.items()):
        place = next((n for n, r in enumerate(header.vlrs) if is_spec_record(r, EXTRA_BYTES)), None)
        header.vlrs[:] = [r for r in header.vlrs if not is_spec_record(r, EXTRA_BYTES)]
        if entries:
            record = plain_copy([*read, *made][0], b"".join(entries.values()))
            header.vlrs.insert(len(header.vlrs) if place is None else place, record)
    return {name for name, entry in entries.items() if entry[_TYPE] and name in nodata}
