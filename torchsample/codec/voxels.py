"""Geometry as the codec sees it: distinct voxels in Morton order."""

import zlib
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array

DEPTH = 21  # Bits of each coordinate in a key.


class Voxels(NamedTuple):
    keys: Array  # int64, ascending; each triple of bits is 4x + 2y + z.
    cells: Array  # int64 [V, 3], non-negative.
    origin: Array  # What was subtracted to make them so.
    of_point: Array  # The voxel of each of the caller's points.

    @property
    def checksum(self) -> int:
        return checksum(np.concatenate([self.origin, self.keys]), "<i8")


def checksum(values: Array, dtype: str) -> int:
    """Return the CRC-32 of the values, stored as ``dtype``."""
    stored = np.ascontiguousarray(values, dtype).reshape(-1)
    return zlib.crc32(stored.view(np.uint8).data)


def morton_keys(cells: Array) -> Array:
    """Interleave the bits of x, y and z. Each step spreads a coordinate's bits further apart."""
    spread = cells.astype(np.int64)
    for shift, mask in (
        (32, 0x1F00000000FFFF),
        (16, 0x1F0000FF0000FF),
        (8, 0x100F00F00F00F00F),
        (4, 0x10C30C30C30C30C3),
        (2, 0x1249249249249249),
    ):
        spread |= spread << shift
        spread &= mask
    return spread[:, 0] << 2 | spread[:, 1] << 1 | spread[:, 2]


def voxelise(pos: Array, size: float) -> Voxels:
    """Find the cells ``floor(pos / size)``. With a size of 0, positions must be whole numbers."""
    with np.errstate(over="ignore"):
        grid = np.floor(pos / size if size else pos)
    if not size and (grid != pos).any():
        raise ValueError(
            "pos is not on an integer grid: give voxel_size (--voxel-size) to code one "
            "colour for each cell of that size"
        )
    low = np.array([axis.min() if len(axis) else 0 for axis in grid.T])
    high = np.array([axis.max() if len(axis) else 0 for axis in grid.T])
    if not ((high - low < 2**DEPTH) & (np.maximum(-low, high) < 2**53)).all():
        raise ValueError(f"pos spans more than 2**{DEPTH} voxels: give a larger voxel_size")
    origin = np.where((low < 0) | (high >= 2**DEPTH), low, 0).astype(np.int64)
    cells = grid.astype(np.int64) - origin
    keys = morton_keys(cells)
    order = np.argsort(keys)
    is_first = np.diff(keys[order], prepend=-1) != 0
    of_point = np.empty(len(keys), np.int64)
    of_point[order] = np.cumsum(is_first) - 1
    return Voxels(keys[order[is_first]], cells.take(order[is_first], 0), origin, of_point)
