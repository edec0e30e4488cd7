"""Which fields of a cloud are quantities to interpolate, and which are categories to copy."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.table import AXES, CHANNELS, Array, Table

# Words in a name. Without any, a field of whole numbers is a category.
_CATEGORIES = frozenset(
    [
        "label",
        "labels",
        "class",
        "classes",
        "classification",
        "category",
        "categories",
        "id",
        "ids",
        "index",
        "idx",
        "instance",
        "instances",
        "semantic",
        "semantics",
        "segment",
        "segmentation",
        "seg",
        "sem",
        "cluster",
        "object",
        "material",
        "type",
        "ring",
        "channel",
        "flag",
        "flags",
        "mask",
        "return",
        "returns",
        "source",
        "part",
        "rgb",
        "rgba",
        "userdata",
    ]
)
_QUANTITIES = frozenset(
    [
        "intensity",
        "reflectance",
        "reflectivity",
        "remission",
        "amplitude",
        "alpha",
        "nir",
        "infrared",
        "ambient",
        "range",
        "confidence",
        "quality",
        "temperature",
        "gray",
        "grey",
    ]
)


class Field(NamedTuple):
    """A quantity has the ``span`` that it is kept within, and a category has none."""

    name: str
    dtype: str
    span: tuple[float, float] | None
    color: bool = False


class Cloud(NamedTuple):
    pos: Tensor
    table: Table


def _can_be_averaged(values: Array) -> bool:
    return values.dtype.kind in "iuf" and bool((abs(values.astype(np.float64)) < 1e150).all())


def is_continuous(name: str, values: Array) -> bool:
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))
    if words & _CATEGORIES or any(word.endswith(("label", "labels")) for word in words):
        return False
    if not _can_be_averaged(values):
        return False
    if words & _QUANTITIES:
        return True
    # Whole numbers in a float field of unknown meaning are most often labels.
    return values.dtype.kind == "f" and bool((values != values.round()).any())


def resolve(wishes: Sequence[str], names: Collection[str], has_color: bool) -> set[str]:
    """The fields that the user means, in any letter case."""
    found: set[str] = set()
    for wish in wishes:
        matches = [wish] if wish in names else [n for n in names if n.lower() == wish.lower()]
        if has_color and not matches and wish.lower() in ("color", "colour", "rgb"):
            matches = list(CHANNELS)
        if not matches:
            known = ["color"] * has_color + [n for n in names if not (has_color and n in CHANNELS)]
            raise ValueError(f"has no field {wish!r}; it has {', '.join(known) or 'none'}")
        found.update(matches)
    return found


def choose_fields(
    table: Table, wanted: Sequence[str], categorical: Sequence[str], continuous: Sequence[str]
) -> list[Field]:
    names, storage = [n for n in table.columns if n not in AXES], table.metadata.get("color")
    if not names:
        raise ValueError("has positions only, and no colour or other attribute to rebuild")
    chosen, never, always = (
        resolve(w, names, bool(storage)) for w in (wanted, categorical, continuous)
    )
    whole_color = bool(storage) and (not chosen or chosen >= set(CHANNELS))
    fields = []
    for name in (name for name in names if not chosen or name in chosen):
        values, span = table.columns[name], None
        if name in always and (name in never or not _can_be_averaged(values)):
            raise ValueError(f"the field {name!r} cannot be continuous")
        if storage and name in CHANNELS and name not in never:
            span = 0.0, float(storage[1])
        elif name in always or (name not in never and is_continuous(name, values)):
            span = float(values.min()), float(values.max())
        fields.append(Field(name, values.dtype.name, span, whole_color and name in CHANNELS))
    return fields


def continuous_fields(fields: Sequence[Field]) -> list[Field]:
    return [field for field in fields if field.span]


def guiding(fields: Sequence[Field]) -> list[Field]:
    """The quantities that decide the order and steer adaptive sampling: colour, if any."""
    return [field for field in continuous_fields(fields) if field.color] or continuous_fields(
        fields
    )


def _scale(field: Field) -> tuple[float, float]:
    low, high = field.span or (0.0, 0.0)
    return low, (high - low) / 255 or 1.0


def signal(fields: Sequence[Field], columns: dict[str, Array], rows: Array | slice) -> Tensor:
    """Quantities side by side as float32, each with its span on 0..255."""
    parts = [np.empty((len(next(iter(columns.values()))[rows]), 0), np.float32)]
    for field in fields:
        (low, unit), values = _scale(field), columns[field.name][rows]
        scaled = ((values.astype(np.float64) - low) / unit).astype(np.float32)
        parts.append(scaled if scaled.ndim == 2 else scaled[:, None])
    return torch.from_numpy(np.concatenate(parts, 1))


def unscaled(fields: Sequence[Field], like: dict[str, Array], x: Tensor) -> dict[str, Array]:
    """The inverse of :func:`signal`, in float64."""
    columns, place = {}, 0
    for field in fields:
        (low, unit), shape = _scale(field), like[field.name].shape[1:]
        width = int(np.prod(shape))
        values = x.numpy()[:, place : place + width].astype(np.float64) * unit + low
        columns[field.name], place = values.reshape(-1, *shape), place + width
    return columns


def in_own_type(field: Field, values: Array) -> Array:
    low, high = field.span or (-np.inf, np.inf)
    if np.dtype(field.dtype).kind != "f":  # The top of a 64-bit range is no double.
        values, high = values.round(), min(high, np.nextafter(np.iinfo(field.dtype).max + 1.0, 0))
    return values.clip(low, high).astype(field.dtype)
