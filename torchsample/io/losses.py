"""What a file declares and the format that the user has named has no place for."""

from .._core.notices import warn
from . import crs
from .errors import lose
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


def _warn_of_coordinate_system(table: Table, suffix: str) -> None:
    system = table.metadata.get("crs", {})
    units = crs.describe_units(system)
    keeps_header = "text" in table.metadata
    if crs.as_records(system) and suffix == ".ply":
        loss = "PLY holds the coordinate system in comments, which other programs ignore"
    elif suffix == ".ply" or (keeps_header and not crs.as_records(system)):
        return
    elif crs.as_records(system) or units or ("axes" in system and suffix not in _TEXT):
        loss = "only LAS, LAZ and PLY hold the coordinate system; it is left out"
    else:
        return
    warn(f"{loss} ({units})" if units else loss)


def report_losses(table: Table, suffix: str) -> None:
    """Name each piece of the table's metadata that a file with this suffix cannot hold."""
    metadata = table.metadata
    if unread := metadata.get("unread"):
        lose(f"the output would lack what could not be carried over: {'; '.join(unread[:9])}")
    if dropped := metadata.get("dropped"):
        lose(f"the output would lack {dropped} rows that have an empty or non-finite coordinate")
    if "arrays" in metadata and suffix != ".npz":
        warn(
            f"only .npz holds the other arrays, {', '.join(metadata['arrays'])}; they are left out"
        )
    dtype, white = metadata.get("color", EIGHT_BITS)
    if suffix == ".ply" and white != 255 and metadata.get("format") != suffix:
        warn(f"its colour is {dtype} up to {white}, which Open3D takes for values up to 255")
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
    _warn_of_coordinate_system(table, suffix)
    if suffix != ".ply" and (kind := times.kind_worth_keeping(table)) not in (None, times.WEEK):
        warn(f"that 'gps_time' is {kind} GPS time, and not week time, is declared nowhere")
    for name, value in declared_nodata(table).items():
        where = "in a comment only" if suffix == ".ply" else "nowhere"
        warn(f"that {value} means no data in {name!r} is declared {where}")
