"""Text with one point on each line: XYZ, TXT, CSV and PTS."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..streams import head_if_plain, read_lines
from ..table import AXES, KNOWN_NAMES, Array, Chunks, Table, name_columns, plain_name
from .cells import as_literal, decimal_marks, is_integer, is_missing, is_number
from .dialect import Dialect, cells_of, is_comment, sniff
from .rows import load

# The columns that a suffix implies, by their number.
_IMPLIED = {
    (".pts", 4): "x y z intensity",
    (".pts", 6): "x y z red green blue",
    (".pts", 7): "x y z intensity red green blue",
    (".xyzn", 6): "x y z nx ny nz",
    (".xyzrgb", 6): "x y z red green blue",
}
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_TEXT = 1000
_ROWS_AT_ONCE = 65536


def _promised(line: str) -> int | None:
    """The number on a count line."""
    text = line.strip(' \t,;|"')
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def _has_decimal_commas(dialect: Dialect) -> bool:
    cells = (cell for row in dialect.sample for cell in row)
    return dialect.delimiter != "," and decimal_marks(cells) == {","}


def _quick_columns(lines: list[str] | Path, dialect: Dialect) -> list[Array]:
    """For rows of plain numbers, of the types that the first of them have."""
    whole = [all(is_integer(row[c]) for row in dialect.sample) for c in range(dialect.width)]
    layout = np.dtype([(f"f{c}", np.int64 if w else np.float64) for c, w in enumerate(whole)])
    if isinstance(lines, list) and _has_decimal_commas(dialect):
        # A point would separate thousands here, and is left to the careful reader.
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    rows = load(lines, layout, delimiter=dialect.delimiter, skiprows=dialect.start, ndmin=1)
    return [rows[name] for name in layout.names or ()]


def _column(cells: tuple[str, ...], lines: list[int], marks: set[str], numeric: bool) -> Array:
    """Numbers, or text if most cells are that and the column need not be ``numeric``."""
    literals = [
        as_literal(c, marks) if is_number(c) else "nan" if is_missing(c) else "" for c in cells
    ]
    if all(map(is_integer, literals)):
        integers = list(map(int, literals))
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(integers) <= max(integers) <= np.iinfo(dtype).max:
                return np.array(integers, dtype)
    if all(literals):
        return np.array(list(map(float, literals)))
    if numeric or 2 * sum(map(is_number, cells)) > len(cells):
        place = literals.index("")
        raise ValueError(f"line {lines[place]}: {cells[place][:30]!r} is not a number")
    if max(map(len, cells)) > _LONGEST_TEXT:
        raise ValueError(f"has a cell of more than {_LONGEST_TEXT} characters")
    return np.array([_unguarded(cell) for cell in cells])


def _records(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """Numbered lines; a line break within quotes becomes a space."""
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        while line.count('"') % 2 and re.search(r'(^|[,;|\s])"[^"]*$', line):
            following = next(numbered, None)
            if following is None or len(line) > 64 * _LONGEST_TEXT:
                raise ValueError(f"line {number} has a quote that is never closed")
            line = f"{line} {following[1]}"
        yield number, line


def _careful_columns(lines: list[str], dialect: Dialect, counts: list[int]) -> list[Array]:
    """For decimal commas, quotes, text, empty cells, comments and further count lines."""
    rows, numbers = [], []
    for number, line in _records(lines, dialect.start):
        cells = cells_of(line, dialect.delimiter)
        if not any(cells) or is_comment(cells):
            continue
        if counts and (count := _promised(line)) is not None:
            counts.append(count)
            continue
        if len(cells) == dialect.width - 1 and not any(row[-1] for row in dialect.sample):
            cells.append("")
        if len(cells) < dialect.width or any(cells[dialect.width :]):
            raise ValueError(f"line {number} has {len(cells)} values in place of {dialect.width}")
        rows.append(cells[: dialect.width])
        numbers.append(number)
    names = [plain_name(name) for name in dialect.names or "xyz"]
    marks = decimal_marks(cell for row in rows[:1000] for cell in row)
    return [
        _column(cells, numbers, marks, place < len(names) and names[place] in KNOWN_NAMES)
        for place, cells in enumerate(zip(*rows, strict=True))
    ]


def _narrowed(values: Array) -> Array:
    """Text has no types: integers take 32 bits where they fit."""
    if values.dtype != np.int64 or len(values) == 0:
        return values
    low = values.min()
    high = values.max()
    return values.astype(np.int32) if -(2**31) <= low <= high < 2**31 else values


def _counts(lines: list[str], dialect: Dialect) -> list[int]:
    return [n for line in lines[: dialect.start] if (n := _promised(line)) is not None][-1:]


def _parse(file: BinaryIO) -> tuple[Dialect, list[Array], list[int]]:
    """The dialect, the columns, and the numbers on count lines."""
    if head := head_if_plain(file):  # NumPy reads a file faster than a list of lines.
        with suppress(ValueError):
            if (dialect := sniff(head)).sample and not _has_decimal_commas(dialect):
                return dialect, _quick_columns(Path(file.name), dialect), _counts(head, dialect)
    lines = read_lines(file)
    dialect = sniff(lines)
    counts = _counts(lines, dialect)
    try:
        return dialect, _quick_columns(lines, dialect), counts
    except ValueError:
        return dialect, _careful_columns(lines, dialect, counts), counts


def read(file: BinaryIO, suffix: str, names: list[str] | None) -> Table:
    dialect, columns, counts = _parse(file)
    table = Table()
    if len(columns[0]) < sum(counts):
        raise ValueError(
            f"is truncated: it promises {sum(counts)} rows, and {len(columns[0])} follow"
        )
    if counts and len(columns[0]) > sum(counts):
        table.notes.append(f"its count line says {sum(counts)}, but it has {len(columns[0])} rows")
    if dialect.doubtful:
        table.notes.append(f"line {dialect.doubtful[-1]} is no row of numbers, and is skipped")
    header = [_unguarded(name) for name in dialect.names or [""] * len(columns)]
    # A delimiter at either end of every row gives a column without a name or a value.
    kept = [
        c
        for c, v in enumerate(columns)
        if header[c] or v.dtype.kind != "f" or not np.isnan(v).all()
    ]
    columns = [columns[c] for c in kept]
    if names is None and dialect.names:
        names = [header[c] or f"column{c + 1}" for c in kept]
    if names is None and (suffix, len(columns)) in _IMPLIED:
        names = _IMPLIED[suffix, len(columns)].split()
    name_columns(columns, names, table)
    table.columns = {name: _narrowed(values) for name, values in table.columns.items()}
    return table


def _guarded(text: str) -> str:
    """A cell that no spreadsheet runs as a formula, and that stays one cell on one line."""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text).strip()
    text = "'" + text if text.lstrip("'").startswith(_FORMULA) else text
    text = re.sub(r"(?<=[,;])\s*(?=\"*[=+@-])", "'", text)  # Where another delimiter is assumed.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"| ]', text) else text


def _unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA) else text


def _cells(values: Array, empty: str) -> list[str]:
    if values.dtype.kind == "U":
        return [_guarded(text) or empty for text in values.tolist()]
    return list(map(repr, (values.astype(np.uint8) if values.dtype == bool else values).tolist()))


def _flat(table: Table, form: str) -> Table:
    axes = dict(zip(AXES, table.metadata.get("crs", {}).get("axes", AXES), strict=True))
    flat = Table(notes=table.notes)
    for name, values in table.columns.items():
        if values.ndim == 1:
            flat.add(axes.get(name, name), values)
            continue
        table.notes.append(f"{form} holds the field {name!r} as one column for each component")
        for number, part in enumerate(values.T):
            flat.add(f"{name}_{number}", part)
    return flat


def write(file: BinaryIO, table: Table, chunks: Chunks | None = None, delimiter: str = ",") -> None:
    """Between spaces, the header is a comment, and bare positions get none."""
    form, mark, empty = ("CSV", "", "") if delimiter == "," else ("text", "# ", '""')
    flat = _flat(table, form)
    header = [_guarded(name) or empty for name in flat.columns]
    for name, cell in zip(flat.columns, header, strict=True):
        if _unguarded(cells_of(cell, ",")[0]) != name:
            table.notes.append(f"{form} holds the field {name!r} as {cell}")
    if not mark or header != list(AXES) or len(table) == 0:
        file.write((mark + delimiter.join(header) + "\n").encode())
    for part in (_flat(chunk, form) for chunk in chunks.tables) if chunks else [flat]:
        for start in range(0, len(part), _ROWS_AT_ONCE):
            cells = [_cells(c[start : start + _ROWS_AT_ONCE], empty) for c in part.columns.values()]
            file.write(("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode())
