"""Coverage sampling without a graph, with a tile's points in the lanes of one vector.

``_kernels/tiles.py`` describes the method. A tile works in its own frame: from the centre of its
box, and in units of its reach. float32 is then exact enough for any coordinates.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR
from ..._core.layout import SortedPoints
from ..._core.progress import report
from ..._jit.compile import Array, array, inline, kernel
from ..._jit.simd import (
    at,
    bits,
    convert,
    first_bit,
    lane_bits,
    lane_sum,
    lanes,
    load,
    load_first,
    lowest,
    magnitude,
    maximum,
    muladd,
    put,
    select,
    splat,
    store,
    store_first,
)
from ..._jit.threads import Scratch, run, spans
from ..tiles import COLOURS, PASSES, SHARPNESS, SOFTENING, STAY, TILE, TilePlan, plan_tile_coverage
from .morton import RIGHT, START, STOP, Tree, deepest

_USUAL_NEIGHBOURS = 32  # The few tiles that have more are listed again, with enough room.
_TILES_FOR_A_THREAD = 1024  # Fewer in one step are not worth waking it.
_MOST_JOBS = 16384  # Between two chances for Ctrl-C.
_GROUP = 8  # Samples that are tested against a tile's reach at once.
_ROWS = lanes(TILE)
_SAMPLES = lanes(_GROUP)
_AXES = lanes(4)
_LANE = np.arange(TILE, dtype=np.int32)
_CENTRE, _HALF_SIDE, _SQUARED_REACH, _PER_REACH, _FRAME = 0, 3, 6, 7, 8  # Columns of a frame.
_WEIGHT, _COVERAGE = 3, 4  # The lines of `state`, after the three axes.


class _Tiles(NamedTuple):
    bounds: Array  # This and the next three are those of the TilePlan.
    samples: Array
    colour: Array
    tie_mask: Array
    frames: Array  # [T, 8]
    lists: Array  # [T, 2]: where a tile's neighbours start and stop in `neighbours`.
    neighbours: Array  # The tiles whose boxes come within a tile's reach, itself included.
    state: Array  # float32 [5, N + TILE]: each row's place in its frame, density and coverage.
    rows: Array  # [S]: the row of each sample.
    sites: Array  # [3, S + _GROUP]: the position of each sample.


@kernel
def _list_neighbours(
    first: int, last: int, jobs: Array, nodes: Array, boxes: Array, tile_of_node: Array,
    frames: Array, lists: Array, neighbours: Array, stack: Array,
) -> None:  # fmt: skip
    """Walk the tree for each job (tile, its node, its root, room). Count what finds no room."""
    for job in range(first, last):
        tile, own = at(jobs, 4 * job), at(jobs, 4 * job + 1)
        low, high = load_first(boxes, 7 * own, 3, _AXES), load_first(boxes, 7 * own + 3, 3, _AXES)
        reach = at(frames, _FRAME * tile + _SQUARED_REACH)
        start = at(lists, 2 * tile)
        put(neighbours, start, tile)
        put(stack, 0, at(jobs, 4 * job + 2))
        count = top = 1
        while top:
            top -= 1
            node = at(stack, top)
            below = load_first(boxes, 7 * node, 3, _AXES) - high
            above = low - load_first(boxes, 7 * node + 3, 3, _AXES)
            gap = maximum(maximum(below, above), 0.0)
            if lane_sum(gap * gap) >= reach or node == own:
                continue
            if at(tile_of_node, node) < 0:
                put(stack, top, node + at(nodes, 4 * node + RIGHT))
                put(stack, top + 1, node + 1)
                top += 2
                continue
            if count < at(jobs, 4 * job + 3):
                put(neighbours, start + count, at(tile_of_node, node))
            count += 1
        put(lists, 2 * tile + 1, start + count)


@inline
def _squares(place: Any, source: Array, offset: int, stride: int) -> Any:
    """Return the squared distances from the tile's points to one point of ``source``."""
    dx = place[0] - at(source, offset)
    dy = place[1] - at(source, offset + stride)
    dz = place[2] - at(source, offset + 2 * stride)
    return muladd(dz, dz, muladd(dy, dy, dx * dx))


@inline
def _load_place(state: Array, start: int) -> Any:
    stride = state.shape[1]
    x, y = load(state, start, _ROWS), load(state, stride + start, _ROWS)
    return x, y, load(state, 2 * stride + start, _ROWS)


