"""The stack of nodes that a search has yet to open, in the order that tightens its bounds soonest.

By distance, the search goes depth first, into the child on the query's side. By index, the stack
stays sorted, with the lowest index on top. Depth first, that search would follow the rim of the
ball all the way to the lowest indices of a scan.
"""

import numpy as np

from ...._jit.compile import Array, inline
from ...._jit.simd import at, put
from ..morton import AXIS, RIGHT, Tree, deepest


def make_frontier(tree: Tree, dims: int, by_index: bool) -> Array:
    size = len(tree.nodes) + 1 if by_index else deepest(len(tree.tags), dims)
    return np.empty(size, np.int64)


@inline
def push_children(
    frontier: Array, size: int, tree: Tree, node: int, targets: Array, query: int, by_index: bool
) -> None:
    """Add the two children of ``node`` to a frontier of ``size`` nodes."""
    least, dims = tree.least, targets.shape[1]
    left, right = node + 1, node + at(tree.nodes, 4 * node + RIGHT)
    if by_index:
        left_first = at(least, left) < at(least, right)
    else:
        split = at(tree.boxes, node * (2 * dims + 1) + 2 * dims)
        left_first = at(targets, query * dims + at(tree.nodes, 4 * node + AXIS)) <= split
    second = right if left_first else left
    place = size
    while by_index and place and at(least, at(frontier, place - 1)) < at(least, second):
        put(frontier, place, at(frontier, place - 1))
        place -= 1
    put(frontier, place, second)
    put(frontier, size + 1, left if left_first else right)
