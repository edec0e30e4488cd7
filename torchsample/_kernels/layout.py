"""The data layout that both kernel paths share.

Points live in *slots*: cloud after cloud, and along a Morton curve within each.
Neighbours in space are then neighbours in memory, and a cloud is a range.
"""

from typing import Any, NamedTuple

from torch import Tensor

MAX_POINTS = 2**31 - 1  # Slots are stored as int32.
MAX_COORDINATE = 1e150  # Squared distances stay finite in float64.
WEIGHT_OFFSET = 1e-6  # Added to each directed adaptive weight.
WIDTH_FLOOR = 1e-9  # Times the geometric mean of the cloud's positive widths.
SLOPE_SHARE = 0.1  # Order 2 penalises L D^-1 L + SLOPE_SHARE L.
# An edge below this share of a point's degree cannot move that point in floating point.
WEAK_EDGE = 1e-12
# By bytes per number: a degree below this share of the cloud's largest counts as zero.
WEAK_DEGREE = {4: 1e-20, 8: 1e-150}
# The bits of an edge's kind: its row chose its column, or its column chose its row.
OUTGOING, INCOMING = 1, 2
CELL_HOPS = 2  # How far from a sample the points lie that can draw it to their centre.
# Added to the key of a local maximum of the gain: 3 in the exponent, so it counts eightfold.
PEAK_BONUS = 3 << 54
PULL = 0.75  # How far a new sample moves a neighbour, over the share of their edge.


class Curve(NamedTuple):
    """Points sorted into slots."""

    order: Tensor  # int64 [N]: the caller's index of each slot.
    ptr: Tensor  # int64 [B + 1]: the slots of each cloud; a cloud may be empty.
    points: Tensor  # float64 [N, max(D, 3)], by slot, padded with zeros.
    tree: Any = None  # The CPU path's search tree.


class Topology(NamedTuple):
    """A symmetric graph on slots, in compressed rows. Columns are not sorted."""

    order: Tensor  # As in Curve.
    ptr: Tensor
    rowptr: Tensor  # int64 [N + 1]
    col: Tensor  # int32 [E]


class Anchors(NamedTuple):
    """How the samples hold each slot in a solve."""

    source: Tensor  # int64 [N]: a sample's place in `index`; -1 for the cloud's mean.
    fixed: Tensor  # bool [N]: takes its source's value. Others only start from it.


class Stopping(NamedTuple):
    """When conjugate gradients end."""

    tol: float
    max_iter: int


def scramble(index: Any) -> Any:
    """A fixed bijection of [0, 2**31) on int64 tensors or arrays, to break ties."""
    mask = 2**31 - 1
    index = ((index + 1) * 0x2C1B3C6D) & mask
    index = ((index ^ (index >> 15)) * 0x297A2D39) & mask
    index = ((index ^ (index >> 13)) * 0x45D9F3B) & mask
    return index ^ (index >> 16)
