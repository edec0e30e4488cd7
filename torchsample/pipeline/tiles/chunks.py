"""A cloud that is read in chunks, from memory or from a file that is larger than memory."""

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.notices import collect_warnings, warn
from ..._core.progress import report
from ...io import conversion
from ...io.color import least_like_eight_bits, with_usual_color
from ...io.errors import about_file, prefix_errors
from ...io.formats import read_chunks, read_table, suffix_of
from ...io.las.fields import withheld_rows
from ...io.streams import Reading, open_input
from ...io.table import AXES, CHANNEL_NAMES, Array, Table, column_width, concatenate, find_names
from ..fields.sources import live_rows
from .buckets import Buckets, MakeBuckets, free_scratch_bytes

_LARGE_FILE = 1_000_000  # A file with more points is tiled without being asked.
_AUTOMATIC_MEMORY = 2**28
_CACHE_SHARE = 0.25  # A decompressed file may take this much of the room that there is.
_POSITION_SAMPLE = 200_000  # About this many points decide where the tiles lie.
_LEADING_ROWS = 1000  # These show what a field usually holds.
_MIN_CHUNK = 4096
_MAX_CHUNK = 2**19
# Reading and sorting a chunk needs this many bytes for each point, and copies of its row.
_BYTES_PER_POINT = 200
_COPIES_OF_A_ROW = 12
_FORMATS_WITH_TYPES = (".ply", ".pcd", ".npy", ".npz")


class ChunkedCloud(NamedTuple):
    """A cloud that can be read any number of times, as canonical tables of consecutive rows.

    Attributes:
        summary_rows: The rows of :func:`summarize` with the cloud's metadata, or the whole cloud
            if it is in memory.
        position_sample: The positions and the ``row`` of some points, drawn evenly.
        ends: The row at which each chunk ends.
        read_chunks: Starts a pass over the chunks.
    """

    summary_rows: Table
    position_sample: Table
    ends: list[int]
    read_chunks: Callable[[], Iterator[Table]]

    @property
    def starts(self) -> list[int]:
        return [0, *self.ends[:-1]]

    @property
    def num_points(self) -> int:
        return self.ends[-1]

    @property
    def is_in_memory(self) -> bool:
        return len(self.summary_rows) == self.num_points

    def read_whole(self) -> Table:
        if self.is_in_memory:
            return self.summary_rows
        return Table(concatenate(list(self.read_chunks())).columns, self.summary_rows.metadata)


def _extreme_rows(values: Array) -> list[int]:
    """Return the rows that show all that matters about one column.

    For numbers, these are the two least and the two greatest values, as one of them may mean no
    data, and one NaN, one infinity and one fraction. For text, they are one row for each word.
    """
    if values.dtype.kind == "U":
        return list(np.unique(values, return_index=True)[1])
    is_float = values.dtype.kind == "f"
    if is_float and not np.isfinite(values).all():
        finite = np.flatnonzero(np.isfinite(values))
        among_finite = finite[_extreme_rows(values[finite])]
        return [int(np.isnan(values).argmax()), int(np.isinf(values).argmax()), *among_finite]
    if len(values) == 0:
        return []
    least = values.argmin()
    greatest = values.argmax()
    rows = [least, greatest]
    if values[least] != values[greatest]:
        rows.append(np.where(values == values[least], values[greatest], values).argmin())
        rows.append(np.where(values == values[greatest], values[least], values).argmax())
    if is_float:
        rows.append((values != values.round()).argmax())
    return list(map(int, rows))


def summarize(table: Table, earlier: Table | None = None) -> Table:
    """Return the few rows that decide the kinds and ranges of the fields, and a file's types.

    With the summary of ``earlier`` rows, the result stands for those too.
    """
    rows = set(range(min(_LEADING_ROWS, len(table))))
    for values in table.columns.values():
        for component in values.reshape(len(values), column_width(values)).T:
            rows.update(_extreme_rows(np.ascontiguousarray(component)))
    for name in find_names(table.columns, CHANNEL_NAMES) or ():
        if table.columns[name].ndim == 1 and table.columns[name].dtype.kind != "U":
            rows.update(least_like_eight_bits(table.columns[name]))
    summary = table[np.array(sorted(rows), np.int64)]
    return summary if earlier is None else summarize(concatenate([earlier, summary]))


