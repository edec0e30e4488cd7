"""HDF5, through h5py: named arrays, of one cloud or of a stack of clouds."""

import math
from typing import Any, BinaryIO

import numpy as np

from .arrays import DEFLATE_MOST, POSITIONS, from_named_arrays
from .streams import MAX_FIELDS, optional_module, plain_errors, remaining
from .table import Array, Table

_POSITIONS = (*POSITIONS, "data", "point_cloud", "point_clouds", "pointcloud", "coords")


def _is_numeric(dtype: Any) -> bool:
    if dtype.names:
        return all(_is_numeric(dtype[name].base) for name in dtype.names)
    return bool(dtype.kind in "biuf")


def _arrays(file: BinaryIO, notes: list[str]) -> dict[str, Array]:
    h5py = optional_module("h5py", "hdf5")
    size = remaining(file)
    found: dict[str, Any] = {}

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if item.shape is None or not _is_numeric(item.dtype) or item.external or item.is_virtual:
            notes.append(f"{path!r} is no array of numbers within the file, and is left out")
        else:
            name = str(path).rpartition("/")[2]
            found[str(path) if name in found else name] = item

    with plain_errors("read as HDF5", OSError), h5py.File(file.name, "r", locking=False) as root:
        root.visititems(visit)
        shapes = [(shape, d.dtype) for d in found.values() for shape in (d.shape, d.chunks or ())]
        claims = [math.prod(shape) * dtype.itemsize for shape, dtype in shapes]
        claimed = max([sum(claims[::2]), *claims[1::2]])
        if claimed <= DEFLATE_MOST * size:
            return {name: np.asarray(item[()]) for name, item in found.items()}
    raise ValueError(f"its {size} bytes claim to be {claimed}")


def _unstacked(arrays: dict[str, Array], clouds: int, points: int) -> dict[str, Array]:
    """A row for each point, from arrays for each point or for each cloud."""
    flat = {}
    for name, values in arrays.items():
        if values.shape[:2] == (clouds, points):
            values = values.reshape(clouds * points, *values.shape[2:])
        elif values.shape in ((clouds,), (clouds, 1)):
            values = values.repeat(points)
        flat[name] = values
    return {"batch": np.arange(clouds).repeat(points), **flat} if clouds > 1 else flat


def read(file: BinaryIO, names: list[str] | None) -> Table:
    table = Table()
    arrays = _arrays(file, table.notes)
    main = next((n for n in arrays if n.lower() in _POSITIONS or len(arrays) == 1), None)
    if main is not None and arrays[main].ndim == 3:
        clouds, points = arrays[main].shape[:2]
        if arrays[main].size == 0:
            raise ValueError(f"has an array of the unusable shape {arrays[main].shape}")
        arrays = _unstacked(arrays, clouds, points)
        if clouds > 1:
            table.notes.append(f"holds {clouds} clouds; the field 'batch' tells them apart")
    if any(values.ndim == 2 and values.shape[1] > MAX_FIELDS for values in arrays.values()):
        raise ValueError(f"has more than {MAX_FIELDS} values for each point")
    return from_named_arrays(arrays, main, names, table)
