"""Choose the reader or the writer by a file's suffix."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from .._core import checks
from .._core.torch_private import hide_from_compiler
from . import arrays, e57, hdf5, meshes, pcd, sweeps
from .cloud import PointCloud
from .color import WHITES, eight_bit_step, to_eight_bits
from .conversion import to_cloud, to_table
from .errors import about_file, allowing_loss, lose
from .las import reader as las
from .las import writer as las_writer
from .losses import report_losses
from .ply import format as ply
from .streams import Reading, atomic, open_input, remaining
from .table import CHANNELS, EIGHT_BITS, Chunks, Table, concatenate, declared_nodata
from .text import reader as text
from .text import writer as text_writer
from .text.columns import as_numbers

_TEXT = (".xyz", ".txt", ".csv", ".tsv", ".pts", ".asc", ".xyzn", ".xyzrgb")
_READERS: dict[str, Callable[[BinaryIO, Reading], Table]] = {
    ".ply": ply.read,
    ".pcd": pcd.read,
    ".las": las.read,
    ".laz": las.read,
    ".e57": e57.read,
    ".off": meshes.read_off,
    ".obj": meshes.read_obj,
    **{suffix: partial(text.read, suffix=suffix) for suffix in _TEXT},
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".h5": hdf5.read,
    ".hdf5": hdf5.read,
    ".pcd.bin": partial(sweeps.read, fields=("intensity", "ring")),
    ".bin": partial(sweeps.read, fields=("intensity",)),
}
_IN_CHUNKS = {".ply": ply.read_chunks, ".las": las.read_chunks, ".laz": las.read_chunks}
_MAGIC = {
    b"ply": ".ply",
    b"LASF": ".las",
    b"# .PCD": ".pcd",
    b"\x93NUMPY": ".npy",
    b"\x89HDF": ".h5",
    b"ASTM-E57": ".e57",
}
READABLE = tuple(_READERS)
_CHUNK_WRITERS: dict[str, Callable[..., None]] = {
    ".ply": ply.write,
    ".las": las_writer.write,
    ".laz": partial(las_writer.write, compress=True),
    ".csv": text_writer.write,
    ".xyz": partial(text_writer.write, delimiter=None),
    ".txt": partial(text_writer.write, delimiter=None),
}
WRITERS = {**_CHUNK_WRITERS, ".pcd": pcd.write, ".npy": arrays.write_npy, ".npz": arrays.write_npz}
_OF_ONE_FORMAT = ("layout", "text", "lines", "grid", "matrices")  # See Table.
Names = str | Sequence[str] | None


def suffix_of(path: Path) -> str:
    """Return the suffix that names the format, in lower case."""
    return ".pcd.bin" if path.name.lower().endswith(".pcd.bin") else path.suffix.lower()


def _split_names(names: Names) -> list[str] | None:
    if isinstance(names, str):
        return names.replace(",", " ").split()
    return None if names is None else list(names)


def checked_reading(
    columns: Names = None,
    color_max: int | None = None,
    axes: Names = None,
    extra_points: str | None = None,
) -> Reading:
    checks.check_choice(color_max, "color_max", (None, *WHITES))
    checks.check_choice(extra_points, "extra_points", (None, "keep", "drop"))
    listed_axes = _split_names(axes)
    if listed_axes is not None:
        arrays.check_axes(listed_axes)
    return Reading(_split_names(columns), color_max and int(color_max), listed_axes, extra_points)


def _choose_format(file: BinaryIO) -> str:
    """Return the file's suffix. If that is unknown, its first bytes decide."""
    suffix = suffix_of(Path(file.name))
    start = file.read(8)
    file.seek(0)
    if not start:
        raise ValueError("is empty")
    if suffix not in READABLE:
        suffix = next((s for magic, s in _MAGIC.items() if start.startswith(magic)), suffix)
    if suffix == ".label":
        raise ValueError("has labels only; read its sweep, the .bin file, and they come with it")
    if suffix not in READABLE:
        raise ValueError(f"has an unknown suffix; readable are {', '.join(READABLE)}")
    return suffix


def read_table(file: BinaryIO, reading: Reading) -> Table:
    """Read the columns as the file has them. The caller names the file with ``about_file``."""
    suffix = _choose_format(file)
    try:
        return _READERS[suffix](file, reading)
    except ImportError as error:
        raise ImportError(f"{file.name}: {error}") from None


def read_chunks(file: BinaryIO, rows: int, reading: Reading) -> Chunks | None:
    """Read tables of at most ``rows`` rows, or return None if the file can only be read whole."""
    reader = _IN_CHUNKS.get(suffix_of(Path(file.name)))
    file.seek(0)
    return reader(file, rows, reading) if reader and remaining(file) else None


