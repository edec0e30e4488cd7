"""The nodes that a search has yet to open, in the order that tightens its bounds soonest.

By distance, the search goes depth first, into the child on the query's side. By index, it always
opens the node that holds the lowest index. Depth first, it would then follow the rim of the ball
all the way to the lowest indices of a scan.
"""

from ...._jit.compile import Array, inline
from ...._jit.heap import Heap, make_heap, push, replace_top
from ...._jit.simd import at, put
from ..morton import AXIS, RIGHT, Tree, deepest


def make_frontier(tree: Tree, dims: int, by_index: bool) -> Heap:
    """Make a heap whose tags are nodes. By distance, they serve as a plain stack."""
    return make_heap(len(tree.nodes) if by_index else deepest(len(tree.tags), dims))


@inline
def begin(frontier: Heap, tree: Tree, cloud: int) -> int:
    """Enter the root of ``cloud``, unless that is -1; return the size of the frontier."""
    put(frontier[1], 0, at(tree.roots, max(cloud, 0)))
    return 1 if cloud >= 0 else 0


@inline
def pop(frontier: Heap, size: int, by_index: bool) -> int:
    """Remove the next node and return it; ``size`` nodes are left."""
    scores, nodes = frontier
    if not by_index:
        return at(nodes, size)
    node = at(nodes, 0)
    replace_top(frontier, size, at(scores, size), at(nodes, size))
    return node


@inline
def push_children(
    frontier: Heap, size: int, tree: Tree, node: int, targets: Array, query: int, by_index: bool
) -> None:
    """Add the two children of ``node`` to a frontier of ``size`` nodes."""
    left, right = node + 1, node + at(tree.nodes, 4 * node + RIGHT)
    if by_index:
        push(frontier, size, -float(at(tree.least, left) >> 32), left)
        push(frontier, size + 1, -float(at(tree.least, right) >> 32), right)
        return
    dims = targets.shape[1]
    split = at(tree.boxes, node * (2 * dims + 1) + 2 * dims)
    left_first = at(targets, query * dims + at(tree.nodes, 4 * node + AXIS)) <= split
    put(frontier[1], size, right if left_first else left)
    put(frontier[1], size + 1, left if left_first else right)
