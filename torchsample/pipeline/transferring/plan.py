"""Which fields move, what far points get, and what the output declares."""

from typing import Any, NamedTuple

import numpy as np

from ...io.las.fields import standard_name, withheld_rows
from ...io.las.times import gps_time_kind
from ...io.table import AXES, CHANNELS, Array, Table
from ..fields.categories import check_returns
from ..fields.declarations import carry_class_names, carry_gps_time
from ..fields.schema import (
    Columns,
    Field,
    FieldOptions,
    resolve_names,
    with_nodata,
)
from ..fields.sources import choose_given_fields, without_withheld_flag
from ..fields.stack import BATCH


class Transfer(NamedTuple):
    """The checked options."""

    fields: FieldOptions
    overwrite: bool
    prefix: str
    max_distance: float | None
    degrees: bool | None
    allow_mixing: bool
    memory: int | None


class Plan(NamedTuple):
    """What a worker needs to know. ``outputs`` are the ``fields`` with room for far points."""

    fields: list[Field]
    outputs: list[Field]
    max_distance: float | None

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]


def make_plan(
    fields: list[Field], source: Table, target: Table, options: Transfer, lacks_clouds: bool
) -> tuple[Plan, dict[str, Any]]:
    """Decide what far points get, and make the output's metadata.

    A source that ``lacks_clouds`` of the target's stack leaves far points at any distance.
    """
    standard = set() if options.prefix else _standard_las_fields(target)
    new = {field.name: source.columns[field.name] for field in fields}
    standard |= set(displaced_fields(new, target, options).values())
    outputs = fields
    if options.max_distance is not None or lacks_clouds:
        outputs = [_add_nodata(field, source.columns[field.name], standard) for field in fields]
    # In a standard field of LAS, 0 already means "not set", and is not declared.
    declared = [
        field if field.name in standard else output
        for field, output in zip(fields, outputs, strict=True)
    ]
    metadata = _output_metadata(source, target, declared, options.prefix)
    return Plan(fields, outputs, options.max_distance), metadata


def choose_source_fields(
    source: Table, target: Table, options: Transfer, by_batch: bool
) -> list[Field]:
    """Choose the fields to carry. Asking for one channel of a colour brings all three.

    Where clouds are matched ``by_batch``, the target has the right ``batch`` already.
    """
    asked = options.fields
    if "color" in source.metadata:
        names = [name for name in source.columns if name not in AXES]
        wanted = resolve_names(asked.wanted, names, True, "attribute", "the source")
        if set(wanted) & set(CHANNELS):
            asked = asked._replace(wanted=[*wanted, *CHANNELS])
    fields = choose_given_fields(source, asked, "the source")
    if not options.prefix and withheld_rows(target) is not None:  # Those points stay withheld.
        fields = without_withheld_flag(fields)
    if by_batch and not options.prefix:
        fields = [field for field in fields if field.name != BATCH] or fields
    new_names = [options.prefix + field.name for field in fields]
    _check_names(new_names, target, options.overwrite)
    check_returns(new_names, target.columns, options.allow_mixing)
    return fields


def _check_names(names: list[str], target: Table, overwrite: bool) -> None:
    clashes = [name for name in names if name in target.columns]
    if clashes and (not overwrite or set(clashes) & set(AXES)):
        raise ValueError(
            f"the target already has {', '.join(clashes)}; --overwrite replaces them, --prefix "
            "keeps both, and --attribute chooses fields (keywords of these names in Python)"
        )


def _standard_las_fields(target: Table) -> set[str]:
    """Return the fields of the target's LAS point format, which have no bits to spare."""
    header = target.metadata.get("las")
    return set(header.point_format.standard_dimension_names) - set(CHANNELS) if header else set()


def displaced_fields(new: Columns, target: Table, options: Transfer) -> dict[str, str]:
    """Map each standard field of a LAS target to the new field of another name that overwrites it.

    For example, the ``Classification`` of PDAL takes the place of ``classification``.
    """
    if not options.overwrite or options.prefix:
        return {}
    by_meaning = {
        standard_name(name): name
        for name, values in new.items()
        if name not in target.columns and values.ndim == 1 and values.dtype.kind != "U"
    }
    by_meaning.pop(None, None)
    own = _standard_las_fields(target).intersection(target.columns).difference(new)
    return {
        name: by_meaning[standard_name(name)] for name in own if standard_name(name) in by_meaning
    }


def _add_nodata(field: Field, values: Array, standard: set[str]) -> Field:
    """Give the field a value for far points that no source has, in a wider type if need be.

    Floats need none, as they have NaN. Nor does text, which has the empty string.
    """
    if field.nodata is not None or (values.dtype.kind in "fU" and not field.color):
        return field
    if field.color or field.name in (*standard, "classification"):
        return field._replace(nodata=0)
    if values.dtype.kind == "b":
        return field._replace(dtype="int8", nodata=-1)
    low = int(values.min())
    high = int(values.max())
    limits = np.iinfo(values.dtype)
    for value in (-1, limits.max, limits.min):
        if limits.min <= value <= limits.max and not low <= value <= high:
            return field._replace(nodata=value)
    if values.itemsize == 8:
        raise ValueError(f"the field {field.name!r} needs a nodata value for far points")
    return field._replace(dtype=f"int{16 * values.itemsize}", nodata=low - 1)


def _output_metadata(
    source: Table, target: Table, fields: list[Field], prefix: str
) -> dict[str, Any]:
    """Return the target's metadata, with what the source declares about the new fields."""
    metadata = dict(target.metadata)
    names = [field.name for field in fields]
    if "gps_time" in names:
        kind = gps_time_kind(source)
        metadata |= carry_gps_time(kind, target, prefix)
        if kind is None and not prefix and gps_time_kind(target):
            metadata["gps_time"] = None  # The target's kind was that of the times it had before.
    if "classification" in names:
        metadata |= carry_class_names(source, target, prefix)
    if prefix:  # Under other names, the channels are plain fields.
        fields = [field._replace(name=prefix + field.name, color=False) for field in fields]
    if any(field.color for field in fields):
        metadata["color"] = source.metadata["color"]
    elif "color" in metadata and any(field.name in CHANNELS for field in fields):
        raise ValueError("the source's red, green or blue is no colour, and needs a prefix")
    return with_nodata(metadata, fields)