@inline
def _find_in_reach(tiles: _Tiles, tile: int, first: int, last: int, offsets: Array) -> int:
    """Put some samples into ``offsets``, in the tile's frame. Return those in reach as bits."""
    frame = _FRAME * tile
    squares = splat(0.0, tiles.sites, _SAMPLES)
    for axis in range(3):
        site = load(tiles.sites, axis * tiles.sites.shape[1] + first, _SAMPLES)
        offset = site - at(tiles.frames, frame + _CENTRE + axis)
        gap = maximum(magnitude(offset) - at(tiles.frames, frame + _HALF_SIDE + axis), 0.0)
        squares = muladd(gap, gap, squares)
        scaled = offset * at(tiles.frames, frame + _PER_REACH)
        store(offsets, axis * _GROUP, convert(scaled, offsets))
    near = lane_bits(squares <= at(tiles.frames, frame + _SQUARED_REACH))
    return near & lane_bits(load(_LANE, 0, _SAMPLES) < last - first)


@inline
def _add_coverage(coverage: Any, squares: Any, density: Any) -> Any:
    term = 1.0 / (squares * density + SOFTENING)
    return muladd(term * term, term, coverage)


@inline
def _invert_density_term(squares: Any) -> Any:
    root = squares * SHARPNESS + 1.0
    return root * root


@kernel
def _prepare_tiles(first: int, last: int, points: Array, tiles: _Tiles) -> None:
    """Fill ``state``: each point in its tile's frame, the density around it, and no coverage."""
    state, stride = tiles.state, tiles.state.shape[1]
    for tile in range(first, last):
        start, stop = at(tiles.bounds, tile), at(tiles.bounds, tile + 1)
        per_reach = at(tiles.frames, _FRAME * tile + _PER_REACH)
        for axis in range(3):
            centre = at(tiles.frames, _FRAME * tile + _CENTRE + axis)
            for row in range(start, stop):
                put(state, axis * stride + row, (at(points, 3 * row + axis) - centre) * per_reach)
    for tile in range(first, last):
        start, stop = at(tiles.bounds, tile), at(tiles.bounds, tile + 1)
        place = _load_place(state, start)
        density = splat(0.0, state, _ROWS)
        for row in range(start, stop - 1, 2):  # Two terms share one division, which is slow.
            one = _invert_density_term(_squares(place, state, row, stride))
            other = _invert_density_term(_squares(place, state, row + 1, stride))
            density = density + (one + other) / (one * other)
        if (stop - start) % 2:
            density = density + 1.0 / _invert_density_term(_squares(place, state, stop - 1, stride))
        store_first(state, _WEIGHT * stride + start, stop - start, density)


@kernel
def _pick(first: int, last: int, jobs: Array, points: Array, tiles: _Tiles, offsets: Array) -> None:
    """Do the ``jobs`` in order. Each is a tile times ``PASSES``, plus the pass that it picks."""
    state, stride, lane = tiles.state, tiles.state.shape[1], load(_LANE, 0, _ROWS)
    for number in range(first, last):
        tile, turn = at(jobs, number) // PASSES, at(jobs, number) % PASSES
        start = at(tiles.bounds, tile)
        size = at(tiles.bounds, tile + 1) - start
        place = _load_place(state, start)
        density = load(state, _WEIGHT * stride + start, _ROWS)
        coverage = load(state, _COVERAGE * stride + start, _ROWS)
        for entry in range(at(tiles.lists, 2 * tile) + 1, at(tiles.lists, 2 * tile + 1)):
            other = at(tiles.neighbours, entry)
            # Since this tile's last step, each other tile has finished one pass.
            finished = turn - (at(tiles.colour, other) >= at(tiles.colour, tile))
            if finished < 0:
                continue
            group = at(tiles.samples, (PASSES + 1) * other + finished)
            end = at(tiles.samples, (PASSES + 1) * other + finished + 1)
            while group < end:
                near = _find_in_reach(tiles, tile, group, end, offsets)
                while near:
                    squares = _squares(place, offsets, first_bit(near), _GROUP)
                    coverage = _add_coverage(coverage, squares, density)
                    near &= near - 1
                group += _GROUP
        coverage = select(lane < size, coverage, np.inf)
        tie_mask = at(tiles.tie_mask, tile)
        own = (PASSES + 1) * tile + turn
        for sample in range(at(tiles.samples, own), at(tiles.samples, own + 1)):
            # The lane takes the place of the last six bits, so one minimum finds it.
            least = (lowest(bits(coverage) & -TILE | lane ^ tie_mask) ^ tie_mask) & TILE - 1
            coverage = _add_coverage(
                coverage, _squares(place, state, start + least, stride), density
            )
            coverage = select(lane == least, np.inf, coverage)
            put(tiles.rows, sample, start + least)
            for axis in range(3):
                site = at(points, 3 * (start + least) + axis)
                put(tiles.sites, axis * tiles.sites.shape[1] + sample, site)
        store_first(state, _COVERAGE * stride + start, size, coverage)


