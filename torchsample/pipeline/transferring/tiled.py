"""Transfer tile by tile, with exactly the result of one piece."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...io.table import Array, Table
from ..fields.coordinates import Frame
from ..tiles.buckets import MakeBuckets
from ..tiles.chunks import ChunkedCloud, summarize
from ..tiles.disk import DiskTiles, add_by_chunk, pack, partition_clouds, unpack
from ..tiles.executors import Executor
from ..tiles.nearest import add_sources_of_other_tiles, find_border_targets, search
from .estimate import Estimates, NewFields, estimate
from .plan import Plan


class Collector:
    """Takes the new fields of the target's points in any order, and sorts them by chunk on disk."""

    def __init__(self, plan: Plan, target: ChunkedCloud, make_buckets: MakeBuckets) -> None:
        self._names = plan.names
        self._target = target
        self._by_chunk = make_buckets(len(target.ends))
        self._summary_rows: Table | None = None

    def add(self, rows: Array, table: Table) -> None:
        self._summary_rows = summarize(table, self._summary_rows)
        add_by_chunk(self._by_chunk, self._target, pack(rows, table.columns, self._names))

    def _read_chunks(self) -> Iterator[Table]:
        for chunk in range(len(self._target.ends)):
            packed = self._by_chunk[chunk]
            yield Table(unpack(packed.take(np.argsort(packed["row"])), self._names))

    def finish(self, num_far: int) -> NewFields:
        assert self._summary_rows is not None
        return NewFields(self._summary_rows, self._read_chunks(), num_far)


class _TileResult(NamedTuple):
    """What a tile finds from its own sources alone.

    ``border`` lists the targets that may have nearer sources in other tiles. ``squared_reach`` says
    how near those would have to be, and ``border_sources`` lists their nearest in this tile.
    """

    estimates: Estimates | None
    border: Array
    squared_reach: Array
    border_sources: Array


def _estimate_tile(plan: Plan, sources: Array, targets: Array, other_boxes: Array) -> _TileResult:
    """Estimate a tile's targets from the records of its own sources. This may run on a worker."""
    if len(sources) == 0:
        everything = np.arange(len(targets))
        return _TileResult(None, everything, np.full(len(targets), np.inf), everything[:0])
    found = search(sources["pos"], targets)
    estimates = estimate(plan, unpack(sources, plan.names), found)
    border = find_border_targets(targets, found.squared_reach, other_boxes)
    border_sources = np.unique(found.neighbors.sources[border])
    return _TileResult(estimates, border, found.squared_reach[border], border_sources)


def _correct_border(
    plan: Plan, result: _TileResult, sources: DiskTiles, tile: int, targets: Array
) -> Estimates:
    """Estimate the border targets of a tile again, from their nearest sources in all tiles."""
    if result.estimates is not None and len(result.border) == 0:
        return result.estimates
    pos = targets[result.border]
    pool = sources[tile][result.border_sources]
    pool = add_sources_of_other_tiles(pool, sources, tile, pos, result.squared_reach)
    exact = estimate(plan, unpack(pool, plan.names), search(pool["pos"], pos))
    if result.estimates is None:
        return exact
    # The arrays from a worker cannot be written, so they are copied.
    columns = {name: values.copy() for name, values in result.estimates.columns.items()}
    for name, values in columns.items():
        values[result.border] = exact.columns[name]
    is_far = result.estimates.is_far.copy()
    is_far[result.border] = exact.is_far
    return Estimates(columns, is_far)


def estimate_in_tiles(
    plan: Plan,
    source: ChunkedCloud,
    target: ChunkedCloud,
    frames: tuple[Frame, Frame],
    tile_size: int,
    make_buckets: MakeBuckets,
    executor: Executor,
) -> NewFields:
    """Sort both clouds into the same tiles, estimate each, and sort the results back by chunk."""
    partition = partition_clouds([source, target], frames, tile_size)
    sources = DiskTiles(source, frames[0], partition, make_buckets, plan.names)
    targets = DiskTiles(target, frames[1], partition, make_buckets)

    def make_job(tile: int) -> tuple[Plan, Array, Array, Array]:
        other_boxes = sources.boxes[[other for other in sources.occupied if other != tile]]
        return plan, sources[tile], targets.positions(tile), other_boxes

    collector = Collector(plan, target, make_buckets)
    num_far = 0
    results = executor.map(_estimate_tile, map(make_job, targets.occupied), len(targets.occupied))
    for tile, result in zip(targets.occupied, results, strict=True):
        points = targets[tile]
        estimates = _correct_border(plan, result, sources, tile, points["pos"])
        num_far += int(estimates.is_far.sum())
        collector.add(points["row"], Table(estimates.columns))
    return collector.finish(num_far)
