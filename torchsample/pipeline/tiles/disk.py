"""Records sorted into buckets on disk: by spatial tile, or by chunk of the output."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._core.progress import report
from ...io.streams import blaming
from ...io.table import Array, Table, records
from ..fields.coordinates import Frame
from .chunks import Source


class Buckets:
    """Each keeps its records in the order in which they came."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self._file, self._end = file, 0
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        self._dtype: np.dtype[Any] | None = None
        self.sizes = [0] * count

    def add(self, buckets: Array, rows: Array) -> dict[int, Array]:
        """Return the rows by their bucket."""
        order = np.argsort(buckets.astype(np.min_scalar_type(len(self.sizes))), kind="stable")
        rows = rows.take(order)
        sizes = np.bincount(buckets, minlength=len(self.sizes))
        with blaming(Path(tempfile.gettempdir())):
            self._file.seek(self._end)
            rest = rows.view(np.uint8).data
            while len(rest):  # A write may be short.
                rest = rest[self._file.write(rest) :]
        parts, start, self._dtype = {}, 0, rows.dtype
        for bucket in np.flatnonzero(sizes).tolist():
            parts[bucket] = part = rows[start : start + sizes[bucket]]
            self._pieces[bucket].append((self._end, part.nbytes))
            self.sizes[bucket] += len(part)
            start = start + len(part)
            self._end = self._end + part.nbytes
        return parts

    def __getitem__(self, bucket: int) -> Array:
        rows = np.empty(self.sizes[bucket], self._dtype)
        place = 0
        for start, size in self._pieces[bucket]:
            self._file.seek(start)
            rows.view(np.uint8)[place : place + size] = np.frombuffer(
                self._file.read(size), np.uint8
            )
            place += size
        return rows


NewBuckets = Callable[[int], Buckets]


@contextmanager
def scratch() -> Iterator[NewBuckets]:
    """The files have no name, so the system removes them however the process ends."""
    with ExitStack() as files:

        def new(count: int) -> Buckets:
            return Buckets(files.enter_context(tempfile.TemporaryFile(buffering=0)), count)

        yield new


class Partition:
    """Boxes with about equally many points. The row splits points that share a coordinate."""

    def __init__(self, pos: Array, rows: Array, count: int) -> None:
        self.count = min(count, len(pos))
        self._cuts: dict[tuple[int, int], tuple[int, float, int]] = {}
        self._cut(pos, rows, 0, self.count)

    def _cut(self, pos: Array, rows: Array, first: int, end: int) -> None:
        if end - first > 1:
            low, high = np.percentile(pos[:: len(pos) // 4096 + 1], [2, 98], axis=0)
            axis = int((high - low).argmax())
            middle = (first + end) // 2
            order = np.lexsort((rows, pos[:, axis]))
            left, right = np.split(order, [len(order) * (middle - first) // (end - first)])
            self._cuts[first, end] = axis, pos[right[0], axis], rows[right[0]]
            self._cut(pos[left], rows[left], first, middle)
            self._cut(pos[right], rows[right], middle, end)

    def tiles_of(self, pos: Array, rows: Array) -> Array:
        tiles = np.empty(len(pos), np.int64)
        axes = np.ascontiguousarray(pos.T)
        waiting = [(0, self.count, np.arange(len(pos)))]
        while waiting:
            first, end, places = waiting.pop()
            if end - first == 1 or len(places) == 0:
                tiles[places] = first
                continue
            axis, value, row = self._cuts[first, end]
            along = axes[axis].take(places)
            middle = (first + end) // 2
            right = along > value
            tied = np.flatnonzero(along == value)
            right[tied] = rows[places[tied]] >= row
            waiting += [(first, middle, places[~right]), (middle, end, places[right])]
        return tiles


def partition_of(sources: Sequence[Source], frames: Sequence[Frame], size: int) -> Partition:
    """Tiles of about ``size`` points of all ``sources`` together."""
    total = sum(source.rows for source in sources)
    pos = []
    rows = []
    rate = min(len(source.spread) / source.rows for source in sources)
    for source, frame in zip(sources, frames, strict=True):
        some = np.linspace(0, len(source.spread) - 1, int(source.rows * rate) + 1).astype(int)
        pos.append(frame.positions(source.spread[some]).astype(np.float64))
        rows.append(source.spread.columns["row"][some])
    return Partition(np.concatenate(pos), np.concatenate(rows), -(-total // size))


class Tiled:
    """A cloud on disk. A record has ``pos``, ``row``, and the fields ``names`` by number."""

    def __init__(
        self,
        source: Source,
        frame: Frame,
        partition: Partition,
        new: NewBuckets,
        names: Sequence[str] = (),
    ) -> None:
        self.tiles = new(partition.count)
        start = 0
        self.boxes = np.tile(np.array([[np.inf], [-np.inf]]), (partition.count, 1, 3))
        for table in source.tables():
            pos = frame.positions(table)
            rows = np.arange(start, start + len(table))
            packed = pack(rows, table, names, pos)
            for tile, part in self.tiles.add(partition.tiles_of(pos, rows), packed).items():
                box, axes = self.boxes[tile], part["pos"].T
                box[0] = np.minimum(box[0], [axis.min() for axis in axes])
                box[1] = np.maximum(box[1], [axis.max() for axis in axes])
            start += len(table)
            report("tiles", start / source.rows)
        self.filled = np.flatnonzero(self.tiles.sizes).tolist()


def pack(rows: Array, table: Table, names: Sequence[str], pos: Array | None = None) -> Array:
    fields = {f"f{number}": table.columns[name] for number, name in enumerate(names)}
    return records({"row": rows, **({} if pos is None else {"pos": pos}), **fields})


def unpack(packed: Array, names: Sequence[str]) -> dict[str, Array]:
    return {name: packed[f"f{number}"].copy() for number, name in enumerate(names)}


def by_chunk(source: Source, results: Buckets, packed: Array) -> None:
    """Add records to the buckets of the chunks that their rows are in."""
    results.add(np.searchsorted(source.ends, packed["row"], "right"), packed)
