"""Which of a cloud's values may be given to other points, and which are in doubt."""

import numpy as np

from ...io.errors import option
from ...io.las.fields import standard_name, withheld_rows
from ...io.table import Array, Table
from .kinds import ANGLE, CONTINUOUS
from .schema import Field, FieldOptions, choose_fields, known_values, resolve_names

# What programs write for a missing value. So are the values near the end of float32's range.
_MARKS = np.array([-999, -999.25, -999.9, -999.99, -9999, 9999, -9999.9, -9999.99, -32767, -32768,
                   -99999, 99999, -999999, 999999, -(2**31)])  # fmt: skip
_HUGE = 1e30


def live_rows(table: Table) -> Array | None:
    """Return the rows of the points that are not withheld, or None if none is."""
    withheld = withheld_rows(table)
    if withheld is not None and withheld.all():
        raise ValueError("all its points are withheld, and so give no values")
    return None if withheld is None else np.flatnonzero(~withheld)


def without_withheld_flag(fields: list[Field]) -> list[Field]:
    """Leave out the flag, which is unset at each point that gives values."""
    return [field for field in fields if standard_name(field.name) != "withheld"] or fields


def _suspect_mark(field: Field, known: Array) -> float | None:
    """Return an extreme value that is a usual mark for no data, and far from all the others."""
    for extreme in (known.min(), known.max()) if known.size else ():
        value = float(extreme)
        is_flat_aspect = field.kind == ANGLE and value == -1 and known.max() > 180
        if is_flat_aspect or abs(value) > _HUGE or np.isclose(value, _MARKS, 1e-7, 0).any():
            others = known[known != extreme].astype(np.float64)
            gap = abs(others - value).min(initial=np.inf)
            if others.size and (gap > np.ptp(others) / 2 or (is_flat_aspect and others.min() >= 0)):
                return value
    return None


def refuse_undeclared_nodata(fields: list[Field], table: Table, options: FieldOptions) -> None:
    """Refuse to average a value such as -9999, unless the user has said what means no data."""
    names = list(table.columns)
    settled = resolve_names(list(options.nodata), names, "color" in table.metadata, "nodata", "it")
    for field in fields:
        if field.kind not in (CONTINUOUS, ANGLE) or field.color or field.name in settled:
            continue
        mark = _suspect_mark(field, known_values(table.columns[field.name], field.nodata))
        if mark is not None:
            raise ValueError(
                f"the field {field.name!r} has {mark:.9g}, which may mean no data; give "
                f"{option('nodata')} {field.name}={mark:.9g}, or {field.name}=nan if it is a value"
            )


def choose_given_fields(table: Table, options: FieldOptions, owner: str) -> list[Field]:
    """Run :func:`choose_fields` for a job that passes fields on, and drops none unasked."""
    if (unread := table.metadata.get("unread")) and not options.wanted:
        raise ValueError(
            f"{owner} has what is not read: {'; '.join(unread[:9])}; name the fields to carry "
            f"with {option('attribute')}"
        )
    fields = choose_fields(table, options, owner)
    refuse_undeclared_nodata(fields, table, options)
    return fields
