"""Thinning: a plain subset of a cloud, picked in one piece or tile by tile."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import baselines
from .._core import checks
from .._core.notices import warn
from ..graph.neighbors import nearest
from ..io.cloud import PointCloud
from ..io.errors import about_file
from ..io.formats import write_table
from ..io.table import Array, Chunks, records
from ..sampling import coverage_sample, fps
from .fields.coordinates import Frame, height_unit_of
from .names import THINNING_METHODS
from .options import (
    Amount,
    File,
    Names,
    check_is_cloud,
    checked_amount,
    checked_cloud,
    checked_output,
    checked_path,
    checked_tile_memory,
)
from .tiles.chunks import ChunkedCloud, chunk_file, chunk_table
from .tiles.disk import DiskTiles, MakeBuckets, add_by_chunk, partition_clouds, scratch_space
from .tiles.executors import Executor, executor_for
from .tiles.partition import apportion, points_per_tile, squared_box_distances

_SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "coverage": coverage_sample,
    "fps": fps,
    "random": baselines.random,
}
# A tile measures the spacing of its farthest points each time their number grows by this factor.
_SPACING_STEP = 1.05
# If this many candidates for each sample fit in one tile, a last FPS over them removes the seams.
_CANDIDATES_PER_SAMPLE = 4


class _Thinning(NamedTuple):
    """The checked options. A ``spacing`` takes the place of ``method`` and ``amount``."""

    method: str
    amount: Amount
    spacing: float | None
    degrees: bool | None
    memory: int | None
    scheduler: str | None


def _checked_thinning(
    ratio: float | None,
    count: int | None,
    spacing: float | None,
    method: str | None,
    degrees: bool | None,
    memory: int | str | None,
    scheduler: str | None,
) -> _Thinning:
    checks.check_choice(method, "method", (None, *THINNING_METHODS))
    if sum(amount is not None for amount in (ratio, count, spacing)) > 1:
        raise ValueError("give only one of ratio, count and spacing")
    if spacing is not None and method not in (None, "fps"):
        raise ValueError(f"a spacing is kept by the method fps, not by {method}")
    return _Thinning(
        method=method or "coverage",
        amount=checked_amount(ratio, count),
        spacing=checks.checked_optional_number(spacing, "spacing"),
        degrees=degrees,
        memory=checked_tile_memory(memory, scheduler),
        scheduler=scheduler,
    )


def thin(
    cloud: PointCloud,
    ratio: float | None = None,
    *,
    count: int | None = None,
    spacing: float | None = None,
    method: str | None = None,
    degrees: bool | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Keep some of the points as they are, in their order, as ``torchsample thin`` does.

    Args:
        cloud: The cloud to thin. It needs only positions.
        ratio: The share of the points to keep. Without it, ``count`` or ``spacing``, 0.25.
        count: The number of points to keep.
        spacing: Keep no two points closer than this, and one this near to every point.
        method: ``"coverage"``, the default, which follows the density of the points; ``"fps"``,
            which evens it out; or ``"random"``.
        degrees: Whether x and y are longitude and latitude, so that distances are in metres.
            By default, as the cloud declares.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The subset, with every field.

    Raises:
        ValueError: If an option is out of range, or two amounts are given.

    Example:
        >>> thin(PointCloud(torch.rand(100, 3)), count=7)
        PointCloud(7 points, fields=[])
    """
    options = _checked_thinning(ratio, count, spacing, method, degrees, memory, scheduler)
    check_is_cloud(cloud, "cloud")
    geometry = checked_cloud(PointCloud(cloud.pos, metadata=cloud.metadata), "cloud")
    chunked = chunk_table(geometry.table, options.memory)
    with executor_for(options.scheduler) as executor, scratch_space() as make_buckets:
        _, rows_by_chunk = _pick_rows(chunked, options, make_buckets, executor)
        rows = np.concatenate(list(rows_by_chunk))
    subset = cloud[torch.from_numpy(rows)]
    _warn_of_lost_faces(cloud.metadata, subset.metadata)
    return subset


