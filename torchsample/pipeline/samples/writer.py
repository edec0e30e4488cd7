"""Writing the samples file, which is stored data. See docs/samples-format.md."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...io.formats import open_input, suffix_of, write_table
from ...io.ply.fields import as_comment, declarations
from ...io.streams import read_header
from ...io.table import AXES, CHANNELS, Array, Table, free_name
from ..fields.schema import Columns, Field, declaring
from .record import Samples

VERSION = 2
_MARK = "torchsample "
_SEALED = ("samples", "graph", "order", "geometry", "color", "degrees", "attribute")
Entries = dict[str, list[str]]


def settings_comment(settings: dict[str, Any]) -> str:
    return f"{_MARK}settings {as_comment(settings)}"


def was_made_with(path: Path, settings: dict[str, Any]) -> bool:
    try:
        with open_input(path) as file:
            return f"comment {settings_comment(settings)}" in read_header(file, "end_header")
    except ValueError:
        return False


def check_name(path: Path) -> None:
    if suffix_of(path) != ".ply":
        raise ValueError(f"{path}: a samples file is a PLY, and must end in .ply")


def header_entries(comments: list[str]) -> Entries:
    entries: Entries = {}
    for comment in comments:
        if comment.startswith(_MARK):
            key, _, text = comment.removeprefix(_MARK).partition(" ")
            entries.setdefault(key, []).append(text)
    return entries


def checksum(values: Array, by_index: Array) -> str:
    """Of the rows in the order ``by_index``, so that the file's rows may be shuffled."""
    values = values[by_index]
    if values.dtype.kind == "U":
        return f"{zlib.crc32(as_comment(values.tolist()).encode()):08x}"
    if values.dtype.kind == "f":
        values[np.isnan(values)] = np.nan  # It has many forms.
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return f"{zlib.crc32(values.tobytes(), zlib.crc32(values.dtype.name.encode())):08x}"


def header_checksum(entries: Entries, crs: dict[str, Any]) -> str:
    sealed = [entries.get(key, []) for key in _SEALED], sorted(crs.items())
    return f"{zlib.crc32(as_comment(sealed).encode()):08x}"


def for_display(values: Array, white: int) -> Array:
    return (values * (255 / white)).round().clip(0, 255).astype(np.uint8)


def _store(field: Field, samples: Samples, columns: Columns, by_index: Array) -> dict[str, Any]:
    """Add the field to ``columns``, and return its entry."""
    name, values = field.name, samples.values[field.name]
    stored, fitted = name, None
    if not (field.color and np.array_equal(values, columns[name])):
        stored = free_name(f"source_{name}" if name in columns else name, columns)
        columns[stored] = values
    if name in samples.fitted:
        fitted = free_name(f"fitted_{name}", {*columns, *samples.values})
        columns[fitted] = samples.fitted[name].astype(np.result_type(np.float32, values))
    return {
        "name": name, "type": field.dtype, "span": field.span, "colour": field.color,
        "stored": stored, "fitted": fitted, "kind": field.kind, "group": field.group,
        "nodata": field.nodata,
        "blend": samples.blend_of(name) if field.span and samples.blends is not None else None,
        "crc32": [checksum(columns[n], by_index) for n in (stored, fitted) if n is not None],
    }  # fmt: skip


def write(path: Path, samples: Samples, settings: dict[str, Any]) -> list[str]:
    check_name(path)
    columns = dict(zip(AXES, samples.pos.T, strict=True))
    by_index = np.argsort(samples.index)
    if samples.color:
        columns |= {name: for_display(samples.values[name], samples.color[1]) for name in CHANNELS}
    columns["index"] = samples.index.astype(np.int32 if samples.points <= 2**31 else np.int64)
    described = [_store(field, samples, columns, by_index) for field in samples.fields]
    geometry = {"points": samples.points, "sha256": samples.checksum}
    entries = [
        ("samples", VERSION),
        ("graph", samples.graph_options._asdict()),
        ("order", samples.order),
        ("geometry", {**geometry, "index": checksum(samples.index, by_index)}),
        ("color", samples.color),
        ("degrees", samples.height_unit),
        *(("attribute", entry) for entry in described),
    ]
    comments = [f"{_MARK}{key} {as_comment(value)}" for key, value in entries]
    seal = header_checksum(header_entries(comments), samples.crs)
    metadata = {"crs": samples.crs, **({"color": samples.color} if samples.color else {})}
    comments += [f"{_MARK}header {as_comment(seal)}", settings_comment(settings)]
    comments += declarations(Table(columns, declaring(metadata, samples.fields)))
    return write_table(path, Table(columns, {"comments": comments}))
