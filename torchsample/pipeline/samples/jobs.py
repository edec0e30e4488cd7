"""From a checked cloud to its samples and back, whole or in tiles."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch

from ..._core.notices import warn
from ...io.las.fields import round_to_steps
from ...io.las.times import gps_time_kind
from ...io.table import CHANNELS, Table
from ..fields.categories import check_returns
from ..fields.coordinates import Frame, MetricCloud, compare_systems
from ..fields.declarations import carry_gps_time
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
from ..fields.sources import choose_given_fields, live_rows, without_withheld_flag
from ..fields.stack import batch_at
from ..names import KINDS
from ..tiles.executors import Executor
from ..tiles.partition import points_per_tile
from ..tiles.windows import OVERLAP, Tiles
from .rebuild import SampleValues, rebuild_whole, restore_samples
from .record import Samples, Stack, check_belongs, geometry_checksum, sampled_batch
from .select import Selection, Settings, Stopwatch
from .tiled import TileWindows, WholeWindow, rebuild_in_tiles, select_samples


def _select(
    cloud: MetricCloud,
    fields: list[Field],
    settings: Settings,
    memory: int | None,
    executor: Executor,
) -> Selection:
    pos = cloud.pos
    table = cloud.table
    continuous = continuous_fields(fields)
    channels = channel_fields(continuous, table.columns)
    without_gaps = fill_nearest(continuous, table.columns, pos, cloud.batch)
    signal_at = partial(to_signal, continuous, without_gaps)
    tile_size = points_per_tile(
        memory,
        len(pos),
        channels=len(channels),
        neighbors=settings.graph_options.k,
        kriging=settings.is_blended,
        overlap=OVERLAP,
    )
    windows: TileWindows | WholeWindow
    if tile_size < len(pos):
        tiles = Tiles(pos.numpy(), tile_size, cloud.batch)
        windows = TileWindows(tiles, settings.graph_options, executor)
    else:
        windows = WholeWindow(pos, settings.graph_options.build(pos, cloud.batch))
    return select_samples(windows, signal_at, channels, settings, Stopwatch())


def sample_cloud(
    cloud: MetricCloud,
    options: FieldOptions,
    settings: Settings,
    memory: int | None,
    executor: Executor,
) -> Samples:
    """Take the samples among the points that are not withheld."""
    table = cloud.table
    live = live_rows(table)
    candidates = cloud if live is None else cloud.subset(live)
    fields = choose_given_fields(candidates.table, options, "the cloud")
    if live is not None:
        warn("no withheld point is sampled, so only the geometry can say which are withheld")
        fields = without_withheld_flag(fields)
    selection = _select(candidates, fields, settings, memory, executor)
    index = selection.rows.numpy() if live is None else live[selection.rows.numpy()]
    original_pos = cloud.original_pos
    fitted = {}
    if selection.fitted is not None:
        fitted = from_signal(continuous_fields(fields), table.columns, selection.fitted)
    return Samples(
        index=index,
        pos=original_pos.numpy()[index],
        fields=fields,
        values={field.name: table.columns[field.name][index] for field in fields},
        fitted=fitted,
        graph_options=settings.graph_options,
        order=selection.order,
        blends=selection.blends if settings.is_blended else None,
        points=len(table),
        checksum=geometry_checksum(original_pos),
        color=table.metadata["color"] if any(field.color for field in fields) else None,
        crs=deepcopy(table.metadata.get("crs", {})),
        height_unit=cloud.frame.height_unit,
        height_scale=cloud.frame.height_scale,
        gps_time=gps_time_kind(table) if any(f.name == "gps_time" for f in fields) else None,
        stack=None if cloud.batch is None else Stack.of(cloud.batch),
    )


def _resolve_whole_groups(samples: Samples, requested: Sequence[str], argument: str) -> set[str]:
    """Return the requested fields, with the rest of any colour or vector that they are part of."""
    has_color = samples.color is not None
    names = set(resolve_names(requested, samples.values, has_color, argument, "the sample set"))
    named = [field for field in samples.fields if field.name in names]
    groups = {(field.color, field.group) for field in named if field.color or field.group}
    return names | {field.name for field in samples.fields if (field.color, field.group) in groups}


def apply_field_options(samples: Samples, options: FieldOptions) -> Samples:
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


def rebuild_cloud(
    samples: Samples,
    geometry: MetricCloud,
    allow_mixing: bool,
    memory: int | None,
    executor: Executor,
) -> Table:
    """Return the geometry's table with the rebuilt fields. It keeps those that the samples lack."""
    table = geometry.table
    check_belongs(samples, geometry.pos)
    check_returns(samples.values, table.columns, allow_mixing)
    roles = "the sample set", "the geometry"
    compare_systems(samples.crs, table.metadata.get("crs", {}), roles, allow_mixing)
    frame = Frame.at_first_point(table, samples.height_unit, samples.height_scale)
    pos = geometry.to_frame(frame).pos
    batch = sampled_batch(samples, table)
    index = torch.from_numpy(samples.index)
    continuous = continuous_fields(samples.fields)
    without_gaps = fill_nearest(continuous, samples.values, pos[index], batch_at(batch, index))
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
        tiles = Tiles(pos.numpy(), tile_size, batch)
        rebuilt = rebuild_in_tiles(tiles, known, samples.index, samples.graph_options, executor)
    else:
        rebuilt = rebuild_whole(known, pos, index, samples.graph_options.build(pos, batch))
    restore_samples(rebuilt, known, samples.index, samples.fitted)

    metadata = dict(table.metadata)
    if "gps_time" in samples.values:
        metadata |= carry_gps_time(samples.gps_time, table)
    if samples.crs:
        metadata.setdefault("crs", deepcopy(samples.crs))
    if samples.color:
        metadata["color"] = samples.color
    declaring_nodata = [field for field in samples.fields if field.nodata is not None]
    rebuilt = round_to_steps(rebuilt, samples.values, metadata.get("las"))
    columns = table.columns | {name: rebuilt[name] for name in samples.values}
    return Table(columns, with_nodata(metadata, declaring_nodata))
