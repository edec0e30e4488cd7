"""Filling each field of one cloud by itself, as its kind asks."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...graph import Graph, build_graph
from ...io.table import Array
from ...reconstruction import propagate_labels, reconstruct
from ..fields.interpolation import find_neighbors, interpolate_fields
from ..fields.kinds import CATEGORICAL, CONTINUOUS, ON_A_SPHERE
from ..fields.nodata import cast_to_fields, declared_gaps, gaps_of, nearest_known
from ..fields.scaling import from_signal, to_signal
from ..fields.schema import Columns, Field, groups_of, stack_columns

_MAX_CLASSES = 32  # Each costs a channel of the solve.


class Filler:
    """Fills fields on one set of positions, whose graph is built when it is first needed.

    ``unfilled`` lists the groups of fields that had no value at all.
    """

    def __init__(self, pos: Tensor, order: int) -> None:
        self.pos = pos
        self.order = order
        self.unfilled: list[str] = []

    @cached_property
    def graph(self) -> Graph:
        return build_graph(self.pos)

    def fill_fields(self, fields: list[Field], columns: Columns) -> tuple[Columns, Array]:
        """Return the columns that had gaps, now filled, and a mask of the rows that had one."""
        result: Columns = {}
        had_gap = np.zeros(len(self.pos), bool)
        for group in groups_of(fields):
            field = group[0]
            if columns[field.name].ndim == 2 and not field.group:
                filled, rows = self._fill_each_component(field, columns[field.name])
            else:
                filled, rows = self._fill_group(group, columns)
            if rows.any():
                result |= filled
                had_gap |= rows
        return result, had_gap

    def _fill_group(self, group: list[Field], columns: Columns) -> tuple[Columns, Array]:
        """Return the group's columns, and a mask of the rows that were filled.

        An infinite value is no source for others, but is itself left as it is.
        """
        own = {field.name: columns[field.name] for field in group}
        gaps = gaps_of(group, own)
        is_nodata = declared_gaps(group, own)
        missing = {}
        for name, values in own.items():
            is_nan = values != values
            missing[name] = is_nan | (is_nodata if values.ndim == 1 else is_nodata[:, None])
        rows = np.asarray(stack_columns(group, missing).any(1))
        if not rows.any():
            return own, rows
        if gaps.all():
            self.unfilled.append(", ".join(own))
            return own, np.zeros_like(rows)
        for name, estimates in self._estimate(group, own, gaps).items():
            # A vector is replaced whole, as one component cannot restore its length.
            if not group[0].group:
                estimates = np.where(missing[name][gaps], estimates, own[name][gaps])
            own[name] = own[name].copy()
            own[name][gaps] = estimates
        return own, rows

    def _fill_each_component(self, field: Field, values: Array) -> tuple[Columns, Array]:
        """Fill a field of shape ``(N, K)`` that is no vector. Each column has its own gaps."""
        filled = values.copy()
        had_gap = np.zeros(len(values), bool)
        for number, component in enumerate(values.T):
            columns, rows = self._fill_group([field], {field.name: component})
            filled[:, number] = columns[field.name]
            had_gap |= rows
        return {field.name: filled}, had_gap

    def _estimate(self, group: list[Field], columns: Columns, gaps: Array) -> Columns:
        """Estimate the group's values at the mask ``gaps``, as its kind asks."""
        index = torch.from_numpy(np.flatnonzero(~gaps))
        holes = torch.from_numpy(np.flatnonzero(gaps))
        known = {name: values[~gaps] for name, values in columns.items()}
        kind = group[0].kind
        if kind == CONTINUOUS:
            x = reconstruct(to_signal(group, known), index, self.graph, order=self.order)
            return cast_to_fields(group, from_signal(group, known, x[holes]))
        if kind in ON_A_SPHERE:
            neighbors = find_neighbors(self.pos[index], self.pos[holes])
            return interpolate_fields(group, known, neighbors)
        if kind == CATEGORICAL and len(group) == 1:
            classes, labels = np.unique(known[group[0].name], return_inverse=True)
            if len(classes) <= _MAX_CLASSES:
                scores = propagate_labels(torch.from_numpy(labels), index, self.graph)
                return {group[0].name: classes[scores[holes].argmax(1).numpy()]}
        sources = nearest_known(self.pos, gaps)
        return {name: values[sources] for name, values in columns.items()}
