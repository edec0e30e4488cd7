"""A cloud's metadata as JSON, so that a cached dataset holds no class of ours or of laspy."""

import base64
import io
import json
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from ..._core.notices import collect_warnings
from ..las import reader as las_reader
from ..las import writer as las_writer
from ..mesh import Lists, Mesh
from ..streams import Reading

# How one file was laid out is of no use to a dataset, and PyG batches only equal sets of keys.
_LAYOUT = ("format", "layout", "text", "grid", "matrices")
_TAG = "$"
_CLASSES = {kind.__name__: kind for kind in (Mesh, Lists)}


def _tag_bytes(kind: str, file: io.BytesIO) -> dict[str, Any]:
    return {_TAG: [kind, base64.b64encode(file.getvalue()).decode()]}


def _encode(value: Any) -> Any:
    """Stand in for a value that JSON lacks."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        np.save(file := io.BytesIO(), value, allow_pickle=False)
        return _tag_bytes("array", file)
    if is_dataclass(value) and type(value) in _CLASSES.values():
        return {_TAG: [type(value).__name__, vars(value)]}
    raise TypeError(f"a cloud's metadata cannot hold a {type(value).__name__}")


def _decode(entries: dict[str, Any]) -> Any:
    if list(entries) != [_TAG] or not isinstance(entries[_TAG], list):
        return entries
    kind, content = entries[_TAG]
    if kind in _CLASSES:
        return _CLASSES[kind](**content)
    file = io.BytesIO(base64.b64decode(content))
    return np.load(file) if kind == "array" else las_reader.read(file, Reading()).metadata["las"]


def dumps(metadata: dict[str, Any]) -> str | None:
    """Return the JSON, in which a LAS header is a file without points, or None for nothing."""
    kept = {key: value for key, value in metadata.items() if key not in _LAYOUT}
    if "las" in kept:
        with collect_warnings():  # They are given when the points are written.
            las_writer.write(file := io.BytesIO(), las_reader.empty_table(kept["las"]))
        kept["las"] = _tag_bytes("las", file)
    return json.dumps(kept, default=_encode) if kept else None


def loads(text: str) -> dict[str, Any]:
    metadata: dict[str, Any] = json.loads(text, object_hook=_decode)
    return metadata | {
        key: tuple(metadata[key]) for key in ("color", "viewpoint") if key in metadata
    }
