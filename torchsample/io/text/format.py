"""Text with one point on each line: XYZ, TXT, CSV and PTS."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._core.notices import warn
from ..table import AXES, Array, Chunks, Table, name_columns
from .cells import decimal_marks, escape, is_integer, is_missing, is_number, unescape
from .columns import (
    LONGEST_TEXT,
    Column,
    Role,
    as_text,
    assign_roles,
    doubtful_columns,
    is_identifier,
    keeps_spelling,
    parse_column,
    warn_of_units,
)
from .decoding import Decoded, read_text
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


def _restore_identifiers(
    lines: list[str] | Path,
    dialect: Dialect,
    decoded: Decoded,
    roles: list[Column],
    columns: list[Array],
) -> list[Array]:
    """Read again, as text, those of the plain ``columns`` whose numbers may not say it all."""
    places = doubtful_columns(roles, columns, dialect, decoded.text)
    if not places:
        return columns
    options = {"delimiter": dialect.delimiter, "skiprows": dialect.start, "ndmin": 2}
    rows = load(lines, object, usecols=places, encoding=decoded.encoding, **options)
    restored = list(columns)
    for place, cells in zip(places, rows.T, strict=True):
        typed = list(map(str.strip, cells))
        if keeps_spelling(roles[place], typed):
            restored[place] = as_text(typed)
    return restored


def _join_quoted_lines(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """Yield numbered lines, in which a line break within quotes has become a space."""
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        while line.count('"') % 2 and re.search(r'(^|[,;|\s])"[^"]*$', line):
            following = next(numbered, None)
            if following is None or len(line) > 64 * LONGEST_TEXT:
                raise ValueError(f"line {number} has a quote that is never closed")
            line = f"{line} {following[1]}"
        yield number, line


def _warn_of_rows_as_comments(lines: list[str], dialect: Dialect, roles: list[Column]) -> None:
    """Warn of comments that may be rows, whose first cell is a name such as #12."""
    axes = [place for place, column in enumerate(roles) if column.role is Role.COORDINATE]
    if not axes or 0 in axes:
        return
    for number, line in enumerate(lines, 1):
        cells = cells_of(line, dialect.delimiter) if is_comment([line.lstrip(' "')]) else []
        if len(cells) == dialect.width and all(is_number(cells[place]) for place in axes):
            warn(f"line {number} begins with {cells[0][:30]!r}, and is skipped as a comment")
            return


def _parse_any_rows(
    lines: list[str], dialect: Dialect, roles: list[Column], counts: list[int]
) -> list[Array]:
    """Parse rows cell by cell, for quotes, text, empty cells and comments.

    The number on each further count line is added to ``counts``.
    """
    _warn_of_rows_as_comments(lines, dialect, roles)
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
    marks = decimal_marks(cell for row in rows[:1000] for cell in row)
    return [
        parse_column(role, cells, numbers, marks)
        for role, cells in zip(roles, zip(*rows, strict=True), strict=False)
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


def _roles_of(dialect: Dialect, suffix: str, names: list[str] | None) -> list[Column]:
    """Foresee from the first rows what each column will be named, and so what it holds."""
    header = dialect.names or [""] * dialect.width
    if names is None and dialect.names:
        names = [name or f"column{n}" for n, name in enumerate(header, 1)]
        return assign_roles(names, dialect.sample)
    filled = [
        place
        for place, name in enumerate(header)
        if name or not all(is_missing(row[place]) for row in dialect.sample)
    ]
    if names is None:
        # Three more columns may be a colour, whose numbers some programs pad with zeros.
        usual = _IMPLIED[".xyzrgb", 6] if len(filled) == 6 else "x y z"
        names = _IMPLIED.get((suffix, len(filled)), usual).split()
    given = dict(
        zip(range(len(names)) if len(names) == len(header) else filled, names, strict=False)
    )
    names = [given.get(place, f"column{place + 1}") for place in range(len(header))]
    return assign_roles(names, dialect.sample)


def _parse(
    file: BinaryIO, suffix: str, names: list[str] | None
) -> tuple[Dialect, list[Array], list[int]]:
    """Return the dialect, the columns, and the numbers on the count lines."""
    decoded = read_text(file)
    # NumPy reads a file faster than a list of lines, and in less memory.
    if len(decoded.text) > _HEAD:
        head = decoded.text[:_HEAD].split("\n")[:-1]
        with suppress(ValueError):
            dialect = sniff(head)
            if dialect.sample and not _has_decimal_commas(dialect):
                path = Path(file.name)
                columns = _parse_plain_rows(path, dialect, decoded.encoding)
                roles = _roles_of(dialect, suffix, names)
                columns = _restore_identifiers(path, dialect, decoded, roles, columns)
                return dialect, columns, _leading_count(head, dialect)
    lines = decoded.text.split("\n")
    dialect = sniff(lines)
    roles = _roles_of(dialect, suffix, names)
    counts = _leading_count(lines, dialect)
    try:
        columns = _parse_plain_rows(lines, dialect, decoded.encoding)
    except ValueError:
        return dialect, _parse_any_rows(lines, dialect, roles, counts), counts
    return dialect, _restore_identifiers(lines, dialect, decoded, roles, columns), counts


def read(file: BinaryIO, suffix: str, names: list[str] | None) -> Table:
    dialect, columns, counts = _parse(file, suffix, names)
    table = Table()
    if len(columns[0]) < sum(counts):
        raise ValueError(
            f"is truncated: it promises {sum(counts)} rows, and {len(columns[0])} follow"
        )
    if counts and len(columns[0]) > sum(counts):
        warn(f"its count line says {sum(counts)}, but it has {len(columns[0])} rows")
    if dialect.doubtful:
        warn(f"line {dialect.doubtful[-1]} is no row of numbers, and is skipped")
    header = [unescape(name) for name in dialect.names or [""] * len(columns)]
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
    warn_of_units(list(table.columns))
    table.columns = {name: _narrow(values) for name, values in table.columns.items()}
    return table


def _format_cells(name: str, values: Array, empty: str) -> list[str]:
    if values.dtype.kind == "U":
        return [escape(text) or empty for text in values.tolist()]
    cells = list(map(repr, (values.astype(np.uint8) if values.dtype == bool else values).tolist()))
    if values.dtype.kind == "f" and is_identifier(name):  # An empty cell has made floats of them.
        return [empty if cell == "nan" else cell.removesuffix(".0") for cell in cells]
    return cells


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
    header = [escape(name) or empty for name in flat.columns]
    for name, cell in zip(flat.columns, header, strict=True):
        if unescape(cells_of(cell, ",")[0]) != name:
            warn(f"{form} holds the field {name!r} as {cell}")
    if not mark or header != list(AXES) or len(table) == 0:
        file.write((mark + delimiter.join(header) + "\n").encode())
    parts = (_flatten(chunk, form) for chunk in chunks.tables) if chunks else [flat]
    for part in parts:
        for start in range(0, len(part), _ROWS_AT_ONCE):
            cells = [
                _format_cells(name, c[start : start + _ROWS_AT_ONCE], empty)
                for name, c in part.columns.items()
            ]
            file.write(("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode())
