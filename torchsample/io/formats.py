"""Choose the reader or the writer by a file's suffix."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from . import arrays, las, pcd, ply, text
from .cloud import PointCloud
from .streams import atomic
from .table import CHANNELS, EIGHT_BITS, Table, to_cloud, to_table

_TEXT = (".xyz", ".txt", ".csv", ".tsv", ".pts", ".asc", ".xyzn", ".xyzrgb")
_SELF_DESCRIBING = {".ply": ply.read, ".pcd": pcd.read, ".las": las.read, ".laz": las.read}
_MAGIC = {b"ply": ".ply", b"LASF": ".las", b"# .PCD": ".pcd", b"\x93NUMPY": ".npy"}
READABLE = (*_SELF_DESCRIBING, *_TEXT, ".npy", ".npz", ".pcd.bin", ".bin")
WRITERS: dict[str, Callable[[BinaryIO, Table], None]] = {
    ".ply": ply.write,
    ".pcd": pcd.write,
    ".las": partial(las.write, compress=False),
    ".laz": partial(las.write, compress=True),
    ".csv": text.write,
    ".npy": arrays.write_npy,
    ".npz": arrays.write_npz,
}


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
    if suffix in (".npy", ".npz"):
        return (arrays.read_npy if suffix == ".npy" else arrays.read_npz)(file, names)
    if suffix in (".bin", ".pcd.bin"):
        return arrays.read_sweep(file, suffix, names)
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


def read_with_notes(
    path: Path, columns: str | Sequence[str] | None
) -> tuple[PointCloud, list[str]]:
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    with open_input(path) as file, naming(path):
        table = _read_table(file, suffix_of(path), None if names is None else list(names))
        return to_cloud(table), [f"{path}: {note}" for note in table.notes]


def read(path: str | os.PathLike[str], *, columns: str | Sequence[str] | None = None) -> PointCloud:
    """Read a PLY, PCD, LAS, LAZ, text, NumPy, KITTI or nuScenes file.

    Points with non-finite coordinates are dropped. That, and any guess, is a warning.

    Args:
        path: The suffix names the format, in any letter case.
        columns: Names for the columns of text, plain arrays and sweeps, such as
            ``"x,y,z,nx,ny,nz"``. ``_`` skips one. Other formats name their own.

    Returns:
        The cloud, with every field in the file's own type.

    Raises:
        ValueError: If the file is not sound, naming it and the cause.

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


def _note_lost_metadata(table: Table, suffix: str) -> None:
    header = table.metadata.get("las")
    records = [] if header is None else [*header.vlrs, *(header.evlrs or [])]
    if suffix not in (".las", ".laz") and any("proj" in r.user_id.lower() for r in records):
        table.notes.append("only LAS and LAZ hold the coordinate system; it is left out")
    if suffix != ".pcd" and "viewpoint" in table.metadata:
        table.notes.append("only PCD holds the viewpoint; it is left out")


def write_table(path: Path, table: Table, ascii: bool = False) -> list[str]:
    """Write, and return the notes."""
    check_writable(path)
    suffix = suffix_of(path)
    if ascii and suffix not in (".ply", ".csv"):
        raise ValueError(f"{path}: ascii is an option of PLY")
    _note_lost_metadata(table, suffix)
    if table.metadata.get("color") == ("uint16", 255) and suffix in (".ply", ".pcd"):
        # LAS has 8-bit colour in wide fields, which a viewer would show as black.
        table.columns.update({name: table.columns[name].astype("uint8") for name in CHANNELS})
        table.metadata["color"] = EIGHT_BITS
    writer = partial(ply.write, ascii=ascii) if suffix == ".ply" else WRITERS[suffix]
    with atomic(path) as file, naming(path):
        writer(file, table)
    return [f"{path}: {note}" for note in table.notes]


def write(path: str | os.PathLike[str], cloud: PointCloud, *, ascii: bool = False) -> None:
    """Write a PLY, PCD, LAS, LAZ, CSV or NumPy file, whole or not at all.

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