@kernel
def _find_cells(first: int, last: int, tiles: _Tiles, cell: Array, offsets: Array) -> None:
    """Give each row the nearest sample within its tile's reach, or -1."""
    for tile in range(first, last):
        start = at(tiles.bounds, tile)
        place = _load_place(tiles.state, start)
        least, nearest = splat(np.inf, offsets, _ROWS), splat(-1, cell, _ROWS)
        for entry in range(at(tiles.lists, 2 * tile), at(tiles.lists, 2 * tile + 1)):
            other = (PASSES + 1) * at(tiles.neighbours, entry)
            group, end = at(tiles.samples, other), at(tiles.samples, other + PASSES)
            while group < end:
                near = _find_in_reach(tiles, tile, group, end, offsets)
                while near:
                    squares = _squares(place, offsets, first_bit(near), _GROUP)
                    closer = squares < least
                    least = select(closer, squares, least)
                    nearest = select(closer, group + first_bit(near), nearest)
                    near &= near - 1
                group += _GROUP
        store_first(cell, start, at(tiles.bounds, tile + 1) - start, nearest)


@inline
def _offset_from_sample(points: Array, row: int, origin: int) -> Any:
    return load_first(points, 3 * row, 3, _AXES) - load_first(points, 3 * origin, 3, _AXES)


@kernel
def _move_to_centres(
    first: int, last: int, ptr: Array, cloud: Array, points: Array, cell: Array, rows: Array,
    means: Array, least: Array, moved: Array,
) -> None:  # fmt: skip
    """Move the samples ``first`` to ``last``. A mean is taken from its sample."""
    counter = select(load(_LANE, 0, _AXES) == 3, splat(1.0, means, _AXES), 0.0)
    start, stop = at(ptr, at(cloud, first)), at(ptr, at(cloud, last - 1) + 1)
    for row in range(start, stop):
        sample = at(cell, row)
        if first <= sample < last:
            term = _offset_from_sample(points, row, at(rows, sample)) + counter
            store(means, 4 * sample, load(means, 4 * sample, _AXES) + term)
    for sample in range(first, last):
        mean = load(means, 4 * sample, _AXES) / at(means, 4 * sample + 3) - counter
        store(means, 4 * sample, mean)
        put(least, sample, STAY * lane_sum(mean * mean))
    for row in range(start, stop):
        sample = at(cell, row)
        if first <= sample < last:
            offset = _offset_from_sample(points, row, at(rows, sample))
            offset = offset - load(means, 4 * sample, _AXES)
            square, held = lane_sum(offset * offset), at(least, sample)
            closer = -np.int64(square < held)  # All ones or none: a branch would be a guess.
            put(moved, sample, row & closer | at(moved, sample) & ~closer)
            put(least, sample, square if square < held else held)


def _find_tile_nodes(tree: Tree) -> Array:
    """Return the largest nodes of at most ``TILE`` rows. In preorder they precede their parts."""
    small = np.flatnonzero(tree.nodes[:, STOP] - tree.nodes[:, START] <= TILE)
    covered = np.maximum.accumulate(tree.nodes[small, STOP])
    return small[np.diff(covered, prepend=0) > 0]


def tile_bounds(ordered: SortedPoints) -> Tensor:
    starts = ordered.tree.nodes[_find_tile_nodes(ordered.tree), START]
    return torch.from_numpy(np.append(starts, len(ordered.perm)))


def _make_frames(boxes: Array, reach_share: Array) -> Array:
    low, high = boxes[:, :3], boxes[:, 3:6]
    side = high - low
    frames = np.empty((len(boxes), _FRAME))
    frames[:, _CENTRE : _CENTRE + 3] = (low + high) / 2
    frames[:, _HALF_SIDE : _HALF_SIDE + 3] = side / 2
    frames[:, _SQUARED_REACH] = reach_share * np.einsum("td,td->t", side, side)
    frames[:, _PER_REACH] = np.maximum(frames[:, _SQUARED_REACH], MIN_DIVISOR) ** -0.5
    return frames