def thin_file(
    path: File,
    output: File,
    ratio: float | None = None,
    *,
    count: int | None = None,
    spacing: float | None = None,
    method: str | None = None,
    degrees: bool | None = None,
    columns: Names = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> tuple[int, int]:
    """Run :func:`thin` from file to file, leaving each value as the file has it.

    Args:
        path: A file that :func:`io.read` takes.
        output: A file that :func:`io.write` can write. It appears whole or not at all.
        ratio: The share of the points to keep. Without it, ``count`` or ``spacing``, 0.25.
        count: The number of points to keep.
        spacing: Keep no two points closer than this, and one this near to every point.
        method: ``"coverage"``, ``"fps"`` or ``"random"``, as for :func:`thin`.
        degrees: Whether x and y are longitude and latitude. By default, as the file declares.
        columns: Names for the columns of a file that has none, as for :func:`io.read`.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. LAS, LAZ and
            binary PLY are then read in chunks, and may be larger than memory.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        The number of points that were kept, and the number that there were.

    Raises:
        ValueError: As :func:`thin` and :func:`io.read` do, or if ``output`` is the input.

    Example:
        >>> io.write("survey.laz", PointCloud(torch.rand(100, 3)))
        >>> thin_file("survey.laz", "quarter.laz", memory="500M")
        (25, 100)
    """
    options = _checked_thinning(ratio, count, spacing, method, degrees, memory, scheduler)
    path = checked_path(path, "path")
    output = checked_output(output, path)
    with executor_for(options.scheduler) as executor, scratch_space() as make_buckets:
        cloud = chunk_file(path, columns, options.memory)
        with about_file(path):
            kept, rows_by_chunk = _pick_rows(cloud, options, make_buckets, executor)
        if cloud.is_in_memory:
            whole = cloud.read_whole()
            subset = whole[np.concatenate(list(rows_by_chunk))]
            _warn_of_lost_faces(whole.metadata, subset.metadata)
            write_table(output, subset)
        else:
            chunks = zip(cloud.read_chunks(), rows_by_chunk, cloud.starts, strict=True)
            subsets = (chunk[rows - start] for chunk, rows, start in chunks)
            write_table(output, cloud.summary_rows, chunks=Chunks(kept, subsets))
    return kept, cloud.num_points


def _warn_of_lost_faces(before: dict[str, Any], after: dict[str, Any]) -> None:
    had = str(before.get("mesh", "none"))
    has = str(after.get("mesh", "none"))
    if had != has:
        warn(f"of {had}, only those that keep all their corners stay: {has}")


def _pick_rows(
    cloud: ChunkedCloud, options: _Thinning, make_buckets: MakeBuckets, executor: Executor
) -> tuple[int, Iterator[Array]]:
    """Return how many points stay, and for each chunk their rows in the cloud, in order."""
    height_unit = height_unit_of(cloud.summary_rows, options.degrees)
    frame = Frame.at_first_point(cloud.summary_rows, height_unit)
    count = options.amount.out_of(cloud.num_points)
    tile_size = points_per_tile(options.memory, cloud.num_points)

    if tile_size >= cloud.num_points:
        pos = frame.positions(cloud.read_whole())
        if options.spacing:
            rows = _pick_spaced(pos, options.spacing, taken=pos[:0])
        else:
            rows = _pick_count(pos, options.method, count)
        rows = np.sort(rows)
        return len(rows), iter(np.split(rows, np.searchsorted(rows, cloud.ends[:-1])))

    partition = partition_clouds([cloud], [frame], tile_size)
    tiles = DiskTiles(cloud, frame, partition, make_buckets)
    if options.spacing:
        parts = _pick_spaced_in_tiles(tiles, options.spacing, make_buckets, executor)
    elif options.method == "fps" and count < cloud.num_points:
        parts = _pick_farthest_in_tiles(tiles, count, tile_size, make_buckets, executor)
    else:
        parts = _pick_count_in_tiles(tiles, options.method, count, executor)
    kept = make_buckets(len(cloud.ends))
    for rows in parts:
        add_by_chunk(kept, cloud, records({"row": rows}))
    return sum(kept.sizes), (np.sort(kept[chunk]["row"]) for chunk in range(len(cloud.ends)))


def _pick_count(pos: Array, method: str, count: int) -> Array:
    if count in (0, len(pos)):
        return np.arange(count)
    return _SAMPLERS[method](torch.from_numpy(pos), num_samples=count).numpy()


def _pick_count_in_tiles(
    tiles: DiskTiles, method: str, count: int, executor: Executor
) -> Iterator[Array]:
    """Yield the rows that each tile keeps, in proportion to its number of points."""
    counts = apportion(count, tiles.sizes)
    jobs = ((tiles.positions(tile), method, counts[tile]) for tile in tiles.occupied)
    results = executor.map(_pick_count, jobs, len(tiles.occupied))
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


def _pick_farthest_in_tiles(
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
        yield pool["row"][_pick_count(pool["pos"].copy(), "fps", count)]


def _pick_spaced(pos: Array, spacing: float, taken: Array) -> Array:
    """Pick points at ``spacing`` from each other, and from the positions ``taken`` before."""
    free = np.arange(len(pos))
    if len(taken):
        closest = taken[nearest(torch.from_numpy(pos), torch.from_numpy(taken)).numpy()]
        free = free[np.linalg.norm(pos.astype(np.float64) - closest, axis=1) >= spacing]
    if len(free) == 0:
        return free
    return free[fps(torch.from_numpy(pos[free]), spacing=spacing).numpy()]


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


def _pick_spaced_in_tiles(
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
        results = executor.map(_pick_spaced, map(make_job, wave), len(wave))
        for tile, picks in zip(wave, results, strict=True):
            kept = tiles[tile][picks]
            taken.append(tile, kept)
            yield kept["row"]
