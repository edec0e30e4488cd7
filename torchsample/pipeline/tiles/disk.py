"""Records sorted into buckets on disk: by tile, or by chunk of the output."""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.progress import report
from ...io.table import Array, records
from ..fields.coordinates import Frame
from ..fields.schema import Columns
from .buckets import Buckets, MakeBuckets
from .chunks import ChunkedCloud
from .partition import Partition, bounding_box


def pack(rows: Array, columns: Columns, names: Sequence[str], pos: Array | None = None) -> Array:
    """Make records with each point's ``row``, its ``pos`` if given, and the columns ``names``."""
    parts = {"row": rows} if pos is None else {"row": rows, "pos": pos}
    # A field may itself be named "row" or "pos", so fields go by number.
    return records(parts | {f"f{number}": columns[name] for number, name in enumerate(names)})


def unpack(packed: Array, names: Sequence[str]) -> Columns:
    """Return the columns ``names`` of records that :func:`pack` made."""
    return {name: packed[f"f{number}"].copy() for number, name in enumerate(names)}


def add_by_chunk(buckets: Buckets, cloud: ChunkedCloud, packed: Array) -> None:
    """Add each record to the bucket of the chunk of ``cloud`` that its row is in."""
    chunks = np.searchsorted(cloud.ends, packed["row"], "right")
    # NumPy sorts narrow integers in linear time.
    order = np.argsort(chunks.astype(np.min_scalar_type(len(cloud.ends))), kind="stable")
    ends = np.bincount(chunks, minlength=len(cloud.ends)).cumsum()
    parts = np.split(packed.take(order), ends[:-1])
    for chunk, part in enumerate(parts):
        if len(part):
            buckets.append(chunk, part)


def partition_clouds(
    clouds: Sequence[ChunkedCloud], frames: Sequence[Frame], tile_size: int
) -> Partition:
    """Lay out tiles that hold about ``tile_size`` points of all ``clouds`` together."""
    # Each cloud contributes the same fraction of its points.
    fraction = min(len(cloud.position_sample) / cloud.num_points for cloud in clouds)
    pos = []
    rows = []
    for cloud, frame in zip(clouds, frames, strict=True):
        count = int(cloud.num_points * fraction) + 1
        chosen = np.linspace(0, len(cloud.position_sample) - 1, count).astype(int)
        sample = cloud.position_sample[chosen]
        pos.append(frame.positions(sample).astype(np.float64))
        rows.append(sample.columns["row"])
    num_tiles = math.ceil(sum(cloud.num_points for cloud in clouds) / tile_size)
    return Partition(np.concatenate(pos), np.concatenate(rows), num_tiles)


class DiskTiles:
    """A cloud on disk, in tiles of the records that :func:`pack` makes with the fields ``names``.

    ``boxes`` has the bounding box of each tile, and ``occupied`` lists the tiles that have points.
    """

    def __init__(
        self,
        cloud: ChunkedCloud,
        frame: Frame,
        partition: Partition,
        make_buckets: MakeBuckets,
        names: Sequence[str] = (),
    ) -> None:
        self._buckets = make_buckets(partition.num_tiles)
        self.boxes = np.empty((partition.num_tiles, 2, 3))
        self.boxes[:, 0] = np.inf
        self.boxes[:, 1] = -np.inf
        for chunk, start, end in zip(cloud.read_chunks(), cloud.starts, cloud.ends, strict=True):
            pos = frame.positions(chunk)
            rows = np.arange(start, end)
            packed = pack(rows, chunk.columns, names, pos)
            for tile, members in enumerate(partition.members_by_tile(pos, rows)):
                if len(members):
                    self._add(tile, packed.take(members))
            report("tiles", end / cloud.num_points)
        self.sizes = self._buckets.sizes
        self.occupied: list[int] = np.flatnonzero(self.sizes).tolist()

    def _add(self, tile: int, packed: Array) -> None:
        self._buckets.append(tile, packed)
        low, high = bounding_box(packed["pos"])
        self.boxes[tile, 0] = np.minimum(self.boxes[tile, 0], low)
        self.boxes[tile, 1] = np.maximum(self.boxes[tile, 1], high)

    def __getitem__(self, tile: int) -> Array:
        return self._buckets[tile]

    def positions(self, tile: int) -> Array:
        return self[tile]["pos"].copy()
