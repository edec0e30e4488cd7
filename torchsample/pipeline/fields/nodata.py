"""Values that are missing: not finite, or declared as nodata. They never enter an average."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...graph.neighbors import nearest
from ...io.table import Array
from .scaling import cast_to_field
from .schema import Columns, Field, continuous_fields, groups_of
from .stack import batch_at


def declared_gaps(group: Sequence[Field], columns: Columns) -> Array:
    """Mark the rows that hold nodata. A colour or a vector does only if all its components do."""
    marks = []
    for field in group:
        if field.nodata is None:
            continue
        is_nodata = columns[field.name] == field.nodata
        if is_nodata.ndim == 2:
            is_nodata = is_nodata.any(1) if field.group is None else is_nodata.all(1)
        marks.append(is_nodata)
    return np.logical_and.reduce(marks) if marks else np.zeros(len(columns[group[0].name]), bool)


def gaps_of(group: Sequence[Field], columns: Columns) -> Array:
    """Mark the rows in which a group holds nodata, or a value that is not finite."""
    gaps = declared_gaps(group, columns)
    for field in group:
        values = columns[field.name]
        if values.dtype.kind == "f":
            finite = np.isfinite(values)
            gaps = gaps | ~(finite if finite.ndim == 1 else finite.all(1))
    return gaps


def nearest_known(pos: Tensor, gaps: Array, batch: Tensor | None = None) -> Array:
    """Return for each row of the mask ``gaps`` the nearest row of its cloud that is no gap.

    Where the whole cloud is a gap, that is -1.
    """
    known = torch.from_numpy(np.flatnonzero(~gaps))
    holes = torch.from_numpy(np.flatnonzero(gaps))
    sources = torch.full_like(holes, -1)
    if batch is not None:
        has_known = torch.isin(batch[holes], batch[known].unique())
    else:
        has_known = torch.full(holes.shape, len(known) > 0)
    if has_known.any():
        holes = holes[has_known]
        found = nearest(pos[holes], pos[known], batch_at(batch, holes), batch_at(batch, known))
        sources[has_known] = known[found]
    return sources.numpy()


def fill_nearest(
    fields: Sequence[Field], columns: Columns, pos: Tensor, batch: Tensor | None = None
) -> Columns:
    """Return ``columns`` with the nearest known value, or 0, in each gap of a continuous field."""
    columns = dict(columns)
    for group in groups_of(continuous_fields(fields)):
        gaps = gaps_of(group, columns)
        if not gaps.any():
            continue
        sources = nearest_known(pos, gaps, batch)
        for field in group:
            values = columns[field.name].copy()
            stand_ins = values[sources]
            stand_ins[sources < 0] = 0
            values[gaps] = stand_ins
            columns[field.name] = values
    return columns


def _beside_nodata(field: Field) -> float:
    """Return the value next to the field's nodata, on the side of its span."""
    dtype = np.dtype(field.dtype)
    high = (field.span or (0.0, np.inf))[1]
    nodata = field.nodata or 0
    side = 1 if nodata < high else -1
    if dtype.kind != "f":
        return nodata + side
    if field.color:  # A step that outlasts rounding to 8 bits.
        return nodata + side * high / 255
    return float(np.nextafter(dtype.type(nodata), dtype.type(side * np.inf)))


def cast_to_fields(group: Sequence[Field], estimates: Columns) -> Columns:
    """Cast estimates to the fields' types. One that would read as nodata moves by one step."""
    columns = {field.name: cast_to_field(field, estimates[field.name]) for field in group}
    last = group[-1]
    if last.nodata is not None and last.span:
        values = columns[last.name]
        reads_as_nodata = declared_gaps(group, columns) if len(group) > 1 else values == last.nodata
        values[reads_as_nodata] = _beside_nodata(last)
    return columns
