"""Checks of the keywords that the functions here share."""

from collections.abc import Mapping, Sequence
from numbers import Real

import torch

from .._core import checks
from .._core.notices import warn
from ..io.cloud import PointCloud
from ..io.conversion import as_array, to_table
from ..io.table import Table
from .fields.coordinates import Cloud
from .fields.schema import Wishes
from .names import KINDS, METHODS, THINNING_METHODS
from .samples.select import Settings
from .sizes import memory_size
from .thinning import Thinning
from .transferring import Transfer

Names = str | Sequence[str] | None
Nodata = Mapping[str, float] | None
_WORKER_MEMORY = 2**30


def check_is_cloud(cloud: PointCloud, name: str) -> None:
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"{name} must be a PointCloud, got {type(cloud).__name__}")
    if len(cloud) == 0:
        raise ValueError(f"{name} has no points")


def checked_cloud(cloud: PointCloud, name: str, gaps: bool = False) -> Cloud:
    """Degrees stay degrees here. With ``gaps``, colour is not rounded, and may be NaN."""
    check_is_cloud(cloud, name)
    table = to_table(cloud, gaps)
    for text in table.notes:
        warn(text)
    pos = torch.from_numpy(as_array(cloud.pos).astype(table.columns["x"].dtype, copy=False))
    checks.check_cloud_values(pos, None)
    return Cloud(pos, Table(table.columns, table.metadata))


def checked_memory(memory: int | str | None) -> int | None:
    return None if memory is None else memory_size(memory)


def tile_memory(memory: int | str | None, scheduler: str | None) -> int | None:
    """Workers get tiles, so a scheduler implies a limit."""
    return _WORKER_MEMORY if memory is None and scheduler else checked_memory(memory)


def _name_list(names: Names) -> list[str]:
    """Fields as a list, or as the commands take them: ``"color,label"``."""
    return names.split(",") if isinstance(names, str) else list(names or ())


def checked_wishes(attribute: Names, nodata: Nodata, *kinds: Names) -> Wishes:
    """``kinds`` are in the order of ``KINDS``."""
    if nodata is not None and not (
        isinstance(nodata, Mapping) and all(isinstance(value, Real) for value in nodata.values())
    ):
        raise TypeError(f"nodata must map the names of fields to numbers, got {nodata!r}")
    named = dict(zip(KINDS, map(_name_list, kinds), strict=True))
    return Wishes(_name_list(attribute), named, dict(nodata or {}))


def checked_thinning(
    method: str | None,
    ratio: float | None,
    count: int | None,
    spacing: float | None,
    degrees: bool | None,
) -> Thinning:
    checks.check_choice(method, "method", (None, *THINNING_METHODS))
    if sum(amount is not None for amount in (ratio, count, spacing)) > 1:
        raise ValueError("give only one of ratio, count and spacing")
    if spacing is not None and method not in (None, "fps"):
        raise ValueError(f"a spacing is kept by the method fps, not by {method}")
    if ratio is not None:
        checks.check_ratio(ratio)
    count = checks.checked_optional_count(count, "count")
    spacing = checks.checked_optional_number(spacing, "spacing")
    return Thinning(method or "coverage", ratio, count, spacing, degrees)


def checked_transfer(
    wishes: Wishes, overwrite: bool, prefix: str, max_distance: float | None, degrees: bool | None
) -> Transfer:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be text, got {type(prefix).__name__}")
    max_distance = checks.checked_optional_number(max_distance, "max_distance")
    return Transfer(wishes, bool(overwrite), prefix, max_distance, degrees)


def checked_settings(
    method: str,
    ratio: float | None,
    count: int | None,
    fit: bool,
    order: int | str | None,
    k: int | None,
) -> Settings:
    checks.check_choice(method, "method", METHODS)
    checks.check_choice(order, "order", (None, "auto", 1, 2, "1", "2"))
    if ratio is not None and count is not None:
        raise ValueError("give ratio or count, not both")
    if ratio is not None:
        checks.check_ratio(ratio)
    count = checks.checked_optional_count(count, "count")
    k = checks.checked_optional_count(k, "k")
    if k is not None and k > 64:
        raise ValueError(f"k must be at most 64, got {k}")
    return Settings(method, ratio, count, bool(fit), None if order is None else str(order), k)
