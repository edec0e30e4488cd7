"""The two kinds of GPS time in LAS.

Week time counts the seconds since Sunday. Standard time counts those since 1980, less a billion.
A bit of the header says which a file has. ``metadata["gps_time"]`` overrules the header that was
read, and carries the kind where there is none. None there means that the kind is unknown.
"""

from typing import Any

import numpy as np

from ..._core.notices import warn
from ..table import Array, Table

STANDARD, WEEK = "standard", "week"
_STANDARD_BIT = 1  # Of the global encoding.
_SECONDS_PER_WEEK = 604800


def gps_time_kind(table: Table) -> str | None:
    """Return ``STANDARD`` or ``WEEK``, or None if the table has no GPS time of a declared kind."""
    if "gps_time" not in table.columns:
        return None
    if "gps_time" in table.metadata:
        kind: str | None = table.metadata["gps_time"]
        return kind
    header = table.metadata.get("las")
    if header is None or "gps_time" not in header.point_format.standard_dimension_names:
        return None
    return STANDARD if header.global_encoding.value & _STANDARD_BIT else WEEK


def kind_worth_keeping(table: Table) -> str | None:
    """Return the kind of the table's GPS time, unless the times are all zero, which means unset."""
    kind = gps_time_kind(table)
    return kind if kind and table.columns["gps_time"].any() else None


def declare_gps_time(header: Any, table: Table, column: str) -> None:
    """Set the bit of a header that is about to be written with the times in ``column``."""
    kind = gps_time_kind(table) if column == "gps_time" else None
    is_week = not header.global_encoding.value & _STANDARD_BIT
    if kind is None and is_week and _exceed_a_week(table.columns[column]):
        warn(f"{column!r} cannot be GPS week time, so it is declared as standard GPS time")
        kind = STANDARD
    elif kind is None and not is_week and _lie_within_a_week(table.columns[column]):
        warn(f"{column!r} looks like GPS week time, so it is declared as that")
        kind = WEEK
    if kind == STANDARD:
        header.global_encoding.value |= _STANDARD_BIT
    elif kind == WEEK:
        header.global_encoding.value &= ~_STANDARD_BIT


def _lie_within_a_week(times: Array) -> bool:
    return bool((times > 0).any()) and not _exceed_a_week(times)


def _exceed_a_week(times: Array) -> bool:
    # A flight that passes Saturday midnight may count on.
    return bool((abs(times[np.isfinite(times)].astype(np.float64)) > 2 * _SECONDS_PER_WEEK).any())
