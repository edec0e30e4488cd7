"""``thin``, ``transfer`` and ``fill`` from file to file. Values stay as the files have them."""

from pathlib import Path
from typing import Any

import numpy as np

from .._core.notices import warn
from ..io.formats import Columns, check_writable, naming, write_table
from ..io.paths import check_output
from ..io.table import Chunks, Table, joined
from .fields.coordinates import height_unit_of, measured
from .fields.schema import Wishes, choose_fields
from .filling import filled
from .thinning import Thinning, kept_rows
from .tiles import chunks as sources
from .tiles.disk import scratch
from .tiles.executors import Executor
from .transferring import Transfer, transferred


def _check(output: Path, *inputs: Path) -> None:
    check_writable(output)
    check_output(output, *inputs)


def _write(path: Path, table: Table, chunks: Chunks | None = None) -> None:
    for text in write_table(path, table, chunks=chunks):
        warn(text)


def note_lost_faces(before: dict[str, Any], after: dict[str, Any]) -> None:
    had, has = (str(metadata.get("mesh", "none")) for metadata in (before, after))
    if had != has:
        warn(f"of {had}, only those that keep all their corners stay: {has}")


def thin(
    path: Path,
    output: Path,
    columns: Columns,
    thinning: Thinning,
    memory: int | None,
    executor: Executor,
) -> tuple[int, int]:
    """The points that were kept, and those that there were."""
    _check(output, path)
    source = sources.of_file(path, columns, memory)
    with scratch() as new:
        with naming(path):
            count, rows = kept_rows(source, thinning, memory, new, executor)
        if source.is_whole:
            subset = source.witness[np.concatenate(list(rows))]
            note_lost_faces(source.witness.metadata, subset.metadata)
            _write(output, subset)
        else:
            parts = zip(source.tables(), rows, [0, *source.ends], strict=False)
            tables = (table[kept - start] for table, kept, start in parts)
            _write(output, source.witness, Chunks(count, tables))
    return count, source.rows


def transfer(
    paths: tuple[Path, Path], output: Path, columns: tuple[Columns, Columns], options: Transfer,
    memory: int | None, executor: Executor,
) -> tuple[list[str], int]:  # fmt: skip
    """The fields that the target got, and its points."""
    _check(output, *paths)
    source, target = (sources.of_file(p, c, memory) for p, c in zip(paths, columns, strict=True))
    with scratch() as new:
        with naming(Path(f"{paths[0]} onto {paths[1]}")):
            witness, tables, metadata = transferred(source, target, options, memory, new, executor)
        if target.is_whole:
            _write(output, Table(target.witness.columns | joined(list(tables)).columns, metadata))
        else:
            witness = sources.witnesses(witness)
            rows = np.arange(max(len(witness), len(target.witness)))
            both = (
                target.witness[rows % len(target.witness)].columns
                | witness[rows % len(witness)].columns
            )
            pairs = zip(target.tables(), tables, strict=True)
            merged = (Table(own.columns | more.columns, metadata) for own, more in pairs)
            _write(output, Table(both, metadata), Chunks(target.rows, merged))
    return list(witness.columns), target.rows


def fill(
    path: Path, output: Path, columns: Columns, wishes: Wishes, order: int, degrees: bool | None
) -> tuple[list[str], int]:
    """The fields that had gaps, and at how many points."""
    _check(output, path)
    table = sources.whole_file(path, columns)
    with naming(path):
        fields = choose_fields(table, wishes)
        found, points = filled(measured(table, height_unit_of(table, degrees)), fields, order)
    _write(output, Table(table.columns | found, table.metadata))
    return list(found), points
