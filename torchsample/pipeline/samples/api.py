"""From a cloud to its samples and back, whole or in tiles."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch

from ..._core import checks
from ...io.cloud import PointCloud
from ...io.conversion import from_table
from ...io.table import CHANNELS, Table
from ..fields.coordinates import MetricCloud, height_unit_of, to_metric
from ..fields.nodata import fill_nearest
from ..fields.scaling import channel_fields, from_signal, to_signal
from ..fields.schema import (
    Field,
    FieldOptions,
    choose_fields,
    continuous_fields,
    resolve_names,
    with_nodata,
)
from ..names import KINDS, METHODS
from ..options import (
    File,
    Names,
    Nodata,
    checked_amount,
    checked_cloud,
    checked_field_options,
    checked_memory,
    checked_path,
)
from ..tiles.executors import Executor, executor_for
from ..tiles.partition import points_per_tile
from ..tiles.windows import OVERLAP, Tiles
from . import reader, writer
from .rebuild import SampleValues, rebuild_whole, restore_samples
from .record import Samples, check_belongs, geometry_checksum
from .select import MAX_NEIGHBORS, Settings, Stopwatch, select_whole
from .tiled import rebuild_in_tiles, select_in_tiles


def sample(
    cloud: PointCloud,
    ratio: float | None = None,
    *,
    count: int | None = None,
    method: str = "coverage",
    fit: bool = False,
    order: int | str | None = None,
    k: int | None = None,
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
) -> Samples:
    """Pick samples of a cloud, as ``torchsample sample`` does.

    Args:
        cloud: The cloud to sample. It needs colour or another attribute.
        ratio: The share of the points to keep. Without it or ``count``, 0.25.
        count: The number of points to keep.
        method: ``"coverage"``, ``"adaptive"``, ``"fps"``, ``"random"``, or one of the paper's:
            ``"rags"``, ``"rabs"``, ``"uniform"``, ``"gfpr"``, ``"avm"`` and ``"bs_gda"``.
        fit: Also store the values that rebuild the cloud best.
        order: 1, 2 or ``"auto"``: a blend of both and of kriging, fitted to each field. That is
            the default, apart from 1 for the paper's methods.
        k: The number of neighbours in the graph.
        attribute: The fields to carry, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what is declared.
        degrees: Whether x and y are longitude and latitude. By default, as the cloud declares.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        Samples for :func:`reconstruct` and :func:`write_samples`.

    Raises:
        ValueError: If an option is out of range, or names a field that the cloud lacks.

    Example:
        >>> cloud = PointCloud(torch.rand(100, 3), torch.rand(100, 3) * 255)
        >>> sample(cloud, 0.1)
        Samples(10 of 100 points, fields=['red', 'green', 'blue'])
    """
    pos, table, _ = checked_cloud(cloud, "cloud")
    settings = _checked_settings(method, ratio, count, fit, order, k)
    options = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, nodata
    )
    memory = checked_memory(memory)
    fields = choose_fields(table, options)
    metric_cloud = to_metric(table, height_unit_of(table, degrees), pos)
    with executor_for(scheduler) as executor:
        return _sample_cloud(metric_cloud, fields, settings, memory, executor)


def reconstruct(
    samples: Samples,
    geometry: PointCloud,
    *,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Rebuild the fields of every point, as ``torchsample reconstruct`` does.

    The samples know the kind and the nodata of their fields. The options on these are for fields
    that were added to a samples file.

    Args:
        samples: The result of :func:`sample` or :func:`read_samples`.
        geometry: A cloud with the positions that were sampled, in the same order.
        attribute: The fields to rebuild, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what is declared.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. It need not be the
            limit that :func:`sample` had.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        A copy of ``geometry`` with the fields of the samples, each in its own type.

    Raises:
        ValueError: If the samples belong to another geometry.

    Example:
        >>> cloud = PointCloud(torch.rand(100, 3), torch.full((100, 3), 80.0))
        >>> reconstruct(sample(cloud), PointCloud(cloud.pos)).color.unique()
        tensor([80.])
    """
    _check_samples(samples)
    cloud = checked_cloud(geometry, "geometry")
    memory = checked_memory(memory)
    options = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, nodata
    )
    samples = _apply_field_options(samples, options)
    check_belongs(samples, cloud.pos)
    with executor_for(scheduler) as executor:
        return from_table(_rebuild_cloud(samples, cloud, memory, executor))


