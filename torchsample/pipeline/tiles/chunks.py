"""A cloud that is gone through in chunks, from memory or from a file that is larger."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.notices import warn
from ..._core.progress import report
from ...io.conversion import (
    axes_of,
    canonical,
    dropped_points,
    finite_rows,
    meaning_of,
    with_usual_color,
    without_lost_points,
)
from ...io.formats import Columns, located, naming, read_table, reading_chunks, suffix_of
from ...io.table import AXES, Array, Table, joined

_SPREAD = 200_000  # Points from which tiles are laid out.
_TYPED = (".ply", ".pcd", ".npy", ".npz")
_FIRST = 1000  # Rows that show what a field usually holds.


class Source(NamedTuple):
    """``witness`` is all of it if ``is_whole``, and otherwise rows with every field's extremes.

    ``spread`` has the positions and the ``row`` of some points, drawn evenly. ``ends`` are those
    of the chunks that ``tables`` gives.
    """

    witness: Table
    spread: Table
    ends: list[int]
    tables: Callable[[], Iterator[Table]]

    @property
    def rows(self) -> int:
        return self.ends[-1]

    @property
    def is_whole(self) -> bool:
        return len(self.witness) == self.rows

    def whole(self) -> Table:
        if self.is_whole:
            return self.witness
        return Table(joined(list(self.tables())).columns, self.witness.metadata)


def _telling_rows(values: Array) -> Iterator[int]:
    """The two least and the two greatest, as one may mean no data; and one of each odd kind."""
    if values.dtype.kind == "U":
        yield from np.unique(values, return_index=True)[1]
        return
    rows = None
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        yield from (int(test(values).argmax()) for test in (np.isnan, np.isinf))
        rows = np.flatnonzero(finite)
        values = values[finite]
    if len(values) == 0:
        return
    found = [low := values.argmin(), high := values.argmax()]
    if values[low] != values[high]:
        found.append(np.where(values == values[low], values[high], values).argmin())
        found.append(np.where(values == values[high], values[low], values).argmax())
    if values.dtype.kind == "f":
        found.append((values != values.round()).argmax())
    yield from np.array(found) if rows is None else rows[found]


def witnesses(table: Table, earlier: Table | None = None) -> Table:
    """The rows that decide the kinds and the ranges of the fields, and how a file stores them."""
    rows = set(range(min(_FIRST, len(table))))
    for values in table.columns.values():
        for part in values.reshape(len(values), int(np.prod(values.shape[1:]))).T:
            rows.update(_telling_rows(np.ascontiguousarray(part)))
    few = table[np.array(sorted(rows), np.int64)]
    return few if earlier is None else witnesses(joined([earlier, few]))


def row_bytes(table: Table) -> int:
    return sum(values[:1].nbytes for values in table.columns.values())


def _chunk_rows(table: Table, memory: int | None) -> int:
    fitting = 2**19 if memory is None else memory // (200 + 12 * row_bytes(table))
    return min(max(fitting, 4096), 2**19)


def _spread(table: Table, axes: list[str], start: int, total: int) -> Table:
    """By a hash of the row, so that the tiles do not depend on how the cloud is read."""
    mixed = np.arange(start, start + len(table), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    rows = np.flatnonzero(mixed >> np.uint64(32) < 2**32 * _SPREAD / total)
    columns = {new: table.columns[old][rows] for new, old in zip(AXES, axes, strict=True)}
    return Table({**columns, "row": start + rows})


def of_table(table: Table, memory: int | None) -> Source:
    size = _chunk_rows(table, memory)
    bare = Table(table.columns)
    ends = [*range(size, len(table), size), len(table)]

    def tables() -> Iterator[Table]:
        return (bare[start : start + size] for start in range(0, len(table), size))

    return Source(table, _spread(table, list(AXES), 0, len(table)), ends, tables)


def _finite_chunks(path: Path, size: int, axes: list[str]) -> Iterator[Table]:
    with reading_chunks(path, size) as chunks:
        for table in chunks.tables if chunks else ():
            yield table if (keep := finite_rows(table, axes)).all() else table[keep]


def _surveyed(path: Path, first: Table, promised: int, memory: int) -> Source:
    with naming(path):
        axes = axes_of(first)
    chunks = partial(_finite_chunks, path, _chunk_rows(first, memory), axes)
    witness, spread, ends = first[:0], [], [0]
    for table in chunks():
        witness = witnesses(table, witness)
        spread.append(_spread(table, axes, ends[-1], promised))
        ends.append(ends[-1] + len(table))
        report("read", ends[-1] / promised)
    if ends[-1] < promised:
        witness.notes.append(dropped_points(promised - ends[-1]))
    meaning = meaning_of(witness)

    def tables() -> Iterator[Table]:
        for table, size in zip(chunks(), np.diff(ends), strict=True):
            if len(table) != size:
                raise ValueError(f"{path}: has changed while it was read")
            yield canonical(table, meaning)

    return Source(canonical(witness, meaning), joined(spread), ends[1:], tables)


def whole_file(path: Path, columns: Columns) -> Table:
    """With each value as the file has it."""
    table = read_table(path, columns)
    with naming(path):
        table = without_lost_points(table)
        table = canonical(table, meaning_of(table))
        return _announced(path, table if suffix_of(path) in _TYPED else with_usual_color(table))


def _announced(path: Path, table: Table) -> Table:
    if len(table) == 0:
        raise ValueError("has no points")
    for text in located(path, table.notes):
        warn(text)
    own_layout = suffix_of(path) == ".ply"
    return Table(
        table.columns, {k: v for k, v in table.metadata.items() if own_layout or k != "layout"}
    )


def of_file(path: Path, columns: Columns, memory: int | None) -> Source:
    """It is read in chunks if there is a limit of ``memory``, and its format allows."""
    first = None
    if memory is not None:
        with reading_chunks(path, 1) as chunks:
            first = next(iter(chunks.tables), None) if chunks else None
        if chunks is None and path.stat().st_size > memory:
            warn(
                f"{path}: is read whole; only LAS, LAZ and binary PLY without faces come in chunks"
            )
    if memory is None or chunks is None or first is None:
        return of_table(whole_file(path, columns), memory)
    source = _surveyed(path, first, chunks.rows, memory)
    with naming(path):
        return source._replace(witness=_announced(path, source.witness))
