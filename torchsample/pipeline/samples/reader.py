"""Reading a samples file of any version, with what people have changed in it."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.notices import warn
from ...io.conversion import meaning_of
from ...io.formats import located, naming, open_input
from ...io.ply import format as ply
from ...io.table import AXES, CHANNELS, Array, Table
from ..fields.kinds import CATEGORICAL, COMPONENTS, CONTINUOUS, can_be_averaged
from ..fields.schema import (
    Columns,
    Field,
    Wishes,
    choose_fields,
    groups_of,
    in_type,
    known_values,
    side_by_side,
    span_of,
)
from ..names import KINDS
from .record import Samples
from .select import GraphOptions
from .weights import Shares
from .writer import VERSION, Entries, checksum, for_display, header_checksum, header_entries

Entry = dict[str, Any]


def _require(sound: Any, what: str) -> None:
    if not sound:
        raise ValueError(f"its {what} is not one that is written")


def _field(entry: Entry, stored: Array, edited: bool) -> tuple[Field, Array]:
    """An ``edited`` field may have left its span and its type."""
    name = str(entry["name"])
    color = bool(entry["colour"])
    span = entry["span"] and (float(entry["span"][0]), float(entry["span"][1]))
    kind = entry.get("kind", CONTINUOUS if span else CATEGORICAL)
    as_it_is = stored.dtype.kind == "U" or (edited and not color)
    values = stored if as_it_is else stored.astype(entry["type"])
    nodata = None if entry.get("nodata") is None else in_type(entry["nodata"], values.dtype)
    known = known_values(values, nodata)
    if span and edited and not color and can_be_averaged(known):
        span = min(span[0], span_of(known)[0]), max(span[1], span_of(known)[1])
    sound = kind in KINDS and bool(span) == (kind == CONTINUOUS) and values.dtype.kind in "biufU"
    if span:
        sound = sound and can_be_averaged(known) and -1e150 < span[0] <= span[1] < 1e150
    if "kind" not in entry:  # Version 1 has no gaps in a quantity.
        sound = sound and (not span or known.size == values.size)
    _require(sound, f"field {name!r}")
    group = str(entry["group"]) if kind in COMPONENTS else None
    return Field(name, values.dtype.name, span or None, color, kind, group, nodata), values


def _blend(entry: Entry) -> Shares:
    shares = tuple(map(float, entry["blend"]))
    _require(len(shares) == 4 and min(shares) >= 0 and abs(sum(shares) - 1) < 1e-6, "blend")
    return shares


def _without_fields(entries: Entries, table: Table) -> Samples:
    graph, order, geometry, color = (
        json.loads(entries[key][0]) for key in ("graph", "order", "geometry", "color")
    )
    unit = json.loads(entries.get("degrees", ["null"])[0])
    index = table.columns["index"]
    _require(graph["weights"] in ("adaptive", "paper") and graph["k"] in range(1, 65), "graph")
    _require(order in (1, 2), "order")
    _require(index.dtype.kind in "iu" and index.ndim == 1, "index")
    _require(unit is None or 0 < unit < math.inf, "unit of height")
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
        color=color and (np.dtype(color[0]).name, {1: 1, 255: 255, 65535: 65535}[color[1]]),
        crs=table.metadata.get("crs", {}),
        height_unit=unit,
    )


def _add_described(samples: Samples, described: list[Entry], table: Table, thinned: bool) -> None:
    """If rows were added or removed, the file is ``thinned``, and no checksum can hold."""
    columns = table.columns
    by_index = np.argsort(samples.index)
    for entry in described:
        name = str(entry["name"])
        sums = entry.get("crc32", [])
        if sums and entry["stored"] not in columns:
            table.notes.append(f"the field {name!r} has been removed")
            continue
        stored = columns[entry["stored"]]
        fitted = columns.get(entry["fitted"])
        edited = bool(sums) and sums[0] != checksum(stored, by_index)
        field, samples.values[name] = _field(entry, stored, edited)
        samples.fields.append(field)
        if edited and not thinned:
            unused = "; its fitted values are not used" * (fitted is not None)
            table.notes.append(f"the field {name!r} has changed since it was sampled{unused}")
        if entry["fitted"] is not None and not edited:
            samples.fitted[name] = fitted = columns[entry["fitted"]].reshape(stored.shape)
            _require(field.span and np.isfinite(fitted).all(), f"fitted field {name!r}")
            if sums and sums[1] != checksum(fitted, by_index):
                table.notes.append(f"the field {entry['fitted']!r} has changed since it was fitted")


def _check_groups(samples: Samples, table: Table) -> None:
    channels = {field.name for field in samples.fields if field.color}
    _require(channels == set(CHANNELS if samples.color else ()), "colour")
    _require(len(samples.fields) == len(samples.values), "list of fields")
    for group in groups_of(samples.fields):
        if group[0].kind in COMPONENTS:
            vectors = side_by_side(group, samples.values)
            whole = vectors.shape[1] == COMPONENTS[group[0].kind]
            _require(whole and vectors.dtype.kind in "if", group[0].kind)
    for name in channels & set(table.columns) if samples.color else ():
        shown = for_display(np.nan_to_num(samples.values[name]), samples.color[1])  # type: ignore[index]
        if not np.array_equal(shown, table.columns[name]):
            table.notes.append("red, green and blue are for display; source_red and so on are used")


def _with_added(samples: Samples, described: list[Entry], table: Table) -> Samples:
    """Fields that no entry describes are judged as those of any cloud."""
    taken = {entry[key] for entry in described for key in ("stored", "fitted")}
    taken |= {*AXES, "index", *samples.values}
    added: Columns = {
        n: c.astype(c.dtype.newbyteorder("=")) for n, c in table.columns.items() if n not in taken
    }
    if not added:
        return samples
    storage = meaning_of(Table(table.columns)).storage if set(CHANNELS) <= set(added) else None
    metadata = {**table.metadata, **({"color": storage} if storage else {})}
    fields = samples.fields + choose_fields(Table(added, metadata), Wishes())
    return replace(
        samples, fields=fields, values=samples.values | added, color=samples.color or storage
    )


def _parsed(entries: Entries, table: Table) -> Samples:
    samples = _without_fields(entries, table)
    thinned = False
    described = [json.loads(text) for text in entries["attribute"]]
    if entries["samples"] != ["1"] or "header" in entries:
        if entries.get("header") != [json.dumps(header_checksum(entries, samples.crs))]:
            table.notes.append("its header has changed since it was written")
        rows = checksum(samples.index, np.argsort(samples.index))
        if thinned := json.loads(entries["geometry"][0])["index"] != rows:
            table.notes.append("samples have been added or removed; no field can be checked")
    _add_described(samples, described, table, thinned)
    _check_groups(samples, table)
    blends = {str(entry["name"]): _blend(entry) for entry in described if entry.get("blend")}
    samples = _with_added(replace(samples, blends=blends or None), described, table)
    _require(samples.fields, "list of fields")
    return samples


def read(path: Path) -> Samples:
    with open_input(path) as file, naming(path):
        table = ply.read(file)
        entries = header_entries(table.metadata.get("comments", []))
        if "samples" not in entries:
            raise ValueError("is not a samples file: `torchsample sample` writes those")
        version = entries["samples"][0][:20]
        if version.isdecimal() and int(version) > VERSION:
            raise ValueError(f"has format version {version}, and needs a newer torchsample")
        try:
            _require(entries["samples"] in (["1"], ["2"]), "version")
            with np.errstate(all="ignore"):
                samples = _parsed(entries, table)
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
            SyntaxError,  # NumPy parses some names of types as Python.
        ) as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"is a damaged samples file ({cause})") from None
    for text in located(path, table.notes):
        warn(text)
    return samples
