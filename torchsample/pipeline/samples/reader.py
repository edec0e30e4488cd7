"""Reading a samples file of any version, with what people have changed in it."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.notices import warn
from ...io.conversion import find_roles
from ...io.errors import about_file
from ...io.las.times import is_kind
from ...io.ply import format as ply
from ...io.streams import Reading, open_input
from ...io.table import AXES, CHANNELS, Array, Table
from ..fields.kinds import ANGLE, CATEGORICAL, COMPONENTS, CONTINUOUS, can_be_averaged
from ..fields.schema import (
    Columns,
    Field,
    FieldOptions,
    as_stored_value,
    choose_fields,
    groups_of,
    known_values,
    span_of,
    stack_columns,
)
from ..names import KINDS
from .record import Samples, Stack
from .select import MAX_NEIGHBORS, GraphOptions
from .weights import BlendWeights
from .writer import VERSION, Entries, checksum, header_checksum, header_entries

Entry = dict[str, Any]  # What the header says about one field.
# What a header of the wrong form can raise. NumPy parses some names of types as Python.
_SIGNS_OF_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
    SyntaxError,
)


def _require(sound: Any, what: str) -> None:
    """Refuse the file unless ``sound``. ``what`` names the part that is at fault."""
    if not sound:
        raise ValueError(f"its {what} is not one that is written")


def _parse_field(entry: Entry, stored: Array, edited: bool) -> tuple[Field, Array]:
    """Return a field and its values. One that was ``edited`` may have left its span and type."""
    name = str(entry["name"])
    color = bool(entry["colour"])
    span = entry["span"] and (float(entry["span"][0]), float(entry["span"][1]))
    kind = entry.get("kind", CONTINUOUS if span else CATEGORICAL)
    keeps_stored_type = stored.dtype.kind == "U" or (edited and not color)
    values = stored if keeps_stored_type else stored.astype(entry["type"])
    nodata = None if entry.get("nodata") is None else as_stored_value(entry["nodata"], values.dtype)
    known = known_values(values, nodata)
    if span and edited and not color and can_be_averaged(known):
        low, high = span_of(known)
        span = min(span[0], low), max(span[1], high)
    what = f"field {name!r}"
    _require(kind in KINDS and values.dtype.kind in "biufU", what)
    _require(bool(span) == (kind == CONTINUOUS), what)
    if span:
        _require(can_be_averaged(known) and -1e150 < span[0] <= span[1] < 1e150, what)
        _require("kind" in entry or known.size == values.size, what)  # Version 1 has no gaps.
    group = str(entry["group"]) if kind in COMPONENTS else None
    turn = (float(entry["turn"][0]), float(entry["turn"][1])) if kind == ANGLE else None
    _require(
        not turn or (0 < turn[1] <= 400 and abs(turn[0]) < turn[1] and can_be_averaged(known)), what
    )
    return Field(name, values.dtype.name, span or None, color, kind, group, nodata, turn), values


def _parse_blend(entry: Entry) -> BlendWeights:
    weights = tuple(map(float, entry["blend"]))
    _require(len(weights) == 4 and min(weights) >= 0 and abs(sum(weights) - 1) < 1e-6, "blend")
    return weights


def _parse_stack(entries: Entries, points: int) -> Stack | None:
    if "stack" not in entries:
        return None
    sizes = [int(size) for line in entries.get("sizes", []) for size in json.loads(line)]
    _require(not sizes or (min(sizes) > 0 and sum(sizes) == points), "stack")
    return Stack(sizes, str(json.loads(entries["stack"][0])))


def _parse_geometry(entries: Entries, table: Table) -> Samples:
    """Return the samples, still without any field."""
    graph = json.loads(entries["graph"][0])
    order = json.loads(entries["order"][0])
    geometry = json.loads(entries["geometry"][0])
    color = json.loads(entries["color"][0])
    unit = json.loads(entries.get("degrees", ["null"])[0])
    height_scale = json.loads(entries.get("heights", ["1"])[0])
    gps_time = json.loads(entries.get("clock", ["null"])[0])
    index = table.columns["index"]
    _require(graph["weights"] in ("adaptive", "paper"), "graph")
    _require(graph["k"] in range(1, MAX_NEIGHBORS + 1), "graph")
    _require(not color or color[1] in (1, 255, 65535), "colour")
    _require(order in (1, 2), "order")
    _require(index.dtype.kind in "iu" and index.ndim == 1, "index")
    _require(unit is None or 0 < unit < math.inf, "unit of height")
    _require(0 < height_scale < math.inf, "unit of height")
    _require(gps_time is None or is_kind(gps_time), "kind of GPS time")
    return Samples(
        index=index.astype(np.int64),
        pos=np.stack([table.columns[axis] for axis in AXES], 1),
        fields=[],
        values={},
        fitted={},
        graph_options=GraphOptions(graph["weights"], int(graph["k"])),
        order=int(order),
        blends=None,
        points=int(geometry["points"]),
        checksum=str(geometry["sha256"]),
        color=(np.dtype(color[0]).name, int(color[1])) if color else None,
        crs=table.metadata.get("crs", {}),
        height_unit=unit,
        height_scale=float(height_scale),
        gps_time=gps_time,
        stack=_parse_stack(entries, int(geometry["points"])),
    )


def _with_paint(true: Array, shown: Array, white: int) -> Array:
    """Return a channel with the changes to its 8-bit copy, or the same array if there are none."""
    if shown is true:
        return true
    step = white / 255
    # A half may have been rounded either way.
    is_painted = abs(np.nan_to_num(true / step).clip(0, 255) - shown) > 0.501
    return np.where(is_painted, shown * step, true).astype(true.dtype) if is_painted.any() else true


def _add_described_fields(
    samples: Samples, described: list[Entry], table: Table, rows_changed: bool
) -> None:
    """Add the fields that the header describes, and warn of those that were edited.

    If rows were added or removed, no checksum can hold, and one warning has said so already.
    """
    columns = table.columns
    by_index = np.argsort(samples.index)
    for entry in described:
        name = str(entry["name"])
        checksums = entry.get("crc32", [])
        if checksums and entry["stored"] not in columns:
            warn(f"the field {name!r} has been removed")
            continue
        stored = columns[entry["stored"]]
        edited = bool(checksums) and checksums[0] != checksum(stored, by_index)
        if entry["colour"] and samples.color and (rows_changed or not edited):
            painted = _with_paint(stored, columns.get(name, stored), samples.color[1])
            edited |= painted is not stored
            stored = painted
        field, samples.values[name] = _parse_field(entry, stored, edited)
        samples.fields.append(field)
        if edited and not rows_changed:
            unused = "; its fitted values are not used" if entry["fitted"] in columns else ""
            warn(f"the field {name!r} has changed since it was sampled{unused}")
        if entry["fitted"] is not None and not edited:
            fitted = columns[entry["fitted"]].reshape(stored.shape)
            samples.fitted[name] = fitted
            _require(field.span and np.isfinite(fitted).all(), f"fitted field {name!r}")
            if checksums and checksums[1] != checksum(fitted, by_index):
                warn(f"the field {entry['fitted']!r} has changed since it was fitted")


def _check_groups(samples: Samples) -> None:
    """Check that each colour and vector is whole."""
    channels = {field.name for field in samples.fields if field.color}
    _require(channels == set(CHANNELS if samples.color else ()), "colour")
    _require(len(samples.fields) == len(samples.values), "list of fields")
    for group in groups_of(samples.fields):
        if group[0].kind in COMPONENTS:
            vectors = stack_columns(group, samples.values)
            whole = vectors.shape[1] == COMPONENTS[group[0].kind]
            _require(whole and vectors.dtype.kind in "if", group[0].kind)


def _add_undescribed_fields(samples: Samples, described: list[Entry], table: Table) -> Samples:
    """Add the columns that a user has put in. Their kinds are guessed as in any cloud."""
    taken = {entry[key] for entry in described for key in ("stored", "fitted")}
    taken |= {*AXES, "index", *samples.values}
    added: Columns = {
        name: values.astype(values.dtype.newbyteorder("="))
        for name, values in table.columns.items()
        if name not in taken
    }
    if not added:
        return samples
    storage = find_roles(Table(table.columns)).storage if set(CHANNELS) <= set(added) else None
    metadata = {**table.metadata, "color": storage} if storage else table.metadata
    fields = samples.fields + choose_fields(Table(added, metadata), FieldOptions())
    return replace(
        samples, fields=fields, values=samples.values | added, color=samples.color or storage
    )


def _parse(entries: Entries, table: Table) -> Samples:
    samples = _parse_geometry(entries, table)
    described = [json.loads(text) for text in entries["attribute"]]
    rows_changed = False
    has_checksums = entries["samples"] != ["1"] or "header" in entries
    if has_checksums:
        if entries.get("header") != [json.dumps(header_checksum(entries, samples.crs))]:
            warn("its header has changed since it was written")
        written = json.loads(entries["geometry"][0])["index"]
        rows_changed = written != checksum(samples.index, np.argsort(samples.index))
        if rows_changed:
            warn("samples have been added or removed; no field can be checked")
    _add_described_fields(samples, described, table, rows_changed)
    _check_groups(samples)
    blends = {str(entry["name"]): _parse_blend(entry) for entry in described if entry.get("blend")}
    samples = _add_undescribed_fields(replace(samples, blends=blends or None), described, table)
    _require(samples.fields, "list of fields")
    return samples


def read(path: Path) -> Samples:
    """Read a samples file, with errors and warnings that name it."""
    with open_input(path) as file, about_file(path):
        table = ply.read(file, Reading(extra_points="keep"))
        entries = header_entries(table.metadata.get("comments", []))
        if "samples" not in entries:
            raise ValueError("is not a samples file: `torchsample sample` writes those")
        version = entries["samples"][0][:20]
        if version.isdecimal() and int(version) > VERSION:
            raise ValueError(f"has format version {version}, and needs a newer torchsample")
        try:
            _require(entries["samples"] in (["1"], ["2"]), "version")
            with np.errstate(all="ignore"):
                samples = _parse(entries, table)
        except _SIGNS_OF_DAMAGE as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"is a damaged samples file ({cause})") from None
    return samples
