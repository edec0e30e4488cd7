"""A tree of up to 16 boxes a node, which one vector tests at once."""

from typing import NamedTuple

import numpy as np

from ..._jit.compile import Array, aligned, inline, int64, kernel
from ..._jit.simd import lanes, splat, store
from .morton import LEAF, RIGHT, START, STOP, Tree

FAN = 16
_MIN_FAN = 5
LEVELS = 14  # Enough for MAX_POINTS.
_LANES = lanes(FAN)


class WideTree(NamedTuple):
    """Groups of the leaves of a Tree, then groups of those, and so on up."""

    roots: Array  # The top group of each cloud.
    leaves: Array  # [L, 2]: start and stop.
    groups: Array  # [G, 2 D, 16]: the lower and the upper corners of the children.
    first: Array  # [G]: the first child; a leaf as its bitwise complement.
    axes: Array  # [D, N + 16]: the points, axis by axis.


@inline
def _group_size(depth: Array, first: int, count: int) -> int:
    """End a group at the highest split of the binary tree, so that groups overlap little."""
    if count - first <= FAN:
        return count - first
    size = _MIN_FAN
    for other in range(_MIN_FAN + 1, FAN + 1):
        size = other if depth[first + other] <= depth[first + size] else size
    return size


@kernel
def _widen(tree: Tree, points: Array, wide: WideTree, depth: Array, boxes: Array) -> None:
    """``depth`` and ``boxes`` hold the items of one level, which the next level writes over."""
    leaf, group, dims = 0, 0, points.shape[1]
    for cloud in range(len(tree.roots) - 1):
        root, child, count = tree.roots[cloud], ~leaf, 0
        split = depth[0] = 0
        for node in range(root, tree.roots[cloud + 1]):
            right, level = tree.nodes[node, RIGHT], depth[node - root]
            split = level if split < 0 else split
            if right:
                depth[node - root + 1] = depth[node - root + right] = level + 1
                continue
            wide.leaves[leaf, 0], wide.leaves[leaf, 1] = (
                tree.nodes[node, START],
                tree.nodes[node, STOP],
            )
            for side in range(2 * dims):
                boxes[count, side] = tree.boxes[node, side]
            depth[count], split = split, -1
            leaf, count = leaf + 1, count + 1
        while count > 1 or (count and child < 0):
            first, made = int64(0), 0
            while first < count:
                size = _group_size(depth, first, count)
                wide.first[group + made] = child - first if child < 0 else child + first
                for side in range(2 * dims):
                    offset = ((group + made) * 2 * dims + side) * FAN
                    corner = np.inf if side < dims else -np.inf
                    store(wide.groups, offset, splat(corner, wide.groups, _LANES))
                    for lane in range(size):
                        value = wide.groups[group + made, side, lane] = boxes[first + lane, side]
                        corner = min(corner, value) if side < dims else max(corner, value)
                    boxes[made, side] = corner
                depth[made] = depth[first]
                first, made = first + size, made + 1
            child, count, group = group, made, group + made
        wide.roots[cloud] = group - 1
    for row in range(len(points)):
        for axis in range(dims):
            wide.axes[axis, row] = points[row, axis]


def widen(tree: Tree, points: Array) -> WideTree:
    clouds = len(tree.roots) - 1
    nodes = len(tree.nodes)
    dims = points.shape[1]
    leaves = (nodes + clouds) // 2
    groups = leaves // (_MIN_FAN - 1) + (leaves.bit_length() // 2 + 1) * clouds
    dtype = np.float32 if tree.single else np.float64
    wide = WideTree(
        np.empty(clouds, np.int64),
        np.empty((leaves, 2), np.int64),
        aligned(groups * 2 * dims * FAN, dtype).reshape(groups, 2 * dims, FAN),
        np.empty(groups, np.int64),
        np.empty((dims, len(points) + LEAF), dtype),
    )
    wide.axes[:, len(points) :] = 0
    _widen(tree, points, wide, np.empty(nodes + 1, np.int64), np.empty((leaves, 2 * dims)))
    return wide
