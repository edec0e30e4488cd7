"""The new fields of a whole target: cloud by cloud in a stack, in one piece or in tiles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.notices import warn
from ...io.errors import mix, option
from ...io.las.fields import round_to_steps
from ...io.table import Array, Table
from ..fields.coordinates import common_frames
from ..fields.stack import BATCH, cloud_ids, is_stack
from ..tiles.buckets import MakeBuckets, scratch_space
from ..tiles.chunks import ChunkedCloud, row_bytes, without_withheld
from ..tiles.executors import Executor
from ..tiles.partition import bounding_box, points_per_tile, squared_box_distances
from ..tiles.stacks import DiskStack
from .estimate import NewFields, estimate_in_one_piece, leave_blank
from .plan import Plan, Transfer, choose_source_fields, make_plan
from .tiled import Collector, estimate_in_tiles

_EstimateCloud = Callable[[ChunkedCloud, ChunkedCloud, MakeBuckets], NewFields]


def transfer_fields(
    source: ChunkedCloud,
    target: ChunkedCloud,
    options: Transfer,
    make_buckets: MakeBuckets,
    executor: Executor,
) -> tuple[NewFields, dict[str, Any]]:
    """Return the new fields under their final names, and the metadata of the target with them."""
    source = without_withheld(source, options.memory)
    by_batch = _are_matched_by_batch(source.summary_rows, target.summary_rows, options)
    fields = choose_source_fields(source.summary_rows, target.summary_rows, options, by_batch)
    frames = common_frames(
        source.summary_rows, target.summary_rows, options.degrees, options.allow_mixing
    )
    source_box = bounding_box(frames[0].positions(source.position_sample))
    target_box = bounding_box(frames[1].positions(target.position_sample))
    if options.max_distance is None:
        _refuse_if_apart(source_box, target_box)

    stacks = None
    lacks_clouds = False
    if by_batch:
        names = [field.name for field in fields]
        stacks = DiskStack(source, make_buckets, names), DiskStack(target, make_buckets)
        lacks_clouds = _warn_of_lacking_clouds(*stacks)
    plan, metadata = make_plan(
        fields, source.summary_rows, target.summary_rows, options, lacks_clouds
    )
    channels = math.ceil(row_bytes(source.summary_rows) / 8)

    def estimate_cloud(
        sources: ChunkedCloud, targets: ChunkedCloud, make: MakeBuckets
    ) -> NewFields:
        num_points = sources.num_points + targets.num_points
        tile_size = points_per_tile(options.memory, num_points, channels=channels)
        if tile_size < num_points:
            return estimate_in_tiles(plan, sources, targets, frames, tile_size, make, executor)
        return estimate_in_one_piece(plan, sources, targets, frames)

    if stacks is None:
        new = estimate_cloud(source, target, make_buckets)
    else:
        collector = Collector(plan, target, make_buckets)
        new = _estimate_each_cloud(plan, source.summary_rows, stacks, estimate_cloud, collector)
    if new.num_far:
        warn(f"{new.num_far} points have no source within {plan.max_distance:g}, and get no data")

    def finish(table: Table) -> Table:
        header = None if options.prefix else metadata.get("las")
        columns = round_to_steps(table.columns, source.summary_rows.columns, header)
        return Table({options.prefix + name: values for name, values in columns.items()})

    finished = NewFields(finish(new.summary_rows), map(finish, new.chunks), new.num_far)
    return finished, metadata


def _refuse_if_apart(source_box: Array, target_box: Array) -> None:
    distance = np.sqrt(squared_box_distances(source_box[0], source_box[1], target_box))
    diagonal = max(np.linalg.norm(high - low) for low, high in (source_box, target_box))
    if distance > diagonal > 0:
        raise ValueError(
            f"the clouds lie {distance:.3g} apart, and may be in different coordinate systems; "
            f"{option('max_distance')} says how far a value may be carried"
        )


def _are_matched_by_batch(source: Table, target: Table, options: Transfer) -> bool:
    """Tell whether both have a ``batch``, and one is a stack."""
    if cloud_ids(source) is not None and cloud_ids(target) is not None:
        return is_stack(source) or is_stack(target)
    if is_stack(source):
        mixed = f"the target has no field {BATCH!r}, so the clouds of the source count as one"
        mix(mixed, options.allow_mixing)
    return False


def _warn_of_lacking_clouds(sources: DiskStack, targets: DiskStack) -> bool:
    """Name the clouds of the target that the source lacks, and tell whether there are any."""
    lacking = [str(cloud_id) for cloud_id in targets if cloud_id not in sources]
    if lacking:
        listed = ", ".join(lacking if len(lacking) <= 5 else [*lacking[:5], "and others"])
        warn(f"the source has no {BATCH} {listed}, so those points of the target get no data")
    return bool(lacking)


def _estimate_each_cloud(
    plan: Plan,
    source_summary: Table,
    stacks: tuple[DiskStack, DiskStack],
    estimate_cloud: _EstimateCloud,
    collector: Collector,
) -> NewFields:
    sources, targets = stacks
    num_far = 0
    for cloud_id in targets:
        with scratch_space() as make_buckets:
            if cloud_id in sources:
                new = estimate_cloud(sources[cloud_id], targets[cloud_id], make_buckets)
                num_far += new.num_far
                chunks = new.chunks
            else:
                chunks = leave_blank(plan, source_summary, targets[cloud_id])
            for rows, chunk in zip(targets.rows(cloud_id), chunks, strict=True):
                collector.add(rows, chunk)
    return collector.finish(num_far)
