"""The rows that stay: of each cloud of a stack, in one piece or in tiles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...io.table import Array, records
from ..fields.coordinates import Frame, frame_of
from ..fields.stack import is_stack
from ..options import (
    Amount,
)
from ..tiles.buckets import Buckets, MakeBuckets, scratch_space
from ..tiles.chunks import ChunkedCloud
from ..tiles.disk import DiskTiles, add_by_chunk, partition_clouds
from ..tiles.executors import Executor
from ..tiles.partition import points_per_tile
from ..tiles.stacks import DiskStack
from .pick import pick_count, pick_spaced
from .tiled import pick_count_in_tiles, pick_farthest_in_tiles, pick_spaced_in_tiles

_MIN_PICKS_PER_TILE = 256  # With fewer, too many of them lie at a seam.
Kept = tuple[int, Iterator[Array]]  # How many points stay, and for each chunk their rows, in order.


class Thinning(NamedTuple):
    """The checked options. A ``spacing`` takes the place of ``method`` and ``amount``.

    The limit ``memory`` ``is_automatic`` if the user gave none, and then yields to quality.
    """

    method: str
    amount: Amount
    spacing: float | None
    degrees: bool | None
    memory: int | None
    scheduler: str | None
    is_automatic: bool = False


def pick_rows(
    cloud: ChunkedCloud, options: Thinning, make_buckets: MakeBuckets, executor: Executor
) -> Kept:
    """Thin a cloud, or each cloud of a stack by itself."""
    frame = frame_of(cloud.summary_rows, options.degrees)
    if not is_stack(cloud.summary_rows):
        return _pick_in_cloud(cloud, frame, options, make_buckets, executor)
    stack = DiskStack(cloud, make_buckets)
    kept = make_buckets(len(cloud.ends))
    for cloud_id in stack:
        part = stack[cloud_id]
        with scratch_space() as make_own_buckets:
            _, picks = _pick_in_cloud(part, frame, options, make_own_buckets, executor)
            for rows, places, start in zip(stack.rows(cloud_id), picks, part.starts, strict=True):
                add_by_chunk(kept, cloud, records({"row": rows[places - start]}))
    return _read_kept(kept)


def _read_kept(kept: Buckets) -> Kept:
    return sum(kept.sizes), (np.sort(kept[chunk]["row"]) for chunk in range(len(kept.sizes)))


def _tile_size(num_points: int, options: Thinning) -> int:
    """Return the points of a tile. Nobody gets tiles unasked whose seams would show."""
    size = points_per_tile(options.memory, num_points)
    if not options.is_automatic or options.spacing or options.method == "random":
        return size
    picks_per_tile = options.amount.out_of(num_points) * size / num_points
    return num_points if options.method == "fps" or picks_per_tile < _MIN_PICKS_PER_TILE else size


def _pick_in_cloud(
    cloud: ChunkedCloud,
    frame: Frame,
    options: Thinning,
    make_buckets: MakeBuckets,
    executor: Executor,
) -> Kept:
    count = options.amount.out_of(cloud.num_points)
    tile_size = _tile_size(cloud.num_points, options)
    if tile_size >= cloud.num_points:
        pos = np.concatenate([frame.positions(chunk) for chunk in cloud.read_chunks()])
        if options.spacing:
            rows = pick_spaced(pos, options.spacing, taken=pos[:0])
        else:
            rows = pick_count(pos, options.method, count)
        rows = np.sort(rows)
        return len(rows), iter(np.split(rows, np.searchsorted(rows, cloud.ends[:-1])))

    partition = partition_clouds([cloud], [frame], tile_size)
    tiles = DiskTiles(cloud, frame, partition, make_buckets)
    if options.spacing:
        parts = pick_spaced_in_tiles(tiles, options.spacing, make_buckets, executor)
    elif options.method == "fps" and count < cloud.num_points:
        parts = pick_farthest_in_tiles(tiles, count, tile_size, make_buckets, executor)
    else:
        parts = pick_count_in_tiles(tiles, options.method, count, executor)
    kept = make_buckets(len(cloud.ends))
    for rows in parts:
        add_by_chunk(kept, cloud, records({"row": rows}))
    return _read_kept(kept)
