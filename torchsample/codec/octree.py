"""The levels of the octree, each with the graph of its touching nodes.

The children of one node form a block, and RAHT within a block turns their means into
the parent's mean and one coefficient for each child but the first.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, kernel
from .voxels import Voxels

# A direction is an offset of -1, 0 or 1 along each axis, as three digits in base 3.
_SELF = 13
_APART = 27  # The two nodes do not touch.


def _child_directions() -> Array:
    """Tabulate the direction between two children, by that of their parents and their octants."""
    parents = np.array(list(product((-1, 0, 1), repeat=3)))[:, None, None]
    octants = np.array(list(product((0, 1), repeat=3)))
    offset = 2 * parents + octants[None, None] - octants[None, :, None]
    touching = abs(offset).max(-1) <= 1
    return np.where(touching, (offset + 1) @ [9, 3, 1], _APART).astype(np.uint8)


_DIRECTIONS = _child_directions()


class Level(NamedTuple):
    """The ``n`` nodes at one height, in Morton order."""

    height: int  # 0 for the voxels.
    starts: Array  # [n + 1]: each node's voxels.
    voxels: Array  # Their number, as a float.
    centre: Array  # [n, 3]: their mean, in units of this level's cells.
    blocks: Array  # [parents + 1]: each parent's children.
    rowptr: Array
    col: Array  # A row lists its node too.
    direction: Array
    ring: Array  # 0, 1 or 2 for a squared distance between the centres near 1, 2 or 3.
    weight: Array  # float32; 1 between nodes of equal count, and 0 from a node to itself.
    merges: Array  # uint8 [n, 3]: from a block's second row on, two places and the axis.
    turns: Array  # [n, 2]: the cosine and the sine of that merge.


@kernel
def _connect(parents: Level, level: Level, octant: Array, directions: Array) -> None:
    """Join the nodes that touch. They are among the children of their parent's neighbours."""
    edges = 0
    for parent in range(len(parents.voxels)):
        for i in range(level.blocks[parent], level.blocks[parent + 1]):
            for link in range(parents.rowptr[parent], parents.rowptr[parent + 1]):
                other = parents.col[link]
                table = directions[parents.direction[link], octant[i]]
                for j in range(level.blocks[other], level.blocks[other + 1]):
                    level.col[edges] = j
                    level.direction[edges] = table[octant[j]]
                    edges += table[octant[j]] != _APART  # Otherwise the next one overwrites it.
            level.rowptr[i + 1] = edges
            for edge in range(level.rowptr[i], edges):
                j = level.col[edge]
                square = 0.0
                for axis in range(3):
                    gap = level.centre[i, axis] - level.centre[j, axis]
                    square += gap * gap
                level.ring[edge] = (square > 1.5) + (square > 2.5)
                share = 2 * level.voxels[j] / (level.voxels[i] + level.voxels[j])
                level.weight[edge] = share if j != i else 0.0


@kernel
def _plan_merges(level: Level, octant: Array, held: Array, mass: Array) -> None:
    """List each block's merges, axis by axis. ``held`` is the child in each octant, or -1."""
    for parent in range(len(level.blocks) - 1):
        start = level.blocks[parent]
        row = level.blocks[parent] + 1
        for corner in range(8):
            held[corner] = -1
        for i in range(start, level.blocks[parent + 1]):
            held[octant[i]] = i - start
            mass[i - start] = level.voxels[i]
        for axis in range(3):
            for corner in range(0, 8, 2 << axis):
                a, b = held[corner], held[corner + (1 << axis)]
                if a < 0:
                    held[corner] = b
                elif b >= 0:
                    total = mass[a] + mass[b]
                    level.merges[row, 0] = a
                    level.merges[row, 1] = b
                    level.merges[row, 2] = axis
                    level.turns[row, 0] = math.sqrt(mass[a] / total)
                    level.turns[row, 1] = math.sqrt(mass[b] / total)
                    mass[a] = total
                    row += 1


def running_sums(values: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... rows."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, 0)])


def levels(voxels: Voxels) -> Iterator[Level]:
    """Yield the levels, from a root that holds every voxel down to the voxels themselves."""
    keys = voxels.keys
    sums = running_sums(voxels.cells)
    parents = None
    changes = keys[1:] ^ keys[:-1]
    root_height = (int(keys[0] ^ keys[-1]).bit_length() + 2) // 3
    for height in range(root_height, -1, -1):
        starts = np.concatenate([[0], np.flatnonzero(changes >= 8**height) + 1, [len(keys)]])
        count = np.diff(starts).astype(np.float64)
        size = len(starts) - 1
        centre = (np.diff(sums.take(starts, 0), axis=0) / count[:, None] + 0.5) / 2**height
        blocks = np.array([0, 1]) if parents is None else np.searchsorted(starts, parents.starts)
        room = 27 * size + 1  # Only the edges that exist take memory.
        level = Level(
            height=height,
            starts=starts,
            voxels=count,
            centre=centre,
            blocks=blocks,
            rowptr=np.zeros(size + 1, np.int64),
            col=np.zeros(room, np.uint32),
            direction=np.zeros(room, np.uint8),
            ring=np.zeros(room, np.uint8),
            weight=np.zeros(room, np.float32),
            merges=np.zeros((size, 3), np.uint8),
            turns=np.zeros((size, 2)),
        )
        if parents is None:
            level.rowptr[1] = 1
            level.direction[0] = _SELF
        else:
            octant = ((keys[starts[:-1]] >> (3 * height)) & 7).astype(np.uint8)
            _connect(parents, level, octant, _DIRECTIONS)
            _plan_merges(level, octant, np.empty(8, np.int64), np.empty(8))
        yield level
        parents = level
