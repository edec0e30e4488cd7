"""A lazy max-heap over groups of consecutive rows, for scores that only fall.

An entry is a group's best score and that row's tag. It stays true for as long as
that one score has not changed, and is otherwise an upper bound.

A tag has a key that breaks ties in its high 32 bits, and the row in its low ones.
A row that is taken has a score of minus infinity.
"""

import numpy as np

from .compile import Array, helper, inline, int64
from .simd import at, highest, lanes, load, lowest, select

GROUP = 32  # The rows in a group. Arrays of scores and tags need this much padding.
ROW = 2**32 - 1  # The part of a tag that is the row.
_LANES = lanes(GROUP)
_LANE = np.arange(GROUP)

Heap = tuple[Array, Array]  # Scores and tags.


def make_heap(entries: int) -> Heap:
    """Make room for ``entries``, and one more: a missing second child is read, and ignored."""
    return np.empty(entries + 1), np.empty(entries + 1, np.int64)


@inline
def beats(score: float, tag: int, other: float, other_tag: int) -> bool:
    """Say whether one entry comes before another: the higher score, and then the lower tag."""
    return (score > other) | ((score == other) & (tag < other_tag))


@inline
def group_best(scores: Array, tags: Array, first: int, stop: int) -> tuple[float, int]:
    """Return the best score and its tag, in the group that starts at ``first``, up to ``stop``."""
    values = select(load(_LANE, 0, _LANES) < stop - first, load(scores, first, _LANES), -np.inf)
    best = highest(values)
    return best, lowest(select(values == best, load(tags, first, _LANES), 2**63 - 1))


@helper
def push(heap: Heap, size: int, score: float, tag: int) -> None:
    """Put an entry in the free place ``size``, and let it rise."""
    keys, tags = heap
    while size and beats(score, tag, at(keys, (size - 1) >> 1), at(tags, (size - 1) >> 1)):
        keys[size], tags[size] = keys[(size - 1) >> 1], tags[(size - 1) >> 1]
        size = (size - 1) >> 1
    keys[size], tags[size] = score, tag


@helper
def replace_top(heap: Heap, size: int, score: float, tag: int) -> None:
    """Put an entry in place of the top of a heap of ``size``, and let it sink."""
    keys, tags = heap
    hole, child = 0, 1
    while child < size:
        second = beats(at(keys, child + 1), at(tags, child + 1), at(keys, child), at(tags, child))
        child += second & (child + 1 < size)
        if not beats(at(keys, child), at(tags, child), score, tag):
            break
        keys[hole], tags[hole] = at(keys, child), at(tags, child)
        hole, child = child, 2 * child + 1
    keys[hole], tags[hole] = score, tag


@helper
def fill(heap: Heap, scores: Array, tags: Array, start: int, stop: int) -> int:
    """Enter the groups of the rows ``start`` to ``stop``; return their number."""
    size = int64(0)
    for first in range(start, stop, GROUP):
        best, tag = group_best(scores, tags, first, stop)
        push(heap, size, best, tag)
        size += 1
    return size


@helper
def settle(heap: Heap, size: int, scores: Array, tags: Array, start: int, stop: int) -> int:
    """Renew the top until it is true; return its row, or -1 if all rows are taken."""
    keys, entries = heap
    while keys[0] > -np.inf:
        row = entries[0] & ROW
        if scores[row] == keys[0]:
            return row
        best, tag = group_best(scores, tags, row - (row - start) % GROUP, stop)
        replace_top(heap, size, best, tag)
    return -1
