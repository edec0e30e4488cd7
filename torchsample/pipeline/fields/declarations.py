"""What one file declares about its fields, when they move to a file that declares otherwise."""

from collections.abc import Collection
from typing import Any

from ..._core.notices import warn
from ...io.las.records import all_records
from ...io.las.times import STANDARD, gps_time_kind
from ...io.table import Table

_CLASS_NAMES = ("LASF_Spec", 0)  # The user and the number of that record of LAS.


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
    elif kind == STANDARD:
        warn(f"{prefix}gps_time is GPS standard time and not week time, which is declared nowhere")
    return {}


def _class_names(table: Table) -> list[bytes]:
    records = all_records(table.metadata["las"]) if "las" in table.metadata else []
    return [r.record_data_bytes() for r in records if (r.user_id, r.record_id) == _CLASS_NAMES]


def warn_of_class_names(source: Table, target: Table, names: Collection[str]) -> None:
    """Warn if the fields ``names`` bring classes whose names stay behind in the source."""
    if "classification" in names and _class_names(source) not in ([], _class_names(target)):
        warn("the source has its own names for its classes, which the target does not get")
