"""What PLY cannot hold as it is: stored as it can, and described in a comment."""

import json
import re
from typing import Any

import numpy as np

from ..._core.notices import warn
from .. import crs
from ..errors import lose
from ..las import times
from ..table import Array, Table, declared_nodata, in_file_order, safe_name

_MARK = "torchsample field "
_CRS, _NODATA = "torchsample crs ", "torchsample nodata "
_GPS_TIME = "torchsample gps_time "
_PIECE = 120  # Characters or numbers. Some readers take no line of more than 1,024 bytes.
_MOST_LABEL_CHARACTERS = 2**18


def as_comment(value: Any) -> str:
    """Format JSON that passes through a header unchanged, and that cannot end one."""
    text = re.sub("(?i)(?<=end)_(?=header)", r"\\u005f", json.dumps(value))
    return text.replace("\x7f", r"\u007f")


def _to_ply_type(values: Array, description: dict[str, Any]) -> Array | None:
    """Convert a column to a type of PLY, and add to ``description`` what undoes that.

    Text with too many distinct words gives None.
    """
    if values.dtype.kind == "U":
        labels, codes = np.unique(values, return_inverse=True)
        description["labels"] = labels.tolist()
        fits = len(json.dumps(description)) <= _MOST_LABEL_CHARACTERS
        return codes.astype(np.int32) if fits else None
    if values.dtype.name in ("bool", "float16"):
        return values.astype(np.uint8 if values.dtype == bool else np.float32)
    if values.dtype.name not in ("int64", "uint64"):
        return values
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    if largest <= 2**53:
        return values.astype(np.int32 if largest < 2**31 else np.float64)
    description["halves"] = True
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<")).view("<u4")


def fit_to_ply(table: Table) -> tuple[dict[str, Array], list[str]]:
    """Return scalar columns with safe names, and the comments for :func:`restore_fields`."""
    columns: dict[str, Array] = {}
    comments = []
    for key, name in in_file_order(table).items():
        values = table.columns[key]
        description = {"name": name, "type": values.dtype.name, "shape": values.shape[1:]}
        stored = _to_ply_type(values, description)
        if stored is None:
            lose(f"PLY cannot hold as many different texts as the field {name!r} has")
            continue
        width = int(np.prod(values.shape[1:])) * (2 if "halves" in description else 1)
        parts = stored.reshape(len(values), width).T
        names = []
        for number, part in enumerate(parts):
            plain = re.sub(
                "(?i)end_header", "end-header", name if width == 1 else f"{name}_{number}"
            )
            names.append(safe_name(plain, columns))
            columns[names[-1]] = part
        if names != [name] or stored.dtype != values.dtype or values.ndim > 1:
            comments.append(_MARK + as_comment({**description, "stored": names}))
            shown = ", ".join([*names[:4], "..."] if width > 4 else names)
            warn(
                f"PLY cannot hold the field {name!r} as it is: other programs will see "
                f"{shown} of type {stored.dtype}"
            )
    return columns, comments


def _restore(description: dict[str, Any], columns: dict[str, Array]) -> Array:
    """Rebuild one field from its stored columns."""
    stored = np.stack([columns[name] for name in description["stored"]], 1)
    if "labels" in description:
        return np.array(description["labels"], str)[stored[:, 0]]
    dtype = np.dtype(description["type"])
    if dtype.kind not in "biuf" or dtype.itemsize > 8 or len(description["shape"]) > 1:
        raise ValueError("not a type that is written")
    with np.errstate(all="ignore"):
        values = (
            stored.astype("<u4").view(dtype) if "halves" in description else stored.astype(dtype)
        )
    return values.reshape(len(stored), *description["shape"])


def restore_fields(table: Table, comments: list[str]) -> list[str]:
    """Undo :func:`fit_to_ply`, and return the other comments."""
    originals = {}
    used = set()
    for comment in comments:
        if comment.startswith(_MARK):
            try:
                description = json.loads(comment.removeprefix(_MARK))
                values = _restore(description, table.columns)
                originals[description["stored"][0]] = str(description["name"]), values
                used.update(description["stored"])
            except (ValueError, LookupError, TypeError, RecursionError):
                continue  # Another program kept the comment and changed the fields.
    columns = table.columns
    table.columns = {}
    for name, values in columns.items():
        if name in originals:
            original_name, original = originals[name]
            table.add(original_name, original)
        elif name not in used:
            table.add(name, values)
    return [comment for comment in comments if not comment.startswith(_MARK)]


def declarations(table: Table) -> list[str]:
    """Return the comments for the coordinate system, in pieces, for nodata and for GPS time."""
    pieces = [
        {key: value[start : start + _PIECE]}
        for key, value in table.metadata.get("crs", {}).items()
        for start in range(0, len(value), _PIECE)
    ]
    gaps = [{name: value} for name, value in declared_nodata(table).items()]
    comments = [_CRS + as_comment(p) for p in pieces] + [_NODATA + as_comment(gap) for gap in gaps]
    kind = times.kind_worth_keeping(table)
    return [*comments, _GPS_TIME + kind] if kind else comments


def restore_declarations(table: Table, comments: list[str]) -> list[str]:
    """Undo :func:`declarations`, and return the other comments."""
    system: crs.Crs = {}
    nodata: dict[str, Any] = {}
    try:
        for comment in comments:
            if comment.startswith(_CRS):
                for key, piece in json.loads(comment.removeprefix(_CRS)).items():
                    system[key] = system[key] + piece if key in system else piece
            elif comment.startswith(_NODATA):
                nodata |= json.loads(comment.removeprefix(_NODATA))
        are_numbers = all(isinstance(value, (int, float)) for value in nodata.values())
        if not crs.is_sound(system) or not are_numbers:
            raise ValueError
    except (ValueError, TypeError, AttributeError, RecursionError):
        table.leave_out("a damaged comment on the coordinate system or on nodata")
    else:
        table.metadata |= {key: v for key, v in (("crs", system), ("nodata", nodata)) if v}
    for comment in comments:
        if comment.startswith(_GPS_TIME) and times.is_kind(kind := comment.removeprefix(_GPS_TIME)):
            table.metadata["gps_time"] = kind
    return [comment for comment in comments if not comment.startswith((_CRS, _NODATA, _GPS_TIME))]