def read_samples(path: File) -> Samples:
    """Read a samples file of this or any earlier release.

    A field that has changed since it was written gives a warning. One that was added is kept.

    Args:
        path: A file from :func:`write_samples` or ``torchsample sample``.

    Returns:
        Samples for :func:`reconstruct`.

    Raises:
        ValueError: If it is no samples file, is damaged, or needs a newer release.

    Example:
        >>> write_samples("samples.ply", sample(PointCloud(torch.rand(8, 3), 9 * torch.rand(8, 3))))
        >>> len(read_samples("samples.ply"))
        2
    """
    return reader.read(checked_path(path, "path"))


def write_samples(path: File, samples: Samples) -> None:
    """Write a samples file, whole or not at all.

    Args:
        path: The file to write. It must end in ``.ply``.
        samples: The result of :func:`sample` or :func:`read_samples`.

    Raises:
        ValueError: If ``path`` has another suffix.

    Example:
        >>> write_samples("samples.ply", sample(PointCloud(torch.rand(8, 3), 9 * torch.rand(8, 3))))
        >>> io.read("samples.ply")
        PointCloud(2 points, fields=['color', 'index'])
    """
    _check_samples(samples)
    writer.write(checked_path(path, "path"), samples, settings={})


def _check_samples(samples: object) -> None:
    if not isinstance(samples, Samples):
        raise TypeError(f"samples must be Samples, got {type(samples).__name__}")


def _checked_settings(
    method: str,
    ratio: float | None,
    count: int | None,
    fit: bool,
    order: int | str | None,
    k: int | None,
) -> Settings:
    checks.check_choice(method, "method", METHODS)
    checks.check_choice(order, "order", (None, "auto", 1, 2, "1", "2"))
    if order is not None and order != "auto":
        order = str(int(order))
    k = checks.checked_optional_count(k, "k")
    if k is not None and k > MAX_NEIGHBORS:
        raise ValueError(f"k must be at most {MAX_NEIGHBORS}, got {k}")
    return Settings(str(method), checked_amount(ratio, count), bool(fit), order, k)


def _sample_cloud(
    cloud: MetricCloud,
    fields: list[Field],
    settings: Settings,
    memory: int | None,
    executor: Executor,
) -> Samples:
    pos = cloud.pos
    table = cloud.table
    continuous = continuous_fields(fields)
    channels = channel_fields(continuous, table.columns)
    signal_at = partial(to_signal, continuous, fill_nearest(continuous, table.columns, pos))
    tile_size = points_per_tile(
        memory,
        len(pos),
        channels=len(channels),
        neighbors=settings.graph_options.k,
        kriging=settings.is_blended,
        overlap=OVERLAP,
    )
    if tile_size < len(pos):
        tiles = Tiles(pos.numpy(), tile_size)
        selection = select_in_tiles(tiles, signal_at, channels, settings, executor)
    else:
        graph = settings.graph_options.build(pos)
        selection = select_whole(pos, signal_at(), channels, graph, settings, Stopwatch())

    index = selection.rows.numpy()
    original_pos = cloud.original_pos
    fitted = {}
    if selection.fitted is not None:
        fitted = from_signal(continuous, table.columns, selection.fitted)
    return Samples(
        index=index,
        pos=original_pos.numpy()[index],
        fields=fields,
        values={field.name: table.columns[field.name][index] for field in fields},
        fitted=fitted,
        graph_options=settings.graph_options,
        order=selection.order,
        blends=selection.blends if settings.is_blended else None,
        points=len(pos),
        checksum=geometry_checksum(original_pos),
        color=table.metadata["color"] if any(field.color for field in fields) else None,
        crs=deepcopy(table.metadata.get("crs", {})),
        height_unit=cloud.height_unit,
    )


