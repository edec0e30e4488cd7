"""Transfer: the fields of one cloud, the source, interpolated at the points of another, the target.

A target with no source within ``max_distance`` is called *far*, and gets no data. Tiles give
exactly what one piece gives.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.notices import warn
from ..io.cloud import PointCloud
from ..io.conversion import with_columns
from ..io.errors import about_file
from ..io.formats import write_table
from ..io.table import AXES, CHANNELS, Array, Chunks, Table, concatenate
from .fields.coordinates import Frame, common_frames
from .fields.interpolation import interpolate_fields
from .fields.nodata import cast_to_fields
from .fields.schema import (
    Columns,
    Field,
    FieldOptions,
    choose_fields,
    groups_of,
    resolve_names,
    with_nodata,
)
from .options import (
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
from .tiles.chunks import ChunkedCloud, chunk_file, chunk_table, row_bytes, summarize
from .tiles.disk import (
    DiskTiles,
    MakeBuckets,
    add_by_chunk,
    pack,
    partition_clouds,
    scratch_space,
    unpack,
)
from .tiles.executors import Executor, executor_for
from .tiles.nearest import Search, add_sources_of_other_tiles, find_border_targets, search
from .tiles.partition import bounding_box, points_per_tile, squared_box_distances


class _Transfer(NamedTuple):
    """The checked options."""

    fields: FieldOptions
    overwrite: bool
    prefix: str
    max_distance: float | None
    degrees: bool | None
    memory: int | None


class _Plan(NamedTuple):
    """What a worker needs to know. ``outputs`` are the ``fields`` with room for far points."""

    fields: list[Field]
    outputs: list[Field]
    max_distance: float | None

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]


class _Estimates(NamedTuple):
    """The new fields at some targets, and a mask of those that are far."""

    columns: Columns
    is_far: Array


class _NewFields(NamedTuple):
    """The new fields at all targets, with one table in ``chunks`` for each chunk of the target."""

    summary_rows: Table
    chunks: Iterator[Table]
    num_far: int


def _checked_transfer(
    fields: FieldOptions,
    overwrite: bool,
    prefix: str,
    max_distance: float | None,
    degrees: bool | None,
    memory: int | None,
) -> _Transfer:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be text, got {type(prefix).__name__}")
    max_distance = checks.checked_optional_number(max_distance, "max_distance")
    return _Transfer(fields, bool(overwrite), prefix, max_distance, degrees, memory)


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
        new, metadata = _transfer_fields(sources, targets, options, make_buckets, executor)
        columns = concatenate(list(new.chunks)).columns
    if target.color is not None and not set(CHANNELS) <= set(columns):
        # The target keeps its colour, and with it the depth that it was read in.
        del metadata["color"]
        if "color" in target.metadata:
            metadata["color"] = target.metadata["color"]
    return with_columns(target, Table(columns, metadata))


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
            binary PLY are then read in chunks, and may be larger than memory.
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
    with executor_for(scheduler) as executor, scratch_space() as make_buckets:
        sources = chunk_file(source, columns, memory)
        targets = chunk_file(target, target_columns, memory)
        with about_file(f"{source} onto {target}"):
            new, metadata = _transfer_fields(sources, targets, options, make_buckets, executor)
        if targets.is_in_memory:
            merged = targets.read_whole().columns | concatenate(list(new.chunks)).columns
            write_table(output, Table(merged, metadata))
        else:
            summary = _merge_summaries(targets.summary_rows, summarize(new.summary_rows))
            pairs = zip(targets.read_chunks(), new.chunks, strict=True)
            chunks = (Table(own.columns | added.columns, metadata) for own, added in pairs)
            write_table(output, Table(summary, metadata), chunks=Chunks(targets.num_points, chunks))
    return list(new.summary_rows.columns), targets.num_points


def _merge_summaries(own: Table, added: Table) -> Columns:
    """Put two tables of summary rows side by side, repeating the rows of the shorter."""
    rows = np.arange(max(len(own), len(added)))
    return own[rows % len(own)].columns | added[rows % len(added)].columns


def _transfer_fields(
    source: ChunkedCloud,
    target: ChunkedCloud,
    options: _Transfer,
    make_buckets: MakeBuckets,
    executor: Executor,
) -> tuple[_NewFields, dict[str, Any]]:
    """Return the new fields under their final names, and the metadata of the target with them."""
    plan, metadata = _make_plan(source.summary_rows, target.summary_rows, options)
    frames = common_frames(source.summary_rows, target.summary_rows, options.degrees)
    source_box = bounding_box(frames[0].positions(source.position_sample))
    target_box = bounding_box(frames[1].positions(target.position_sample))
    _warn_if_apart(source_box, target_box)

    num_points = source.num_points + target.num_points
    channels = math.ceil(row_bytes(source.summary_rows) / 8)
    tile_size = points_per_tile(options.memory, num_points, channels=channels)
    if tile_size < num_points:
        new = _estimate_in_tiles(plan, source, target, frames, tile_size, make_buckets, executor)
    else:
        new = _estimate_in_one_piece(plan, source, target, frames)
    if new.num_far:
        warn(f"{new.num_far} points have no source within {plan.max_distance:g}, and get no data")

    def add_prefix(table: Table) -> Table:
        return Table({options.prefix + name: values for name, values in table.columns.items()})

    renamed = _NewFields(add_prefix(new.summary_rows), map(add_prefix, new.chunks), new.num_far)
    return renamed, metadata


def _warn_if_apart(source_box: Array, target_box: Array) -> None:
    distance = np.sqrt(squared_box_distances(source_box[0], source_box[1], target_box))
    diagonal = max(np.linalg.norm(high - low) for low, high in (source_box, target_box))
    if distance > diagonal > 0:
        warn(f"the clouds lie {distance:.3g} apart; they may be in different coordinate systems")


def _make_plan(source: Table, target: Table, options: _Transfer) -> tuple[_Plan, dict[str, Any]]:
    """Decide which fields move and what far points get, and make the output's metadata."""
    fields = _choose_source_fields(source, options.fields)
    _check_names([options.prefix + field.name for field in fields], target, options.overwrite)
    standard = set() if options.prefix else _standard_las_fields(target)
    outputs = fields
    if options.max_distance is not None:
        outputs = [_add_nodata(field, source.columns[field.name], standard) for field in fields]
    # In a standard field of LAS, 0 already means "not set", and is not declared.
    declared = [
        field if field.name in standard else output
        for field, output in zip(fields, outputs, strict=True)
    ]
    metadata = _output_metadata(source, target, declared, options.prefix)
    return _Plan(fields, outputs, options.max_distance), metadata


