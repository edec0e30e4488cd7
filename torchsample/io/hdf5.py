"""HDF5, through h5py: named arrays, of one cloud or of a stack of clouds."""

import math
from typing import Any, BinaryIO

import numpy as np

from .._core.notices import warn
from .arrays import MAX_DEFLATE_GROWTH, POSITIONS, from_named_arrays
from .errors import import_optional, plain_errors
from .streams import MAX_FIELDS, remaining
from .table import Array, Table

_POSITIONS = (*POSITIONS, "data", "point_cloud", "point_clouds", "pointcloud", "coords")


def _is_numeric(dtype: Any) -> bool:
    if dtype.names:
        return all(_is_numeric(dtype[name].base) for name in dtype.names)
    return bool(dtype.kind in "biuf")


def _read_arrays(file: BinaryIO) -> dict[str, Array]:
    """Read every array of numbers, under its own name, or its path if the name is taken."""
    h5py = import_optional("h5py", "hdf5")
    size = remaining(file)
    found: dict[str, Any] = {}

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if item.shape is None or not _is_numeric(item.dtype) or item.external or item.is_virtual:
            warn(f"{path!r} is no array of numbers within the file, and is left out")
        else:
            name = str(path).rpartition("/")[2]
            found[str(path) if name in found else name] = item

    with plain_errors("read as HDF5", OSError), h5py.File(file.name, "r", locking=False) as root:
        root.visititems(visit)
        # HDF5 allocates a whole chunk, which may be larger than its array.
        total = sum(math.prod(item.shape) * item.dtype.itemsize for item in found.values())
        chunks = [math.prod(item.chunks or ()) * item.dtype.itemsize for item in found.values()]
        claimed = max([total, *chunks])
        if claimed <= MAX_DEFLATE_GROWTH * size:
            return {name: np.asarray(item[()]) for name, item in found.items()}
    raise ValueError(f"its {size} bytes claim to be {claimed}")


def _flatten_stack(arrays: dict[str, Array], clouds: int, points: int) -> dict[str, Array]:
    """Give the arrays of a stack of clouds one row for each point, and add ``batch``."""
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
    arrays = _read_arrays(file)
    main = next((n for n in arrays if n.lower() in _POSITIONS or len(arrays) == 1), None)
    if main is not None and arrays[main].ndim == 3:
        clouds, points = arrays[main].shape[:2]
        if arrays[main].size == 0:
            raise ValueError(f"has an array of the unusable shape {arrays[main].shape}")
        arrays = _flatten_stack(arrays, clouds, points)
        if clouds > 1:
            warn(f"holds {clouds} clouds; the field 'batch' tells them apart")
    if any(values.ndim == 2 and values.shape[1] > MAX_FIELDS for values in arrays.values()):
        raise ValueError(f"has more than {MAX_FIELDS} values for each point")
    return from_named_arrays(arrays, main, names, table)