def _resolve_whole_groups(samples: Samples, requested: Sequence[str], argument: str) -> set[str]:
    """Return the requested fields, with the rest of any colour or vector that they are part of."""
    has_color = samples.color is not None
    names = set(resolve_names(requested, samples.values, has_color, argument, "the sample set"))
    named = [field for field in samples.fields if field.name in names]
    groups = {(field.color, field.group) for field in named if field.color or field.group}
    return names | {field.name for field in samples.fields if (field.color, field.group) in groups}


def _apply_field_options(samples: Samples, options: FieldOptions) -> Samples:
    """Keep the wanted fields, and describe anew those that get another kind or nodata."""
    wanted = _resolve_whole_groups(samples, options.wanted, "attribute") or set(samples.values)
    with_new_nodata = _resolve_whole_groups(samples, list(options.nodata), "nodata")
    with_new_kind: set[str] = set()
    for kind, names in options.kinds.items():
        with_new_kind |= _resolve_whole_groups(samples, names, kind)
    changed = with_new_kind | with_new_nodata

    fields = {field.name: field for field in samples.fields}
    if changed:
        kinds = {kind: list(options.kinds.get(kind, ())) for kind in KINDS}
        for field in samples.fields:
            if field.name in changed - with_new_kind:
                kinds[field.kind].append(field.name)
        metadata = with_nodata({"color": samples.color} if samples.color else {}, samples.fields)
        table = Table(samples.values, metadata)
        described = choose_fields(table, FieldOptions(list(changed), kinds, options.nodata))
        fields |= {field.name: field for field in described}
    still_fitted = wanted - changed
    return replace(
        samples,
        fields=[field for field in fields.values() if field.name in wanted],
        values={name: values for name, values in samples.values.items() if name in wanted},
        fitted={name: values for name, values in samples.fitted.items() if name in still_fitted},
        color=samples.color if wanted >= set(CHANNELS) else None,
    )


def _rebuild_cloud(
    samples: Samples, geometry: MetricCloud, memory: int | None, executor: Executor
) -> Table:
    """Return the geometry's table with the rebuilt fields. It keeps those that the samples lack."""
    table = geometry.table
    pos = to_metric(table, samples.height_unit, geometry.pos).pos
    index = torch.from_numpy(samples.index)
    continuous = continuous_fields(samples.fields)
    without_gaps = fill_nearest(continuous, samples.values, pos[index])
    signal = to_signal(continuous, without_gaps | samples.fitted)
    blends = {field.name: samples.blend_of(field.name) for field in continuous}
    known = SampleValues(samples.fields, blends, samples.values, signal)
    tile_size = points_per_tile(
        memory,
        len(pos),
        channels=signal.shape[1],
        neighbors=samples.graph_options.k,
        kriging=samples.blends is not None,
        overlap=OVERLAP,
    )
    if tile_size < len(pos):
        tiles = Tiles(pos.numpy(), tile_size)
        rebuilt = rebuild_in_tiles(tiles, known, samples.index, samples.graph_options, executor)
    else:
        rebuilt = rebuild_whole(known, pos, index, samples.graph_options.build(pos))
    restore_samples(rebuilt, known, samples.index, samples.fitted)

    metadata = dict(table.metadata)
    if samples.crs:
        metadata.setdefault("crs", deepcopy(samples.crs))
    if samples.color:
        metadata["color"] = samples.color
    declaring_nodata = [field for field in samples.fields if field.nodata is not None]
    columns = table.columns | {name: rebuilt[name] for name in samples.values}
    return Table(columns, with_nodata(metadata, declaring_nodata))
