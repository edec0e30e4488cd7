"""A tree of boxes over the rows, which the search and FPS test in float32.

A *leaf* is 16 rows. A node of height 0, a *group*, has 16 leaves, and a higher node has 16 nodes.
The nodes are stored height after height, and a node's *place* is its number among all of them.

Each node holds what lies below it in its own *frame*: from its middle row, and in units of its
size. So float32 is as sharp for map coordinates, and at any scale, as for a unit cube. A test in
float32 only ever rules out: ``widen`` covers all its rounding, and float64 decides the rest.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .helpers import INF, LAST, from_bits, highest_bit, position, unit_scale
from .launch import Unsupported, Value, launch

FAN = tl.constexpr(16)
GROUP = tl.constexpr(256)  # Rows.
ALL_CHILDREN = tl.constexpr(2**16 - 1)
_MAX_ROWS = 2**27  # An index and a place within a leaf fit in 31 bits.
_FARTHEST = tl.constexpr(2.0**60)  # In a frame. Squared distances stay finite in float32.
# No frame magnifies more than this, so what underflows in float64 is too small to see in one.
_LEAST_EXTENT = tl.constexpr(2.0**-480)


class Tree(NamedTuple):
    """Of M nodes, the first G are the groups. An index is the caller's, and LAST for no point."""

    frames: Tensor  # float64 [M, 4]: the origin and the scale.
    corners: Tensor  # float64 [M, 6]: the node's own box.
    boxes: Tensor  # float32 [M, 6, 16]: the boxes of its children, in its frame.
    least: Tensor  # int32 [M, 16]: the lowest index under each child.
    rounded: Tensor  # float32 [G, 16, 3, 16]: the rows of each leaf, in their group's frame.
    indices: Tensor  # int32 [G * 256], by row.
    row_of_point: Tensor  # int32


@triton.jit
def frame_scale(extent: Value) -> Value:
    return unit_scale(tl.maximum(extent, tl.full((), _LEAST_EXTENT, tl.float64)))


@triton.jit
def to_frame(value: Value, origin: Value, scale: Value) -> Value:
    return ((value - origin) * scale).to(tl.float32)


@triton.jit
def _store_node(
    frames: Value, corners: Value, boxes: Value, place: Value, origin: Value, low: Value,
    high: Value,
) -> Value:  # fmt: skip
    """Store a node from the corners of its children, and return its scale."""
    extent = tl.zeros((), tl.float64)
    for axis in tl.static_range(3):
        lowest, highest = tl.min(low[axis], 0), tl.max(high[axis], 0)
        tl.store(corners + place * 6 + axis, lowest)
        tl.store(corners + place * 6 + 3 + axis, highest)
        tl.store(frames + place * 4 + axis, origin[axis])
        extent = tl.maximum(extent, highest - lowest)
    scale = frame_scale(extent)
    tl.store(frames + place * 4 + 3, scale)
    for axis in tl.static_range(3):
        at = boxes + (place * 6 + axis) * FAN + tl.arange(0, FAN)
        tl.store(at, to_frame(low[axis], origin[axis], scale))
        tl.store(at + 3 * FAN, to_frame(high[axis], origin[axis], scale))
    return scale


