"""``sample`` and ``reconstruct`` on one file. Both return a summary and their warnings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import pipeline
from ..io.formats import naming, write_table
from ..io.table import to_table
from ..pipeline import samples_file
from ..pipeline.samples_file import OtherGeometryError
from .paths import load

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


def recorded_settings(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _RECORDED if getattr(args, name)}


def _work_options(args: Namespace, local: bool) -> dict[str, Any]:
    return {"memory": args.memory, "scheduler": None if local else args.scheduler}


def sample_frame(
    source: Path, target: Path, args: Namespace, local: bool = True
) -> tuple[str, list[str]]:
    cloud, notes = load(source, args.columns)
    settings = recorded_settings(args)
    options = {name: value for name, value in settings.items() if name != "columns"}
    with naming(source):
        samples = pipeline.sample(cloud, **options, **_work_options(args, local))
    notes += samples_file.write(target, samples, settings)
    return f"{target}: {len(samples)} samples of {len(cloud)} points, order {samples.order}", notes


def reconstruct_frame(
    source: Path, geometry: Path, target: Path, args: Namespace, local: bool = True
) -> tuple[str, list[str]]:
    samples = pipeline.read_samples(source)
    cloud, notes = load(geometry, args.columns)
    options = _work_options(args, local)
    with naming(source):
        try:
            rebuilt = pipeline.reconstruct(samples, cloud, attribute=args.attribute, **options)
        except OtherGeometryError as error:
            raise ValueError(f"does not belong to {geometry}: {error}") from None
    notes += write_table(target, to_table(rebuilt))
    return f"{target}: {len(cloud)} points from {len(samples)} samples", notes
