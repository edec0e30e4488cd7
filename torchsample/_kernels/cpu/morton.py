"""Sort points along a Morton curve, which also yields a k-d tree.

Keys have at most 30 bits. Where more than a leaf of points share one, they are sorted
again within their own bounding box, so far outliers cost one more pass and no more.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..._core.constants import MIN_EXTENT
from ..._core.layout import CSR, SortedPoints
from ..._jit.compile import Array, array, coordinates, helper, inline, int64, kernel
from ..._jit.simd import at, lanes, load_first, maximum, minimum, put, splat, store_first
from ..._jit.threads import Scratch, run, spans, weighted_spans

LEAF = 16
START, STOP, RIGHT, AXIS = range(4)  # A node's columns. Its left child follows it.
_UNSORTED, _SORTED, _COINCIDENT = range(3)
_LOW_WORD = 2**32 - 1
_FOUR = lanes(4)
_LONG_ROWS = 4  # Copied at a time, so that they stay in the cache until all their axes are done.
# A cell's ten bits, with two zeros after each.
_DILATED = np.array([int(f"{cell:b}", 8) for cell in range(1024)], np.int32)


class Tree(NamedTuple):
    roots: Array  # [B + 1]: the nodes of each cloud, in preorder.
    nodes: Array  # int32 [M, 4]; RIGHT is the distance to that child, 0 in a leaf.
    boxes: Array  # [M, 2 D + 1]: lower corner, upper corner, where AXIS is split.
    least: Array  # [M]: the lowest tag under each node.
    tags: Array  # [N]: the tie rank in the high word, the row in the low one.
    single: bool  # Whether float32 holds the points exactly.


def deepest(size: int, dims: int) -> int:
    """Return a bound on a tree's depth: each level halves an axis, within float64's range."""
    return min(size, 2200 * dims) + 64


@helper
def _write_keys(raw: Array, words: Array, start: int, stop: int, bits: int, box: Array) -> bool:
    """Put a key of ``3 * bits`` bits in each high word. False if the points coincide."""
    dims = raw.shape[1]
    for d in range(0, dims, 4):
        low, high = splat(np.inf, raw, _FOUR), splat(-np.inf, raw, _FOUR)
        for s in range(start, stop):
            value = load_first(raw, (at(words, s) & _LOW_WORD) * dims + d, dims - d, _FOUR)
            low, high = minimum(value, low), maximum(value, high)
        store_first(box, d, dims - d, low)
        store_first(box, dims + d, dims - d, high)
    extent, widest = 0.0, 0
    for d in range(dims):
        if box[1, d] - box[0, d] > extent:
            extent, widest = box[1, d] - box[0, d], d
    if extent < MIN_EXTENT:
        return False
    axes = min(dims, 3 * bits)
    depth = 3 * bits // axes
    # A power of two keeps the cells in step with a voxel grid.
    scale = math.ldexp(1.0, depth - math.frexp(extent)[1])
    if dims == 3:
        x, y, z = box[0, 0], box[0, 1], box[0, 2]
        for s in range(start, stop):
            i = at(words, s) & _LOW_WORD
            key = at(_DILATED, int((at(raw, 3 * i) - x) * scale)) << 2
            key |= at(_DILATED, int((at(raw, 3 * i + 1) - y) * scale)) << 1
            key |= at(_DILATED, int((at(raw, 3 * i + 2) - z) * scale))
            put(words, s, key << 32 | i)
        return True
    for s in range(start, stop):
        i, key = words[s] & _LOW_WORD, 0
        for axis in range(axes):
            d = (widest + axis) % dims
            cell = int((raw[i, d] - box[0, d]) * scale)
            for bit in range(depth):
                key |= (cell >> bit & 1) << (bit * axes + axis)
        words[s] = key << 32 | i
    return True


@helper
def _radix_pass(
    source: Array, target: Array, start: int, stop: int, shift: int, bits: int, counts: Array
) -> None:
    mask = (1 << bits) - 1
    for digit in range(mask + 1):
        counts[digit] = 0
    for s in range(start, stop):
        counts[np.uint64(at(source, s) >> shift & mask)] += 1
    place = start
    for digit in range(mask + 1):
        counts[digit], place = place, place + counts[digit]
    for s in range(start, stop):
        word = at(source, s)
        place = at(counts, word >> shift & mask)
        put(target, place, word)
        put(counts, word >> shift & mask, place + 1)


@inline
def _first_with_top_bit(words: Array, start: int, stop: int) -> int:
    """Find where the highest key bit that varies within a sorted range turns on."""
    varying = (words[start] ^ words[stop - 1]) >> 32
    for shift in (1, 2, 4, 8, 16):
        varying |= varying >> shift
    mark = (words[stop - 1] >> 32 & ~(varying >> 1)) << 32
    while stop - start > 1:
        middle = (start + stop) >> 1
        below = (at(words, middle) - mark) >> 63  # All ones or none: a branch would be a guess.
        start, stop = start + ((middle - start) & below), middle + ((stop - middle) & below)
    return stop


@kernel
def _sort_clouds(
    first: int,
    last: int,
    raw: Array,
    ptr: Array,
    words: Array,
    spare: Array,
    nodes: Array,
    node_counts: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Sort ``words`` and write each cloud's nodes from row ``2 * ptr[cloud]`` on."""
    stack, counts, box = scratch
    for cloud in range(first, last):
        node = 2 * ptr[cloud]
        stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = ptr[cloud], ptr[cloud + 1], -1, 0
        top = 1 if ptr[cloud + 1] > ptr[cloud] else 0
        while top:
            top -= 1
            start, stop, parent, state = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            if parent >= 0:
                nodes[parent, RIGHT] = node - parent
            nodes[node, START], nodes[node, STOP], nodes[node, RIGHT] = start, stop, 0
            node += 1
            if stop - start <= LEAF:
                continue
            if state != _COINCIDENT and words[start] >> 32 == words[stop - 1] >> 32:
                bits = min(math.frexp(float(stop - start))[1] // 2 + 2, 10)
                state = _SORTED if _write_keys(raw, words, start, stop, bits, box) else _COINCIDENT
                if state == _SORTED:
                    _radix_pass(words, spare, start, stop, int64(32), bits, counts)
                    _radix_pass(spare, words, start, stop, 32 + bits, bits, counts)
                    _radix_pass(words, spare, start, stop, 32 + 2 * bits, bits, counts)
                    for s in range(start, stop):
                        put(words, s, at(spare, s))
            if state == _SORTED:
                middle = _first_with_top_bit(words, start, stop)
            else:
                middle = start + (stop - start + 2 * LEAF - 1) // (2 * LEAF) * LEAF
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = (
                middle,
                stop,
                node - 1,
                state,
            )
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = start, middle, -1, state
            top += 1
        node_counts[cloud] = node - 2 * ptr[cloud]


@kernel
def _fit_boxes(first: int, last: int, ptr: Array, points: Array, sparse: Array, tree: Tree) -> None:
    roots, nodes, boxes, least, tags, _ = tree
    dims = points.shape[1]
    for cloud in range(first, last):
        for node in range(roots[cloud + 1] - 1, roots[cloud] - 1, -1):
            for column in range(3):
                nodes[node, column] = sparse[2 * ptr[cloud] + node - roots[cloud], column]
            left, right = node + 1, node + nodes[node, RIGHT]
            # Where nothing separates two children, the left one has the lower tags.
            nodes[node, AXIS], boxes[node, 2 * dims], gap = 0, np.inf, 0.0
            if right == node:
                start, stop = nodes[node, START], nodes[node, STOP]
                lowest = at(tags, start)
                for d in range(0, dims, 4):
                    low, high = splat(np.inf, points, _FOUR), splat(-np.inf, points, _FOUR)
                    for s in range(start, stop):
                        value = load_first(points, s * dims + d, dims - d, _FOUR)
                        low, high = minimum(value, low), maximum(value, high)
                        lowest = min(lowest, at(tags, s))
                    store_first(boxes, node * (2 * dims + 1) + d, dims - d, low)
                    store_first(boxes, node * (2 * dims + 1) + dims + d, dims - d, high)
                least[node] = lowest
                continue
            least[node] = min(least[left], least[right])
            for d in range(dims):
                boxes[node, d] = min(boxes[left, d], boxes[right, d])
                boxes[node, dims + d] = max(boxes[left, dims + d], boxes[right, dims + d])
                if boxes[right, d] - boxes[left, dims + d] > gap:
                    gap = boxes[right, d] - boxes[left, dims + d]
                    nodes[node, AXIS], boxes[node, 2 * dims] = d, boxes[right, d] - gap / 2


@kernel
def _gather(start: int, stop: int, source: Array, perm: Array, target: Array) -> None:
    dims = source.shape[1]
    block = _LONG_ROWS if dims > len(_FOUR) else max(stop - start, 1)
    for first in range(start, stop, block):
        for d in range(0, dims, 4):
            for s in range(first, min(first + block, stop)):
                values = load_first(source, at(perm, s) * dims + d, dims - d, _FOUR)
                store_first(target, s * dims + d, dims - d, values)


def permuted(raw: Array, perm: Array) -> Array:
    """Return ``raw[perm]``, gathered on all threads."""
    points = np.empty((len(perm), raw.shape[1]))
    run(_gather, spans(len(perm)), raw, perm, points)
    return points


def _group(batch: Tensor | None, count: int) -> tuple[Array, Array]:
    """Return a stable order by cloud, and the range of each cloud that has points."""
    if batch is None or count == 0:
        return np.arange(count), np.array([0, count])
    ids = array(batch)
    starts = np.flatnonzero(ids[1:] != ids[:-1]) + 1
    if (ids[starts] > ids[starts - 1]).all():
        return np.arange(count), np.concatenate([[0], starts, [count]])
    perm = np.argsort(ids, kind="stable")
    return perm, np.concatenate([[0], np.flatnonzero(np.diff(ids[perm])) + 1, [count]])


def morton_sort(pos: Tensor, batch: Tensor | None, batch_size: int | None = None) -> SortedPoints:
    return sort_with_ties(pos, batch, None)


def sort_with_ties(pos: Tensor, batch: Tensor | None, ties: Tensor | None) -> SortedPoints:
    """Sort points into rows. ``ties`` ranks equally distant points; by default their index."""
    raw = coordinates(pos)
    single = raw.itemsize == 4
    raw = raw.astype(np.float64, copy=False)  # One type, so that the kernels compile once.
    count, dims = raw.shape
    perm, ptr = _group(batch, count)
    sizes = np.diff(ptr)
    clouds = weighted_spans(sizes)
    depth = deepest(int(sizes.max()), dims)
    scratch = Scratch(
        lambda: (np.empty((depth, 4), np.int64), np.empty(1024, np.int64), np.empty((2, dims)))
    )
    tags = np.empty(count, np.int64)
    sparse = np.empty((2 * count, 3), np.int32)
    roots = np.zeros(len(ptr), np.int64)
    run(_sort_clouds, clouds, raw, ptr, perm, tags, sparse, roots[1:], scratch)
    perm &= _LOW_WORD
    points = permuted(raw, perm)
    np.left_shift(perm if ties is None else array(ties)[perm], 32, out=tags)
    tags |= np.arange(count, dtype=np.uint32)
    total = int(np.cumsum(roots, out=roots)[-1])
    nodes = np.empty((total, 4), np.int32)
    boxes = np.empty((total, 2 * dims + 1))
    tree = Tree(roots, nodes, boxes, np.empty(total, np.int64), tags, single)
    run(_fit_boxes, clouds, ptr, points, sparse, tree)
    return SortedPoints(
        torch.from_numpy(perm), torch.from_numpy(ptr), torch.from_numpy(points), tree
    )


def mask_to_index(perm: Tensor, mask: Tensor, count: int | None = None) -> Tensor:
    chosen = np.empty(len(perm), bool)
    chosen[array(perm)] = array(mask)
    return torch.from_numpy(np.flatnonzero(chosen))


def sorted_points(csr: CSR, pos: Tensor) -> Tensor:
    return torch.from_numpy(
        permuted(coordinates(pos).astype(np.float64, copy=False), array(csr.perm))
    )


def checked_sort(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    checks.check_cloud_values(pos, batch, batch_size, names)
    return morton_sort(pos, batch, batch_size)
