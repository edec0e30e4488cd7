"""The public calls of filling."""

from pathlib import Path

import numpy as np

from ..._core import checks
from ..._core.notices import warn
from ..._core.torch_private import hide_from_compiler
from ...io.cloud import PointCloud
from ...io.conversion import with_columns
from ...io.errors import about_file
from ...io.formats import suffix_of, write_table
from ...io.las.fields import round_to_steps
from ...io.streams import Reading
from ...io.table import CHANNELS, Array, Table
from ..fields.coordinates import to_metric
from ..fields.schema import Columns, FieldOptions, choose_fields
from ..fields.sources import live_rows, refuse_undeclared_nodata
from ..fields.stack import rows_by_id
from ..options import Names, Nodata, checked_cloud, checked_field_options
from ..tiles.chunks import read_whole_file
from .estimate import Filler
from .reconcile import reconcile


@hide_from_compiler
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
    angle: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
) -> PointCloud:
    """Fill NaN and nodata from the values that are known, as ``torchsample fill`` does.

    Args:
        cloud: The cloud with gaps. Its colour may be NaN too. With a field ``batch`` it is a
            stack, and each of its clouds is filled from its own values.
        order: The order of the solve: 1 stays between the values around a hole, and 2 carries
            slopes on.
        attribute: The fields to fill, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        angle: Fields that wrap around, such as a bearing.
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
        attribute, categorical, continuous, time, direction, rotation, angle, nodata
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
    reading: Reading,
    options: FieldOptions,
    order: int,
    degrees: bool | None,
) -> tuple[list[str], int]:
    """Run :func:`fill` between files, and return the filled fields and the number of points."""
    table = read_whole_file(path, reading)
    with about_file(path):
        filled, num_points = _fill_table(table, options, order, degrees)
    origin = None if table.metadata.get("format") == suffix_of(output) else table
    write_table(output, Table(table.columns | filled, table.metadata), color_origin=origin)
    return list(filled), num_points


def _fill_table(
    table: Table, options: FieldOptions, order: int, degrees: bool | None
) -> tuple[Columns, int]:
    """Return the columns that had gaps, now filled, and the number of points that had one."""
    cloud = to_metric(table, degrees)
    live = live_rows(table)
    givers = table if live is None else table[live]
    fields = choose_fields(givers, options)
    refuse_undeclared_nodata(fields, givers, options)
    every_field = choose_fields(givers, options._replace(wanted=())) if options.wanted else fields
    clouds: list[Array | slice] = [slice(None) if live is None else live]
    if cloud.batch is not None:
        live = np.arange(len(table)) if live is None else live
        clouds = [live[rows] for rows in rows_by_id(cloud.batch.numpy()[live]).values()]

    result: Columns = {}
    num_filled = 0
    unfilled = []
    for rows in clouds:
        columns = {name: values[rows] for name, values in table.columns.items()}
        filler = Filler(cloud.pos[rows], order)
        filled, had_gap = filler.fill_fields(fields, columns)
        filled |= reconcile(every_field, columns, filled, filler.pos)
        for name, values in filled.items():
            if name not in result:
                result[name] = table.columns[name].copy()
            result[name][rows] = values
        num_filled += int(had_gap.sum())
        unfilled += filler.unfilled

    where = "" if cloud.batch is None else " in some clouds of the stack"
    for names in dict.fromkeys(unfilled):
        warn(f"{names} has no value to fill from{where}, and is left as it is")
    if num_filled == 0:
        warn("nothing was filled; --nodata (nodata= in Python) says which value is a gap")
    return round_to_steps(result, table.columns, table.metadata.get("las")), num_filled