@triton.jit(do_not_specialize=["count"])
def _build_groups(
    points: Value, perm: Value, frames: Value, corners: Value, boxes: Value, least: Value,
    rounded: Value, indices: Value, row_of_point: Value, count: Value,
) -> None:  # fmt: skip
    group = tl.program_id(0)
    leaf, lane = group * FAN + tl.arange(0, FAN), tl.arange(0, FAN)[None, :]
    row = leaf[:, None] * FAN + lane
    index = tl.load(perm + row, row < count, other=LAST).to(tl.int32)
    tl.store(indices + row, index)
    tl.store(row_of_point + index, row, index < LAST)
    tl.store(least + leaf, tl.min(index, 1))
    x, y, z = position(points, tl.minimum(row, count - 1), True)
    origin = position(points, tl.minimum(group * GROUP + GROUP // 2, count - 1), True)
    low = tl.min(x, 1), tl.min(y, 1), tl.min(z, 1)
    high = tl.max(x, 1), tl.max(y, 1), tl.max(z, 1)
    scale = _store_node(frames, corners, boxes, group, origin, low, high)
    at = rounded + leaf[:, None] * (3 * FAN) + lane
    tl.store(at, to_frame(x, origin[0], scale))
    tl.store(at + FAN, to_frame(y, origin[1], scale))
    tl.store(at + 2 * FAN, to_frame(z, origin[2], scale))


@triton.jit
def count_nodes(groups: Value, height: Value) -> Value:
    return ((groups - 1) >> 4 * height) + 1


@triton.jit
def find_height(place: Value, groups: Value) -> tuple[Value, Value]:
    """The height of a node, and the place of the first node of that height."""
    height, base = 0, 0
    while place >= base + count_nodes(groups, height):
        base += count_nodes(groups, height)
        height += 1
    return height, base


@triton.jit(do_not_specialize=["count", "groups"])
def _build_above(
    points: Value, frames: Value, corners: Value, boxes: Value, least: Value, count: Value,
    groups: Value,
) -> None:  # fmt: skip
    """Each node reads all its groups, so that one launch builds every height."""
    place = groups + tl.program_id(0)
    height, base = find_height(place, groups)
    span = 1 << 4 * (height - 1)  # The groups under a child.
    child = tl.arange(0, FAN)
    first = ((place - base) * FAN + child[:, None]) * span
    far = tl.full((FAN, FAN), INF, tl.float64)
    low, high = (far, far, far), (-far, -far, -far)
    lowest = tl.full((FAN, FAN), LAST, tl.int32)
    done = 0
    while done < span:
        group = first + tl.minimum(done + child[None, :], span - 1)
        at = 2 * tl.minimum(group, groups - 1)
        x, y, z = position(corners, at, True)
        low = tl.minimum(low[0], x), tl.minimum(low[1], y), tl.minimum(low[2], z)
        x, y, z = position(corners, at + 1, True)
        high = tl.maximum(high[0], x), tl.maximum(high[1], y), tl.maximum(high[2], z)
        for leaf in tl.static_range(FAN):
            index = tl.load(least + group * FAN + leaf, group < groups, other=LAST)
            lowest = tl.minimum(lowest, index)
        done += FAN
    tl.store(least + place * FAN + child, tl.min(lowest, 1))
    start = (place - base) * FAN * span
    middle = (start + tl.minimum(start + FAN * span, groups)) * (GROUP // 2)
    origin = position(points, tl.minimum(middle, count - 1), True)
    corner = tl.min(low[0], 1), tl.min(low[1], 1), tl.min(low[2], 1)
    opposite = tl.max(high[0], 1), tl.max(high[1], 1), tl.max(high[2], 1)
    _store_node(frames, corners, boxes, place, origin, corner, opposite)


def check_rows(count: int) -> None:
    """Refuse more rows than the offsets in 32 bits can serve."""
    if count > _MAX_ROWS:
        raise Unsupported(f"there are more than {_MAX_ROWS:,} points")


def build_tree(points: Tensor, perm: Tensor, points_in_all: int) -> Tree:
    """Build the tree over sorted points. ``perm`` is below ``points_in_all``, or LAST to pad."""
    count, dims = points.shape
    if dims > 3:
        raise Unsupported("the points have more than three dimensions")
    check_rows(count)
    fan = FAN.value
    groups = nodes = level = triton.cdiv(count, GROUP.value)
    while level > 1:
        level = triton.cdiv(level, fan)
        nodes += level
    tree = Tree(
        frames=points.new_empty(nodes, 4),
        corners=points.new_empty(nodes, 6),
        boxes=points.new_empty(nodes, 6, fan, dtype=torch.float32),
        least=points.new_empty(nodes, fan, dtype=torch.int32),
        rounded=points.new_empty(groups, fan, 3, fan, dtype=torch.float32),
        indices=points.new_empty(groups * GROUP.value, dtype=torch.int32),
        row_of_point=points.new_empty(points_in_all, dtype=torch.int32),
    )
    launch(_build_groups, (groups,), points, perm, *tree, count, warps=1)
    launch(_build_above, (nodes - groups,), points, *tree[:4], count, groups, warps=4)
    return tree


@triton.jit
def enter_frame(frames: Value, place: Value, query: Value) -> tuple[Value, Value, Value]:
    """The queries in a node's frame, its scale, and how far rounding can have moved each query."""
    frame = frames + place * 4
    scale = tl.load(frame + 3)
    x = _clamp(to_frame(query[0], tl.load(frame), scale))
    y = _clamp(to_frame(query[1], tl.load(frame + 1), scale))
    z = _clamp(to_frame(query[2], tl.load(frame + 2), scale))
    slack = (tl.abs(x) + tl.abs(y) + tl.abs(z)) * 2.0**-22 + 2.0**-50
    return (x[None, :], y[None, :], z[None, :]), scale, slack


@triton.jit
def _clamp(value: Value) -> Value:
    return tl.minimum(tl.maximum(value, -_FARTHEST), _FARTHEST)


@triton.jit
def radius_in_frame(squared_bits: Value, scale: Value) -> Value:
    return tl.sqrt((from_bits(squared_bits) * (scale * scale)).to(tl.float32))


@triton.jit
def widen(radius: Value, slack: Value) -> Value:
    """A bound on the squared distance that float32 gives for anything within ``radius``."""
    wider = radius * (1 + 2.0**-18) + slack
    return wider * wider


@triton.jit
def measure_boxes(boxes: Value, place: Value, local: Value) -> Value:
    """[16, queries]: the squared distances to a node's children, in its frame."""
    at = boxes + place * (6 * FAN) + tl.arange(0, FAN)[:, None]
    total = tl.zeros((FAN, local[0].shape[1]), tl.float32)
    for axis in tl.static_range(3):
        low, high = tl.load(at + axis * FAN), tl.load(at + (3 + axis) * FAN)
        gap = tl.minimum(tl.maximum(local[axis], low), high) - local[axis]
        total = tl.fma(gap, gap, total)
    return total


@triton.jit
def measure_points(rounded: Value, leaf: Value, local: Value) -> Value:
    """[16, queries]: the squared distances to 16 points, in their frame."""
    at = rounded + leaf * (3 * FAN) + tl.arange(0, FAN)[:, None]
    x = tl.load(at) - local[0]
    y = tl.load(at + FAN) - local[1]
    z = tl.load(at + 2 * FAN) - local[2]
    return tl.fma(z, z, tl.fma(y, y, x * x))


# A *walk* goes through the tree depth first. It is a tuple: the height, the node's number within
# that height, the place of that height's first node, a mask of the children that are left, and two
# words with the masks of the nodes above. It has ended once it is higher than it began.


@triton.jit
def begin_walk(first: Value, last: Value, groups: Value) -> Value:
    """Begin at the lowest node that holds the groups from ``first`` to ``last``."""
    height, base = 0, 0
    while first >> 4 * height != last >> 4 * height:
        base += count_nodes(groups, height)
        height += 1
    no_masks = tl.zeros((), tl.int64)
    return height, first >> 4 * height, base, tl.full((), -1, tl.int32), no_masks, no_masks


@triton.jit
def get_height(walk: Value) -> Value:
    return walk[0]


@triton.jit
def get_place(walk: Value) -> Value:
    return walk[2] + walk[1]


@triton.jit
def list_child_places(walk: Value, groups: Value) -> Value:
    """[16]: the places of the nodes below. Those beyond the last of their height do not exist."""
    return walk[2] - count_nodes(groups, walk[0] - 1) + walk[1] * FAN + tl.arange(0, FAN)


@triton.jit
def is_new(walk: Value) -> Value:
    """Whether the walk has just come down to its node."""
    return walk[3] < 0


@triton.jit
def is_left(walk: Value, child: Value) -> Value:
    """Whether the walk has yet to visit a child of its node."""
    return (walk[3] >> child & 1) > 0


@triton.jit
def leave_only(walk: Value, children: Value) -> Value:
    return walk[0], walk[1], walk[2], walk[3] & children, walk[4], walk[5]


@triton.jit
def descend(walk: Value, child: Value, groups: Value) -> Value:
    height, node, base, left, masks, older = walk
    older = older << 16 | masks >> 48 & ALL_CHILDREN
    masks = masks << 16 | (left & ALL_CHILDREN & ~(1 << child))
    base -= count_nodes(groups, height - 1)
    return height - 1, node * FAN + child, base, tl.full((), -1, tl.int32), masks, older


@triton.jit
def ascend(walk: Value, groups: Value) -> Value:
    height, node, base, _, masks, older = walk
    left = (masks & ALL_CHILDREN).to(tl.int32)
    masks = masks >> 16 & (1 << 48) - 1 | older << 48
    return height + 1, node >> 4, base + count_nodes(groups, height), left, masks, older >> 16


@triton.jit
def advance(walk: Value, groups: Value) -> Value:
    """Go down to any node that is left, or else up."""
    if (walk[0] > 0) & (walk[3] > 0):
        walk = descend(walk, highest_bit(walk[3]), groups)
    else:
        walk = ascend(walk, groups)
    return walk


@triton.jit
def spread(walk: Value, group: Value) -> Value:
    """Make a node new to a walk that began at ``group`` below it, except for that branch."""
    seen = (group >> 4 * (walk[0] - 1)) % FAN
    return walk[0], walk[1], walk[2], ~(1 << seen), walk[4], walk[5]


@triton.jit
def children_within(walk: Value, start: Value, stop: Value) -> Value:
    """Whether each child [16, 1] has one of the rows from ``start`` to before ``stop``."""
    child = walk[1] * FAN + tl.arange(0, FAN)[:, None]
    shift = 4 * walk[0] + 4
    return (child >= start >> shift) & (child <= (stop - 1) >> shift)
