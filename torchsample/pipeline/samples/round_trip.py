"""From a cloud to its samples and back, whole or in tiles."""

from dataclasses import replace
from functools import partial

import torch

from ...io.table import CHANNELS, Table
from ..fields.coordinates import Cloud, measured
from ..fields.nodata import patched
from ..fields.scaling import owners, signal, unscaled
from ..fields.schema import Field, Wishes, choose_fields, continuous_fields, declaring, resolve
from ..names import KINDS
from ..tiles.executors import Executor
from ..tiles.windows import Tiles, tile_size
from .rebuild import Known, rebuild_whole, restore_samples
from .record import Samples, check_belongs, geometry_checksum
from .select import Settings, Stopwatch, sample_whole
from .tiled import rebuild_in_tiles, sample_in_tiles


def sample_cloud(
    cloud: Cloud, fields: list[Field], settings: Settings, memory: int | None, executor: Executor
) -> Samples:
    pos = cloud.pos
    table = cloud.table
    smooth = continuous_fields(fields)
    channels = owners(smooth, table.columns)
    x = partial(signal, smooth, patched(smooth, table.columns, pos))
    blended = len(settings.orders) > 1
    size = tile_size(memory, len(channels), settings.graph_options.k, len(pos), blended)
    if size < len(pos):
        choice = sample_in_tiles(Tiles(pos.numpy(), size), x, channels, settings, executor)
    else:
        graph = settings.graph_options.graph(pos)
        choice = sample_whole(pos, x(), channels, graph, settings, Stopwatch())
    index = choice.index.numpy()
    written = cloud.written_pos
    return Samples(
        index=index,
        pos=written.numpy()[index],
        fields=fields,
        values={field.name: table.columns[field.name][index] for field in fields},
        fitted={} if choice.fitted is None else unscaled(smooth, table.columns, choice.fitted),
        graph_options=settings.graph_options,
        order=choice.order,
        blends=choice.blends if blended else None,
        points=len(pos),
        checksum=geometry_checksum(written),
        color=table.metadata["color"] if any(field.color for field in fields) else None,
        crs=table.metadata.get("crs", {}),
        height_unit=cloud.height_unit,
    )


def _as_wished(samples: Samples, wishes: Wishes) -> Samples:
    """With the wanted fields only. Those that the wishes describe are judged anew."""
    found = partial(resolve, names=samples.values, has_color=samples.color is not None)

    def with_their_groups(names: list[str]) -> set[str]:
        groups = {(f.color, f.group) for f in samples.fields if f.name in names} - {(False, None)}
        return {*names, *(f.name for f in samples.fields if (f.color, f.group) in groups)}

    wanted = with_their_groups(found(wishes.wanted)) or set(samples.values)
    rejudged = with_their_groups(found([name for names in wishes.kinds.values() for name in names]))
    anew = rejudged | with_their_groups(found(list(wishes.nodata)))
    fields = samples.fields
    if anew:
        metadata = declaring({"color": samples.color} if samples.color else {}, fields)
        unchanged = [field for field in fields if field.name in anew - rejudged]
        kinds = {
            kind: [*wishes.kinds.get(kind, ()), *(f.name for f in unchanged if f.kind == kind)]
            for kind in KINDS
        }
        fresh = choose_fields(
            Table(samples.values, metadata), Wishes(list(anew), kinds, wishes.nodata)
        )
        fields = list({field.name: field for field in (*fields, *fresh)}.values())
    return replace(
        samples,
        fields=[field for field in fields if field.name in wanted],
        values={name: values for name, values in samples.values.items() if name in wanted},
        fitted={name: values for name, values in samples.fitted.items() if name in wanted - anew},
        color=samples.color if wanted >= set(CHANNELS) else None,
    )


def rebuild_cloud(
    samples: Samples, geometry: Cloud, wishes: Wishes, memory: int | None, executor: Executor
) -> Table:
    """The geometry keeps the fields that the samples do not carry."""
    samples = _as_wished(samples, wishes)
    table = geometry.table
    check_belongs(samples, geometry.pos)
    pos = measured(table, samples.height_unit, geometry.pos).pos
    index = torch.from_numpy(samples.index)
    smooth = continuous_fields(samples.fields)
    x = signal(smooth, {**patched(smooth, samples.values, pos[index]), **samples.fitted})
    blends = {field.name: samples.blend_of(field.name) for field in smooth}
    known = Known(samples.fields, blends, samples.values, x)
    options = samples.graph_options
    size = tile_size(memory, x.shape[1], options.k, len(pos), samples.blends is not None)
    if size < len(pos):
        rebuilt = rebuild_in_tiles(
            Tiles(pos.numpy(), size), known, samples.index, options, executor
        )
    else:
        rebuilt = rebuild_whole(known, pos, index, options.graph(pos))
    restore_samples(rebuilt, known, samples.index, samples.fitted)
    metadata = {**({"crs": samples.crs} if samples.crs else {}), **table.metadata}
    metadata |= {"color": samples.color} if samples.color else {}
    columns = table.columns | {name: rebuilt[name] for name in samples.values}
    return Table(columns, declaring(metadata, [f for f in samples.fields if f.nodata is not None]))
