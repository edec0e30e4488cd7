"""Warnings about the metadata that a format has no place for, and about other programs."""

from .._core.notices import warn
from . import crs
from .las import records as las_records
from .las import times
from .table import EIGHT_BITS, Table, declared_nodata

_LAS = (".las", ".laz")
_TEXT = (".csv", ".xyz", ".txt")


def _warn_of_las_records(header: object) -> None:
    if las_records.has_waveforms(header):
        warn("only LAS and LAZ hold waveforms; they are left out")
    if names := las_records.other_records(header):
        warn(f"only LAS and LAZ hold the records {', '.join(names[:9])}; they are left out")


def _warn_of_coordinate_system(system: crs.Crs, suffix: str) -> None:
    if crs.as_records(system) and suffix == ".ply":
        loss = "PLY holds the coordinate system in comments, which other programs ignore"
    elif crs.as_records(system) or (system and suffix not in (".ply", *_TEXT)):
        loss = "only LAS, LAZ and PLY hold the coordinate system; it is left out"
    else:
        return
    units = crs.describe_units(system)
    warn(f"{loss} ({units})" if units else loss)


def warn_of_other_programs(table: Table, name: str) -> None:
    """Name what the programs that a file of this name is meant for would refuse or misread."""
    if name.lower().endswith((".copc.laz", ".copc.las")):
        warn(
            "is a plain file without the index of COPC, so PDAL refuses it under this "
            "name; leave .copc out of the name"
        )
    dtype, white = table.metadata.get("color", EIGHT_BITS)
    was_ply = "red" in table.metadata.get("layout", ())
    if name.lower().endswith(".ply") and white != 255 and not was_ply:
        warn(f"its colour is {dtype} up to {white}, which Open3D takes for values up to 255")


def warn_of_losses(table: Table, suffix: str) -> None:
    """Name each piece of the table's metadata that a file with this suffix cannot hold."""
    metadata = table.metadata
    if "mesh" in metadata and suffix != ".ply":
        warn(f"only PLY holds {metadata['mesh']}; they are left out")
    elif "mesh" in metadata and metadata["mesh"].vertices != len(table):
        warn(f"{metadata['mesh']} belong to other points, and are left out")
    if "viewpoint" in metadata and suffix != ".pcd":
        warn("only PCD holds the viewpoint; it is left out")
    if suffix in _LAS:
        return
    if "las" in metadata:
        _warn_of_las_records(metadata["las"])
    _warn_of_coordinate_system(metadata.get("crs", {}), suffix)
    if suffix != ".ply" and times.kind_worth_keeping(table) == times.STANDARD:
        warn("that 'gps_time' is standard GPS time, and not week time, is declared nowhere")
    for name, value in declared_nodata(table).items():
        where = "in a comment only" if suffix == ".ply" else "nowhere"
        warn(f"that {value} means no data in {name!r} is declared {where}")
