"""Values that are missing: not finite, or declared as nodata. They never enter an average."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...graph.neighbors import nearest
from ...io.table import Array
from .scaling import in_own_type
from .schema import Columns, Field, continuous_fields, groups_of


def _by_row(marks: Array, every: bool) -> Array:
    return marks if marks.ndim == 1 else np.asarray(marks.all(1) if every else marks.any(1))


def declared_gaps(group: Sequence[Field], columns: Columns) -> Array:
    """The rows of nodata. A colour or a vector is that only if all its components are."""
    marks = [
        _by_row(columns[field.name] == field.nodata, field.group is not None)
        for field in group
        if field.nodata is not None
    ]
    return np.logical_and.reduce(marks) if marks else np.zeros(len(columns[group[0].name]), bool)


def gaps_of(group: Sequence[Field], columns: Columns) -> Array:
    gaps = declared_gaps(group, columns)
    for values in (columns[field.name] for field in group):
        if values.dtype.kind == "f":
            gaps = gaps | _by_row(~np.isfinite(values), False)
    return gaps


def nearest_known(pos: Tensor, gaps: Array) -> Array:
    """For each of the ``gaps``, the row of the nearest point that is none."""
    known = np.flatnonzero(~gaps)
    return known[nearest(pos[torch.from_numpy(gaps)], pos[torch.from_numpy(known)]).numpy()]


def patched(fields: Sequence[Field], columns: Columns, pos: Tensor) -> Columns:
    """``columns``, with the nearest known value in each gap of a continuous field."""
    columns = dict(columns)
    for group in groups_of(continuous_fields(fields)):
        if (gaps := gaps_of(group, columns)).any():
            sources = None if gaps.all() else nearest_known(pos, gaps)
            for field in group:
                columns[field.name] = values = columns[field.name].copy()
                values[gaps] = 0 if sources is None else values[sources]
    return columns


def _beside_nodata(field: Field) -> float:
    dtype = np.dtype(field.dtype)
    high = (field.span or (0.0, np.inf))[1]
    nodata = field.nodata or 0
    side = 1 if nodata < high else -1
    if dtype.kind != "f":
        return nodata + side
    if field.color:  # A step that outlasts rounding to 8 bits.
        return nodata + side * high / 255
    return float(np.nextafter(dtype.type(nodata), dtype.type(side * np.inf)))


def finished(group: Sequence[Field], estimates: Columns) -> Columns:
    """Estimates in the fields' own types. One that would read as nodata moves by the least step."""
    columns = {f.name: in_own_type(f, estimates[f.name]) for f in group}
    last = group[-1]
    if last.nodata is not None and last.span:
        values = columns[last.name]
        hit = declared_gaps(group, columns) if len(group) > 1 else values == last.nodata
        values[hit] = _beside_nodata(last)
    return columns
