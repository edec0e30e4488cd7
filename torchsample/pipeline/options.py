"""Checks of the arguments that several jobs share."""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import torch

from .._core import checks
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from ..io.cloud import PointCloud
from ..io.conversion import as_array, to_table
from ..io.formats import check_writable
from ..io.paths import check_output
from .fields.coordinates import MetricCloud
from .fields.schema import FieldOptions
from .names import parse_memory

File = str | os.PathLike[str]
Names = str | Sequence[str] | None
Nodata = Mapping[str, float] | None
_WORKER_MEMORY = 2**30


class Amount(NamedTuple):
    """How many points to keep: a ``ratio`` of them, ``num_samples``, or neither for the default."""

    ratio: float | None = None
    num_samples: int | None = None

    def out_of(self, points: int) -> int:
        if self.num_samples is not None:
            return min(self.num_samples, points)
        return int(sample_count(self.ratio or DEFAULT_RATIO, points))


def checked_amount(ratio: float | None, count: int | None) -> Amount:
    if ratio is None:
        return Amount(None, checks.checked_optional_count(count, "count"))
    if count is not None:
        raise ValueError("give ratio or count, not both")
    return Amount(checks.checked_ratio(ratio, "count"))


def check_is_cloud(cloud: PointCloud, argument: str) -> None:
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"{argument} must be a PointCloud, got {type(cloud).__name__}")
    if len(cloud) == 0:
        raise ValueError(f"{argument} has no points")


def checked_cloud(cloud: PointCloud, argument: str, allow_nan: bool = False) -> MetricCloud:
    """Check a cloud, and return its positions and its table, which may share its memory.

    The positions still count as lengths. With ``allow_nan``, colour is not rounded and may be NaN.
    """
    check_is_cloud(cloud, argument)
    table = to_table(cloud, allow_nan, argument)
    pos = torch.from_numpy(as_array(cloud.pos).astype(table.columns["x"].dtype, copy=False))
    checks.check_cloud_values(pos, None, names=(f"{argument}.pos", "batch"))
    return MetricCloud(pos, table)


def checked_path(path: File, argument: str) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"{argument} must be a path, got {type(path).__name__}")
    return Path(path)


def checked_output(output: File, *inputs: Path, force: bool) -> Path:
    """Check that ``output`` can be written in its format, and replaces nothing unasked."""
    path = checked_path(output, "output")
    check_writable(path)
    check_output(path, *inputs, force=force)
    return path


def checked_memory(memory: int | str | None) -> int | None:
    return None if memory is None else parse_memory(memory)


def checked_tile_memory(memory: int | str | None, scheduler: str | None) -> int | None:
    """Return the limit in bytes. Workers get tiles, so a scheduler implies a limit."""
    return _WORKER_MEMORY if memory is None and scheduler else checked_memory(memory)


def _checked_names(names: Names, argument: str) -> list[str]:
    """Return the fields of a list, or of text as the commands take it: ``"color,label"``."""
    if names is None:
        return []
    if isinstance(names, str):
        return names.split(",")
    if isinstance(names, Iterable):
        listed = list(names)
        if all(isinstance(name, str) for name in listed):
            return listed
    raise TypeError(f"{argument} must be the names of fields, got {names!r}")


def _checked_nodata(nodata: Nodata) -> dict[str, float]:
    if nodata is None:
        return {}
    if not isinstance(nodata, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Real) for name, value in nodata.items()
    ):
        raise TypeError(f"nodata must map the names of fields to numbers, got {nodata!r}")
    return {
        name: int(value) if isinstance(value, Integral) else float(value)
        for name, value in nodata.items()
    }


def checked_field_options(
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    angle: Names = None,
    nodata: Nodata = None,
) -> FieldOptions:
    kinds = {
        "categorical": categorical,
        "continuous": continuous,
        "time": time,
        "direction": direction,
        "rotation": rotation,
        "angle": angle,
    }
    return FieldOptions(
        wanted=_checked_names(attribute, "attribute"),
        kinds={kind: _checked_names(names, kind) for kind, names in kinds.items()},
        nodata=_checked_nodata(nodata),
    )
