"""Text with one point on each line: XYZ, TXT, CSV and PTS."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._core.notices import warn
from ..table import AXES, KNOWN_NAMES, Array, Chunks, Table, name_columns, plain_name
from .cells import as_literal, decimal_marks, is_integer, is_missing, is_number
from .decoding import read_text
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
_HEAD = 2**19  # The characters of a long file from which its dialect is judged.


def _parse_count(line: str) -> int | None:
    """Return the number on a line that holds only a count of rows, as PTS files have."""
    text = line.strip(' \t,;|"')
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def _has_decimal_commas(dialect: Dialect) -> bool:
    cells = (cell for row in dialect.sample for cell in row)
    return dialect.delimiter != "," and decimal_marks(cells) == {","}


def _parse_plain_rows(lines: list[str] | Path, dialect: Dialect, encoding: str) -> list[Array]:
    """Parse rows of plain numbers with NumPy, in the types that the first of them have."""
    whole = [all(is_integer(row[c]) for row in dialect.sample) for c in range(dialect.width)]
    layout = np.dtype([(f"f{c}", np.int64 if w else np.float64) for c, w in enumerate(whole)])
    if isinstance(lines, list) and _has_decimal_commas(dialect):
        # A point would separate thousands here, and is left to the careful reader.
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    rows = load(
        lines,
        layout,
        delimiter=dialect.delimiter,
        skiprows=dialect.start,
        ndmin=1,
        encoding=encoding,
    )
    return [rows[name] for name in layout.names or ()]


def _to_literal(cell: str, marks: set[str]) -> str:
    """Return a cell as ``float`` takes it, or "" if it is a word."""
    if is_number(cell):
        return as_literal(cell, marks)
    return "nan" if is_missing(cell) else ""


def _parse_column(
    cells: tuple[str, ...], lines: list[int], marks: set[str], numeric: bool
) -> Array:
    """Parse numbers, or keep text if most cells are that and the column need not be ``numeric``."""
    literals = [_to_literal(cell, marks) for cell in cells]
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
    return np.array([_unescape(cell) for cell in cells])


def _join_quoted_lines(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """Yield numbered lines, in which a line break within quotes has become a space."""
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        while line.count('"') % 2 and re.search(r'(^|[,;|\s])"[^"]*$', line):
            following = next(numbered, None)
            if following is None or len(line) > 64 * _LONGEST_TEXT:
                raise ValueError(f"line {number} has a quote that is never closed")
            line = f"{line} {following[1]}"
        yield number, line


def _parse_any_rows(lines: list[str], dialect: Dialect, counts: list[int]) -> list[Array]:
    """Parse rows cell by cell, for quotes, text, empty cells and comments.

    The number on each further count line is added to ``counts``.
    """
    rows = []
    numbers = []
    for number, line in _join_quoted_lines(lines, dialect.start):
        cells = cells_of(line, dialect.delimiter)
        if not any(cells) or is_comment(cells):
            continue
        if counts and (count := _parse_count(line)) is not None:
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
        _parse_column(cells, numbers, marks, place < len(names) and names[place] in KNOWN_NAMES)
        for place, cells in enumerate(zip(*rows, strict=True))
    ]


def _narrow(values: Array) -> Array:
    """Store integers in 32 bits where they fit, as text declares no types."""
    if values.dtype != np.int64 or len(values) == 0:
        return values
    low = values.min()
    high = values.max()
    return values.astype(np.int32) if -(2**31) <= low <= high < 2**31 else values


def _leading_count(lines: list[str], dialect: Dialect) -> list[int]:
    """Return the count on the last count line above the rows, in a list of one or none."""
    return [n for line in lines[: dialect.start] if (n := _parse_count(line)) is not None][-1:]


def _parse(file: BinaryIO) -> tuple[Dialect, list[Array], list[int]]:
    """Return the dialect, the columns, and the numbers on the count lines."""
    text, encoding = read_text(file)
    if len(text) > _HEAD:  # NumPy reads a file faster than a list of lines, and in less memory.
        head = text[:_HEAD].split("\n")[:-1]
        with suppress(ValueError):
            dialect = sniff(head)
            if dialect.sample and not _has_decimal_commas(dialect):
                columns = _parse_plain_rows(Path(file.name), dialect, encoding)
                return dialect, columns, _leading_count(head, dialect)
    lines = text.split("\n")
    del text
    dialect = sniff(lines)
    counts = _leading_count(lines, dialect)
    try:
        return dialect, _parse_plain_rows(lines, dialect, encoding), counts
    except ValueError:
        return dialect, _parse_any_rows(lines, dialect, counts), counts


def read(file: BinaryIO, suffix: str, names: list[str] | None) -> Table:
    dialect, columns, counts = _parse(file)
    table = Table()
    if len(columns[0]) < sum(counts):
        raise ValueError(
            f"is truncated: it promises {sum(counts)} rows, and {len(columns[0])} follow"
        )
    if counts and len(columns[0]) > sum(counts):
        warn(f"its count line says {sum(counts)}, but it has {len(columns[0])} rows")
    if dialect.doubtful:
        warn(f"line {dialect.doubtful[-1]} is no row of numbers, and is skipped")
    header = [_unescape(name) for name in dialect.names or [""] * len(columns)]
    # A delimiter at either end of every row gives a column without a name or a value.
    kept = [
        place
        for place, values in enumerate(columns)
        if header[place] or values.dtype.kind != "f" or not np.isnan(values).all()
    ]
    columns = [columns[place] for place in kept]
    if names is None and dialect.names:
        names = [header[place] or f"column{place + 1}" for place in kept]
    if names is None and (suffix, len(columns)) in _IMPLIED:
        names = _IMPLIED[suffix, len(columns)].split()
    name_columns(columns, names, table)
    table.columns = {name: _narrow(values) for name, values in table.columns.items()}
    return table


def _escape(text: str) -> str:
    """Make a cell that no spreadsheet runs as a formula, and that stays one cell on one line."""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text).strip()
    text = "'" + text if text.lstrip("'").startswith(_FORMULA) else text
    text = re.sub(r"(?<=[,;])\s*(?=\"*[=+@-])", "'", text)  # Where another delimiter is assumed.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"| ]', text) else text


def _unescape(text: str) -> str:
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA) else text


def _format_cells(values: Array, empty: str) -> list[str]:
    if values.dtype.kind == "U":
        return [_escape(text) or empty for text in values.tolist()]
    return list(map(repr, (values.astype(np.uint8) if values.dtype == bool else values).tolist()))


def _flatten(table: Table, form: str) -> Table:
    """Give each component a column of its own, and the axes the names that they were read with."""
    axes = dict(zip(AXES, table.metadata.get("crs", {}).get("axes", AXES), strict=True))
    flat = Table()
    for name, values in table.columns.items():
        if values.ndim == 1:
            flat.add(axes.get(name, name), values)
            continue
        warn(f"{form} holds the field {name!r} as one column for each component")
        for number, part in enumerate(values.T):
            flat.add(f"{name}_{number}", part)
    return flat


def write(file: BinaryIO, table: Table, chunks: Chunks | None = None, delimiter: str = ",") -> None:
    """Write rows of text. Between spaces, the header is a comment, and bare positions get none."""
    is_csv = delimiter == ","
    form = "CSV" if is_csv else "text"
    mark = "" if is_csv else "# "
    empty = "" if is_csv else '""'
    flat = _flatten(table, form)
    header = [_escape(name) or empty for name in flat.columns]
    for name, cell in zip(flat.columns, header, strict=True):
        if _unescape(cells_of(cell, ",")[0]) != name:
            warn(f"{form} holds the field {name!r} as {cell}")
    if not mark or header != list(AXES) or len(table) == 0:
        file.write((mark + delimiter.join(header) + "\n").encode())
    parts = (_flatten(chunk, form) for chunk in chunks.tables) if chunks else [flat]
    for part in parts:
        for start in range(0, len(part), _ROWS_AT_ONCE):
            cells = [
                _format_cells(c[start : start + _ROWS_AT_ONCE], empty)
                for c in part.columns.values()
            ]
            file.write(("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode())
