"""Picking tile by tile: an exact count, an even density, or a spacing across the seams."""

from collections.abc import Iterator

import numpy as np
import torch

from ...io.table import Array, records
from ...sampling import fps
from ..tiles.buckets import MakeBuckets
from ..tiles.disk import DiskTiles
from ..tiles.executors import Executor
from ..tiles.partition import apportion, squared_box_distances
from .pick import pick_count, pick_spaced

# A tile measures the spacing of its farthest points each time their number grows by this factor.
_SPACING_STEP = 1.05
# If this many candidates for each sample fit in one tile, a last FPS over them removes the seams.
_CANDIDATES_PER_SAMPLE = 4


def pick_count_in_tiles(
    tiles: DiskTiles, method: str, count: int, executor: Executor
) -> Iterator[Array]:
    """Yield the rows that each tile keeps, in proportion to its number of points."""
    counts = apportion(count, tiles.sizes)
    jobs = ((tiles.positions(tile), method, counts[tile]) for tile in tiles.occupied)
    results = executor.map(pick_count, jobs, len(tiles.occupied))
    for tile, picks in zip(tiles.occupied, results, strict=True):
        yield tiles[tile]["row"][picks]


def _rank_farthest(pos: Array, count: int) -> tuple[Array, Array, Array]:
    """Return up to ``count`` farthest points in the order of picking, and how their spacing falls.

    The picks are cut into runs. The second array has the length of each run, and the third the
    distance from its first pick to the picks before it.
    """
    picks = fps(torch.from_numpy(pos), num_samples=min(count, len(pos))).numpy()
    picked = pos[picks].astype(np.float64)
    starts = [0]
    spacings = [np.inf]
    while (start := int(starts[-1] * _SPACING_STEP) + 1) < len(picks):
        offsets = picked[:start] - picked[start]
        starts.append(start)
        spacings.append(np.sqrt(np.einsum("nc,nc->n", offsets, offsets).min()))
    return picks, np.diff([*starts, len(picks)]), np.array(spacings)


def pick_farthest_in_tiles(
    tiles: DiskTiles, count: int, tile_size: int, make_buckets: MakeBuckets, executor: Executor
) -> Iterator[Array]:
    """Yield the rows of ``count`` points that are evenly spaced over all tiles.

    Each tile orders its points by FPS. The runs of picks with the widest spacing are taken first,
    whichever tile they are in, so all tiles end at about the same spacing.
    """
    candidates = _CANDIDATES_PER_SAMPLE * count
    wanted = candidates if candidates <= tile_size else count
    ranked = make_buckets(len(tiles.sizes))
    runs = []
    jobs = ((tiles.positions(tile), wanted) for tile in tiles.occupied)
    results = executor.map(_rank_farthest, jobs, len(tiles.occupied))
    for tile, (picks, lengths, spacings) in zip(tiles.occupied, results, strict=True):
        ranked.append(tile, tiles[tile][picks])
        owner = np.full(len(lengths), tile)
        runs.append(records({"tile": owner, "length": lengths, "spacing": spacings}))

    all_runs = np.concatenate(runs)
    widest_first = all_runs[np.argsort(-all_runs["spacing"], kind="stable")]
    # Take whole runs, and a part of the last one, until there are `wanted` points.
    total_so_far = widest_first["length"].cumsum().clip(max=wanted)
    taken = np.diff(total_so_far, prepend=0)
    counts = np.bincount(widest_first["tile"], taken).astype(np.int64)
    kept = (ranked[tile][: counts[tile]].copy() for tile in tiles.occupied)
    if wanted == count:
        yield from (points["row"] for points in kept)
    else:
        pool = np.concatenate(list(kept))
        yield pool["row"][pick_count(pool["pos"].copy(), "fps", count)]


def _group_into_waves(neighbors: dict[int, list[int]]) -> list[list[int]]:
    """Group the tiles so that no two of a group are neighbours, and each group can run at once."""
    waves: list[list[int]] = []
    for tile, others in neighbors.items():
        for wave in waves:
            if set(others).isdisjoint(wave):
                wave.append(tile)
                break
        else:
            waves.append([tile])
    return waves


def pick_spaced_in_tiles(
    tiles: DiskTiles, spacing: float, make_buckets: MakeBuckets, executor: Executor
) -> Iterator[Array]:
    """Yield the rows that each tile keeps. It stays clear of the picks of the tiles before it."""
    boxes = tiles.boxes
    squared_reach = (1.001 * spacing) ** 2
    taken = make_buckets(len(boxes))
    neighbors = {}
    for tile in tiles.occupied:
        distances = squared_box_distances(boxes[:, 0], boxes[:, 1], boxes[tile])
        neighbors[tile] = np.flatnonzero(distances <= squared_reach).tolist()

    def make_job(tile: int) -> tuple[Array, float, Array]:
        pos = tiles.positions(tile)
        nearby = [pos[:0]]
        for other in neighbors[tile]:
            if taken.sizes[other]:
                picked = taken[other]["pos"]
                distances = squared_box_distances(picked, picked, boxes[tile])
                nearby.append(picked[distances <= squared_reach])
        return pos, spacing, np.concatenate(nearby)

    for wave in _group_into_waves(neighbors):
        results = executor.map(pick_spaced, map(make_job, wave), len(wave))
        for tile, picks in zip(wave, results, strict=True):
            kept = tiles[tile][picks]
            taken.append(tile, kept)
            yield kept["row"]
