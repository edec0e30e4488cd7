"""The public functions that thin, transfer and fill."""

import os
from pathlib import Path

import numpy as np
import torch

from .._core import checks
from ..io.cloud import PointCloud
from ..io.conversion import as_attribute, stacked
from ..io.table import CHANNELS, Table, joined
from . import file_jobs
from .fields.coordinates import height_unit_of, measured
from .fields.schema import choose_fields
from .filling import filled
from .options import (
    Names,
    Nodata,
    check_is_cloud,
    checked_cloud,
    checked_thinning,
    checked_transfer,
    checked_wishes,
    tile_memory,
)
from .thinning import kept_rows
from .tiles import chunks as sources
from .tiles.disk import scratch
from .tiles.executors import executor_for
from .transferring import transferred

File = str | os.PathLike[str]


def _with_fields(cloud: PointCloud, new: Table, white: float) -> PointCloud:
    """``new`` has the metadata of the result, and any colour on the scale up to ``white``."""
    columns = dict(new.columns)
    color = cloud.color
    device = cloud.pos.device
    if "color" in new.metadata and set(CHANNELS) <= set(columns):
        values = stacked([columns.pop(name) for name in CHANNELS], np.float64) * (255 / white)
        color = torch.from_numpy(values).to(device)
    added = {name: as_attribute(values) for name, values in columns.items()}
    added = {name: v.to(device) if isinstance(v, torch.Tensor) else v for name, v in added.items()}
    return PointCloud(cloud.pos, color, cloud.attributes | added, new.metadata)


