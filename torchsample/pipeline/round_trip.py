"""From a cloud to its samples and back, whole or in tiles."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..io.cloud import PointCloud
from ..io.table import CHANNELS, Array, Table, from_table
from . import samples_file
from .executors import Executor
from .fields import Cloud, Field, continuous_fields, guiding, in_own_type, resolve, signal, unscaled
from .methods import Settings, Stopwatch, rebuild_whole, sample_whole
from .samples_file import Samples
from .tiled import rebuild_in_tiles, sample_in_tiles
from .tiling import Tiles, tile_size

_ALL, _NONE = slice(None), slice(0)


def sample_cloud(
    cloud: Cloud, fields: list[Field], settings: Settings, memory: int | None, executor: Executor
) -> Samples:
    pos, table = cloud
    to_fit = continuous_fields(fields) if settings.fit else []
    guide = partial(signal, guiding(fields), table.columns)
    x = partial(signal, to_fit, table.columns)
    channels = max(guide(_NONE).shape[1], x(_NONE).shape[1])
    size = tile_size(memory, channels, settings.graph_options.k, len(pos))
    if size < len(pos):
        tiles = Tiles(pos.numpy(), size)
        picks, order, fitted = sample_in_tiles(tiles, guide, x, settings, executor)
    else:
        graph = settings.graph_options.graph(pos)
        picks, order, fitted = sample_whole(pos, guide(_ALL), x(_ALL), graph, settings, Stopwatch())
    index = picks.numpy()
    return Samples(
        index=index,
        pos=pos.numpy()[index],
        fields=fields,
        values={field.name: table.columns[field.name][index] for field in fields},
        fitted={} if fitted is None else unscaled(to_fit, table.columns, fitted),
        graph_options=settings.graph_options,
        order=order,
        points=len(pos),
        checksum=samples_file.geometry_checksum(pos),
        color=table.metadata["color"] if any(field.color for field in fields) else None,
    )


def _rebuilt(
    samples: Samples, pos: torch.Tensor, memory: int | None, executor: Executor
) -> dict[str, Array]:
    smooth, index = continuous_fields(samples.fields), samples.index
    values = signal(smooth, {**samples.values, **samples.fitted}, _ALL)
    options = samples.order, len(smooth) < len(samples.fields)
    size = tile_size(memory, values.shape[1], samples.graph_options.k, len(pos))
    parts: Any
    if size < len(pos):
        parts = rebuild_in_tiles(
            Tiles(pos.numpy(), size), values, index, samples.graph_options, *options, executor
        )
    else:
        x, source = rebuild_whole(
            values, torch.from_numpy(index), samples.graph_options.graph(pos), *options
        )
        parts = [(_ALL, x, None if source is None else source.numpy())]
    columns = {n: np.empty((len(pos), *v.shape[1:]), v.dtype) for n, v in samples.values.items()}
    for rows, x, source in parts:
        rebuilt = unscaled(smooth, samples.values, x)
        for field in samples.fields:
            copied = field.span is None
            columns[field.name][rows] = (
                samples.values[field.name][source]
                if copied
                else in_own_type(field, rebuilt[field.name])
            )
    for name in set(columns) - set(samples.fitted):  # Exact, whatever float32 has rounded.
        columns[name][index] = samples.values[name]
    return columns


def _only(samples: Samples, wishes: list[str]) -> Samples:
    names = resolve(wishes, samples.values, samples.color is not None)
    if samples.color and names & set(CHANNELS):
        names |= set(CHANNELS)
    return replace(
        samples,
        fields=[field for field in samples.fields if field.name in names],
        values={name: values for name, values in samples.values.items() if name in names},
        color=samples.color if names >= set(CHANNELS) else None,
    )


def rebuild_cloud(
    samples: Samples, geometry: Cloud, wanted: list[str], memory: int | None, executor: Executor
) -> PointCloud:
    """The geometry keeps the fields that the samples do not carry."""
    pos, table = geometry
    samples = _only(samples, wanted) if wanted else samples
    samples_file.check_belongs(samples, pos)
    columns = {**table.columns, **_rebuilt(samples, pos, memory, executor)}
    metadata = {**table.metadata, **({"color": samples.color} if samples.color else {})}
    return from_table(Table(columns, metadata))
