"""The kinds of GPS time in LAS.

Week time counts the seconds since Sunday. Standard time counts those since 1980, less 1,000
million. LAS 1.5 may subtract another number of millions, such as 1400, and we call that kind
``offset-1400``. The header says which a file has. ``metadata["gps_time"]`` overrules the header
that was read, and carries the kind where there is none. None there means that it is unknown.
"""

import re
from typing import Any

import numpy as np

from ..._core.notices import warn
from ..table import Array, Table

STANDARD, WEEK = "standard", "week"
_STANDARD_BIT, _OFFSET_BIT = 1, 64  # Of the global encoding.
_STANDARD_OFFSET = 1000
_OFFSET_KIND = re.compile(r"offset-([0-5]?\d{1,4})")
_SECONDS_PER_WEEK = 604800


def is_kind(kind: object) -> bool:
    return kind in (STANDARD, WEEK) or _OFFSET_KIND.fullmatch(str(kind)) is not None


def _offset_of(kind: str | None) -> int | None:
    match = _OFFSET_KIND.fullmatch(kind or "")
    return int(match[1]) if match else None


def _kind_of(header: Any) -> str:
    bits = header.global_encoding.value
    if header.version.minor < 5 or not bits & _OFFSET_BIT:
        return STANDARD if bits & _STANDARD_BIT else WEEK
    offset = header.gps_time_offset
    return STANDARD if offset == _STANDARD_OFFSET else f"offset-{offset}"


def gps_time_kind(table: Table) -> str | None:
    """Return the kind of the table's GPS time, or None if it has none of a declared kind."""
    if "gps_time" not in table.columns:
        return None
    if "gps_time" in table.metadata:
        kind: str | None = table.metadata["gps_time"]
        return kind
    header = table.metadata.get("las")
    if header is None or "gps_time" not in header.point_format.standard_dimension_names:
        return None
    return _kind_of(header)


def kind_worth_keeping(table: Table) -> str | None:
    """Return the kind of the table's GPS time, unless the times are all zero, which means unset."""
    kind = gps_time_kind(table)
    return kind if kind and table.columns["gps_time"].any() else None


def shift_for(header: Any, table: Table) -> float:
    """Return the seconds that make standard time of times whose offset ``header`` cannot hold."""
    offset = _offset_of(gps_time_kind(table))
    return 0.0 if offset is None or header.version.minor >= 5 else (offset - _STANDARD_OFFSET) * 1e6


def declare_gps_time(header: Any, table: Table, column: str) -> None:
    """Set the bits of a header that is about to be written with the times in ``column``."""
    kind = gps_time_kind(table) if column == "gps_time" else None
    is_week = _kind_of(header) == WEEK
    if kind is None and is_week and _exceed_a_week(table.columns[column]):
        warn(f"{column!r} cannot be GPS week time, so it is declared as standard GPS time")
        kind = STANDARD
    elif kind is None and not is_week and _lie_within_a_week(table.columns[column]):
        warn(f"{column!r} looks like GPS week time, so it is declared as that")
        kind = WEEK
    elif kind is None and not is_week:
        kind = STANDARD
    if kind is None or kind == _kind_of(header):
        return
    header.global_encoding.value &= ~(_STANDARD_BIT | _OFFSET_BIT)
    if kind != WEEK:
        header.global_encoding.value |= _STANDARD_BIT
    if header.version.minor >= 5:
        header.gps_time_offset = _offset_of(kind) or 0
        header.global_encoding.value |= 0 if _offset_of(kind) is None else _OFFSET_BIT


def _lie_within_a_week(times: Array) -> bool:
    return bool((times > 0).any()) and not _exceed_a_week(times)


def _exceed_a_week(times: Array) -> bool:
    # A flight that passes Saturday midnight may count on.
    return bool((abs(times[np.isfinite(times)].astype(np.float64)) > 2 * _SECONDS_PER_WEEK).any())