def thin(
    cloud: PointCloud,
    ratio: float | None = None,
    *,
    count: int | None = None,
    spacing: float | None = None,
    method: str | None = None,
    degrees: bool | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Keep some of the points as they are, in their order, as ``torchsample thin`` does.

    Args:
        cloud: Positions are enough.
        ratio: The share of the points to keep. Without it, ``count`` or ``spacing``, 0.25.
        count: The number of points to keep.
        spacing: Keep no two points closer than this, and one this near to every point.
        method: ``"coverage"``, the default, which follows the density of the points; ``"fps"``,
            which evens it out; or ``"random"``.
        degrees: As for :func:`sample`. Distances between degrees are in metres.
        memory: As for :func:`sample`.
        scheduler: As for :func:`sample`.

    Returns:
        The subset, with every field.

    Raises:
        ValueError: If an option is out of range, or two amounts are given.

    Example:
        >>> thin(PointCloud(torch.rand(100, 3)), count=7)
        PointCloud(7 points, fields=[])
    """
    thinning = checked_thinning(method, ratio, count, spacing, degrees)
    check_is_cloud(cloud, "cloud")
    table = checked_cloud(PointCloud(cloud.pos, metadata=cloud.metadata), "cloud").table
    budget = tile_memory(memory, scheduler)
    with executor_for(scheduler) as executor, scratch() as new:
        rows = kept_rows(sources.of_table(table, budget), thinning, budget, new, executor)[1]
        subset = cloud[torch.from_numpy(np.concatenate(list(rows))).to(cloud.pos.device)]
    file_jobs.note_lost_faces(cloud.metadata, subset.metadata)
    return subset


def transfer(
    source: PointCloud,
    target: PointCloud,
    *,
    overwrite: bool = False,
    prefix: str = "",
    max_distance: float | None = None,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Carry fields from one cloud onto another, as ``torchsample transfer`` does.

    A quantity is interpolated as :func:`upsample` does it, and a category is voted on with the
    same weights.

    Args:
        source: The cloud that has the fields.
        target: The cloud that gets them, and keeps its others.
        overwrite: Replace the target's fields of the same names.
        prefix: Put this before the name of each new field.
        max_distance: A point with no source this near gets no data.
        attribute: The fields to carry. It and the keywords after it are those of :func:`sample`.

    Returns:
        ``target`` with the new fields, each in its own type.

    Raises:
        ValueError: If names clash, or only one cloud is in degrees.

    Example:
        >>> ends = PointCloud(torch.eye(3)[:2], attributes={"label": torch.tensor([4, 7])})
        >>> transfer(ends, PointCloud(torch.tensor([[0.1, 0.9, 0.0]]))).attributes
        {'label': tensor([7])}
    """
    wishes = checked_wishes(attribute, nodata, categorical, continuous, time, direction, rotation)
    options = checked_transfer(wishes, overwrite, prefix, max_distance, degrees)
    check_is_cloud(source, "source")
    gaps = source.color is not None and not source.color.isfinite().all()
    tables = (
        checked_cloud(source, "source", gaps).table,
        checked_cloud(target, "target", True).table,
    )
    budget = tile_memory(memory, scheduler)
    with executor_for(scheduler) as executor, scratch() as new:
        pair = (sources.of_table(table, budget) for table in tables)
        found = transferred(next(pair), next(pair), options, budget, new, executor)
        columns = joined(list(found.tables)).columns
        metadata = found.metadata
    white = metadata.get("color", (None, 255))[1]
    if target.color is not None and not set(CHANNELS) <= set(columns):
        del metadata["color"]
        metadata |= {key: target.metadata[key] for key in ("color",) if key in target.metadata}
    return _with_fields(target, Table(columns, metadata), white)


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
        cloud: Its colour may be NaN too.
        order: Of the solve: 1 stays between the values around a hole, and 2 carries slopes on.
        attribute: The fields to fill. It and the keywords after it are those of :func:`sample`.

    Returns:
        The cloud, with its known values untouched.

    Raises:
        ValueError: If an option is out of range, or names a field that the cloud lacks.

    Example:
        >>> heat = {"temperature": torch.tensor([5.0, torch.nan, 5.0])}
        >>> fill(PointCloud(torch.eye(3), attributes=heat)).attributes
        {'temperature': tensor([5., 5., 5.])}
    """
    checks.check_choice(order, "order", (1, 2))
    wishes = checked_wishes(attribute, nodata, categorical, continuous, time, direction, rotation)
    pos, table, _ = checked_cloud(cloud, "cloud", gaps=True)
    fields = choose_fields(table, wishes)
    columns = filled(measured(table, height_unit_of(table, degrees), pos), fields, order)[0]
    if cloud.color is not None and set(CHANNELS) & set(columns):
        columns = {name: table.columns[name] for name in CHANNELS} | columns
    result = _with_fields(cloud, Table(columns, table.metadata), 255)
    result.metadata = dict(cloud.metadata)
    return result


def thin_file(
    path: File,
    output: File,
    ratio: float | None = None,
    *,
    count: int | None = None,
    spacing: float | None = None,
    method: str | None = None,
    degrees: bool | None = None,
    columns: Names = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> None:
    """:func:`thin` from file to file. With ``memory``, LAS, LAZ and binary PLY come in chunks.

    Args:
        path: A file that :func:`io.read` takes.
        output: One that :func:`io.write` writes, whole or not at all.
        columns: As for :func:`io.read`. The other arguments are those of :func:`thin`.

    Raises:
        ValueError: As :func:`thin` and :func:`io.read` do, or if ``output`` is the input.

    Example:
        >>> io.write("survey.laz", PointCloud(torch.rand(100, 3)))
        >>> thin_file("survey.laz", "quarter.laz", memory="500M")
        >>> len(io.read("quarter.laz"))
        25
    """
    thinning = checked_thinning(method, ratio, count, spacing, degrees)
    budget = tile_memory(memory, scheduler)
    with executor_for(scheduler) as executor:
        file_jobs.thin(Path(path), Path(output), columns, thinning, budget, executor)


def transfer_file(
    source: File,
    target: File,
    output: File,
    *,
    overwrite: bool = False,
    prefix: str = "",
    max_distance: float | None = None,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    columns: Names = None,
    target_columns: Names = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> None:
    """:func:`transfer` between files. With ``memory``, LAS, LAZ and binary PLY come in chunks.

    Args:
        source: The file that has the fields.
        target: The file whose points get them.
        output: A file that :func:`io.write` writes, whole or not at all.
        columns: For ``source``, as for :func:`io.read`.
        target_columns: The same for ``target``. The other arguments are those of :func:`transfer`.

    Raises:
        ValueError: As :func:`transfer` and :func:`io.read` do, or if ``output`` is an input.

    Example:
        >>> io.write("few.ply", PointCloud(torch.rand(9, 3), 255 * torch.rand(9, 3)))
        >>> io.write("many.ply", PointCloud(torch.rand(99, 3)))
        >>> transfer_file("few.ply", "many.ply", "coloured.ply")
        >>> io.read("coloured.ply")
        PointCloud(99 points, fields=['color'])
    """
    wishes = checked_wishes(attribute, nodata, categorical, continuous, time, direction, rotation)
    options = checked_transfer(wishes, overwrite, prefix, max_distance, degrees)
    paths = (Path(source), Path(target))
    budget = tile_memory(memory, scheduler)
    with executor_for(scheduler) as executor:
        file_jobs.transfer(
            paths, Path(output), (columns, target_columns), options, budget, executor
        )
