"""Filling: estimates for the gaps of a cloud's fields, from the values that it has."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.notices import warn
from ..graph import Graph, build_graph
from ..io.cloud import PointCloud
from ..io.conversion import with_columns
from ..io.errors import about_file
from ..io.formats import write_table
from ..io.table import CHANNELS, Array, Table
from ..reconstruction import propagate_labels, reconstruct
from .fields.coordinates import height_unit_of, to_metric
from .fields.interpolation import find_neighbors, interpolate_fields
from .fields.kinds import CATEGORICAL, COMPONENTS, CONTINUOUS
from .fields.nodata import cast_to_fields, declared_gaps, gaps_of, nearest_known
from .fields.scaling import from_signal, to_signal
from .fields.schema import Columns, Field, FieldOptions, choose_fields, groups_of, stack_columns
from .options import Names, Nodata, checked_cloud, checked_field_options, checked_output
from .tiles.chunks import read_whole_file

_MAX_CLASSES = 32  # Each costs a channel of the solve.


def fill(
    cloud: PointCloud,
    *,
    order: int = 1,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
) -> PointCloud:
    """Fill NaN and nodata from the values that are known, as ``torchsample fill`` does.

    Args:
        cloud: The cloud with gaps. Its colour may be NaN too.
        order: The order of the solve: 1 stays between the values around a hole, and 2 carries
            slopes on.
        attribute: The fields to fill, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the cloud declares.

    Returns:
        A copy of the cloud, with its gaps filled and its known values untouched.

    Raises:
        ValueError: If an option is out of range, or names a field that the cloud lacks.

    Example:
        >>> heat = {"temperature": torch.tensor([5.0, torch.nan, 5.0])}
        >>> fill(PointCloud(torch.eye(3), attributes=heat)).attributes
        {'temperature': tensor([5., 5., 5.])}
    """
    checks.check_choice(order, "order", (1, 2))
    options = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, nodata
    )
    table = checked_cloud(cloud, "cloud", allow_nan=True).table
    columns, _ = _fill_table(table, options, int(order), degrees)
    if cloud.color is not None and set(CHANNELS) & set(columns):
        columns = {name: table.columns[name] for name in CHANNELS} | columns
    result = with_columns(cloud, Table(columns, table.metadata))
    result.metadata = dict(cloud.metadata)
    return result


def fill_file(
    path: Path,
    output: Path,
    columns: Names,
    options: FieldOptions,
    order: int,
    degrees: bool | None,
) -> tuple[list[str], int]:
    """Run :func:`fill` between files, and return the filled fields and the number of points."""
    output = checked_output(output, path)
    table = read_whole_file(path, columns)
    with about_file(path):
        filled, num_points = _fill_table(table, options, order, degrees)
    write_table(output, Table(table.columns | filled, table.metadata))
    return list(filled), num_points


def _fill_table(
    table: Table, options: FieldOptions, order: int, degrees: bool | None
) -> tuple[Columns, int]:
    """Return the columns that had gaps, now filled, and the number of points that had one."""
    fields = choose_fields(table, options)
    filler = _Filler(to_metric(table, height_unit_of(table, degrees)).pos, order)
    result: Columns = {}
    had_gap = np.zeros(len(table), bool)
    for group in groups_of(fields):
        field = group[0]
        if table.columns[field.name].ndim == 2 and not field.group:
            columns, rows = filler.fill_each_component(field, table.columns[field.name])
        else:
            columns, rows = filler.fill_group(group, table.columns)
        if rows.any():
            result |= columns
            had_gap |= rows
    if not had_gap.any():
        warn("nothing was filled; --nodata (nodata= in Python) says which value is a gap")
    return result, int(had_gap.sum())


class _Filler:
    """Fills fields on one set of positions, whose graph is built when it is first needed."""

    def __init__(self, pos: Tensor, order: int) -> None:
        self.pos = pos
        self.order = order

    @cached_property
    def graph(self) -> Graph:
        return build_graph(self.pos)

    def fill_group(self, group: list[Field], columns: Columns) -> tuple[Columns, Array]:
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
            warn(f"{', '.join(own)} has no value to fill from, and is left as it is")
            return own, np.zeros_like(rows)
        for name, estimates in self._estimate(group, own, gaps).items():
            # A vector is replaced whole, as one component cannot restore its length.
            if not group[0].group:
                estimates = np.where(missing[name][gaps], estimates, own[name][gaps])
            own[name] = own[name].copy()
            own[name][gaps] = estimates
        return own, rows

    def fill_each_component(self, field: Field, values: Array) -> tuple[Columns, Array]:
        """Fill a field of shape ``(N, K)`` that is no vector. Each column has its own gaps."""
        filled = values.copy()
        had_gap = np.zeros(len(values), bool)
        for number, component in enumerate(values.T):
            columns, rows = self.fill_group([field], {field.name: component})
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
        if kind in COMPONENTS:
            neighbors = find_neighbors(self.pos[index], self.pos[holes])
            return interpolate_fields(group, known, neighbors)
        if kind == CATEGORICAL and len(group) == 1:
            classes, labels = np.unique(known[group[0].name], return_inverse=True)
            if len(classes) <= _MAX_CLASSES:
                scores = propagate_labels(torch.from_numpy(labels), index, self.graph)
                return {group[0].name: classes[scores[holes].argmax(1).numpy()]}
        sources = nearest_known(self.pos, gaps)
        return {name: values[sources] for name, values in columns.items()}
