"""What one file declares about its fields, when they move to a file that declares otherwise."""

from typing import Any

from ..._core.notices import warn
from ...io.las.records import class_names, with_class_names
from ...io.las.times import WEEK, gps_time_kind
from ...io.table import Table


def carry_gps_time(kind: str | None, target: Table, prefix: str = "") -> dict[str, Any]:
    """Return the metadata that ``target`` needs for a new ``gps_time`` of this ``kind``.

    Under a ``prefix``, the field has no place for its kind, so a warning names it.
    """
    own_kind = gps_time_kind(target)
    if kind is None or kind == own_kind:
        return {}
    if not prefix:
        return {"gps_time": kind}
    if own_kind is not None:
        warn(f"{prefix}gps_time is GPS {kind} time, but the target's gps_time is {own_kind} time")
    elif kind != WEEK:
        warn(f"{prefix}gps_time is GPS {kind} time and not week time, which is declared nowhere")
    return {}


def carry_class_names(source: Table, target: Table, prefix: str) -> dict[str, Any]:
    """Return the metadata that ``target`` needs for the ``classification`` of ``source``."""
    records = class_names(source.metadata["las"]) if "las" in source.metadata else []
    if records and "las" in target.metadata and not prefix:
        return {"las": with_class_names(target.metadata["las"], records)}
    if records:
        warn("the source has its own names for its classes, which the output has no place for")
    return {}
