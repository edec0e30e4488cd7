"""The new fields at some targets, from sources that are in memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...io.table import Array, Table
from ..fields.coordinates import Frame
from ..fields.interpolation import Neighbors, interpolate_fields
from ..fields.nodata import cast_to_fields
from ..fields.schema import (
    Columns,
    groups_of,
)
from ..tiles.chunks import ChunkedCloud
from ..tiles.nearest import Search, search
from .plan import Plan


class Estimates(NamedTuple):
    """The new fields at some targets, and a mask of those that are far."""

    columns: Columns
    is_far: Array


class NewFields(NamedTuple):
    """The new fields at all targets, with one table in ``chunks`` for each chunk of the target."""

    summary_rows: Table
    chunks: Iterator[Table]
    num_far: int


def estimate(plan: Plan, columns: Columns, found: Search) -> Estimates:
    """Interpolate the sources' ``columns`` at the targets of a search, and blank the far ones."""
    result = interpolate_fields(plan.fields, columns, found.neighbors)
    for group in groups_of([field for field in plan.outputs if field not in plan.fields]):
        if group[0].color and group[0].span:  # Black has become nodata, so estimates avoid it.
            result |= cast_to_fields(group, result)
        result |= {field.name: result[field.name].astype(field.dtype) for field in group}
    is_far = found.distance > (plan.max_distance or np.finfo(np.float64).max)
    if is_far.any():
        for field in plan.outputs:
            blank = "" if result[field.name].dtype.kind == "U" else np.nan
            result[field.name][is_far] = blank if field.nodata is None else field.nodata
    return Estimates(result, is_far)


def estimate_in_one_piece(
    plan: Plan, source: ChunkedCloud, target: ChunkedCloud, frames: tuple[Frame, Frame]
) -> NewFields:
    sources = source.read_whole()
    found = search(frames[0].positions(sources), frames[1].positions(target.read_whole()))
    estimates = estimate(plan, sources.columns, found)
    table = Table(estimates.columns)
    chunks = (table[start:end] for start, end in zip(target.starts, target.ends, strict=True))
    return NewFields(table, chunks, int(estimates.is_far.sum()))


def leave_blank(plan: Plan, like: Table, target: ChunkedCloud) -> Iterator[Table]:
    """Yield the chunks of a target without any source, in the types of the sources ``like``."""
    one_source = {name: like.columns[name][:1] for name in plan.names}
    for size in np.diff(target.ends, prepend=0):
        any_source = Neighbors(np.zeros((size, 1), np.int64), np.ones((size, 1), np.float32))
        endless = np.full(size, np.inf)
        yield Table(estimate(plan, one_source, Search(any_source, endless, endless)).columns)
