"""Fields from one cloud onto another: which, under what names, and what far points get."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.notices import warn
from ..io.table import AXES, CHANNELS, Array, Table
from .fields.coordinates import common_frames
from .fields.schema import Field, Wishes, choose_fields, declaring, resolve
from .tiled_transfer import Plan, estimated, transfer_in_tiles
from .tiles.chunks import Source, row_bytes
from .tiles.disk import NewBuckets
from .tiles.executors import Executor
from .tiles.windows import box_gaps

_BYTES_PER_POINT, _FEWEST = 600, 4096


class Transfer(NamedTuple):
    wishes: Wishes
    overwrite: bool
    prefix: str
    max_distance: float | None
    degrees: bool | None


class Transferred(NamedTuple):
    """The new columns: rows with their extremes, and all rows for each chunk of the target.

    ``metadata`` is that of the target with them.
    """

    witness: Table
    tables: Iterator[Table]
    metadata: dict[str, Any]


def _standard_fields(target: Table) -> set[str]:
    """Those of a LAS point format. They have no bits to spare, and 0 means that one is not set."""
    header = target.metadata.get("las")
    return set(header.point_format.standard_dimension_names) - set(CHANNELS) if header else set()


def _with_nodata(field: Field, values: Array, standard: set[str]) -> Field:
    """With a value for the far points that no other has. Floats have NaN, and text ""."""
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


def _fields(source: Table, options: Transfer) -> list[Field]:
    wishes = options.wishes
    has_color = "color" in source.metadata
    names = [name for name in source.columns if name not in AXES]
    try:
        if has_color and set(resolve(wishes.wanted, names, True)) & set(CHANNELS):
            wishes = wishes._replace(wanted=[*wishes.wanted, *CHANNELS])
        return choose_fields(source, wishes)
    except ValueError as error:
        raise ValueError("the source " * str(error).startswith("has ") + str(error)) from None


def _check_names(names: list[str], target: Table, overwrite: bool) -> None:
    clashes = [name for name in names if name in target.columns]
    if clashes and (not overwrite or set(clashes) & set(AXES)):
        raise ValueError(
            f"the target already has {', '.join(clashes)}; --overwrite replaces them, --prefix "
            "keeps both, and --attribute chooses fields (keywords of these names in Python)"
        )


def _metadata(source: Table, target: Table, fields: list[Field], prefix: str) -> dict[str, Any]:
    metadata = dict(target.metadata)
    fields = [f._replace(name=prefix + f.name, color=f.color and not prefix) for f in fields]
    if any(field.color for field in fields):
        if "layout" in metadata and metadata.get("color") != source.metadata["color"]:
            metadata["layout"] = {
                n: old for n, old in metadata["layout"].items() if n not in CHANNELS
            }
        metadata["color"] = source.metadata["color"]
    elif "color" in metadata and any(field.name in CHANNELS for field in fields):
        raise ValueError("the source's red, green or blue is no colour, and needs a prefix")
    return declaring(metadata, fields)


def _note_if_apart(boxes: list[Array]) -> None:
    apart = np.sqrt(box_gaps(boxes[0][0], boxes[0][1], boxes[1]))
    if apart > max(np.linalg.norm(high - low) for low, high in boxes) > 0:
        warn(f"the clouds lie {apart:.3g} apart; they may be in different coordinate systems")


def transferred(
    source: Source, target: Source, options: Transfer, memory: int | None, new: NewBuckets,
    executor: Executor,
) -> Transferred:  # fmt: skip
    fields = _fields(source.witness, options)
    prefix = options.prefix
    _check_names([prefix + field.name for field in fields], target.witness, options.overwrite)
    results = fields
    standard = _standard_fields(target.witness) if not prefix else set()
    if options.max_distance is not None:
        results = [_with_nodata(f, source.witness.columns[f.name], standard) for f in fields]
    pairs = zip(fields, results, strict=True)
    declared = [field if field.name in standard else result for field, result in pairs]
    metadata = _metadata(source.witness, target.witness, declared, prefix)
    frames = common_frames(source.witness, target.witness, options.degrees)
    spreads = (f.positions(each.spread) for f, each in zip(frames, (source, target), strict=True))
    _note_if_apart([np.array([pos.min(0), pos.max(0)], np.float64) for pos in spreads])
    plan = Plan(fields, results, options.max_distance)
    total = source.rows + target.rows
    cost = _BYTES_PER_POINT + 6 * row_bytes(source.witness)
    if memory is not None and (size := max(memory // cost, _FEWEST)) < total:
        witness, tables, far = transfer_in_tiles(source, target, frames, plan, size, new, executor)
    else:
        whole = source.whole()
        found = estimated(
            plan, frames[0].positions(whole), whole.columns, frames[1].positions(target.whole())
        )
        witness = Table(found.columns)
        far = int(found.far.sum())
        tables = (witness[a:b] for a, b in zip([0, *target.ends], target.ends, strict=False))
    if far:
        warn(f"{far} points have no source within {options.max_distance:g}, and get no data")

    def renamed(table: Table) -> Table:
        return Table({prefix + name: values for name, values in table.columns.items()})

    return Transferred(renamed(witness), map(renamed, tables), metadata)