def _choose_source_fields(source: Table, options: FieldOptions) -> list[Field]:
    """Choose the fields to carry. Asking for one channel of a colour brings all three."""
    if "color" in source.metadata:
        names = [name for name in source.columns if name not in AXES]
        wanted = resolve_names(options.wanted, names, True, "attribute", "the source")
        if set(wanted) & set(CHANNELS):
            options = options._replace(wanted=[*wanted, *CHANNELS])
    return choose_fields(source, options, "the source")


def _check_names(names: list[str], target: Table, overwrite: bool) -> None:
    clashes = [name for name in names if name in target.columns]
    if clashes and (not overwrite or set(clashes) & set(AXES)):
        raise ValueError(
            f"the target already has {', '.join(clashes)}; --overwrite replaces them, --prefix "
            "keeps both, and --attribute chooses fields (keywords of these names in Python)"
        )


def _standard_las_fields(target: Table) -> set[str]:
    """Return the fields of the target's LAS point format, which have no bits to spare."""
    header = target.metadata.get("las")
    return set(header.point_format.standard_dimension_names) - set(CHANNELS) if header else set()


def _add_nodata(field: Field, values: Array, standard: set[str]) -> Field:
    """Give the field a value for far points that no source has, in a wider type if need be.

    Floats need none, as they have NaN. Nor does text, which has the empty string.
    """
    if field.nodata is not None or (values.dtype.kind in "fU" and not field.color):
        return field
    if field.color or field.name in (*standard, "classification"):
        return field._replace(nodata=0)
    if values.dtype.kind == "b":
        return field._replace(dtype="int8", nodata=-1)
    low = int(values.min())
    high = int(values.max())
    limits = np.iinfo(values.dtype)
    for value in (-1, limits.max, limits.min):
        if limits.min <= value <= limits.max and not low <= value <= high:
            return field._replace(nodata=value)
    if values.itemsize == 8:
        raise ValueError(f"the field {field.name!r} needs a nodata value for far points")
    return field._replace(dtype=f"int{16 * values.itemsize}", nodata=low - 1)


def _output_metadata(
    source: Table, target: Table, fields: list[Field], prefix: str
) -> dict[str, Any]:
    """Return the target's metadata, with the colour depth and the nodata of the new fields."""
    metadata = dict(target.metadata)
    if prefix:  # Under other names, the channels are plain fields.
        fields = [field._replace(name=prefix + field.name, color=False) for field in fields]
    if any(field.color for field in fields):
        if "layout" in metadata and metadata.get("color") != source.metadata["color"]:
            layout = metadata["layout"]
            metadata["layout"] = {name: layout[name] for name in layout if name not in CHANNELS}
        metadata["color"] = source.metadata["color"]
    elif "color" in metadata and any(field.name in CHANNELS for field in fields):
        raise ValueError("the source's red, green or blue is no colour, and needs a prefix")
    return with_nodata(metadata, fields)


