"""The search for many neighbours: one query at a time, with a heap of the best so far."""

from ...._jit.compile import Array, inline, int64, kernel
from ...._jit.heap import ROW, Heap, beats, push, replace_top
from ...._jit.simd import at
from ..assemble import squared_distance
from ..morton import AXIS, RIGHT, START, STOP, Tree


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
    skip_self: bool, limit: float, by_index: bool, neighbors: Array, heap: Heap, stack: Array,
) -> None:  # fmt: skip
    """The top of the heap is the worst: the farthest, and of those the highest tag."""
    roots, nodes, boxes, least, tags, _ = tree
    worst, worst_tag = heap
    dims, k, flat = points.shape[1], neighbors.shape[1], limit if by_index else 0.0
    for group in range(first, last):
        cloud = groups[group, 2]
        for query in range(groups[group, 0], groups[group, 1]):
            stack[0], top, size = roots[cloud], (1 if cloud >= 0 else 0), int64(0)
            while top:
                top -= 1
                node = at(stack, top)
                gap = _box_distance(targets, query, boxes, node)
                gap = 0.0 if gap < flat else gap
                if gap >= limit or (size == k and beats(gap, -least[node], worst[0], worst_tag[0])):
                    continue
                right = nodes[node, RIGHT]
                if right:
                    left_first = targets[query, nodes[node, AXIS]] <= boxes[node, 2 * dims]
                    stack[top] = node + (right if left_first else 1)
                    stack[top + 1] = node + (1 if left_first else right)
                    top += 2
                    continue
                for row in range(nodes[node, START], nodes[node, STOP]):
                    distance, tag = squared_distance(targets, query, points, row), -at(tags, row)
                    distance = 0.0 if distance < flat else distance
                    if distance >= limit or (skip_self and row == query):
                        continue
                    if size < k:
                        push(heap, size, distance, tag)
                        size += 1
                    elif beats(worst[0], worst_tag[0], distance, tag):
                        replace_top(heap, size, distance, tag)
            for rank in range(size, k):
                neighbors[query, rank] = -1
            for rank in range(size - 1, -1, -1):
                neighbors[query, rank] = -worst_tag[0] & ROW
                replace_top(heap, rank, worst[rank], worst_tag[rank])
