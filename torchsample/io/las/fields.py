"""The standard fields of LAS: their names in other programs, and the values that they hold."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._core.notices import warn
from ..table import AXES, Array, Table, column_width, plain_name

# Each field with its other names in PDAL, CloudCompare, lidR and LAStools, in letters alone.
_OTHER_NAMES = {
    "intensity": (),
    "return_number": ("returnnum",),
    "number_of_returns": ("numreturns", "numberofreturnsofgivenpulse"),
    "classification": ("rawclassification",),
    "synthetic": ("syntheticflag",),
    "key_point": ("keypointflag",),
    "withheld": ("withheldflag",),
    "overlap": ("overlapflag",),
    "scanner_channel": ("scanchannel",),
    "scan_direction_flag": ("scandirection",),
    "edge_of_flight_line": ("flightlineedge",),
    "scan_angle": ("scananglerank",),
    "user_data": (),
    "point_source_id": ("ptsrcid",),
    "gps_time": (),
    "nir": ("infrared", "nearinfrared"),
}
_FIELD_OF = {
    spelling: field
    for field, others in _OTHER_NAMES.items()
    for spelling in (field.replace("_", ""), *others)
}
_ANGLES = ("scan_angle", "scan_angle_rank")  # A point format has one of them.
_DEGREES_PER_STEP = 0.006  # Of scan_angle. scan_angle_rank is in whole degrees.
# A value beyond the range of these gets the nearest one. In a code, that would mean something else.
_QUANTITIES = ("intensity", "return_number", "number_of_returns", "nir", *_ANGLES)
_SIGNED_INTENSITY = 2048  # Leica's scanners and PTS files count from minus this.


class Placement(NamedTuple):
    """The dimension that a column is written to, as ``values * factor + shift``."""

    column: str
    dimension: str
    factor: float = 1.0
    shift: float = 0.0

    def scaled(self, table: Table) -> Array:
        values = table.columns[self.column]
        if (self.factor, self.shift) == (1, 0):
            return values
        return values.astype(np.float64) * self.factor + self.shift


def standard_name(name: str) -> str | None:
    """Return the standard field that a column's name means, in any program's spelling."""
    return _FIELD_OF.get(re.sub(r"[\s_.-]", "", plain_name(name).removeprefix("scalar_")))


def _range_of(dimension: Any) -> tuple[int, int]:
    bits = dimension.num_bits // dimension.num_elements
    low = -(2 ** (bits - 1)) if dimension.kind.name == "SignedInteger" else 0
    return low, low + 2**bits - 1


def _are_held(values: Array, dimension: Any) -> Array:
    """Mark the values that a dimension of integers holds exactly."""
    low, high = _range_of(dimension)
    inside: Array = (values >= low) & (values <= high)
    return inside & (values == values.round()) if values.dtype.kind == "f" else inside


def fits(values: Array, dimension: Any) -> bool:
    """Tell whether a dimension of LAS holds these values exactly."""
    if values.dtype.kind == "U" or column_width(values) != dimension.num_elements:
        return False
    with np.errstate(all="ignore"):
        if dimension.scales is not None:
            values = (values - dimension.offsets) / dimension.scales
            if dimension.kind.name == "FloatingPoint":  # Its own values have been rounded twice.
                return bool(
                    np.allclose(values.astype(dimension.dtype.base), values, 1e-12, 0, True)
                )
            values = np.where(abs(values - values.round()) < 1e-3, values.round(), values)
        elif dimension.kind.name == "FloatingPoint":
            stored = values.astype(dimension.dtype.base)
            return np.array_equal(stored.astype(values.dtype), values, values.dtype.kind == "f")
    return bool(_are_held(values, dimension).all())


def round_to_steps(
    estimates: dict[str, Array], known: dict[str, Array], header: Any
) -> dict[str, Array]:
    """Round estimates to the steps of a header's extra bytes, if the ``known`` values have them."""
    estimates = dict(estimates)
    for dimension in header.point_format.extra_dimensions if header else ():
        name = dimension.name
        has_steps = dimension.scales is not None and dimension.kind.name != "FloatingPoint"
        if has_steps and name in estimates and fits(known[name], dimension):
            steps = np.round((estimates[name] - dimension.offsets) / dimension.scales)
            rounded = steps * dimension.scales + dimension.offsets
            estimates[name] = rounded.astype(estimates[name].dtype)
    return estimates


def convert(values: Array, dimension: Any) -> Array:
    """Replace the values that a standard dimension cannot hold, and leave the others alone."""
    if dimension.kind.name == "FloatingPoint" or fits(values, dimension):
        return values
    if dimension.name in _QUANTITIES:
        return np.nan_to_num(values.astype(np.float64)).round().clip(*_range_of(dimension))
    return np.where(_are_held(values, dimension), values, 0)


