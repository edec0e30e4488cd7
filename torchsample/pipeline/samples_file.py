"""The samples file, which is stored data. See docs/samples-format.md."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..io import ply
from ..io.formats import naming, open_input, suffix_of, write_table
from ..io.ply_fields import as_comment
from ..io.streams import read_header
from ..io.table import AXES, CHANNELS, Array, Table, free_name
from .fields import Field
from .methods import GraphOptions

VERSION = 1
_MARK = "torchsample "


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The samples of a cloud, with all that is needed to rebuild it on its geometry.

    ``len(samples)`` is their number. The attributes other than these three are private.

    Attributes:
        index: Their rows in the cloud, as a NumPy array ``(S,)``.
        pos: Their positions, ``(S, 3)``.
        values: Their true values, by the name of the field.

    Example:
        >>> len(pipeline.sample(PointCloud(torch.rand(8, 3), torch.ones(8, 3))))
        2
    """

    index: Array
    pos: Array
    fields: list[Field]
    values: dict[str, Array]
    fitted: dict[str, Array]  # Empty, or for every quantity.
    graph_options: GraphOptions
    order: int
    points: int
    checksum: str
    color: tuple[str, int] | None  # How the cloud stored its colour.

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"Samples({len(self)} of {self.points} points, fields={list(self.values)})"


def geometry_checksum(pos: Tensor) -> str:
    digest = hashlib.sha256()
    for part in pos.split(2**18):
        digest.update(np.ascontiguousarray(part.numpy(), "<f8") + 0.0)  # -0 becomes 0.
    return digest.hexdigest()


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


def write(path: Path, samples: Samples, settings: dict[str, Any]) -> list[str]:
    check_name(path)
    columns = dict(zip(AXES, samples.pos.T, strict=True))
    for name in CHANNELS if samples.color else ():
        display = samples.values[name] * (255 / samples.color[1])  # type: ignore[index]
        columns[name] = display.round().astype(np.uint8)
    columns["index"] = samples.index.astype(np.int32 if samples.points <= 2**31 else np.int64)
    described = []
    for field in samples.fields:
        name, values, fitted = field.name, samples.values[field.name], None
        stored = name
        if not (field.color and np.array_equal(values, columns[name])):
            stored = free_name(f"source_{name}" if name in columns else name, columns)
            columns[stored] = values
        if name in samples.fitted:
            fitted = free_name(f"fitted_{name}", {*columns, *samples.values})
            columns[fitted] = samples.fitted[name].astype(np.result_type(np.float32, values))
        entry = {"name": name, "type": field.dtype, "span": field.span, "colour": field.color}
        described.append(as_comment({**entry, "stored": stored, "fitted": fitted}))
    geometry = {"points": samples.points, "sha256": samples.checksum}
    comments = [
        f"{_MARK}samples {VERSION}",
        f"{_MARK}graph {as_comment(samples.graph_options._asdict())}",
        f"{_MARK}order {samples.order}",
        f"{_MARK}geometry {as_comment(geometry)}",
        f"{_MARK}color {as_comment(samples.color)}",
        *(f"{_MARK}attribute {entry}" for entry in described),
        settings_comment(settings),
    ]
    return write_table(path, Table(columns, {"comments": comments}))


def header_entries(comments: list[str]) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = {}
    for comment in comments:
        if comment.startswith(_MARK):
            key, _, text = comment.removeprefix(_MARK).partition(" ")
            entries.setdefault(key, []).append(text)
    return entries


def _parsed(entries: dict[str, list[str]], columns: dict[str, Array]) -> Samples:
    graph, order, geometry, color = (
        json.loads(entries[key][0]) for key in ("graph", "order", "geometry", "color")
    )
    fields, values, fitted = [], {}, {}
    for entry in map(json.loads, entries["attribute"]):
        name, stored = str(entry["name"]), columns[entry["stored"]]
        span = entry["span"] and (float(entry["span"][0]), float(entry["span"][1]))
        values[name] = stored if stored.dtype.kind == "U" else stored.astype(entry["type"])
        fields.append(Field(name, values[name].dtype.name, span, bool(entry["colour"])))
        if entry["fitted"] is not None:
            fitted[name] = columns[entry["fitted"]].reshape(stored.shape)
        numbers = (span, values[name], fitted.get(name, 0)) if span else ()
        if values[name].dtype.kind not in "biufU" or not all(np.isfinite(n).all() for n in numbers):
            raise ValueError(f"the field {name!r} is not finite")
    graph_options, index = GraphOptions(graph["weights"], graph["k"]), columns["index"]
    sound = (
        graph_options.weights in ("adaptive", "paper")
        and graph_options.k in range(1, 65)
        and order in (1, 2)
    )
    if not sound or index.dtype.kind not in "iu" or index.ndim != 1:
        raise ValueError("its graph, order or index is not one that is written")
    color = color and (np.dtype(color[0]).name, {1: 1, 255: 255, 65535: 65535}[color[1]])
    if color and not set(CHANNELS) <= set(values):
        raise ValueError("its colour is missing")
    return Samples(
        index.astype(np.int64),
        np.stack([columns[axis] for axis in AXES], 1),
        fields,
        values,
        fitted,
        GraphOptions(graph_options.weights, int(graph_options.k)),
        int(order),
        int(geometry["points"]),
        str(geometry["sha256"]),
        color,
    )


def read(path: Path) -> Samples:
    with open_input(path) as file, naming(path):
        table = ply.read(file)
        entries = header_entries(table.metadata.get("comments", []))
        if "samples" not in entries:
            raise ValueError("is not a samples file: `torchsample sample` writes those")
        if entries["samples"] != [str(VERSION)]:
            version = entries["samples"][0][:20]
            raise ValueError(f"has format version {version}, and needs a newer torchsample")
        try:
            return _parsed(entries, table.columns)
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
            raise ValueError(
                f"is a damaged samples file ({type(error).__name__}: {error})"
            ) from None


class OtherGeometryError(ValueError):
    """The samples were taken from another cloud."""


def check_belongs(samples: Samples, pos: Tensor) -> None:
    if samples.points != len(pos):
        raise OtherGeometryError(
            f"the samples are of {samples.points} points, and the geometry has {len(pos)}"
        )
    if samples.checksum != geometry_checksum(pos):
        raise OtherGeometryError(
            "the geometry has other positions, or another order, than was sampled"
        )
    index = samples.index
    inside = len(index) and index.min() >= 0 and index.max() < len(pos)
    if (
        not inside
        or not np.array_equal(pos.numpy()[index], samples.pos)
        or (np.bincount(index) > 1).any()
    ):
        raise OtherGeometryError("the samples are not at the points that their index names")
