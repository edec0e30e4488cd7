"""The command ``info``."""

from argparse import Namespace
from typing import Any

from ..codec import stream
from ..io import crs
from ..io.conversion import to_table
from ..io.errors import prefix_errors
from ..io.formats import read
from ..io.las.records import all_records
from ..io.streams import open_input
from ..io.table import AXES, Array
from ..pipeline.fields.nodata import gaps_of
from ..pipeline.fields.schema import Field, choose_fields, known_values
from ..pipeline.samples.writer import header_entries
from .inputs import field_options, reading_keywords
from .terminal import format_json, printable, show

_STREAM_SETTINGS = 5  # This many entries of a stream's header are of use to people.


def _describe_field(field: Field, values: Array) -> dict[str, Any]:
    text = values.dtype.kind == "U"
    facts: dict[str, Any] = {"type": "text" if text else values.dtype.name}
    if values.ndim > 1:
        facts["components"] = values.shape[1]
    facts["kind"] = field.kind
    if not text and (finite := known_values(values, field.nodata)).size:
        facts |= {"min": finite.min().item(), "max": finite.max().item()}
    if field.nodata is not None:
        facts["nodata"] = field.nodata
    if gaps := int(gaps_of([field], {field.name: values}).sum()):
        facts["gaps"] = gaps
    return facts


def _describe_cloud(args: Namespace) -> dict[str, Any]:
    cloud = read(args.input, **reading_keywords(args))
    pos = cloud.pos.numpy()
    metadata = cloud.metadata
    facts: dict[str, Any] = {"points": len(pos), "positions": pos.dtype.name}
    if len(pos):
        facts |= {"min": pos.min(0).tolist(), "max": pos.max(0).tolist()}
    facts["color"] = None
    if "color" in metadata:
        facts["color"] = {"type": metadata["color"][0], "max": metadata["color"][1]}
    table = to_table(cloud)
    with prefix_errors(args.input):
        fields = choose_fields(table, field_options(args)) if len(table.columns) > len(AXES) else []
    if fields and fields[0].color and fields[0].nodata is not None:
        facts["color"]["nodata"] = fields[0].nodata
    facts["attributes"] = {
        f.name: _describe_field(f, table.columns[f.name]) for f in fields if not f.color
    }
    if "crs" in metadata:
        facts["coordinate system"] = crs.describe(metadata["crs"])
    if "mesh" in metadata:
        facts["mesh"] = str(metadata["mesh"])
    if header := metadata.get("las"):
        facts["las"] = {
            "version": str(header.version),
            "point format": header.point_format.id,
            "scale": header.scales.tolist(),
            "offset": header.offsets.tolist(),
            "records": [f"{record.user_id} {record.record_id}" for record in all_records(header)],
        }
    entries = header_entries(metadata.get("comments", []))
    if "samples" in entries:
        entries["version"] = entries["samples"]
        shown = ("version", "graph", "order", "geometry", "settings")
        facts["samples file"] = {key: entries[key][0] for key in shown if key in entries}
    return facts


def _describe_stream(data: bytes) -> dict[str, Any]:
    header = stream.unpack(data)[0]
    settings = dict(list(header._asdict().items())[:_STREAM_SETTINGS])
    return {"colour stream": {"version": data[len(stream.MAGIC)], "bytes": len(data), **settings}}


def _format_value(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _format_lines(facts: dict[str, Any], indent: str = "") -> list[str]:
    """Format one fact a line. A group of facts is indented, and a group within it is one line."""
    lines = []
    for name, value in facts.items():
        if isinstance(value, dict) and value and not indent and name != "color":
            lines += [f"{name}:", *_format_lines(value, "  ")]
        elif isinstance(value, dict):
            pairs = (f"{key} {_format_value(item)}" for key, item in value.items())
            lines.append(f"{indent}{name}: {', '.join(pairs) or 'none'}")
        else:
            lines.append(f"{indent}{name}: {'none' if value is None else value}")
    return lines


def info(args: Namespace) -> None:
    facts = None
    with open_input(args.input) as file, prefix_errors(args.input):
        if file.read(len(stream.MAGIC)) == stream.MAGIC:
            facts = _describe_stream(stream.MAGIC + file.read())
    facts = facts or _describe_cloud(args)
    show(format_json(facts) if args.json else "\n".join(map(printable, _format_lines(facts))))
