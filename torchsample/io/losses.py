"""What a format has no place for, beyond single fields. Each loss is named in a note."""

from . import crs
from .las import records as las_records
from .table import Table, declared_nodata

_LAS, _TEXT = (".las", ".laz"), (".csv", ".xyz", ".txt")


def _lost_from_las(table: Table) -> list[str]:
    header, notes = table.metadata["las"], []
    if las_records.has_waveforms(header):
        notes.append("only LAS and LAZ hold waveforms; they are left out")
    if names := las_records.other_records(header):
        notes.append(f"only LAS and LAZ hold the records {', '.join(names[:9])}; they are left out")
    return notes


def note_losses(table: Table, suffix: str) -> None:
    """Also removes faces that belong to another cloud."""
    metadata, notes = table.metadata, table.notes
    if "mesh" in metadata and suffix != ".ply":
        notes.append(f"only PLY holds {metadata['mesh']}; they are left out")
    elif "mesh" in metadata and metadata["mesh"].vertices != len(table):
        notes.append(f"{metadata.pop('mesh')} belong to other points, and are left out")
    if "viewpoint" in metadata and suffix != ".pcd":
        notes.append("only PCD holds the viewpoint; it is left out")
    if suffix in _LAS:
        return
    if "las" in metadata:
        notes += _lost_from_las(table)
    system = metadata.get("crs", {})
    if crs.as_records(system) and suffix == ".ply":
        notes.append("PLY holds the coordinate system in comments, which other programs ignore")
    elif crs.as_records(system) or (system and suffix not in (".ply", *_TEXT)):
        notes.append("only LAS, LAZ and PLY hold the coordinate system; it is left out")
    for name, value in declared_nodata(table).items():
        where = "in a comment only" if suffix == ".ply" else "nowhere"
        notes.append(f"that {value} means no data in {name!r} is declared {where}")
