"""The two kinds of GPS time in LAS.

Week time counts the seconds since Sunday. Standard time counts those since 1980, less a billion.
A bit of the header says which a file has. ``metadata["gps_time"]`` overrules the header that was
read, and carries the kind where there is none.
"""

from typing import Any

from ..table import Table

STANDARD, WEEK = "standard", "week"
_STANDARD_BIT = 1  # Of the global encoding.


def gps_time_kind(table: Table) -> str | None:
    """Return ``STANDARD`` or ``WEEK``, or None if the table has no GPS time of a declared kind."""
    if "gps_time" not in table.columns:
        return None
    if "gps_time" in table.metadata:
        return str(table.metadata["gps_time"])
    header = table.metadata.get("las")
    if header is None or "gps_time" not in header.point_format.standard_dimension_names:
        return None
    return STANDARD if header.global_encoding.value & _STANDARD_BIT else WEEK


def declare_gps_time(header: Any, table: Table) -> None:
    """Set the bit of a header that is about to be written."""
    kind = gps_time_kind(table)
    if kind == STANDARD:
        header.global_encoding.value |= _STANDARD_BIT
    elif kind == WEEK:
        header.global_encoding.value &= ~_STANDARD_BIT