def _find_neighbours(tree: Tree, nodes: Array, cloud: Array, frames: Array) -> tuple[Array, Array]:
    """Return the ``lists`` and the ``neighbours`` of :class:`_Tiles`."""
    count = len(nodes)
    tile_of_node = np.full(len(tree.nodes), -1, np.int32)
    tile_of_node[nodes] = np.arange(count)
    jobs = np.stack(
        [np.arange(count), nodes, tree.roots[cloud], np.full(count, _USUAL_NEIGHBOURS)], 1
    )
    lists = np.empty((count, 2), np.int64)
    neighbours = np.empty(0, np.int32)
    stacks = Scratch(lambda: np.empty(deepest(len(tree.nodes), 3), np.int64))
    while len(jobs):
        tile, room = jobs[:, 0], jobs[:, 3]
        ends = len(neighbours) + np.cumsum(room)
        lists[tile, 0] = ends - room
        neighbours = np.append(neighbours, np.empty(room.sum(), np.int32))
        run(
            _list_neighbours, spans(len(jobs), 512, 4096), jobs, tree.nodes, tree.boxes,
            tile_of_node, frames, lists, neighbours, stacks,
        )  # fmt: skip
        needed = lists[tile, 1] - lists[tile, 0]
        crowded = needed > room
        jobs[:, 3] = needed
        jobs = jobs[crowded]
    return lists, neighbours


def _pick_samples(points: Array, plan: TilePlan, tiles: _Tiles, offsets: Scratch) -> None:
    by_colour = [np.flatnonzero(plan.colour == colour) * PASSES for colour in range(COLOURS)]
    steps = [jobs + turn for turn in range(PASSES) for jobs in by_colour]
    if torch.get_num_threads() > 1 and len(plan.colour) > COLOURS * _TILES_FOR_A_THREAD:
        for number, jobs in enumerate(steps):
            report("samples", number / len(steps))
            run(
                _pick,
                spans(len(jobs), _TILES_FOR_A_THREAD, _MOST_JOBS),
                jobs,
                points,
                tiles,
                offsets,
            )
        return
    # One thread goes through all steps of one cloud, while that is in its cache, and then the next.
    jobs = np.concatenate(steps)
    jobs = jobs[np.argsort(plan.cloud[jobs // PASSES], kind="stable")]
    for first in range(0, len(jobs), _MOST_JOBS):
        report("samples", first / len(jobs))
        _pick(first, min(first + _MOST_JOBS, len(jobs)), jobs, points, tiles, offsets.of(0))


def _take_lloyd_step(
    points: Array, ptr: Array, counts: Array, tiles: _Tiles, offsets: Scratch
) -> Array:
    cell = np.empty(len(points), np.int32)
    run(_find_cells, spans(len(tiles.colour), 512, 4096), tiles, cell, offsets)
    cell[tiles.rows] = np.arange(len(tiles.rows))  # No two samples can then move to one row.
    cloud = np.repeat(np.arange(len(counts)), counts)
    means = np.zeros((len(tiles.rows), 4))
    least = np.empty(len(tiles.rows))
    moved = tiles.rows.copy()
    # Each piece goes through all rows of its clouds, so a cloud is cut into a few only.
    size = max(int(counts.max()) // min(torch.get_num_threads(), 8) + 1, 4096)
    pieces = spans(len(cloud), size, size)
    run(_move_to_centres, pieces, ptr, cloud, points, cell, tiles.rows, means, least, moved)
    return moved


def tile_coverage(ordered: SortedPoints, counts: Tensor, seed: int) -> Tensor:
    tree = ordered.tree
    points = array(ordered.points)
    ptr = array(ordered.ptr)
    nodes = _find_tile_nodes(tree)
    bounds = np.append(tree.nodes[nodes, START], len(points))
    plan = plan_tile_coverage(bounds, ptr, array(counts), seed)
    frames = _make_frames(tree.boxes[nodes], plan.reach_share)
    lists, neighbours = _find_neighbours(tree, nodes, plan.cloud, frames)
    state = np.zeros((5, len(points) + TILE), np.float32)
    rows = np.empty(plan.samples[-1, -1], np.int64)
    sites = np.zeros((3, len(rows) + _GROUP))
    tiles = _Tiles(
        bounds, plan.samples, plan.colour, plan.tie_mask, frames, lists, neighbours, state, rows,
        sites,
    )  # fmt: skip
    run(_prepare_tiles, spans(len(nodes), 512, 4096), points, tiles)
    offsets = Scratch(lambda: np.empty(3 * _GROUP, np.float32))
    _pick_samples(points, plan, tiles, offsets)
    picked = np.zeros(len(points), bool)
    picked[_take_lloyd_step(points, ptr, array(counts), tiles, offsets)] = True
    report("samples", 1.0)
    return torch.from_numpy(picked)
