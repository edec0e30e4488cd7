"""The command ``info``."""

from argparse import Namespace
from typing import Any

from ..codec import stream
from ..io import crs
from ..io.conversion import to_table
from ..io.formats import naming, open_input, read_with_notes
from ..io.table import AXES, Array
from ..pipeline.fields.nodata import gaps_of
from ..pipeline.fields.schema import Field, choose_fields, known_values
from ..pipeline.samples.writer import header_entries
from .evaluate import as_json
from .terminal import printable, show, warn
from .wishes import wishes_of


def _field(field: Field, values: Array) -> dict[str, Any]:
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


def _cloud(args: Namespace) -> dict[str, Any]:
    cloud, notes = read_with_notes(args.input, args.columns)
    warn(notes)
    pos = cloud.pos.numpy()
    metadata = cloud.metadata
    facts: dict[str, Any] = {"points": len(pos), "positions": pos.dtype.name}
    if len(pos):
        facts |= {"min": pos.min(0).tolist(), "max": pos.max(0).tolist()}
    facts["color"] = None
    if "color" in metadata:
        facts["color"] = {"type": metadata["color"][0], "max": metadata["color"][1]}
    table = to_table(cloud)
    with naming(args.input):
        fields = choose_fields(table, wishes_of(args)) if len(table.columns) > len(AXES) else []
    if fields and fields[0].color and fields[0].nodata is not None:
        facts["color"]["nodata"] = fields[0].nodata
    facts["attributes"] = {f.name: _field(f, table.columns[f.name]) for f in fields if not f.color}
    if "crs" in metadata:
        facts["coordinate system"] = crs.name_of(metadata["crs"])
    if "mesh" in metadata:
        facts["mesh"] = str(metadata["mesh"])
    if header := metadata.get("las"):
        facts["las"] = {
            "version": str(header.version),
            "point format": header.point_format.id,
            "scale": header.scales.tolist(),
            "offset": header.offsets.tolist(),
            "records": [
                f"{r.user_id} {r.record_id}" for r in [*header.vlrs, *(header.evlrs or [])]
            ],
        }
    entries = header_entries(metadata.get("comments", []))
    if "samples" in entries:
        entries["version"] = entries["samples"]
        shown = ("version", "graph", "order", "geometry", "settings")
        facts["samples file"] = {key: entries[key][0] for key in shown if key in entries}
    return facts


def _lines(facts: dict[str, Any], indent: str = "") -> list[str]:
    lines = []
    for name, value in facts.items():
        if isinstance(value, dict) and value and not indent and name != "color":
            lines += [f"{name}:", *_lines(value, "  ")]
        elif isinstance(value, dict):
            pairs = (
                f"{k} {v:.10g}" if isinstance(v, float) else f"{k} {v}" for k, v in value.items()
            )
            lines.append(f"{indent}{name}: {', '.join(pairs) or 'none'}")
        else:
            lines.append(f"{indent}{name}: {'none' if value is None else value}")
    return lines


def info(args: Namespace) -> None:
    facts = None
    with open_input(args.input) as file, naming(args.input):
        if file.read(len(stream.MAGIC)) == stream.MAGIC:
            data = stream.MAGIC + file.read()
            settings = list(stream.unpack(data)[0]._asdict().items())[:5]
            facts = {"colour stream": {"version": data[4], "bytes": len(data), **dict(settings)}}
    facts = facts or _cloud(args)
    show(as_json(facts) if args.json else "\n".join(map(printable, _lines(facts))))
