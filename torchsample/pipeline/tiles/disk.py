"""Records sorted into buckets on disk: by tile, or by chunk of the output."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._core.progress import report
from ...io.errors import os_errors_at
from ...io.table import Array, records
from ..fields.coordinates import Frame
from ..fields.schema import Columns
from .chunks import ChunkedCloud
from .partition import Partition, bounding_box


class Buckets:
    """Numbered lists of records in one file. Each keeps its records in the order that they came."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self.sizes = [0] * count
        self._file = file
        self._end = 0
        self._dtype: np.dtype[Any] | None = None
        # For each bucket, the start and the length in bytes of each of its pieces.
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(count)]

    def add_bucket(self) -> int:
        """Add an empty bucket, and return its number."""
        self.sizes.append(0)
        self._pieces.append([])
        return len(self.sizes) - 1

    def append(self, bucket: int, packed: Array) -> None:
        """Add the structured array ``packed`` to a bucket."""
        self._dtype = packed.dtype
        with os_errors_at(Path(tempfile.gettempdir())):
            self._file.seek(self._end)
            unwritten = packed.view(np.uint8).data
            while len(unwritten):  # A write may be short.
                unwritten = unwritten[self._file.write(unwritten) :]
        self._pieces[bucket].append((self._end, packed.nbytes))
        self.sizes[bucket] += len(packed)
        self._end += packed.nbytes

    def pieces(self, bucket: int) -> Iterator[Array]:
        """Yield the records of a bucket in the pieces that they came in, read-only."""
        for start, size in self._pieces[bucket]:
            self._file.seek(start)
            yield np.frombuffer(self._file.read(size), self._dtype)

    def __getitem__(self, bucket: int) -> Array:
        packed = np.empty(self.sizes[bucket], self._dtype)
        place = 0
        for piece in self.pieces(bucket):
            packed.view(np.uint8)[place : place + piece.nbytes] = piece.view(np.uint8)
            place += piece.nbytes
        return packed


MakeBuckets = Callable[[int], Buckets]


@contextmanager
def scratch_space() -> Iterator[MakeBuckets]:
    """Give a function that makes :class:`Buckets` in the temporary folder, until the block ends.

    The files have no name, so the system removes them however the process ends.
    """
    with ExitStack() as files:

        def make_buckets(count: int) -> Buckets:
            return Buckets(files.enter_context(tempfile.TemporaryFile(buffering=0)), count)

        yield make_buckets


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
