"""``thin``, ``sample`` and ``reconstruct`` on one frame: one file of a sequence, or the only one.

Each may run on a Dask worker, so it returns its line of output. Its ``scheduler`` is for the
frame's tiles. The caller has checked that the output may be written.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from .. import pipeline
from ..io.conversion import positions
from ..io.errors import about_file, allowing_loss
from ..io.formats import write_table
from ..io.table import Table
from ..pipeline.fields.coordinates import MetricCloud
from ..pipeline.samples import writer
from ..pipeline.samples.jobs import apply_field_options, rebuild_cloud
from ..pipeline.samples.record import OtherGeometryError
from ..pipeline.tiles.chunks import read_whole_file
from ..pipeline.tiles.executors import executor_for
from .inputs import field_keywords, field_options, read_points, reading_keywords, reading_options


def _sampling_keywords(args: Namespace) -> dict[str, Any]:
    """Return the options that were given, as keywords for ``pipeline.sample``."""
    names = "method", "ratio", "count", "fit", "order", "k", "weights"
    given = {name: getattr(args, name) for name in names if getattr(args, name)}
    return given | field_keywords(args)


def thin_frame(source: Path, output: Path, args: Namespace, scheduler: str | None = None) -> str:
    kept, points = pipeline.thin_file(
        source,
        output,
        args.ratio,
        count=args.count,
        spacing=args.spacing,
        method=args.method,
        degrees=args.degrees,
        force=True,
        allow_loss=args.allow_loss,
        memory=args.memory,
        scheduler=scheduler,
        **reading_keywords(args),
    )
    return f"{output}: {kept} of {points} points"


def sample_frame(source: Path, output: Path, args: Namespace, scheduler: str | None = None) -> str:
    cloud = read_points(source, args)
    with about_file(source):
        samples = pipeline.sample(
            cloud,
            degrees=args.degrees,
            memory=args.memory,
            scheduler=scheduler,
            **_sampling_keywords(args),
        )
    others = {**reading_keywords(args), "degrees": args.degrees}
    given = {name: value for name, value in others.items() if value is not None}
    writer.write(output, samples, _sampling_keywords(args) | given)
    solve = "blended" if samples.blends else f"order {samples.order}"
    return f"{output}: {len(samples)} samples of {len(cloud)} points, {solve}"


def reconstruct_frame(
    source: Path, geometry: Path, output: Path, args: Namespace, scheduler: str | None = None
) -> str:
    samples = pipeline.read_samples(source)
    table = read_whole_file(geometry, reading_options(args))
    cloud = MetricCloud(torch.from_numpy(positions(table)), table)
    with about_file(source), executor_for(scheduler) as executor:
        samples = apply_field_options(samples, field_options(args))
        try:
            rebuilt = rebuild_cloud(samples, cloud, args.allow_mixing, args.memory, executor)
        except OtherGeometryError as error:
            raise ValueError(f"does not belong to {geometry}: {error}") from None
    origin = Table(samples.values, {"color": samples.color}) if samples.color else None
    with allowing_loss(args.allow_loss):
        write_table(output, rebuilt, color_origin=origin)
    return f"{output}: {len(table)} points from {len(samples)} samples"
