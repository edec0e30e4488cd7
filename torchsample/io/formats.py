"""Choose the reader or the writer by a file's suffix."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.notices import warn
from . import arrays, e57, hdf5, meshes, pcd, sweeps
from .cloud import PointCloud
from .conversion import quantize_color, to_cloud, to_table
from .errors import about_file
from .las import reader as las
from .las import writer as las_writer
from .losses import warn_of_losses, warn_of_other_programs
from .ply import format as ply
from .streams import atomic, open_input, remaining
from .table import CHANNELS, EIGHT_BITS, Array, Chunks, Table, concatenate
from .text import format as text
from .text.columns import as_numbers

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
ColumnNames = str | Sequence[str] | None


def suffix_of(path: Path) -> str:
    """Return the suffix that names the format, in lower case."""
    return ".pcd.bin" if path.name.lower().endswith(".pcd.bin") else path.suffix.lower()


def _read_by_suffix(file: BinaryIO, suffix: str, names: list[str] | None) -> Table:
    """Run the reader of ``suffix``. If that is unknown, the file's first bytes decide."""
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


def read_table(file: BinaryIO, columns: ColumnNames) -> Table:
    """Read the columns as the file has them. The caller names the file with ``about_file``."""
    if isinstance(columns, str):
        columns = columns.replace(",", " ").split()
    names = None if columns is None else list(columns)
    try:
        return _read_by_suffix(file, suffix_of(Path(file.name)), names)
    except ImportError as error:
        raise ImportError(f"{file.name}: {error}") from None


def read_chunks(file: BinaryIO, rows: int) -> Chunks | None:
    """Read tables of at most ``rows`` rows, or return None if the file can only be read whole."""
    reader = _IN_CHUNKS.get(suffix_of(Path(file.name)))
    file.seek(0)
    return reader(file, rows) if reader and remaining(file) else None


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
    with open_input(Path(path)) as file, about_file(Path(path)):
        return to_cloud(read_table(file, columns))


def check_writable(path: Path) -> None:
    if suffix_of(path) not in WRITERS:
        raise ValueError(f"{path}: has a suffix that is not written; use {', '.join(WRITERS)}")


def _prepare_for_format(table: Table, suffix: str) -> Table:
    """Drop the metadata that does not apply to this output, and narrow eight-bit colour.

    LAS may have such colour in wide fields, where viewers of PLY and PCD would show it as black.
    """
    metadata = dict(table.metadata)
    if suffix != ".ply":
        metadata.pop("layout", None)
    if "mesh" in metadata and metadata["mesh"].vertices != len(table):
        del metadata["mesh"]
    columns = dict(table.columns)
    dtype, white = metadata.get("color", EIGHT_BITS)
    is_wide = white == 255 and dtype != "uint8" and np.dtype(dtype).kind != "f"
    if is_wide and suffix in (".ply", ".pcd") and "red" not in metadata.get("layout", ()):
        columns |= {name: quantize_color(columns[name], EIGHT_BITS) for name in CHANNELS}
        metadata["color"] = EIGHT_BITS
    if suffix in (".las", ".laz", ".pcd"):  # These hold no text.
        columns |= _spelled_numbers(table)
    return Table(columns, metadata)


def _spelled_numbers(table: Table) -> dict[str, Array]:
    """Return as numbers the fields of text that spell nothing else, such as 007."""
    texts = {name: values for name, values in table.columns.items() if values.dtype.kind == "U"}
    parsed = {name: as_numbers(values) for name, values in texts.items()}
    return {name: values for name, values in parsed.items() if values is not None}


def write_table(
    path: Path, table: Table, ascii: bool = False, chunks: Chunks | None = None
) -> None:
    """Write a canonical table, whole or not at all.

    With ``chunks``, those are written. ``table`` then has a few of their rows, among them the
    extremes of each field, from which the writer chooses its types.
    """
    check_writable(path)
    suffix = suffix_of(path)
    if ascii and suffix not in (".ply", ".csv", ".xyz", ".txt"):
        raise ValueError(f"{path}: ascii is an option of PLY")
    if chunks and suffix not in _CHUNK_WRITERS:
        table = concatenate([table[:0], *chunks.tables])
        chunks = None
    options: dict[str, Any] = {"ascii": ascii} if suffix == ".ply" else {}
    if chunks:
        prepared = (_prepare_for_format(chunk, suffix) for chunk in chunks.tables)
        options["chunks"] = Chunks(chunks.rows, prepared)
    with about_file(path), atomic(path) as file:
        warn_of_losses(table, suffix)
        warn_of_other_programs(table, path.name)
        prepared_table = _prepare_for_format(table, suffix)
        for name, values in table.columns.items():
            if values.dtype.kind == "U" and prepared_table.columns[name].dtype.kind != "U":
                warn(f"the text of the field {name!r} is held as numbers, without its spelling")
        WRITERS[suffix](file, prepared_table, **options)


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
    with about_file(path):
        table = to_table(cloud)
    write_table(Path(path), table, ascii)
