"""The search for many neighbours: one query at a time, with a heap of the best so far."""

from ...._jit.compile import Array, inline, int64, kernel
from ...._jit.heap import ROW, Heap, beats, push, replace_top
from ...._jit.simd import at
from ..assemble import squared_distance
from ..morton import LEAF, RIGHT, START, STOP, Tree
from .frontier import push_children

_WORK = 2**22  # The coordinates that a call compares before Ctrl-C gets its chance.


@inline
def _box_distance(targets: Array, query: int, boxes: Array, node: int) -> float:
    dims, total = targets.shape[1], 0.0
    for d in range(dims):
        value = at(targets, query * dims + d)
        gap = max(boxes[node, d] - value, value - boxes[node, dims + d], 0.0)
        total += gap * gap
    return total


@kernel
def search_by_heap(
    first: int, last: int, groups: Array, targets: Array, points: Array, tree: Tree,
    skip_self: bool, limit: float, by_index: bool, neighbors: Array, heap: Heap, frontier: Array,
) -> int:  # fmt: skip
    """Answer queries until the work is spent; return their number.

    The top of the heap is the worst neighbour: the farthest, and of those the highest tag. The
    heap prefers low tags, so it holds them negated.
    """
    roots, nodes, boxes, least, tags, _ = tree
    worst, worst_tag = heap
    dims, k = points.shape[1], neighbors.shape[1]
    tied_below = limit if by_index else 0.0
    answered = work = 0
    for group in range(first, last):
        cloud = groups[group, 2]
        for query in range(groups[group, 0], groups[group, 1]):
            frontier[0] = at(roots, max(cloud, 0))
            waiting = int64(cloud >= 0)
            size = int64(0)
            while waiting:
                waiting -= 1
                node = at(frontier, waiting)
                gap = _box_distance(targets, query, boxes, node)
                gap = 0.0 if gap < tied_below else gap
                if gap >= limit or (size == k and beats(gap, -least[node], worst[0], worst_tag[0])):
                    continue
                if nodes[node, RIGHT]:
                    push_children(frontier, waiting, tree, node, targets, query, by_index)
                    waiting += 2
                    continue
                for row in range(nodes[node, START], nodes[node, STOP]):
                    distance = squared_distance(targets, query, points, row)
                    distance = 0.0 if distance < tied_below else distance
                    if distance >= limit or (skip_self and row == query):
                        continue
                    tag = -at(tags, row)
                    if size < k:
                        push(heap, size, distance, tag)
                        size += 1
                    elif beats(worst[0], worst_tag[0], distance, tag):
                        replace_top(heap, size, distance, tag)
                work += LEAF * dims
            for rank in range(size, k):
                neighbors[query, rank] = -1
            for rank in range(size - 1, -1, -1):
                neighbors[query, rank] = -worst_tag[0] & ROW
                replace_top(heap, rank, worst[rank], worst_tag[rank])
            groups[group, 0] = query + 1
            answered += 1
            work += k
            if work > _WORK:
                return answered
    return answered
