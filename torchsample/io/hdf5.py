"""HDF5, through h5py: named arrays, of one cloud or of a stack of clouds."""

import math
from typing import Any, BinaryIO

import numpy as np

from .._core.notices import warn
from .arrays import MAX_DEFLATE_GROWTH, POSITIONS, from_named_arrays
from .errors import import_optional, plain_errors
from .streams import Reading, remaining
from .table import Array, Table

_POSITIONS = (*POSITIONS, "data", "point_cloud", "point_clouds", "pointcloud", "coords")


def _is_numeric(dtype: Any) -> bool:
    if dtype.names:
        return all(_is_numeric(dtype[name].base) for name in dtype.names)
    return bool(dtype.kind in "biuf")


def _read_arrays(file: BinaryIO, table: Table) -> dict[str, Array]:
    """Read every array of numbers, under its path. ``table`` notes the others."""
    h5py = import_optional("h5py", "hdf5")
    size = remaining(file)
    found: dict[str, Any] = {}
    others: dict[str, tuple[int, ...]] = {}

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if item.shape is None or not _is_numeric(item.dtype) or item.external or item.is_virtual:
            others[path] = item.shape or ()
        else:
            found[str(path)] = item

    with plain_errors("read as HDF5", OSError), h5py.File(file.name, "r", locking=False) as root:
        root.visititems(visit)
        lengths = {item.shape[0] for item in found.values() if item.shape}
        for path, shape in others.items():
            if shape and shape[0] in lengths:
                table.leave_out(f"{path!r}, which is no array of numbers within the file,")
            else:
                warn(f"{path!r} is neither numbers nor a field of the points, and is not read")
        # HDF5 allocates a whole chunk, which may be larger than its array.
        total = sum(math.prod(item.shape) * item.dtype.itemsize for item in found.values())
        chunks = [math.prod(item.chunks or ()) * item.dtype.itemsize for item in found.values()]
        claimed = max([total, *chunks])
        if claimed <= MAX_DEFLATE_GROWTH * size:
            return {name: np.asarray(item[()]) for name, item in found.items()}
    raise ValueError(f"its {size} bytes claim to be {claimed}")


def _group_of(path: str) -> str:
    """Return the path of an array's group, with its last slash."""
    return path[: path.rfind("/") + 1]


def _read_cloud(arrays: dict[str, Array], reading: Reading, table: Table) -> Table:
    """Fill ``table`` from arrays, each under its own name, or its path if the name is taken."""
    named: dict[str, Array] = {}
    for path in sorted(arrays, key=lambda path: path.count("/")):
        name = path.rpartition("/")[2]
        named[path if name in named else name] = arrays[path]
    main = next((n for n in named if n.lower() in _POSITIONS or len(named) == 1), None)
    return from_named_arrays(named, main, reading, table, is_stack=True)


def _groups_with_clouds(arrays: dict[str, Array]) -> list[str]:
    """Return the outermost groups that have positions. ``normals/x`` beside ``x`` is none."""
    groups = {
        _group_of(path)
        for path, values in arrays.items()
        if path.rpartition("/")[2].lower() in (*_POSITIONS, "x") and values.ndim
    }
    return sorted(g for g in groups if not any(g != o and g.startswith(o) for o in groups))


def _stack_clouds(clouds: list[Table], table: Table) -> Table:
    """Join the fields that all clouds have, and number the clouds in ``batch``."""
    batches = []
    count = 0
    for cloud in clouds:
        own = np.unique(cloud.columns.pop("batch", np.zeros(len(cloud))), return_inverse=True)[1]
        batches.append(own + count)
        count += int(own.max(initial=-1)) + 1
    for name in dict.fromkeys(name for cloud in clouds for name in cloud.columns):
        parts = [cloud.columns[name] for cloud in clouds if name in cloud.columns]
        if len(parts) == len(clouds) and len({part.shape[1:] for part in parts}) == 1:
            table.add(name, np.concatenate(parts))
        else:
            table.leave_out(f"the field {name!r}, which only some of its groups have,")
    table.add("batch", np.concatenate(batches))
    return table


def read(file: BinaryIO, reading: Reading) -> Table:
    table = Table()
    arrays = _read_arrays(file, table)
    groups = _groups_with_clouds(arrays)
    if len(groups) < 2:
        _read_cloud(arrays, reading, table)
    else:
        clouds = []
        for group in groups:
            own = {path: arrays.pop(path) for path in list(arrays) if path.startswith(group)}
            clouds.append(cloud := _read_cloud(own, reading, Table()))
            arrays |= {group + n: array for n, array in cloud.metadata.get("arrays", {}).items()}
            for what in cloud.metadata.get("unread", []):
                table.leave_out(what)
        _stack_clouds(clouds, table)
        if arrays:
            table.metadata["arrays"] = arrays
    if (count := len(np.unique(table.columns.get("batch", [])))) > 1:
        warn(f"holds {count} clouds; the field 'batch' tells them apart")
    return table