def row_bytes(table: Table) -> int:
    return sum(values[:1].nbytes for values in table.columns.values())


def _rows_per_chunk(table: Table, memory: int | None) -> int:
    if memory is None:
        return _MAX_CHUNK
    fitting = memory // (_BYTES_PER_POINT + _COPIES_OF_A_ROW * row_bytes(table))
    return min(max(fitting, _MIN_CHUNK), _MAX_CHUNK)


def sample_positions(chunk: Table, axes: Sequence[str], start: int, num_points: int) -> Table:
    """Draw points by a hash of their row, so that tiles do not depend on the size of the chunks."""
    hashes = np.arange(start, start + len(chunk), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    drawn = np.flatnonzero(hashes >> np.uint64(32) < 2**32 * _POSITION_SAMPLE / num_points)
    columns = {axis: chunk.columns[name][drawn] for axis, name in zip(AXES, axes, strict=True)}
    return Table({**columns, "row": start + drawn})


def chunk_table(table: Table, memory: int | None) -> ChunkedCloud:
    """Present a canonical table in chunks that suit ``memory``."""
    size = _rows_per_chunk(table, memory)
    without_metadata = Table(table.columns)
    ends = [*range(size, len(table), size), len(table)]

    def read_slices() -> Iterator[Table]:
        return (without_metadata[start : start + size] for start in range(0, len(table), size))

    position_sample = sample_positions(table, AXES, 0, len(table))
    return ChunkedCloud(table, position_sample, ends, read_slices)


def without_withheld(cloud: ChunkedCloud, memory: int | None) -> ChunkedCloud:
    """Leave out the points that are withheld. If there are any, a file is read once more."""
    if withheld_rows(cloud.summary_rows) is None:
        return cloud
    live = live_rows(cloud.summary_rows)  # The summary has a point of each value of the flag.
    if cloud.is_in_memory and live is not None:
        return chunk_table(cloud.summary_rows[live], memory)

    def read_live() -> Iterator[Table]:
        for chunk in cloud.read_chunks():
            withheld = withheld_rows(chunk)
            yield chunk if withheld is None else chunk[~withheld]

    summary = cloud.summary_rows[:0]
    position_samples = []
    bounds = [0]
    for chunk in read_live():
        summary = summarize(chunk, summary)
        position_samples.append(sample_positions(chunk, AXES, bounds[-1], cloud.num_points))
        bounds.append(bounds[-1] + len(chunk))
    return ChunkedCloud(summary, concatenate(position_samples), bounds[1:], read_live)


def _require_points(table: Table) -> Table:
    if len(table) == 0:
        raise ValueError("has no points")
    return table


def read_whole_file(path: Path, reading: Reading) -> Table:
    """Read a canonical table, with each value as the file has it."""
    with open_input(path) as file, about_file(path):
        rows = read_table(file, reading)
        table = conversion.drop_non_finite_points(rows)
        if "text" in table.metadata and table is not rows:
            table.metadata["dropped"] = len(rows) - len(table)
        table = conversion.to_canonical(table, conversion.find_roles(table, reading.color_max))
        if suffix_of(path) not in _FORMATS_WITH_TYPES:
            table = with_usual_color(table)
        return _require_points(table)


def _read_finite_points(
    path: Path, reading: Reading, size: int, axes: list[str]
) -> Generator[Table, None, None]:
    with open_input(path) as file:
        chunks = read_chunks(file, size, reading)
        if chunks is None:
            raise ValueError("has changed while it was read")
        for chunk in chunks.tables:
            keep = conversion.finite_rows(chunk, axes)
            yield chunk if keep.all() else chunk[keep]


def _scan_file(
    path: Path,
    reading: Reading,
    first_row: Table,
    promised: int,
    memory: int,
    cache: Buckets | None,
) -> ChunkedCloud:
    """Read a file of ``promised`` points once, to summarise it and to give its warnings.

    With a ``cache`` of one bucket, later passes find the chunks there, and need not decode them.
    """
    size = _rows_per_chunk(first_row, memory)
    summary = first_row[:0]
    position_samples = []
    sizes: list[int] = []
    num_points = 0
    with about_file(path):
        axes = conversion.find_axes(first_row)
        for chunk in _read_finite_points(path, reading, size, axes):
            summary = summarize(chunk, summary)
            position_samples.append(sample_positions(chunk, axes, num_points, promised))
            if cache is not None:
                cache.append(0, np.frombuffer(pickle.dumps(chunk.columns), np.uint8))
            sizes.append(len(chunk))
            num_points += len(chunk)
            report("read", num_points / promised)
        if num_points < promised:
            conversion.warn_of_dropped_points(promised - num_points)
        roles = conversion.find_roles(summary, reading.color_max)
        summary = _require_points(conversion.to_canonical(summary, roles))

    def read_again() -> Iterator[Table]:
        with closing(_read_finite_points(path, reading, size, axes)) as chunks:
            for expected in sizes:
                with prefix_errors(path), collect_warnings():  # The first pass gave the warnings.
                    chunk = next(chunks, None)
                    if chunk is None or len(chunk) != expected:
                        raise ValueError("has changed while it was read")
                yield conversion.to_canonical(chunk, roles)

    def read_cached() -> Iterator[Table]:
        assert cache is not None
        for piece in cache.pieces(0):
            chunk = Table(pickle.loads(piece.data), first_row.metadata)
            yield conversion.to_canonical(chunk, roles)

    ends = np.cumsum(sizes).tolist()
    read = read_again if cache is None else read_cached
    return ChunkedCloud(summary, concatenate(position_samples), ends, read)


def _peek(path: Path, reading: Reading) -> tuple[int, Table | None] | None:
    """Return the promised number of points and the first row, if the file comes in chunks."""
    # The pass that follows gives the warnings.
    with open_input(path) as file, prefix_errors(path), collect_warnings():
        chunks = read_chunks(file, 1, reading)
        return None if chunks is None else (chunks.rows, next(iter(chunks.tables), None))


def automatic_memory(reading: Reading, *paths: Path) -> int | None:
    """Return the limit for a job that was given none: one if a large file comes in chunks."""
    starts = (_peek(path, reading) for path in paths)
    is_large = any(start and start[0] > _LARGE_FILE for start in starts)
    return _AUTOMATIC_MEMORY if is_large else None


def _is_worth_caching(path: Path, decoded_bytes: int, memory: int, is_automatic: bool) -> bool:
    """Tell whether a file is slow to decode, and the temporary folder has room for it decoded.

    That folder may be in memory, so a limit that the user gave bounds the room too.
    """
    room = free_scratch_bytes() if is_automatic else min(free_scratch_bytes(), memory)
    return suffix_of(path) == ".laz" and decoded_bytes < _CACHE_SHARE * room


def chunk_file(
    path: Path,
    reading: Reading,
    memory: int | None,
    is_automatic: bool,
    make_buckets: MakeBuckets,
) -> ChunkedCloud:
    """Open a file as a cloud. It stays on disk if ``memory`` is limited and its format allows.

    A file that breaks the limit gives a warning, unless the limit ``is_automatic``.
    """
    if memory is not None:
        start = _peek(path, reading)
        promised, first_row = start or (0, None)
        if first_row is not None:
            is_cached = _is_worth_caching(
                path, promised * row_bytes(first_row), memory, is_automatic
            )
            cache = make_buckets(1) if is_cached else None
            return _scan_file(path, reading, first_row, promised, memory, cache)
        if start is None and not is_automatic and path.stat().st_size > memory:
            warn(
                f"{path}: is read whole; only LAS, LAZ and binary PLY without faces come in chunks"
            )
    return chunk_table(read_whole_file(path, reading), memory)
