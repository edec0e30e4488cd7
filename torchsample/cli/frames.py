"""``thin``, ``sample`` and ``reconstruct`` on one frame: one file of a sequence, or the only one.

Each may run on a Dask worker, so it returns its line of output. Its ``scheduler`` is for the
frame's tiles.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import io, pipeline
from ..io.errors import about_file
from ..pipeline.samples import writer
from ..pipeline.samples.record import OtherGeometryError
from .fields import field_keywords
from .paths import read_points


def _sampling_keywords(args: Namespace) -> dict[str, Any]:
    """Return the options that were given, as keywords for ``pipeline.sample``."""
    names = "method", "ratio", "count", "fit", "order", "k"
    return {name: getattr(args, name) for name in names if getattr(args, name)} | field_keywords(
        args
    )


def recorded_settings(args: Namespace) -> dict[str, Any]:
    """Return the options that a samples file records, so that a rerun can tell if it is done."""
    settings = _sampling_keywords(args)
    for name in ("columns", "degrees"):
        if getattr(args, name) is not None:
            settings[name] = getattr(args, name)
    return settings


def thin_frame(source: Path, output: Path, args: Namespace, scheduler: str | None = None) -> str:
    kept, points = pipeline.thin_file(
        source,
        output,
        args.ratio,
        count=args.count,
        spacing=args.spacing,
        method=args.method,
        degrees=args.degrees,
        columns=args.columns,
        memory=args.memory,
        scheduler=scheduler,
    )
    return f"{output}: {kept} of {points} points"


def sample_frame(source: Path, output: Path, args: Namespace, scheduler: str | None = None) -> str:
    cloud = read_points(source, args.columns)
    with about_file(source):
        samples = pipeline.sample(
            cloud,
            degrees=args.degrees,
            memory=args.memory,
            scheduler=scheduler,
            **_sampling_keywords(args),
        )
    writer.write(output, samples, recorded_settings(args))
    solve = "blended" if samples.blends else f"order {samples.order}"
    return f"{output}: {len(samples)} samples of {len(cloud)} points, {solve}"


def reconstruct_frame(
    source: Path, geometry: Path, output: Path, args: Namespace, scheduler: str | None = None
) -> str:
    samples = pipeline.read_samples(source)
    cloud = read_points(geometry, args.columns)
    with about_file(source):
        try:
            rebuilt = pipeline.reconstruct(
                samples, cloud, memory=args.memory, scheduler=scheduler, **field_keywords(args)
            )
        except OtherGeometryError as error:
            raise ValueError(f"does not belong to {geometry}: {error}") from None
    io.write(output, rebuilt)
    return f"{output}: {len(cloud)} points from {len(samples)} samples"
