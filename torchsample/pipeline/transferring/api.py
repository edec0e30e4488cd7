"""The public calls of transfer."""

from itertools import starmap

import numpy as np

from ..._core import checks
from ...io.cloud import PointCloud
from ...io.conversion import with_columns
from ...io.errors import about_file
from ...io.formats import write_table
from ...io.table import CHANNELS, Chunks, Table, concatenate
from ..fields.schema import FieldOptions
from ..options import (
    File,
    Names,
    Nodata,
    check_is_cloud,
    checked_cloud,
    checked_field_options,
    checked_output,
    checked_path,
    checked_tile_memory,
)
from ..tiles.buckets import scratch_space
from ..tiles.chunks import automatic_memory, chunk_file, chunk_table, summarize
from ..tiles.executors import executor_for
from .dispatch import transfer_fields
from .plan import Transfer, displaced_fields


def _checked_transfer(
    fields: FieldOptions,
    overwrite: bool,
    prefix: str,
    max_distance: float | None,
    degrees: bool | None,
    memory: int | None,
) -> Transfer:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be text, got {type(prefix).__name__}")
    max_distance = checks.checked_optional_number(max_distance, "max_distance")
    return Transfer(fields, bool(overwrite), prefix, max_distance, degrees, memory)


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

    A quantity is interpolated as :func:`upsample` does it, and categories are voted on with the
    same weights. A point takes all its categories from one source. If both clouds have a field
    ``batch``, it takes values only from sources with its own ``batch``.

    Args:
        source: The cloud that has the fields.
        target: The cloud that gets them, and keeps its others.
        overwrite: Replace the target's fields of the same names.
        prefix: Put this before the name of each new field.
        max_distance: A point with no source this near gets no data.
        attribute: The fields to carry, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the clouds declare.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        A copy of ``target`` with the new fields, each in its own type.

    Raises:
        ValueError: If names clash, or only one cloud is in degrees.

    Example:
        >>> ends = PointCloud(torch.eye(3)[:2], attributes={"label": torch.tensor([4, 7])})
        >>> transfer(ends, PointCloud(torch.tensor([[0.1, 0.9, 0.0]]))).attributes
        {'label': tensor([7])}
    """
    fields = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, nodata
    )
    memory = checked_tile_memory(memory, scheduler)
    options = _checked_transfer(fields, overwrite, prefix, max_distance, degrees, memory)
    check_is_cloud(source, "source")
    has_color_gaps = source.color is not None and not source.color.isfinite().all()
    sources = chunk_table(checked_cloud(source, "source", has_color_gaps).table, memory)
    targets = chunk_table(checked_cloud(target, "target", allow_nan=True).table, memory)
    with executor_for(scheduler) as executor, scratch_space() as make_buckets:
        new, metadata = transfer_fields(sources, targets, options, make_buckets, executor)
        columns = concatenate(list(new.chunks)).columns
    if target.color is not None and not set(CHANNELS) <= set(columns):
        # The target keeps its colour, and with it the depth that it was read in.
        del metadata["color"]
        if "color" in target.metadata:
            metadata["color"] = target.metadata["color"]
    result = with_columns(target, Table(columns, metadata))
    for name in displaced_fields(columns, targets.summary_rows, options):
        del result.attributes[name]
    return result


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
) -> tuple[list[str], int]:
    """Run :func:`transfer` between files, leaving the target's own values as its file has them.

    Args:
        source: The file that has the fields.
        target: The file whose points get them.
        output: A file that :func:`io.write` can write. It appears whole or not at all.
        overwrite: Replace the target's fields of the same names.
        prefix: Put this before the name of each new field.
        max_distance: A point with no source this near gets no data.
        attribute: The fields to carry, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the files declare.
        columns: Names for the columns of ``source`` if it has none, as for :func:`io.read`.
        target_columns: The same for ``target``.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. LAS, LAZ and
            binary PLY are then read in chunks, and may be larger than memory. With such a file of
            more than a million points, the default is ``"256M"``. Tiles change no result.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The names of the fields that the target got, and its number of points.

    Raises:
        ValueError: As :func:`transfer` and :func:`io.read` do, or if ``output`` is an input.

    Example:
        >>> io.write("few.ply", PointCloud(torch.rand(9, 3), 255 * torch.rand(9, 3)))
        >>> io.write("many.ply", PointCloud(torch.rand(99, 3)))
        >>> transfer_file("few.ply", "many.ply", "coloured.ply")
        (['red', 'green', 'blue'], 99)
    """
    fields = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, nodata
    )
    memory = checked_tile_memory(memory, scheduler)
    options = _checked_transfer(fields, overwrite, prefix, max_distance, degrees, memory)
    source = checked_path(source, "source")
    target = checked_path(target, "target")
    output = checked_output(output, source, target)
    is_automatic = memory is None
    if is_automatic:
        options = options._replace(memory=automatic_memory(source, target))
    with executor_for(scheduler) as executor, scratch_space() as make_buckets:
        sources = chunk_file(source, columns, options.memory, is_automatic, make_buckets)
        targets = chunk_file(target, target_columns, options.memory, is_automatic, make_buckets)
        with about_file(f"{source} onto {target}"):
            new, metadata = transfer_fields(sources, targets, options, make_buckets, executor)
        displaced = displaced_fields(new.summary_rows.columns, targets.summary_rows, options)

        def merge(own: Table, added: Table) -> Table:
            kept = {name: values for name, values in own.columns.items() if name not in displaced}
            return Table(kept | added.columns, metadata)

        if targets.is_in_memory:
            write_table(output, merge(targets.read_whole(), concatenate(list(new.chunks))))
        else:
            summary = merge(*_equally_long(targets.summary_rows, summarize(new.summary_rows)))
            chunks = starmap(merge, zip(targets.read_chunks(), new.chunks, strict=True))
            write_table(output, summary, chunks=Chunks(targets.num_points, chunks))
    return list(new.summary_rows.columns), targets.num_points


def _equally_long(own: Table, added: Table) -> tuple[Table, Table]:
    """Repeat the rows of the shorter of two summaries, so that they can stand side by side."""
    rows = np.arange(max(len(own), len(added)))
    return own[rows % len(own)], added[rows % len(added)]
