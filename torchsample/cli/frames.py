"""``sample`` and ``reconstruct`` on one file. Both return a summary and their warnings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import pipeline
from .._core.notices import collect_warnings
from ..io.conversion import to_table
from ..io.formats import located, naming, write_table
from ..pipeline.samples import writer as samples_file
from ..pipeline.samples.record import OtherGeometryError
from .paths import load
from .wishes import field_keywords

_SAMPLING = ("method", "ratio", "count", "fit", "order", "k")


def recorded_settings(args: Namespace) -> dict[str, Any]:
    settings = {name: getattr(args, name) for name in _SAMPLING if getattr(args, name)}
    others = {"columns": args.columns, "degrees": args.degrees}
    return settings | field_keywords(args) | {n: v for n, v in others.items() if v is not None}


def _work_options(args: Namespace, local: bool) -> dict[str, Any]:
    return {"memory": args.memory, "scheduler": None if local else args.scheduler}


def sample_frame(
    source: Path, target: Path, args: Namespace, local: bool = True
) -> tuple[str, list[str]]:
    cloud, notes = load(source, args.columns)
    settings = recorded_settings(args)
    options = {name: value for name, value in settings.items() if name != "columns"}
    with naming(source), collect_warnings() as more:
        samples = pipeline.sample(cloud, **options, **_work_options(args, local))
    notes += located(source, list(map(str, more))) + samples_file.write(target, samples, settings)
    solve = "blended" if samples.blends else f"order {samples.order}"
    return f"{target}: {len(samples)} samples of {len(cloud)} points, {solve}", notes


def reconstruct_frame(
    source: Path, geometry: Path, target: Path, args: Namespace, local: bool = True
) -> tuple[str, list[str]]:
    with collect_warnings() as collected:
        samples = pipeline.read_samples(source)
        cloud, more = load(geometry, args.columns)
        options = field_keywords(args) | _work_options(args, local)
        with naming(source):
            try:
                rebuilt = pipeline.reconstruct(samples, cloud, **options)
            except OtherGeometryError as error:
                raise ValueError(f"does not belong to {geometry}: {error}") from None
    notes = list(map(str, collected)) + more + write_table(target, to_table(rebuilt))
    return f"{target}: {len(cloud)} points from {len(samples)} samples", notes
