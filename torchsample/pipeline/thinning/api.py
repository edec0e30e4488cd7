"""The public calls of thinning."""

from typing import Any

import numpy as np
import torch

from ..._core import checks
from ..._core.notices import warn
from ..._core.torch_private import hide_from_compiler
from ...io.cloud import PointCloud
from ...io.errors import about_file, allowing_loss
from ...io.formats import checked_reading, write_table
from ...io.table import Chunks
from ..fields.stack import BATCH
from ..names import THINNING_METHODS
from ..options import (
    File,
    Names,
    check_is_cloud,
    checked_amount,
    checked_cloud,
    checked_output,
    checked_path,
    checked_tile_memory,
)
from ..tiles.buckets import scratch_space
from ..tiles.chunks import automatic_memory, chunk_file, chunk_table
from ..tiles.executors import executor_for
from .rows import Thinning, pick_rows


def _checked_thinning(
    ratio: float | None,
    count: int | None,
    spacing: float | None,
    method: str | None,
    degrees: bool | None,
    memory: int | str | None,
    scheduler: str | None,
) -> Thinning:
    checks.check_choice(method, "method", (None, *THINNING_METHODS))
    if sum(amount is not None for amount in (ratio, count, spacing)) > 1:
        raise ValueError("give only one of ratio, count and spacing")
    if spacing is not None and method not in (None, "fps"):
        raise ValueError(f"a spacing is kept by the method fps, not by {method}")
    return Thinning(
        method=method or "coverage",
        amount=checked_amount(ratio, count),
        spacing=checks.checked_optional_number(spacing, "spacing"),
        degrees=degrees,
        memory=checked_tile_memory(memory, scheduler),
        scheduler=scheduler,
    )


@hide_from_compiler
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
        cloud: The cloud to thin. It needs only positions. With a field ``batch`` it is a stack,
            and each of its clouds is thinned by itself.
        ratio: The share of the points to keep. Without it, ``count`` or ``spacing``, 0.25.
        count: The number of points to keep, of each cloud of a stack.
        spacing: Keep no two points closer than this, and one this near to every point.
        method: ``"coverage"``, the default, which follows the density of the points; ``"fps"``,
            which evens it out; or ``"random"``.
        degrees: Whether x and y are longitude and latitude, so that distances are in metres.
            By default, as the cloud declares.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The subset, with every field.

    Raises:
        ValueError: If an option is out of range, or two amounts are given.

    Example:
        >>> thin(PointCloud(torch.rand(100, 3)), count=7)
        PointCloud(7 points, fields=[])
    """
    options = _checked_thinning(ratio, count, spacing, method, degrees, memory, scheduler)
    check_is_cloud(cloud, "cloud")
    batch = {name: values for name, values in cloud.attributes.items() if name == BATCH}
    geometry = checked_cloud(PointCloud(cloud.pos, None, batch, cloud.metadata), "cloud")
    chunked = chunk_table(geometry.table, options.memory)
    with executor_for(options.scheduler) as executor, scratch_space() as make_buckets:
        _, rows_by_chunk = pick_rows(chunked, options, make_buckets, executor)
        rows = np.concatenate(list(rows_by_chunk))
    subset = cloud[torch.from_numpy(rows)]
    _warn_of_lost_faces(cloud.metadata, subset.metadata)
    return subset


@hide_from_compiler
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
    color_max: int | None = None,
    axes: Names = None,
    extra_points: str | None = None,
    force: bool = False,
    allow_loss: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> tuple[int, int]:
    """Run :func:`thin` from file to file, leaving each value as the file has it.

    Args:
        path: A file that :func:`io.read` takes.
        output: A file that :func:`io.write` can write. It appears whole or not at all.
        ratio: The share of the points to keep. Without it, ``count`` or ``spacing``, 0.25.
        count: The number of points to keep, of each cloud of a stack.
        spacing: Keep no two points closer than this, and one this near to every point.
        method: ``"coverage"``, ``"fps"`` or ``"random"``, as for :func:`thin`.
        degrees: Whether x and y are longitude and latitude. By default, as the file declares.
        columns: Names for the columns of a file that has none, as for :func:`io.read`.
        color_max: The value of white, as for :func:`io.read`.
        axes: What the axes of an array run over, as for :func:`io.read`.
        extra_points: ``"keep"`` or ``"drop"``, as for :func:`io.read`.
        force: Replace ``output`` if it exists.
        allow_loss: Write even if that drops a field or rounds the positions.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. LAS, LAZ and
            binary PLY are then read in chunks, and may be larger than memory. Such a file of more
            than a million points gets ``"256M"`` by default, unless seams would show: with
            ``"fps"``, or with very few points to keep.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The number of points that were kept, and the number that there were.

    Raises:
        ValueError: As :func:`thin`, :func:`io.read` and :func:`io.write` do, or if ``output``
            exists.

    Example:
        >>> io.write("survey.laz", PointCloud(torch.rand(100, 3)))
        >>> thin_file("survey.laz", "quarter.laz", memory="500M")
        (25, 100)
    """
    options = _checked_thinning(ratio, count, spacing, method, degrees, memory, scheduler)
    path = checked_path(path, "path")
    reading = checked_reading(columns, color_max, axes, extra_points)
    output = checked_output(output, path, force=force)
    if options.memory is None:
        options = options._replace(memory=automatic_memory(reading, path), is_automatic=True)
    with (
        executor_for(options.scheduler) as executor,
        scratch_space() as make_buckets,
        allowing_loss(allow_loss),
    ):
        cloud = chunk_file(path, reading, options.memory, options.is_automatic, make_buckets)
        with about_file(path):
            kept, rows_by_chunk = pick_rows(cloud, options, make_buckets, executor)
        if cloud.is_in_memory:
            whole = cloud.read_whole()
            subset = whole[np.concatenate(list(rows_by_chunk))]
            _warn_of_lost_faces(whole.metadata, subset.metadata)
            write_table(output, subset)
        else:
            chunks = zip(cloud.read_chunks(), rows_by_chunk, cloud.starts, strict=True)
            subsets = (chunk[rows - start] for chunk, rows, start in chunks)
            write_table(output, cloud.summary_rows, chunks=Chunks(kept, subsets))
    return kept, cloud.num_points


def _warn_of_lost_faces(before: dict[str, Any], after: dict[str, Any]) -> None:
    had = str(before.get("mesh", "none"))
    has = str(after.get("mesh", "none"))
    if had != has:
        warn(f"of {had}, only those that keep all their corners stay: {has}")
