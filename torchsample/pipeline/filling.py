"""Fill the gaps of a cloud's fields from the values that it has."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from .._core.notices import warn
from ..graph import Graph, build_graph
from ..io.table import Array
from ..reconstruction import propagate_labels, reconstruct
from .fields.coordinates import Cloud
from .fields.interpolation import carried, neighbors_of
from .fields.kinds import CATEGORICAL, COMPONENTS, CONTINUOUS
from .fields.nodata import declared_gaps, finished, gaps_of, nearest_known
from .fields.scaling import signal, unscaled
from .fields.schema import Columns, Field, groups_of, side_by_side

_MOST_CLASSES = 32  # Each costs a channel of the solve.


def _estimates(
    group: list[Field],
    columns: Columns,
    gaps: Array,
    pos: Tensor,
    graph: Callable[[], Graph],
    order: int,
) -> Columns:
    index, holes = (torch.from_numpy(np.flatnonzero(mask)) for mask in (~gaps, gaps))
    known = {field.name: columns[field.name][~gaps] for field in group}
    kind = group[0].kind
    if kind == CONTINUOUS:
        x = reconstruct(signal(group, known), index, graph(), order=order)
        return finished(group, unscaled(group, known, x[holes]))
    if kind in COMPONENTS:
        return carried(group, known, neighbors_of(pos[index], pos[holes]))
    if kind == CATEGORICAL and len(group) == 1:
        classes, labels = np.unique(known[group[0].name], return_inverse=True)
        if len(classes) <= _MOST_CLASSES:
            scores = propagate_labels(torch.from_numpy(labels), index, graph())
            return {group[0].name: classes[scores[holes].argmax(1).numpy()]}
    sources = nearest_known(pos, gaps)
    return {name: columns[name][sources] for name in known}


def _fill_group(
    group: list[Field], columns: Columns, estimate: Callable[[list[Field], Columns, Array], Columns]
) -> tuple[Columns, Array]:
    """The columns, and a mask of the rows that were filled. An infinite value is left as it is."""
    gaps = gaps_of(group, columns)
    declared = declared_gaps(group, columns)
    own = {field.name: columns[field.name] for field in group}
    missing = {
        name: (values != values) | declared.reshape(-1, *[1] * (values.ndim - 1))
        for name, values in own.items()
    }
    rows = np.asarray(side_by_side(group, missing).any(1))
    if rows.any() and gaps.all():
        warn(f"{', '.join(own)} has no value to fill from, and is left as it is")
    if not rows.any() or gaps.all():
        return own, np.zeros(len(rows), bool)
    for name, values in estimate(group, own, gaps).items():
        own[name] = own[name].copy()
        # One component cannot complete a vector of the right length.
        own[name][gaps] = (
            values if group[0].group else np.where(missing[name][gaps], values, own[name][gaps])
        )
    return own, rows


def filled(cloud: Cloud, fields: list[Field], order: int) -> tuple[Columns, int]:
    """The fields that had gaps, and at how many points."""
    graph = cache(partial(build_graph, cloud.pos))
    columns = cloud.table.columns
    estimate = partial(_estimates, pos=cloud.pos, graph=graph, order=order)
    result: Columns = {}
    points = np.zeros(len(cloud.pos), bool)
    for group in groups_of(fields):
        name = group[0].name
        if columns[name].ndim == 2 and not group[0].group:  # Each column has gaps of its own.
            parts = [_fill_group(group, {name: part}, estimate) for part in columns[name].T]
            rows = np.any([part[1] for part in parts], 0)
            own = {name: np.stack([part[0][name] for part in parts], 1)} if parts else {}
        else:
            own, rows = _fill_group(group, columns, estimate)
        result |= own if rows.any() else {}
        points |= rows
    if not points.any():
        warn("nothing was filled; --nodata (nodata= in Python) says which value is a gap")
    return result, int(points.sum())
