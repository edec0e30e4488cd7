"""The fields to work on, each with its kind: as guessed, or as the user wishes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...io import splats
from ...io.table import AXES, CHANNELS, Array, Table, declared_nodata
from .kinds import CATEGORICAL, COMPONENTS, CONTINUOUS, can_be_averaged, scalar_kind, vector_groups

Columns = dict[str, Array]


class Field(NamedTuple):
    """Only a continuous field has a ``span``, which it is kept within.

    The components of a direction or a rotation share a ``group``.
    """

    name: str
    dtype: str
    span: tuple[float, float] | None
    color: bool = False
    kind: str = CATEGORICAL
    group: str | None = None
    nodata: float | None = None


class Wishes(NamedTuple):
    """The fields that are wanted; the fields of each kind; and what means no data in a field."""

    wanted: Sequence[str] = ()
    kinds: Mapping[str, Sequence[str]] = {}
    nodata: Mapping[str, float] = {}


def resolve(wishes: Sequence[str], names: Collection[str], has_color: bool) -> list[str]:
    """The fields that the user means, in any letter case."""
    found: list[str] = []
    for wish in wishes:
        matches = [wish] if wish in names else [n for n in names if n.lower() == wish.lower()]
        if has_color and not matches and wish.lower() in ("color", "colour", "rgb"):
            matches = list(CHANNELS)
        if not matches:
            known = ["color"] * has_color + [n for n in names if not (has_color and n in CHANNELS)]
            raise ValueError(f"has no field {wish!r}; it has {', '.join(known) or 'none'}")
        found += matches
    return list(dict.fromkeys(found))


def _wished_groups(kind: str, names: list[str], columns: Columns) -> Iterator[list[str]]:
    group: list[str] = []
    for name in names:
        group.append(name)
        if columns[name].dtype.kind not in "if":
            raise ValueError(f"the field {name!r} has no sign, and cannot be a {kind}")
        if sum(int(np.prod(columns[n].shape[1:])) for n in group) == COMPONENTS[kind]:
            yield group
            group = []
    if group:
        raise ValueError(f"a {kind} needs {COMPONENTS[kind]} components, got {', '.join(group)}")


def _wished_kinds(
    columns: Columns, wishes: Wishes, has_color: bool
) -> dict[str, tuple[str, list[str]]]:
    """For each field that the wishes name, its kind and the fields of its group."""
    found: dict[str, tuple[str, list[str]]] = {}
    for kind, wished in wishes.kinds.items():
        names = resolve(wished, columns, has_color)
        groups = (
            _wished_groups(kind, names, columns) if kind in COMPONENTS else ([n] for n in names)
        )
        for group in groups:
            for name in group:
                if name in found:
                    raise ValueError(f"the field {name!r} cannot be {kind} and {found[name][0]}")
                found[name] = kind, group
    return found


def in_type(value: float, dtype: np.dtype[Any]) -> float | None:
    """``value`` as a field of this type holds it, or None if it cannot."""
    if dtype.kind == "f":
        fits = abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-8)
        return float(dtype.type(value)) if fits else None
    if dtype.kind not in "iu" or not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
        return None
    return int(value) if value == int(value) else None


def _nodata(table: Table, columns: Columns, wishes: Wishes) -> dict[str, float | None]:
    storage = table.metadata.get("color")
    found = {}
    declared = {n: v for n, v in declared_nodata(table).items() if n not in AXES}
    for wish, value in {**declared, **wishes.nodata}.items():
        for name in resolve([wish], columns, bool(storage)):
            unit = storage[1] / 255 if storage and name in CHANNELS and name != wish else 1
            found[name] = in_type(value * unit, columns[name].dtype)
            if found[name] is None and wish in wishes.nodata and value == value:
                raise ValueError(
                    f"the field {name!r} of type {columns[name].dtype} cannot be {value}"
                )
    return found


def known_values(values: Array, nodata: float | None) -> Array:
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        values = values[finite]
    return values if nodata is None else values[values != nodata]


def span_of(known: Array) -> tuple[float, float]:
    return (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)


def choose_fields(table: Table, wishes: Wishes) -> list[Field]:
    columns = {name: values for name, values in table.columns.items() if name not in AXES}
    storage = table.metadata.get("color")
    if not columns:
        raise ValueError("has positions only, and no colour or other attribute")
    chosen = set(resolve(wishes.wanted, columns, bool(storage)) or columns)
    whole_color = bool(storage) and chosen >= set(CHANNELS)
    wished = _wished_kinds(columns, wishes, bool(storage))
    nodata = _nodata(table, columns, wishes)
    guessed = vector_groups({n: c for n, c in columns.items() if n in chosen - set(wished)})
    kinds = {**{name: (kind, names) for kind, names in guessed for name in names}, **wished}
    fields = []
    for name in filter(chosen.__contains__, columns):
        known = known_values(columns[name], nodata.get(name))
        span = None
        channel = bool(storage) and name in CHANNELS
        kind, group = kinds.get(name) or (CONTINUOUS if channel else scalar_kind(name, known), [])
        if not chosen >= set(group):
            raise ValueError(f"the {kind} {', '.join(group)} can only be taken whole")
        if kind == CONTINUOUS and not can_be_averaged(known):
            raise ValueError(f"the field {name!r} cannot be continuous")
        if kind == CONTINUOUS:
            span = (0.0, float(storage[1])) if storage and channel else span_of(known)
        first = group[0] if kind in COMPONENTS else None
        color = whole_color and channel
        dtype = columns[name].dtype.name
        fields.append(Field(name, dtype, span, color, kind, first, nodata.get(name)))
    return fields


def groups_of(fields: Sequence[Field]) -> list[list[Field]]:
    """Fields that go together: colour, the components of a vector, or one alone."""
    groups: dict[tuple[Any, ...], list[Field]] = {}
    for field in fields:
        key = field.kind, field.group or (None if field.color else field.name)
        groups.setdefault(key, []).append(field)
    return list(groups.values())


def side_by_side(group: Sequence[Field], columns: Columns) -> Array:
    parts = [columns[field.name] for field in group]
    return parts[0] if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)


def taken_apart(group: Sequence[Field], like: Columns, matrix: Array) -> Columns:
    """The inverse of :func:`side_by_side`, in the type of ``matrix``."""
    columns, place = {}, 0
    for field in group:
        shape = like[field.name].shape[1:]
        width = int(np.prod(shape))
        columns[field.name] = matrix[:, place : place + width].reshape(len(matrix), *shape)
        place += width
    return columns


def continuous_fields(fields: Sequence[Field]) -> list[Field]:
    return [field for field in fields if field.span]


def guiding(fields: Sequence[Field]) -> list[Field]:
    """The quantities that steer adaptive sampling, and that pictures show: colour, if any."""
    smooth = continuous_fields(fields)
    color = [field for field in smooth if field.color]
    return color or [field for field in smooth if field.name in splats.NAMES] or smooth


def declaring(metadata: dict[str, Any], fields: Sequence[Field]) -> dict[str, Any]:
    """``metadata`` with the nodata of ``fields`` in place of what it had for them."""
    nodata = dict(metadata.get("nodata", {}))
    for field in fields:
        name, unit = ("color", metadata["color"][1] / 255) if field.color else (field.name, None)
        nodata.pop(name, None)
        if field.nodata is not None:
            nodata[name] = field.nodata / unit if unit else field.nodata
    others = {key: value for key, value in metadata.items() if key != "nodata"}
    return {**others, "nodata": nodata} if nodata else others