@hide_from_compiler
def read(
    path: str | os.PathLike[str],
    *,
    columns: Names = None,
    color_max: int | None = None,
    axes: Names = None,
    extra_points: str | None = None,
) -> PointCloud:
    """Read a PLY, PCD, LAS, LAZ, E57, OFF, OBJ, HDF5, text, NumPy, KITTI or nuScenes file.

    Points with non-finite coordinates are dropped, with a warning. A file that has two readings
    is refused, and the error names the option that settles it.

    Args:
        path: The suffix names the format, in any letter case.
        columns: Names for the columns of text, plain arrays and sweeps, such as
            ``"x,y,z,nx,ny,nz"``. ``_`` skips one. Other formats name their own.
        color_max: The value of white, 1, 255 or 65535, in colour of more than 8 bits.
        axes: What each axis of an array runs over, such as ``"clouds,points,columns"``,
            ``"points,points,columns"`` for a depth image, or ``"columns,points"``.
        extra_points: ``"keep"`` or ``"drop"`` the points beyond the count in a header, and the
            rows of text that may be comments or totals.

    Returns:
        The cloud, with every field in the file's own type.

    Raises:
        ValueError: If the file is not sound or has two readings, naming it and the cause.
        ImportError: If its format needs a package that is not installed.

    Example:
        >>> write("cloud.ply", PointCloud(torch.rand(5, 3)))
        >>> read("cloud.ply")
        PointCloud(5 points, fields=[])
    """
    reading = checked_reading(columns, color_max, axes, extra_points)
    with open_input(Path(path)) as file, about_file(Path(path)):
        return to_cloud(read_table(file, reading), reading.color_max)


def check_writable(path: Path) -> None:
    if suffix_of(path) not in WRITERS:
        raise ValueError(f"{path}: has a suffix that is not written; use {', '.join(WRITERS)}")
    if path.stem.lower().endswith(".copc") and suffix_of(path) in (".las", ".laz"):
        raise ValueError(f"{path}: COPC is read but not written; leave .copc out of the name")


def _color_step(table: Table, origin: Table | None, suffix: str) -> float | None:
    """Return what to divide the colour by, if viewers expect 8 bits and those lose nothing."""
    if suffix not in (".ply", ".pcd"):
        return None
    if origin is None or "color" in declared_nodata(table):
        return None if table.metadata.get("format") == suffix else eight_bit_step(table)
    return eight_bit_step(origin)


def _prepare_for_format(table: Table, suffix: str, color_step: float | None) -> Table:
    """Drop the metadata that does not apply to this output, and convert the columns for it."""
    metadata = dict(table.metadata)
    if metadata.get("format") != suffix:
        metadata = {key: value for key, value in metadata.items() if key not in _OF_ONE_FORMAT}
    columns = dict(table.columns)
    if color_step:
        columns |= {name: to_eight_bits(columns[name], color_step) for name in CHANNELS}
        metadata["color"] = EIGHT_BITS
    for name, values in table.columns.items():
        if values.dtype.kind != "U" or suffix not in (".las", ".laz", ".pcd"):
            continue
        if (numbers := as_numbers(values)) is None:
            lose(f"{suffix} holds no text, and so not the field {name!r}")
            del columns[name]
        else:
            lose(f"{suffix} holds the text of the field {name!r} as numbers, without its spelling")
            columns[name] = numbers
    return Table(columns, metadata)


def write_table(
    path: Path,
    table: Table,
    ascii: bool = False,
    chunks: Chunks | None = None,
    color_origin: Table | None = None,
) -> None:
    """Write a canonical table, whole or not at all.

    With ``chunks``, those are written. ``table`` then has a few of their rows, among them the
    extremes of each field, from which the writer chooses its types. If the colour was estimated,
    ``color_origin`` has the colour that it was estimated from.
    """
    check_writable(path)
    suffix = suffix_of(path)
    if ascii and suffix not in (".ply", ".csv", ".xyz", ".txt"):
        raise ValueError(f"{path}: ascii is an option of PLY")
    if chunks and suffix not in _CHUNK_WRITERS:
        table = concatenate([table[:0], *chunks.tables])
        chunks = None
    step = _color_step(table, color_origin, suffix)
    options: dict[str, Any] = {"ascii": ascii} if suffix == ".ply" else {}
    if chunks:
        prepared = (_prepare_for_format(chunk, suffix, step) for chunk in chunks.tables)
        options["chunks"] = Chunks(chunks.rows, prepared)
    with about_file(path), atomic(path) as file:
        table = _prepare_for_format(table, suffix, step)
        report_losses(table, suffix)
        WRITERS[suffix](file, table, **options)


@hide_from_compiler
def write(
    path: str | os.PathLike[str],
    cloud: PointCloud,
    *,
    ascii: bool = False,
    allow_loss: bool = False,
) -> None:
    """Write a PLY, PCD, LAS, LAZ, CSV, XYZ, TXT or NumPy file, whole or not at all.

    An existing file is replaced. Faces or a coordinate system that the format has no place for
    give a warning.

    Args:
        path: The suffix names the format.
        cloud: The points and their fields.
        ascii: Write a PLY file as text.
        allow_loss: Write even if that drops a field or rounds the positions, with a warning.

    Raises:
        ValueError: If the suffix is not one that is written, a colour is not finite, or the
            format cannot hold a field or the positions.

    Example:
        >>> write("cloud.ply", PointCloud(torch.rand(5, 3)))
        >>> read("cloud.ply")
        PointCloud(5 points, fields=[])
    """
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"cloud must be a PointCloud, got {type(cloud).__name__}")
    with allowing_loss(allow_loss):
        with about_file(path):
            table = to_table(cloud)
        write_table(Path(path), table, ascii)