def _dimension_of(name: str, standard: Collection[str]) -> str | None:
    """Return the dimension among ``standard`` that a column's name means."""
    if name in standard:
        return name
    field = standard_name(name)
    choices = _ANGLES if field == "scan_angle" else (field,)
    return next((choice for choice in choices if choice in standard), None)


def _angle_factor(name: str, known: Array, dimension: str) -> float:
    """Return the factor from the unit of a scan angle to that of ``dimension``.

    laspy's ``scan_angle`` is in whole steps, and other programs give degrees.
    """
    are_whole = (known == known.round()).all()
    in_steps = are_whole and (name == "scan_angle" or abs(known).max(initial=0) > 180)
    if in_steps == (dimension == "scan_angle"):
        return 1.0
    return _DEGREES_PER_STEP if in_steps else 1 / _DEGREES_PER_STEP


def _place(table: Table, name: str, dimension: str) -> Placement:
    """Find the scale on which a column suits a standard dimension.

    Only extreme values decide, so that a table in chunks gets the same answer from its summary.
    """
    values = table.columns[name]
    own_kinds = "iu" if dimension in _ANGLES else "u"
    is_own = name == dimension and values.dtype.kind in own_kinds
    if is_own or dimension not in ("intensity", "nir", *_ANGLES):
        return Placement(name, dimension)
    nodata = table.metadata.get("nodata", {}).get(name, np.nan)
    known = values[np.isfinite(values) & (values != nodata)]
    known = known.astype(np.float64)
    if dimension in _ANGLES:
        return Placement(name, dimension, _angle_factor(name, known, dimension))
    low = known.min(initial=0)
    high = known.max(initial=0)
    # One negative value is rather a mark for no data than a part of the scale.
    is_signed = ((low < known) & (known < 0)).any()
    if is_signed and -_SIGNED_INTENSITY <= low <= high <= _SIGNED_INTENSITY:
        return Placement(name, dimension, shift=_SIGNED_INTENSITY)
    if not is_signed and high <= 1 and (known != known.round()).any():
        return Placement(name, dimension, factor=65535)
    return Placement(name, dimension)


def place_standard_fields(table: Table, form: Any) -> list[Placement]:
    """Choose the column for each standard dimension of a point format that has one.

    A column of the dimension's own name comes first, unless it is all zeros, which means unset.
    Extra bytes that were read stay what they are.
    """
    standard = set(form.standard_dimension_names) - {"X", "Y", "Z"}
    skipped = {*AXES, *form.extra_dimension_names}
    rivals: dict[str, list[str]] = {}
    for name, values in table.columns.items():
        if name in skipped or values.dtype.kind == "U" or column_width(values) != 1:
            continue
        if dimension := _dimension_of(name, standard):
            rivals.setdefault(dimension, []).append(name)

    def precedence(name: str) -> tuple[bool, bool]:
        return bool(table.columns[name].any()), name in standard

    return [
        _place(table, max(names, key=precedence) if names[1:] else names[0], dimension)
        for dimension, names in rivals.items()
    ]


def is_exact(placement: Placement, table: Table, form: Any) -> bool:
    """Tell whether the dimension gets the very values of its column."""
    is_unscaled = (placement.factor, placement.shift) == (1, 0)
    dimension = form.dimension_by_name(placement.dimension)
    return is_unscaled and fits(table.columns[placement.column], dimension)


def withheld_rows(table: Table) -> Array | None:
    """Mark the points that are withheld, which means deleted, or return None if none is."""
    flags = [
        np.isin(np.char.lower(values), ("true", "1")) if values.dtype.kind == "U" else values > 0
        for name, values in table.columns.items()
        if standard_name(name) == "withheld" and values.ndim == 1
    ]
    marked: Array = np.logical_or.reduce(flags)
    return marked if marked.any() else None


def warn_of_conversion(placement: Placement, form: Any, copy: str) -> None:
    """Say what a standard dimension gets, and that the extra bytes ``copy`` have the original."""
    dimension = form.dimension_by_name(placement.dimension)
    steps = []
    if placement.factor != 1:
        steps.append(f"multiplied by {placement.factor:.6g}")
    if placement.shift:
        steps.append(f"raised by {placement.shift:g}")
    if dimension.kind.name == "FloatingPoint":
        steps.append("rounded to float64")
    elif dimension.name in _QUANTITIES:
        steps.append("rounded and kept within {}..{}".format(*_range_of(dimension)))
    else:
        steps.append(f"0 wherever it is no whole number from 0 to {_range_of(dimension)[1]}")
    warn(
        f"in the standard field {dimension.name} of LAS point format {form.id}, "
        f"{placement.column!r} is {', '.join(steps)}; the field {copy!r} has its exact values"
    )
