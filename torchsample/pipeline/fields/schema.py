"""The fields to work on, each with its kind: as guessed, or as the user gives it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...io import splats
from ...io.table import AXES, CHANNELS, Array, Table, column_width, declared_nodata
from .kinds import (
    ANGLE,
    CATEGORICAL,
    COMPONENTS,
    CONTINUOUS,
    can_be_averaged,
    scalar_kind,
    turn_of,
    vector_groups,
)

Columns = dict[str, Array]


class Field(NamedTuple):
    """What the pipeline knows about one field.

    Attributes:
        name: The name of its column.
        dtype: The name of its NumPy type.
        span: The range that a continuous field is kept within. Other kinds have None.
        color: Whether it is a channel of the cloud's colour.
        kind: One of ``names.KINDS``.
        group: For a direction or a rotation, the name of its first component.
        nodata: The value that means no data, if there is one.
        turn: For an angle, the start and the length of a full turn.
    """

    name: str
    dtype: str
    span: tuple[float, float] | None
    color: bool = False
    kind: str = CATEGORICAL
    group: str | None = None
    nodata: float | None = None
    turn: tuple[float, float] | None = None


class FieldOptions(NamedTuple):
    """What the user says: the fields that are wanted, those of each kind, and their nodata."""

    wanted: Sequence[str] = ()
    kinds: Mapping[str, Sequence[str]] = {}
    nodata: Mapping[str, float] = {}


def resolve_names(
    requested: Sequence[str], names: Collection[str], has_color: bool, argument: str, owner: str
) -> list[str]:
    """Return the fields among ``names`` that the user means, in any letter case.

    For errors, ``argument`` is the option that requests them, and ``owner`` what should have them.
    """
    found: list[str] = []
    for word in requested:
        matches = [word] if word in names else [n for n in names if n.lower() == word.lower()]
        if has_color and not matches and word.lower() in ("color", "colour", "rgb"):
            matches = list(CHANNELS)
        if not matches:
            known = ["color", *(n for n in names if n not in CHANNELS)] if has_color else names
            raise ValueError(
                f"{argument}: {owner} has no field {word!r}; it has {', '.join(known) or 'none'}"
            )
        found += matches
    return list(dict.fromkeys(found))


def _split_into_vectors(kind: str, names: list[str], columns: Columns) -> Iterator[list[str]]:
    """Cut a list of fields into groups with the components of one direction or rotation each."""
    group: list[str] = []
    for name in names:
        group.append(name)
        if columns[name].dtype.kind not in "if":
            raise ValueError(f"the field {name!r} has no sign, and cannot be a {kind}")
        if sum(column_width(columns[member]) for member in group) == COMPONENTS[kind]:
            yield group
            group = []
    if group:
        raise ValueError(f"a {kind} needs {COMPONENTS[kind]} components, got {', '.join(group)}")


def _given_kinds(
    columns: Columns, options: FieldOptions, has_color: bool, owner: str
) -> dict[str, tuple[str, list[str]]]:
    """Return the kind and the group of each field whose kind the user gives."""
    given: dict[str, tuple[str, list[str]]] = {}
    for kind, requested in options.kinds.items():
        names = resolve_names(requested, columns, has_color, kind, owner)
        if kind in COMPONENTS:
            groups = list(_split_into_vectors(kind, names, columns))
        else:
            groups = [[name] for name in names]
        for group in groups:
            for name in group:
                if name in given:
                    raise ValueError(f"the field {name!r} cannot be {kind} and {given[name][0]}")
                given[name] = kind, group
    return given


def as_stored_value(value: float, dtype: np.dtype[Any]) -> float | None:
    """Return ``value`` as a field of this type holds it, or None if it cannot."""
    if dtype.kind == "f":
        fits = abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-8)
        return float(dtype.type(value)) if fits else None
    if dtype.kind not in "iu" or not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
        return None
    return int(value) if value == int(value) else None


def _nodata_by_field(
    table: Table, columns: Columns, options: FieldOptions, owner: str
) -> dict[str, float | None]:
    """Return each field's nodata in its own type. The user's value overrules the declared one."""
    storage = table.metadata.get("color")
    declared = {name: value for name, value in declared_nodata(table).items() if name not in AXES}
    nodata = {}
    for word, value in {**declared, **options.nodata}.items():
        for name in resolve_names([word], columns, bool(storage), "nodata", owner):
            dtype = columns[name].dtype
            # A value for the colour as a whole is on 0..255, whatever its storage.
            unit = storage[1] / 255 if storage and name in CHANNELS and name != word else 1
            nodata[name] = as_stored_value(value * unit, dtype)
            is_nan = value != value  # NaN is a gap in any case.
            if nodata[name] is None and word in options.nodata and not is_nan:
                raise ValueError(f"nodata: the field {name!r} of type {dtype} cannot be {value}")
    return nodata


def known_values(values: Array, nodata: float | None) -> Array:
    """Return the values that are finite and are not ``nodata``."""
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        values = values[finite]
    return values if nodata is None else values[values != nodata]


def span_of(known: Array) -> tuple[float, float]:
    """Return the least and the greatest value, or zeros if there is none."""
    return (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)


def choose_fields(table: Table, options: FieldOptions, owner: str = "the cloud") -> list[Field]:
    """Describe the wanted fields of a canonical table, in its order. Errors call it ``owner``."""
    columns = {name: values for name, values in table.columns.items() if name not in AXES}
    if not columns:
        raise ValueError(f"{owner} has positions only, and no colour or other attribute")
    storage = table.metadata.get("color")
    has_color = bool(storage)
    wanted = set(resolve_names(options.wanted, columns, has_color, "attribute", owner) or columns)
    nodata = _nodata_by_field(table, columns, options, owner)
    kinds = _given_kinds(columns, options, has_color, owner)
    undecided = {name: values for name, values in columns.items() if name in wanted - set(kinds)}
    for kind, group in vector_groups(undecided):
        kinds |= dict.fromkeys(group, (kind, group))

    fields = []
    for name, values in columns.items():
        if name not in wanted:
            continue
        known = known_values(values, nodata.get(name))
        is_channel = has_color and name in CHANNELS
        if name in kinds:
            kind, group = kinds[name]
        else:
            kind = CONTINUOUS if is_channel else scalar_kind(name, known)
            group = [name]
        if not wanted >= set(group):
            raise ValueError(f"the {kind} {', '.join(group)} can only be taken whole")
        span = None
        if kind in (CONTINUOUS, ANGLE) and not can_be_averaged(known):
            raise ValueError(f"the field {name!r} cannot be {kind}")
        if kind == CONTINUOUS:
            span = (0.0, float(storage[1])) if storage and is_channel else span_of(known)
        field = Field(
            name=name,
            dtype=values.dtype.name,
            span=span,
            color=is_channel and wanted >= set(CHANNELS),
            kind=kind,
            group=group[0] if kind in COMPONENTS else None,
            nodata=nodata.get(name),
            turn=turn_of(*span_of(known)) or (0.0, 360.0) if kind == ANGLE else None,
        )
        fields.append(field)
    return fields


def groups_of(fields: Sequence[Field]) -> list[list[Field]]:
    """Group the fields that go together: a colour, the components of a vector, or one alone."""
    groups: dict[tuple[Any, ...], list[Field]] = {}
    for field in fields:
        own_name = None if field.color else field.name
        groups.setdefault((field.kind, field.group or own_name), []).append(field)
    return list(groups.values())


def stack_columns(group: Sequence[Field], columns: Columns) -> Array:
    """Put the columns of a group side by side, as one matrix."""
    parts = [columns[field.name] for field in group]
    return parts[0] if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)


def split_columns(group: Sequence[Field], like: Columns, matrix: Array) -> Columns:
    """Undo :func:`stack_columns`: cut ``matrix`` into columns as wide as those of ``like``."""
    columns = {}
    place = 0
    for field in group:
        shape = like[field.name].shape[1:]
        width = column_width(like[field.name])
        columns[field.name] = matrix[:, place : place + width].reshape(len(matrix), *shape)
        place += width
    return columns


def continuous_fields(fields: Sequence[Field]) -> list[Field]:
    return [field for field in fields if field.span]


def guiding_fields(fields: Sequence[Field]) -> list[Field]:
    """Return the quantities that steer adaptive sampling and that pictures show: colour, if any."""
    continuous = continuous_fields(fields)
    color = [field for field in continuous if field.color]
    splat_color = [field for field in continuous if field.name in splats.NAMES]
    return color or splat_color or continuous


def with_nodata(metadata: dict[str, Any], fields: Sequence[Field]) -> dict[str, Any]:
    """Copy ``metadata``, with the nodata of ``fields`` in place of what it had for them."""
    nodata = dict(metadata.get("nodata", {}))
    for field in fields:
        name = "color" if field.color else field.name
        nodata.pop(name, None)
        if field.nodata is not None and field.color:
            nodata[name] = field.nodata / (metadata["color"][1] / 255)
        elif field.nodata is not None:
            nodata[name] = field.nodata
    others = {key: value for key, value in metadata.items() if key != "nodata"}
    return {**others, "nodata": nodata} if nodata else others
