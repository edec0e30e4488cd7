"""Values at targets from their nearest sources, in one piece or exactly the same in tiles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..io.table import Array, Table
from .fields.coordinates import Frame
from .fields.interpolation import NEIGHBORS, Neighbors, carried, neighbors_of
from .fields.nodata import finished
from .fields.schema import Columns, Field, groups_of
from .tiles.chunks import Source, witnesses
from .tiles.disk import NewBuckets, Tiled, by_chunk, pack, partition_of, unpack
from .tiles.executors import Executor
from .tiles.windows import box_gaps


class Plan(NamedTuple):
    """``results`` are the ``fields`` with the type and the nodata that far points need."""

    fields: list[Field]
    results: list[Field]
    max_distance: float | None

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]


class Estimates(NamedTuple):
    """``reach`` is the squared distance within which another source would change a value."""

    columns: Columns
    far: Array
    reach: Array
    sources: Array


def _search(sources: Array, targets: Array) -> tuple[Neighbors, Array, Array]:
    """The neighbours, and the squared distances of the nearest and of the last."""
    sources, targets = (np.array(pos, np.float64, order="C") for pos in (sources, targets))
    near = neighbors_of(torch.from_numpy(sources), torch.from_numpy(targets))
    offsets = (sources.take(near.sources[:, place], 0) - targets for place in (0, -1))
    first, last = (np.einsum("nc,nc->n", each, each) for each in offsets)
    return near, first, last * (1 + 1e-9) if len(sources) >= NEIGHBORS else last + np.inf


def estimated(plan: Plan, sources: Array, columns: Columns, targets: Array) -> Estimates:
    near, first, reach = _search(sources, targets)
    found = carried(plan.fields, columns, near)
    for group in groups_of([field for field in plan.results if field not in plan.fields]):
        if group[0].color and group[0].span:
            found |= finished(group, found)
        found |= {field.name: found[field.name].astype(field.dtype) for field in group}
    far = np.sqrt(first) > (plan.max_distance or np.inf)
    for field in plan.results if far.any() else ():
        blank = "" if found[field.name].dtype.kind == "U" else np.nan
        found[field.name][far] = blank if field.nodata is None else field.nodata
    return Estimates(found, far, reach, near.sources)


def _in_tile(
    plan: Plan, sources: Array, targets: Array, others: Array
) -> tuple[Estimates | None, Array]:
    """The estimates, and the targets to which one of the boxes ``others`` may have a nearer source.

    Only the sources of those targets are returned. This may run on a worker.
    """
    if len(sources) == 0:
        return None, np.arange(len(targets))
    found = estimated(plan, sources["pos"], unpack(sources, plan.names), targets)
    unsure = np.zeros(len(targets), bool)
    radius = np.sqrt(found.reach)
    axes = targets.T.copy()
    own = np.array([axes.min(1), axes.max(1)])
    for low, high in others[box_gaps(others[:, 0], others[:, 1], own) <= found.reach.max()]:
        axis = np.maximum(low - own.mean(0), own.mean(0) - high).argmax()
        rows = np.flatnonzero(np.maximum(low[axis] - axes[axis], axes[axis] - high[axis]) <= radius)
        near = box_gaps(targets[rows], targets[rows], np.array([low, high])) <= found.reach[rows]
        unsure[rows[near]] = True
    rows = np.flatnonzero(unsure)
    return found._replace(reach=found.reach[rows], sources=np.unique(found.sources[rows])), rows


def _nearest_of_all(cloud: Tiled, tile: int, targets: Array, pool: Array, reach: Array) -> Array:
    """Add to the records ``pool`` those of other tiles that are among the targets' nearest."""
    own = np.array([targets.min(0), targets.max(0)], np.float64)
    apart = box_gaps(cloud.boxes[:, 0], cloud.boxes[:, 1], own)
    for other in sorted(set(cloud.filled) - {tile}, key=apart.__getitem__):
        if apart[other] > reach.max():
            break
        rows = np.flatnonzero(box_gaps(targets, targets, cloud.boxes[other]) <= reach)
        if len(rows) == 0:
            continue
        more = cloud.tiles[other]
        radius = np.sqrt(reach[rows, None])
        ends = zip((targets[rows] - radius).min(0), (targets[rows] + radius).max(0), strict=True)
        for axis, (low, high) in enumerate(ends):
            more = more[(more["pos"][:, axis] >= low) & (more["pos"][:, axis] <= high)]
        if len(more):
            near, _, last = _search(more["pos"], targets[rows])
            pool = np.concatenate([pool, more[np.unique(near.sources)]])
            reach[rows] = np.minimum(reach[rows], last)
    return pool[np.argsort(pool["row"])]  # Ties go to the lower row, as in one piece.


def transfer_in_tiles(
    source: Source, target: Source, frames: tuple[Frame, Frame], plan: Plan, size: int,
    new: NewBuckets, executor: Executor,
) -> tuple[Table, Iterator[Table], int]:  # fmt: skip
    """Rows with the extremes of the results, the results by chunk, and how many points are far."""
    partition = partition_of([source, target], frames, size)
    sources = Tiled(source, frames[0], partition, new, plan.names)
    targets = Tiled(target, frames[1], partition, new)
    results = new(len(target.ends))
    witness = None
    far_points = 0

    def job(tile: int) -> tuple[Plan, Array, Array, Array]:
        others = sources.boxes[[other for other in sources.filled if other != tile]]
        return plan, sources.tiles[tile], targets.tiles[tile]["pos"].copy(), others

    outcomes = executor.map(_in_tile, map(job, targets.filled), len(targets.filled))
    for tile, (found, unsure) in zip(targets.filled, outcomes, strict=True):
        points = targets.tiles[tile]
        if len(unsure):
            pos, pool = points["pos"][unsure], sources.tiles[tile]
            known = (
                (pool[found.sources], found.reach.copy())
                if found
                else (pool, np.full(len(pos), np.inf))
            )
            pool = _nearest_of_all(sources, tile, pos, *known)
            exact = estimated(plan, pool["pos"], unpack(pool, plan.names), pos)
            found = _corrected(found, unsure, exact) if found else exact
        witness = witnesses(Table(found.columns), witness)
        far_points += int(found.far.sum())
        by_chunk(target, results, pack(points["row"], Table(found.columns), plan.names))

    def tables() -> Iterator[Table]:
        for packed in map(results.__getitem__, range(len(target.ends))):
            yield Table(unpack(packed.take(np.argsort(packed["row"])), plan.names))

    assert witness is not None
    return witness, tables(), far_points


def _corrected(found: Estimates, rows: Array, exact: Estimates) -> Estimates:
    """A copy, as the arrays from a worker cannot be written."""
    columns = {name: values.copy() for name, values in found.columns.items()}
    far = found.far.copy()
    far[rows] = exact.far
    for name, values in columns.items():
        values[rows] = exact.columns[name]
    return found._replace(columns=columns, far=far)