def _estimate(plan: _Plan, columns: Columns, found: Search) -> _Estimates:
    """Interpolate the sources' ``columns`` at the targets of a search, and blank the far ones."""
    result = interpolate_fields(plan.fields, columns, found.neighbors)
    for group in groups_of([field for field in plan.outputs if field not in plan.fields]):
        if group[0].color and group[0].span:  # Black has become nodata, so estimates avoid it.
            result |= cast_to_fields(group, result)
        result |= {field.name: result[field.name].astype(field.dtype) for field in group}
    is_far = found.distance > (plan.max_distance or np.inf)
    if is_far.any():
        for field in plan.outputs:
            blank = "" if result[field.name].dtype.kind == "U" else np.nan
            result[field.name][is_far] = blank if field.nodata is None else field.nodata
    return _Estimates(result, is_far)


def _estimate_in_one_piece(
    plan: _Plan, source: ChunkedCloud, target: ChunkedCloud, frames: tuple[Frame, Frame]
) -> _NewFields:
    sources = source.read_whole()
    found = search(frames[0].positions(sources), frames[1].positions(target.read_whole()))
    estimates = _estimate(plan, sources.columns, found)
    table = Table(estimates.columns)
    chunks = (table[start:end] for start, end in zip(target.starts, target.ends, strict=True))
    return _NewFields(table, chunks, int(estimates.is_far.sum()))


class _TileResult(NamedTuple):
    """What a tile finds from its own sources alone.

    ``border`` lists the targets that may have nearer sources in other tiles. ``squared_reach`` says
    how near those would have to be, and ``border_sources`` lists their nearest in this tile.
    """

    estimates: _Estimates | None
    border: Array
    squared_reach: Array
    border_sources: Array


def _estimate_tile(plan: _Plan, sources: Array, targets: Array, other_boxes: Array) -> _TileResult:
    """Estimate a tile's targets from the records of its own sources. This may run on a worker."""
    if len(sources) == 0:
        everything = np.arange(len(targets))
        return _TileResult(None, everything, np.full(len(targets), np.inf), everything[:0])
    found = search(sources["pos"], targets)
    estimates = _estimate(plan, unpack(sources, plan.names), found)
    border = find_border_targets(targets, found.squared_reach, other_boxes)
    border_sources = np.unique(found.neighbors.sources[border])
    return _TileResult(estimates, border, found.squared_reach[border], border_sources)


def _correct_border(
    plan: _Plan, result: _TileResult, sources: DiskTiles, tile: int, targets: Array
) -> _Estimates:
    """Estimate the border targets of a tile again, from their nearest sources in all tiles."""
    if result.estimates is not None and len(result.border) == 0:
        return result.estimates
    pos = targets[result.border]
    pool = sources[tile][result.border_sources]
    pool = add_sources_of_other_tiles(pool, sources, tile, pos, result.squared_reach)
    exact = _estimate(plan, unpack(pool, plan.names), search(pool["pos"], pos))
    if result.estimates is None:
        return exact
    # The arrays from a worker cannot be written, so they are copied.
    columns = {name: values.copy() for name, values in result.estimates.columns.items()}
    for name, values in columns.items():
        values[result.border] = exact.columns[name]
    is_far = result.estimates.is_far.copy()
    is_far[result.border] = exact.is_far
    return _Estimates(columns, is_far)


def _estimate_in_tiles(
    plan: _Plan,
    source: ChunkedCloud,
    target: ChunkedCloud,
    frames: tuple[Frame, Frame],
    tile_size: int,
    make_buckets: MakeBuckets,
    executor: Executor,
) -> _NewFields:
    """Sort both clouds into the same tiles, estimate each, and sort the results back by chunk."""
    partition = partition_clouds([source, target], frames, tile_size)
    sources = DiskTiles(source, frames[0], partition, make_buckets, plan.names)
    targets = DiskTiles(target, frames[1], partition, make_buckets)

    def make_job(tile: int) -> tuple[_Plan, Array, Array, Array]:
        other_boxes = sources.boxes[[other for other in sources.occupied if other != tile]]
        return plan, sources[tile], targets.positions(tile), other_boxes

    by_chunk = make_buckets(len(target.ends))
    summary_rows = None
    num_far = 0
    results = executor.map(_estimate_tile, map(make_job, targets.occupied), len(targets.occupied))
    for tile, result in zip(targets.occupied, results, strict=True):
        points = targets[tile]
        estimates = _correct_border(plan, result, sources, tile, points["pos"])
        summary_rows = summarize(Table(estimates.columns), summary_rows)
        num_far += int(estimates.is_far.sum())
        add_by_chunk(by_chunk, target, pack(points["row"], estimates.columns, plan.names))

    def read_chunks() -> Iterator[Table]:
        for chunk in range(len(target.ends)):
            packed = by_chunk[chunk]
            yield Table(unpack(packed.take(np.argsort(packed["row"])), plan.names))

    assert summary_rows is not None
    return _NewFields(summary_rows, read_chunks(), num_far)
