"""A tree of up to 16 boxes a node, which one vector tests at once."""

from typing import NamedTuple

import numpy as np

from ..._jit.compile import Array, aligned, inline, int64, kernel
from ..._jit.simd import lanes, splat, store
from .morton import LEAF, RIGHT, START, STOP, Tree

FAN = 16
_MIN_FAN = 5  # Of every group but the last of its level.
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
def _widen(tree: Tree, wide: WideTree, depth: Array, boxes: Array) -> int:
    """Fill ``wide``, cloud by cloud and level by level; return the number of groups.

    ``boxes`` holds the items of one level, and ``depth`` the depth of the binary split before each.
    The next level writes over both.
    """
    dims = len(wide.axes)
    leaf = group = 0
    for cloud in range(len(tree.roots) - 1):
        root = tree.roots[cloud]
        child = ~leaf  # The first item of the level.
        count = 0
        split = depth[0] = 0
        for node in range(root, tree.roots[cloud + 1]):
            right, level = tree.nodes[node, RIGHT], depth[node - root]
            split = level if split < 0 else split
            if right:
                depth[node - root + 1] = depth[node - root + right] = level + 1
                continue
            wide.leaves[leaf, 0] = tree.nodes[node, START]
            wide.leaves[leaf, 1] = tree.nodes[node, STOP]
            for side in range(2 * dims):
                boxes[count, side] = tree.boxes[node, side]
            depth[count] = split
            split = -1
            leaf += 1
            count += 1
        while count > 1 or (count and child < 0):
            first = int64(0)
            made = 0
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
                first += size
                made += 1
            child = group
            count = made
            group += made
        wide.roots[cloud] = group - 1
    return group


def by_axis(points: Array) -> Array:
    """Return the points as ``WideTree.axes``."""
    count, dims = points.shape
    axes = np.empty((dims, count + LEAF))
    axes[:, :count] = points.T
    axes[:, count:] = 0
    return axes


def widen(tree: Tree, axes: Array) -> WideTree:
    """Group the leaves of the clouds that ``tree.roots`` lists."""
    clouds = len(tree.roots) - 1
    nodes = int(tree.roots[-1] - tree.roots[0])
    dims = len(axes)
    leaves = (nodes + clouds) // 2
    # Each level may end in a small group, but only a cloud of over FAN leaves has several levels.
    small_groups = clouds + LEVELS * min(clouds, leaves // FAN)
    max_groups = leaves // (_MIN_FAN - 1) + small_groups
    wide = WideTree(
        roots=np.empty(clouds, np.int64),
        leaves=np.empty((leaves, 2), np.int64),
        groups=aligned(max_groups * 2 * dims * FAN, np.float64).reshape(max_groups, 2 * dims, FAN),
        first=np.empty(max_groups, np.int64),
        axes=axes,
    )
    depth = np.empty(nodes + 1, np.int64)
    boxes = np.empty((leaves, 2 * dims))
    groups = _widen(tree, wide, depth, boxes)
    return wide._replace(groups=wide.groups[:groups])
