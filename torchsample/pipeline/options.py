"""Checks of the keywords that the functions here share."""

import warnings
from collections.abc import Sequence

import torch

from .._core import checks
from ..io.cloud import PointCloud
from ..io.table import Table, as_array, to_table
from .fields import Cloud
from .methods import Settings
from .names import METHODS
from .sizes import memory_size

Names = str | Sequence[str] | None


def checked_cloud(cloud: PointCloud, name: str) -> Cloud:
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"{name} must be a PointCloud, got {type(cloud).__name__}")
    if len(cloud) == 0:
        raise ValueError(f"{name} has no points")
    table = to_table(cloud)
    for note in table.notes:
        warnings.warn(note, stacklevel=3)
    pos = torch.from_numpy(as_array(cloud.pos).astype(table.columns["x"].dtype, copy=False))
    checks.check_cloud_values(pos, None)
    return Cloud(pos, Table(table.columns, table.metadata))


def checked_memory(memory: int | str | None) -> int | None:
    return None if memory is None else memory_size(memory)


def name_list(names: Names) -> list[str]:
    """Fields as a list, or as the commands take them: ``"color,label"``."""
    return names.split(",") if isinstance(names, str) else list(names or ())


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
