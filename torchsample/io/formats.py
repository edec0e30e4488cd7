"""Choose the reader or the writer by a file's suffix."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import arrays, e57, hdf5, meshes, pcd, sweeps
from .cloud import PointCloud
from .conversion import stored_color, to_cloud, to_table
from .las import reader as las
from .las import writer as las_writer
from .losses import note_losses
from .ply import format as ply
from .streams import atomic
from .table import CHANNELS, EIGHT_BITS, Chunks, Table, joined
from .text import format as text

_TEXT = (".xyz", ".txt", ".csv", ".tsv", ".pts", ".asc", ".xyzn", ".xyzrgb")
_SELF_DESCRIBING = {
    ".ply": ply.read,
    ".pcd": pcd.read,
    ".las": las.read,
    ".laz": las.read,
    ".e57": e57.read,
    ".off": meshes.read_off,
    ".obj": meshes.read_obj,
}
_ARRAYS = {".npy": arrays.read_npy, ".npz": arrays.read_npz, ".h5": hdf5.read, ".hdf5": hdf5.read}
_IN_CHUNKS = {".ply": ply.read_chunks, ".las": las.read_chunks, ".laz": las.read_chunks}
_MAGIC = {
    b"ply": ".ply",
    b"LASF": ".las",
    b"# .PCD": ".pcd",
    b"\x93NUMPY": ".npy",
    b"\x89HDF": ".h5",
    b"ASTM-E57": ".e57",
}
READABLE = (*_SELF_DESCRIBING, *_TEXT, *_ARRAYS, ".pcd.bin", ".bin")
_CHUNK_WRITERS: dict[str, Callable[..., None]] = {
    ".ply": ply.write,
    ".las": las_writer.write,
    ".laz": partial(las_writer.write, compress=True),
    ".csv": text.write,
    ".xyz": partial(text.write, delimiter=" "),
    ".txt": partial(text.write, delimiter=" "),
}
WRITERS = {**_CHUNK_WRITERS, ".pcd": pcd.write, ".npy": arrays.write_npy, ".npz": arrays.write_npz}
Columns = str | Sequence[str] | None


def suffix_of(path: Path) -> str:
    return ".pcd.bin" if path.name.lower().endswith(".pcd.bin") else path.suffix.lower()


def _read_table(file: BinaryIO, suffix: str, names: list[str] | None) -> Table:
    start = file.read(8)
    file.seek(0)
    if not start:
        raise ValueError("is empty")
    if suffix not in READABLE:
        suffix = next((s for magic, s in _MAGIC.items() if start.startswith(magic)), suffix)
    if suffix in _SELF_DESCRIBING:
        return _SELF_DESCRIBING[suffix](file)
    if suffix in _TEXT:
        return text.read(file, suffix, names)
    if suffix in _ARRAYS:
        return _ARRAYS[suffix](file, names)
    if suffix in (".bin", ".pcd.bin"):
        return sweeps.read(file, suffix, names)
    if suffix == ".label":
        raise ValueError("has labels only; read its sweep, the .bin file, and they come with it")
    raise ValueError(f"has an unknown suffix; readable are {', '.join(READABLE)}")


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the cause of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def open_input(path: Path) -> BinaryIO:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: is not a regular file")
    return open(path, "rb")


def read_table(path: Path, columns: Columns) -> Table:
    """The columns as the file has them."""
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    with open_input(path) as file, naming(path):
        try:
            return _read_table(file, suffix_of(path), None if names is None else list(names))
        except ImportError as error:
            raise ImportError(f"{path}: {error}") from None


@contextmanager
def reading_chunks(path: Path, rows: int) -> Iterator[Chunks | None]:
    """The same in tables of at most ``rows`` rows; None for a file that can only be read whole."""

    def named(tables: Iterable[Table]) -> Iterator[Table]:
        with naming(path):
            yield from tables

    with open_input(path) as file:
        with naming(path):
            reader = _IN_CHUNKS.get(suffix_of(path))
            chunks = reader(file, rows) if reader and path.stat().st_size else None
        yield chunks and Chunks(chunks.rows, named(chunks.tables))


def located(path: Path, notes: list[str]) -> list[str]:
    return [f"{path}: {note}" for note in dict.fromkeys(notes)]


def read_with_notes(path: Path, columns: Columns) -> tuple[PointCloud, list[str]]:
    table = read_table(path, columns)
    with naming(path):
        return to_cloud(table), located(path, table.notes)


def read(path: str | os.PathLike[str], *, columns: str | Sequence[str] | None = None) -> PointCloud:
    """Read a PLY, PCD, LAS, LAZ, E57, OFF, OBJ, HDF5, text, NumPy, KITTI or nuScenes file.

    Points with non-finite coordinates are dropped. That, and any guess, is a warning.

    Args:
        path: The suffix names the format, in any letter case.
        columns: Names for the columns of text, plain arrays and sweeps, such as
            ``"x,y,z,nx,ny,nz"``. ``_`` skips one. Other formats name their own.

    Returns:
        The cloud, with every field in the file's own type.

    Raises:
        ValueError: If the file is not sound, naming it and the cause.
        ImportError: If its format needs a package that is not installed.

    Example:
        >>> write("cloud.ply", PointCloud(torch.rand(5, 3)))
        >>> read("cloud.ply")
        PointCloud(5 points, fields=[])
    """
    cloud, notes = read_with_notes(Path(path), columns)
    _warn(notes)
    return cloud


def check_writable(path: Path) -> None:
    if suffix_of(path) not in WRITERS:
        raise ValueError(f"{path}: has a suffix that is not written; use {', '.join(WRITERS)}")


def _for_viewers(table: Table, suffix: str) -> Table:
    """Eight-bit colour in wide fields, as LAS may have it, would show as black elsewhere."""
    metadata = {k: v for k, v in table.metadata.items() if k != "layout" or suffix == ".ply"}
    columns = dict(table.columns)
    dtype, white = metadata.get("color", EIGHT_BITS)
    wide = white == 255 and dtype != "uint8" and np.dtype(dtype).kind != "f"
    if wide and suffix in (".ply", ".pcd") and "red" not in metadata.get("layout", ()):
        columns |= {name: stored_color(columns[name], EIGHT_BITS) for name in CHANNELS}
        metadata["color"] = EIGHT_BITS
    return Table(columns, metadata, table.notes)


def write_table(
    path: Path, table: Table, ascii: bool = False, chunks: Chunks | None = None
) -> list[str]:
    """Write, and return the notes. Beside ``chunks``, ``table`` is a sample with their extremes."""
    check_writable(path)
    suffix = suffix_of(path)
    if ascii and suffix not in (".ply", ".csv", ".xyz", ".txt"):
        raise ValueError(f"{path}: ascii is an option of PLY")
    if chunks and suffix not in _CHUNK_WRITERS:
        table = joined([table[:0], *chunks.tables])
        chunks = None
    table = _for_viewers(Table(table.columns, table.metadata, list(table.notes)), suffix)
    note_losses(table, suffix)
    options: dict[str, Any] = {"ascii": ascii} if suffix == ".ply" else {}
    if chunks:
        options["chunks"] = Chunks(chunks.rows, (_for_viewers(t, suffix) for t in chunks.tables))
    with atomic(path) as file, naming(path):
        WRITERS[suffix](file, table, **options)
    return located(path, table.notes)


def write(path: str | os.PathLike[str], cloud: PointCloud, *, ascii: bool = False) -> None:
    """Write a PLY, PCD, LAS, LAZ, CSV, XYZ, TXT or NumPy file, whole or not at all.

    What the format cannot hold as it is gives a warning.

    Args:
        path: The suffix names the format.
        cloud: The points and their fields.
        ascii: Write a PLY file as text.

    Raises:
        ValueError: If the suffix is not one that is written, or a colour is not finite.

    Example:
        >>> write("cloud.ply", PointCloud(torch.rand(5, 3)))
        >>> read("cloud.ply")
        PointCloud(5 points, fields=[])
    """
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"cloud must be a PointCloud, got {type(cloud).__name__}")
    _warn(write_table(Path(path), to_table(cloud), ascii))
