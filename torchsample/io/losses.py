"""Warnings about the metadata that a format has no place for."""

from .._core.notices import warn
from . import crs
from .las import records as las_records
from .table import Table, declared_nodata

_LAS = (".las", ".laz")
_TEXT = (".csv", ".xyz", ".txt")


def _warn_of_las_records(header: object) -> None:
    if las_records.has_waveforms(header):
        warn("only LAS and LAZ hold waveforms; they are left out")
    if names := las_records.other_records(header):
        warn(f"only LAS and LAZ hold the records {', '.join(names[:9])}; they are left out")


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
    system = metadata.get("crs", {})
    if crs.as_records(system) and suffix == ".ply":
        warn("PLY holds the coordinate system in comments, which other programs ignore")
    elif crs.as_records(system) or (system and suffix not in (".ply", *_TEXT)):
        warn("only LAS, LAZ and PLY hold the coordinate system; it is left out")
    for name, value in declared_nodata(table).items():
        where = "in a comment only" if suffix == ".ply" else "nowhere"
        warn(f"that {value} means no data in {name!r} is declared {where}")
