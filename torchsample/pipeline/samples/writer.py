"""Writing the samples file, which is stored data. See docs/formats.md."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...io.color import to_eight_bits
from ...io.formats import suffix_of, write_table
from ...io.ply.fields import as_comment, declarations
from ...io.table import AXES, CHANNELS, Array, Table, free_name
from ..fields.schema import Columns, Field, with_nodata
from .record import Samples

VERSION = 2
_MARK = "torchsample "
_CHECKSUMMED = ("samples", "graph", "order", "geometry", "color", "degrees", "attribute")
# Only some files have these. A release that does not know them finds the header changed, and warns.
_CHECKSUMMED_IF_PRESENT = ("heights", "stack", "sizes")
_SIZES_PER_LINE = 64
Entries = dict[str, list[str]]  # The JSON texts of the header's comments, by key.


def check_name(path: Path) -> None:
    if suffix_of(path) != ".ply":
        raise ValueError(f"{path}: a samples file is a PLY, and must end in .ply")


def header_entries(comments: list[str]) -> Entries:
    """Collect torchsample's entries from the comments of a PLY header."""
    entries: Entries = {}
    for comment in comments:
        if comment.startswith(_MARK):
            key, _, text = comment.removeprefix(_MARK).partition(" ")
            entries.setdefault(key, []).append(text)
    return entries


def checksum(values: Array, by_index: Array) -> str:
    """Return the CRC-32 of the rows in the order ``by_index``, so that a file may be shuffled."""
    values = values[by_index]
    if values.dtype.kind == "U":
        return f"{zlib.crc32(as_comment(values.tolist()).encode()):08x}"
    if values.dtype.kind == "f":
        values[np.isnan(values)] = np.nan  # It has many forms.
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return f"{zlib.crc32(values.tobytes(), zlib.crc32(values.dtype.name.encode())):08x}"


def header_checksum(entries: Entries, crs: dict[str, Any]) -> str:
    """Return the CRC-32 of the entries that decide how the cloud is rebuilt."""
    keys = [*_CHECKSUMMED, *(key for key in _CHECKSUMMED_IF_PRESENT if key in entries)]
    covered = [entries.get(key, []) for key in keys], sorted(crs.items())
    return f"{zlib.crc32(as_comment(covered).encode()):08x}"


def _store_field(
    field: Field, samples: Samples, columns: Columns, by_index: Array
) -> dict[str, Any]:
    """Add the field's true and fitted values to ``columns``, and return its header entry."""
    name = field.name
    values = samples.values[name]
    stored = name
    fitted = None
    is_stored_for_display = field.color and np.array_equal(values, columns[name])
    if not is_stored_for_display:
        stored = free_name(f"source_{name}" if name in columns else name, columns)
        columns[stored] = values
    if name in samples.fitted:
        fitted = free_name(f"fitted_{name}", {*columns, *samples.values})
        columns[fitted] = samples.fitted[name].astype(np.result_type(np.float32, values))
    return {
        "name": name,
        "type": field.dtype,
        "span": field.span,
        "colour": field.color,
        "stored": stored,
        "fitted": fitted,
        "kind": field.kind,
        "group": field.group,
        "nodata": field.nodata,
        "blend": samples.blend_of(name) if field.span and samples.blends is not None else None,
        "crc32": [checksum(columns[n], by_index) for n in (stored, fitted) if n is not None],
        **({"turn": field.turn} if field.turn else {}),
    }


def _optional_entries(samples: Samples) -> Iterator[tuple[str, Any]]:
    if samples.height_scale != 1:
        yield "heights", samples.height_scale
    if samples.gps_time is not None:
        yield "clock", samples.gps_time
    if samples.stack is not None:
        yield "stack", samples.stack.checksum
        for start in range(0, len(samples.stack.sizes), _SIZES_PER_LINE):
            yield "sizes", samples.stack.sizes[start : start + _SIZES_PER_LINE]


def write(path: Path, samples: Samples, settings: dict[str, Any]) -> None:
    """Write a samples file. ``settings`` are recorded for people to read."""
    check_name(path)
    columns = dict(zip(AXES, samples.pos.T, strict=True))
    by_index = np.argsort(samples.index)
    if samples.color:
        step = samples.color[1] / 255
        columns |= {name: to_eight_bits(samples.values[name], step) for name in CHANNELS}
    columns["index"] = samples.index.astype(np.int32 if samples.points <= 2**31 else np.int64)
    described = [_store_field(field, samples, columns, by_index) for field in samples.fields]
    geometry = {"points": samples.points, "sha256": samples.checksum}
    entries = [
        ("samples", VERSION),
        ("graph", samples.graph_options._asdict()),
        ("order", samples.order),
        ("geometry", {**geometry, "index": checksum(samples.index, by_index)}),
        ("color", samples.color),
        ("degrees", samples.height_unit),
        *_optional_entries(samples),
        *(("attribute", entry) for entry in described),
    ]
    comments = [f"{_MARK}{key} {as_comment(value)}" for key, value in entries]
    own_checksum = header_checksum(header_entries(comments), samples.crs)
    metadata: dict[str, Any] = {"crs": samples.crs}
    if samples.color:
        metadata["color"] = samples.color
    comments.append(f"{_MARK}header {as_comment(own_checksum)}")
    comments.append(f"{_MARK}settings {as_comment(settings)}")
    comments += declarations(Table(columns, with_nodata(metadata, samples.fields)))
    write_table(path, Table(columns, {"comments": comments}))
