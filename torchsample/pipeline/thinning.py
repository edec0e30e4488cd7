"""A plain subset of a cloud. The underscored functions may run on workers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from .. import baselines
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from ..graph.neighbors import nearest
from ..io.table import Array, Table
from ..sampling import coverage_sample, fps
from .fields.coordinates import Frame, height_unit_of
from .tiles.chunks import Source
from .tiles.disk import NewBuckets, Tiled, by_chunk, pack, partition_of
from .tiles.executors import Executor
from .tiles.windows import box_gaps, in_proportion

_SAMPLERS = {"coverage": coverage_sample, "fps": fps, "random": baselines.random}
_BYTES_PER_POINT, _FEWEST = 700, 4096


class Thinning(NamedTuple):
    method: str
    ratio: float | None
    count: int | None  # type: ignore[assignment]
    spacing: float | None
    degrees: bool | None

    def kept_of(self, points: int) -> int:
        return min(self.count or sample_count(self.ratio or DEFAULT_RATIO, points), points)


def _counted(pos: Array, method: str, count: int) -> Array:
    if count in (0, len(pos)):
        return np.arange(count)
    return _SAMPLERS[method](torch.from_numpy(pos), num_samples=count).numpy()  # type: ignore[operator]


def _spaced(pos: Array, spacing: float, taken: Array) -> Array:
    """Samples at ``spacing`` from each other, and from the points ``taken`` before."""
    free = np.arange(len(pos))
    if len(taken):
        closest = taken[nearest(torch.from_numpy(pos), torch.from_numpy(taken)).numpy()]
        free = free[np.linalg.norm(pos.astype(np.float64) - closest, axis=1) >= spacing]
    return free[fps(torch.from_numpy(pos[free]), spacing=spacing).numpy()] if len(free) else free


def _waves(neighbors: dict[int, list[int]]) -> list[list[int]]:
    """Tiles that can run at once, as no two of a wave are neighbours."""
    waves: list[list[int]] = []
    for tile, others in neighbors.items():
        wave = next((wave for wave in waves if set(others).isdisjoint(wave)), None)
        if wave is None:
            waves.append(wave := [])
        wave.append(tile)
    return waves


def _spaced_in_tiles(
    cloud: Tiled, spacing: float, new: NewBuckets, executor: Executor
) -> Iterator[Array]:
    """Each tile keeps clear of what the tiles before it have taken, so the spacing is exact."""
    boxes = cloud.boxes
    taken = new(len(cloud.boxes))
    reach = (1.001 * spacing) ** 2
    neighbors = {
        tile: np.flatnonzero(box_gaps(boxes[:, 0], boxes[:, 1], boxes[tile]) <= reach).tolist()
        for tile in cloud.filled
    }

    def job(tile: int) -> tuple[Array, float, Array]:
        pos = cloud.tiles[tile]["pos"].copy()
        around = (taken[other]["pos"] for other in neighbors[tile] if taken.sizes[other])
        near = (each[box_gaps(each, each, boxes[tile]) <= reach] for each in around)
        return pos, spacing, np.concatenate([pos[:0], *near])

    for wave in _waves(neighbors):
        for tile, picks in zip(wave, executor.map(_spaced, map(job, wave), len(wave)), strict=True):
            taken.add(np.full(len(picks), tile), kept := cloud.tiles[tile][picks])
            yield kept["row"]


def _counted_in_tiles(cloud: Tiled, method: str, count: int, executor: Executor) -> Iterator[Array]:
    shares = in_proportion(count, cloud.tiles.sizes)
    jobs = ((cloud.tiles[tile]["pos"].copy(), method, shares[tile]) for tile in cloud.filled)
    for tile, picks in zip(
        cloud.filled, executor.map(_counted, jobs, len(cloud.filled)), strict=True
    ):
        yield cloud.tiles[tile]["row"][picks]


def kept_rows(
    source: Source, thinning: Thinning, memory: int | None, new: NewBuckets, executor: Executor
) -> tuple[int, Iterator[Array]]:
    """How many points stay; and for each chunk of ``source``, their rows in the cloud, in order."""
    frame = Frame.at_first_point(source.witness, height_unit_of(source.witness, thinning.degrees))
    size = source.rows if memory is None else max(memory // _BYTES_PER_POINT, _FEWEST)
    count = thinning.kept_of(source.rows)
    spacing = thinning.spacing
    if size >= source.rows:
        pos = frame.positions(source.whole())
        picks = _spaced(pos, spacing, pos[:0]) if spacing else _counted(pos, thinning.method, count)
        picks = np.sort(picks)
        return len(picks), iter(np.split(picks, np.searchsorted(picks, source.ends[:-1])))
    cloud = Tiled(source, frame, partition_of([source], [frame], size), new)
    kept = new(len(source.ends))
    if spacing:
        parts = _spaced_in_tiles(cloud, spacing, new, executor)
    else:
        parts = _counted_in_tiles(cloud, thinning.method, count, executor)
    for rows in parts:
        by_chunk(source, kept, pack(rows, Table(), ()))
    return sum(kept.sizes), (np.sort(kept[chunk]["row"]) for chunk in range(len(source.ends)))
