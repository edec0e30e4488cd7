"""``sample`` and ``reconstruct`` on one file. Both return a summary and their warnings."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io.formats import naming, write_table
from ..io.table import AXES, CHANNELS, Array, Table
from . import samples_file
from .fields import choose_fields, in_own_type, leading, load, quantities, resolve, signal, unscaled
from .methods import Settings, Stopwatch, rebuild_whole, sample_whole
from .runners import Runner
from .samples_file import Samples
from .tiled import rebuild_in_tiles, sample_in_tiles
from .tiles import Tiles, tile_size

_RECORDED = (
    "method",
    "ratio",
    "count",
    "fit",
    "order",
    "k",
    "attribute",
    "categorical",
    "continuous",
    "columns",
)
_ALL, _NONE = slice(None), slice(0)


def recorded_settings(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _RECORDED if getattr(args, name)}


def sample_frame(
    source: Path, target: Path, args: Namespace, runner: Runner | None = None
) -> tuple[str, list[str]]:
    (pos, table), notes = load(source, args.columns)
    settings = Settings(
        args.method or "coverage", args.ratio, args.count, args.fit, args.order, args.k
    )
    with naming(source):
        wishes = (names or () for names in (args.attribute, args.categorical, args.continuous))
        fields = choose_fields(table, *wishes)
        to_fit = quantities(fields) if args.fit else []
        lead, x = (partial(signal, some, table.columns) for some in (leading(fields), to_fit))
        channels = max(lead(_NONE).shape[1], x(_NONE).shape[1])
        size = tile_size(args.memory, channels, settings.recipe.k, len(pos))
        if size < len(pos):
            result = sample_in_tiles(
                Tiles(pos.numpy(), size), lead, x, settings, runner or Runner()
            )
        else:
            graph = settings.recipe.graph(pos)
            result = sample_whole(pos, lead(_ALL), x(_ALL), graph, settings, Stopwatch())
    index, order, fitted = result[0].numpy(), result[1], result[2]
    samples = Samples(
        index, pos.numpy()[index], fields, {f.name: table.columns[f.name][index] for f in fields},
        {} if fitted is None else unscaled(to_fit, table.columns, fitted), settings.recipe, order,
        len(pos), samples_file.geometry_checksum(pos),
        table.metadata["color"] if any(field.colour for field in fields) else None,
    )  # fmt: skip
    notes += samples_file.write(target, samples, recorded_settings(args))
    return f"{target}: {len(index)} samples of {len(pos)} points, order {order}", notes


def _rebuilt(
    samples: Samples, pos: torch.Tensor, memory: int | None, runner: Runner
) -> dict[str, Array]:
    smooth, index = quantities(samples.fields), samples.index
    values = signal(smooth, {**samples.values, **samples.fitted}, _ALL)
    options = samples.order, len(smooth) < len(samples.fields)
    size = tile_size(memory, values.shape[1], samples.recipe.k, len(pos))
    parts: Any
    if size < len(pos):
        parts = rebuild_in_tiles(
            Tiles(pos.numpy(), size), values, index, samples.recipe, *options, runner
        )
    else:
        x, source = rebuild_whole(
            values, torch.from_numpy(index), samples.recipe.graph(pos), *options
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
    return samples._replace(
        fields=[field for field in samples.fields if field.name in names],
        values={name: values for name, values in samples.values.items() if name in names},
        color=samples.color if names >= set(CHANNELS) else None,
    )


def reconstruct_frame(
    source: Path, geometry: Path, target: Path, args: Namespace, runner: Runner | None = None
) -> tuple[str, list[str]]:
    samples = samples_file.read(source)
    (pos, table), notes = load(geometry, args.columns)
    with naming(source):
        samples = _only(samples, args.attribute) if args.attribute else samples
        try:
            samples_file.check_belongs(samples, pos)
        except ValueError as error:
            raise ValueError(f"does not belong to {geometry}: {error}") from None
        rebuilt = _rebuilt(samples, pos, args.memory, runner or Runner())
    # The geometry keeps the fields that the samples do not carry.
    columns: dict[str, Any] = dict.fromkeys(AXES + CHANNELS if samples.color else AXES)
    metadata = {**table.metadata, **({"color": samples.color} if samples.color else {})}
    notes += write_table(target, Table({**columns, **table.columns, **rebuilt}, metadata))
    return f"{target}: {len(pos)} points from {len(samples.index)} samples", notes
