"""The public calls of transfer."""

from itertools import starmap

import numpy as np

from ..._core import checks
from ..._core.torch_private import hide_from_compiler
from ...io.cloud import PointCloud
from ...io.conversion import with_columns
from ...io.errors import about_file, allowing_loss, option
from ...io.formats import checked_reading, write_table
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
    allow_mixing: bool,
    memory: int | None,
) -> Transfer:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be text, got {type(prefix).__name__}")
    max_distance = checks.checked_optional_number(max_distance, "max_distance")
    return Transfer(
        fields, bool(overwrite), prefix, max_distance, degrees, bool(allow_mixing), memory
    )


@hide_from_compiler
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
    angle: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    allow_mixing: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Carry fields from one cloud onto another, as ``torchsample transfer`` does.

    A quantity is interpolated as :func:`upsample` does it, and categories are voted on with the
    same weights. A point takes all its categories from one source. If both clouds have a field
    ``batch``, it takes values only from sources with its own ``batch``. Sources that are withheld
    give none.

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
        angle: Fields that wrap around, such as a bearing.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the clouds declare.
        allow_mixing: Go on if the coordinate systems differ, or only the source is a stack.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        A copy of ``target`` with the new fields, each in its own type.

    Raises:
        ValueError: If names clash, the coordinate systems differ, or the clouds lie far apart
            and there is no ``max_distance``.

    Example:
        >>> ends = PointCloud(torch.eye(3)[:2], attributes={"label": torch.tensor([4, 7])})
        >>> transfer(ends, PointCloud(torch.tensor([[0.1, 0.9, 0.0]]))).attributes
        {'label': tensor([7])}
    """
    fields = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, angle, nodata
    )
    memory = checked_tile_memory(memory, scheduler)
    options = _checked_transfer(
        fields, overwrite, prefix, max_distance, degrees, allow_mixing, memory
    )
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


@hide_from_compiler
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
    angle: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    allow_mixing: bool = False,
    columns: Names = None,
    target_columns: Names = None,
    color_max: int | None = None,
    axes: Names = None,
    target_axes: Names = None,
    extra_points: str | None = None,
    force: bool = False,
    allow_loss: bool = False,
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
        angle: Fields that wrap around, such as a bearing.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the files declare.
        allow_mixing: Go on if the coordinate systems differ, or only the source is a stack.
        columns: Names for the columns of ``source`` if it has none, as for :func:`io.read`.
        target_columns: The same for ``target``.
        color_max: The value of white in both files, as for :func:`io.read`.
        axes: What the axes of ``source`` run over if it is an array, as for :func:`io.read`.
        target_axes: The same for ``target``.
        extra_points: ``"keep"`` or ``"drop"`` in both files, as for :func:`io.read`.
        force: Replace ``output`` if it exists.
        allow_loss: Write even if that drops a field or rounds the positions.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. LAS, LAZ and
            binary PLY are then read in chunks, and may be larger than memory. With such a file of
            more than a million points, the default is ``"256M"``. Tiles change no result.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The names of the fields that the target got, and its number of points.

    Raises:
        ValueError: As :func:`transfer`, :func:`io.read` and :func:`io.write` do, or if ``output``
            exists.

    Example:
        >>> io.write("few.ply", PointCloud(torch.rand(9, 3), 255 * torch.rand(9, 3)))
        >>> io.write("many.ply", PointCloud(torch.rand(99, 3)))
        >>> transfer_file("few.ply", "many.ply", "coloured.ply")
        (['red', 'green', 'blue'], 99)
    """
    fields = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, angle, nodata
    )
    memory = checked_tile_memory(memory, scheduler)
    options = _checked_transfer(
        fields, overwrite, prefix, max_distance, degrees, allow_mixing, memory
    )
    source = checked_path(source, "source")
    target = checked_path(target, "target")
    reading = checked_reading(columns, color_max, axes, extra_points)
    target_reading = checked_reading(target_columns, color_max, target_axes, extra_points)
    output = checked_output(output, source, target, force=force)
    is_automatic = memory is None
    if is_automatic:
        options = options._replace(memory=automatic_memory(reading, source, target))
    with (
        executor_for(scheduler) as executor,
        scratch_space() as make_buckets,
        allowing_loss(allow_loss),
    ):
        sources = chunk_file(source, reading, options.memory, is_automatic, make_buckets)
        try:
            targets = chunk_file(target, target_reading, options.memory, is_automatic, make_buckets)
        except ValueError as error:
            cause = str(error).replace(option("columns"), option("target_columns"))
            raise ValueError(cause.replace(option("axes"), option("target_axes"))) from None
        with about_file(f"{source} onto {target}"):
            new, metadata = transfer_fields(sources, targets, options, make_buckets, executor)
        displaced = displaced_fields(new.summary_rows.columns, targets.summary_rows, options)

        def merge(own: Table, added: Table) -> Table:
            kept = {name: values for name, values in own.columns.items() if name not in displaced}
            return Table(kept | added.columns, metadata)

        has_new_color = "color" in metadata and set(CHANNELS) <= set(new.summary_rows.columns)
        origin = sources.summary_rows if has_new_color and not prefix else None
        if targets.is_in_memory:
            whole = merge(targets.read_whole(), concatenate(list(new.chunks)))
            write_table(output, whole, color_origin=origin)
        else:
            summary = merge(*_equally_long(targets.summary_rows, summarize(new.summary_rows)))
            chunks = starmap(merge, zip(targets.read_chunks(), new.chunks, strict=True))
            write_table(
                output, summary, chunks=Chunks(targets.num_points, chunks), color_origin=origin
            )
    return list(new.summary_rows.columns), targets.num_points


def _equally_long(own: Table, added: Table) -> tuple[Table, Table]:
    """Repeat the rows of the shorter of two summaries, so that they can stand side by side."""
    rows = np.arange(max(len(own), len(added)))
    return own[rows % len(own)], added[rows % len(added)]
