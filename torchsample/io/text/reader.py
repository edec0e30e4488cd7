"""Reading text with one point on each line: XYZ, TXT, CSV and PTS."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..errors import option
from ..streams import Reading
from ..table import Array, Table, name_columns
from .cells import decimal_marks, is_integer, is_missing, is_number, unguard
from .columns import (
    Column,
    Role,
    as_text,
    assign_roles,
    doubtful_columns,
    keeps_spelling,
    parse_column,
)
from .decoding import Decoded, read_text, without_blank_lines
from .dialect import Dialect, cells_of, is_comment, join_quoted_lines, may_be_named_point, sniff
from .rows import load
from .typed import Lines, Style

# The columns that a suffix implies, by their number.
_IMPLIED = {
    (".pts", 4): "x y z intensity",
    (".pts", 6): "x y z red green blue",
    (".pts", 7): "x y z intensity red green blue",
    (".xyzn", 6): "x y z nx ny nz",
    (".xyzrgb", 6): "x y z red green blue",
}
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\W*", re.I)
_HEAD = 2**19  # The characters of a long file from which its dialect is judged.


class _Parsed(NamedTuple):
    """The columns of a file, the numbers on its count lines, and what gives each row's line."""

    dialect: Dialect
    columns: list[Array]
    counts: list[int]
    split: Callable[[], list[str]]
    decimal: str


def _parse_count(line: str) -> int | None:
    """Return the number on a line that holds only a count of rows, as PTS files have."""
    text = line.strip(' \t,;|"')
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def _has_decimal_commas(dialect: Dialect) -> bool:
    cells = (cell for row in dialect.sample for cell in row)
    return dialect.delimiter != "," and decimal_marks(cells) == {","}


def _marks_of(rows: list[list[str]], roles: list[Column], delimiter: str | None) -> set[str]:
    """Return the file's decimal marks. The coordinates decide, and no name or remark does."""
    axes: list[str] = []
    others = {"."} if delimiter == "," else set()
    for (name, role), cells in zip(roles, zip(*rows, strict=True), strict=True):
        if role is Role.COORDINATE:
            axes += filter(is_number, cells)
        elif name != "_" and role is not Role.IDENTIFIER:
            is_numeric = all(is_number(cell) or is_missing(cell) for cell in cells)
            others |= decimal_marks(cells) if is_numeric else set()
    used = set("".join(axes)) & {".", ","}
    if (marks := decimal_marks(axes)) or not used:
        return marks or others
    if len(marks := used & (others or used)) != 1:
        cell = next(cell for cell in axes if used & set(cell))
        raise ValueError(
            f"the coordinate {cell!r} may have decimals or thousands; save the file without "
            f"separators of thousands, or skip what has another mark with _ in {option('columns')}"
        )
    return marks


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


def _is_point(cells: list[str], dialect: Dialect, roles: list[Column], reading: Reading) -> bool:
    """Tell whether a line that begins like a comment is a point, with a name such as #12."""
    axes = [place for place, column in enumerate(roles) if column.role is Role.COORDINATE]
    if not may_be_named_point(cells) or len(cells) != dialect.width:
        return False
    if all(is_comment(row) for row in dialect.sample):
        return True
    if 0 in axes or not all(is_number(cells[place]) for place in axes):
        return False
    # Among points named 11 and 13, or P1 and P3, someone may have put # before 12 or P2.
    if cells[0][1:].isdigit() and not any(is_number(row[0]) for row in dialect.sample):
        return True
    return reading.keeps_extra_points(f"the line of {cells[0][:30]!r} may be a point or a comment")


def _parse_any_rows(
    lines: list[str], dialect: Dialect, roles: list[Column], reading: Reading
) -> _Parsed:
    """Parse rows cell by cell, for quotes, text, empty cells and comments."""
    counts = _leading_count(lines, dialect)
    rows = []
    numbers = []
    typed = []
    lasts = [row[-1] for row in dialect.sample]
    ends_in_text = dialect.delimiter and not any(map(is_number, lasts))
    for number, line in join_quoted_lines(lines, dialect.start):
        cells = cells_of(line, dialect.delimiter)
        if not any(cells) or (is_comment(cells) and not _is_point(cells, dialect, roles, reading)):
            continue
        if counts and (count := _parse_count(line)) is not None:
            counts.append(count)
            continue
        # A point may lack its description, unless the file ends there and may have been cut off.
        may_be_short = not any(lasts) or (ends_in_text and number + 1 < len(lines))
        if len(cells) == dialect.width - 1 and may_be_short:
            cells.append("")
        if len(cells) < dialect.width or any(cells[dialect.width :]):
            raise ValueError(
                f"line {number + 1} has {len(cells)} values in place of {dialect.width}"
            )
        rows.append(cells[: dialect.width])
        numbers.append(number + 1)
        typed.append(line)
    total = next(filter(_TOTAL.fullmatch, rows[-1]), None) if len(rows) > 1 else None
    if total and not reading.keeps_extra_points(f"its last row, {total!r}, may be no point"):
        del rows[-1], numbers[-1], typed[-1]
    if not rows:
        raise ValueError("has no rows of numbers")
    marks = _marks_of(rows[:1000], roles, dialect.delimiter)
    columns = [
        parse_column(role, cells, numbers, decimal_marks(cells[:1000]) or marks)
        for role, cells in zip(roles, zip(*rows, strict=True), strict=True)
    ]
    return _Parsed(dialect, columns, counts, lambda: typed, "," if marks == {","} else ".")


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


def _header_of(dialect: Dialect, names: list[str] | None) -> list[str]:
    """Return the header's name for each column, or "". The user's ``names`` settle a misfit."""
    header = dialect.names or [""] * dialect.width
    if len(header) == dialect.width:
        return header
    ends_with_delimiter = not any(row[-1] for row in dialect.sample)
    if len(header) == dialect.width - 1 and ends_with_delimiter:
        return [*header, ""]
    if names is None:
        raise ValueError(
            f"its header names {len(header)} columns, and its rows have {dialect.width}; "
            f"name them with {option('columns')}"
        )
    return [""] * dialect.width


def _roles_of(dialect: Dialect, suffix: str, names: list[str] | None) -> list[Column]:
    """Foresee from the first rows what each column will be named, and so what it holds."""
    header = _header_of(dialect, names)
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


def _parse(decoded: Decoded, path: Path, suffix: str, reading: Reading) -> _Parsed:
    def parse_plain(source: list[str] | Path, head: list[str], dialect: Dialect) -> _Parsed:
        def split() -> list[str]:
            return without_blank_lines(decoded.text.split("\n")[dialect.start :])

        columns = _parse_plain_rows(source, dialect, decoded.encoding)
        roles = _roles_of(dialect, suffix, reading.columns)
        columns = _restore_identifiers(source, dialect, decoded, roles, columns)
        decimal = "," if _has_decimal_commas(dialect) else "."
        return _Parsed(dialect, columns, _leading_count(head, dialect), split, decimal)

    # NumPy reads a file faster than a list of lines, and in less memory.
    if len(decoded.text) > _HEAD:
        head = decoded.text[:_HEAD].split("\n")[:-1]
        with suppress(ValueError):
            dialect = sniff(head)
            if dialect.sample and not _has_decimal_commas(dialect):
                return parse_plain(path, head, dialect)
    lines = decoded.text.split("\n")
    dialect = sniff(lines)
    with suppress(ValueError):
        return parse_plain(lines, lines, dialect)
    return _parse_any_rows(lines, dialect, _roles_of(dialect, suffix, reading.columns), reading)


def _style_of(decoded: Decoded, dialect: Dialect, names: list[str], decimal: str) -> Style:
    end = 0
    for _ in range(dialect.start):
        end = decoded.text.find("\n", end) + 1 or len(decoded.text)
    preamble = decoded.text[:end].split("\n")[: dialect.start]
    counting = [number for number, line in enumerate(preamble) if _parse_count(line) is not None]
    return Style(
        delimiter=dialect.delimiter,
        names=tuple(names),
        preamble=tuple(preamble),
        header=dialect.header,
        count_line=counting[-1] if counting else None,
        decimal=decimal,
        encoding=decoded.encoding,
        has_mark=decoded.has_mark,
        newline=decoded.newline,
    )


def read(file: BinaryIO, reading: Reading, suffix: str) -> Table:
    decoded = read_text(file)
    dialect, columns, counts, split, decimal = _parse(decoded, Path(file.name), suffix, reading)
    num_rows = len(columns[0])
    if num_rows < sum(counts):
        raise ValueError(f"is truncated: it promises {sum(counts)} rows, and {num_rows} follow")
    num_rows = reading.settle_count(sum(counts), num_rows) if counts else num_rows
    if dialect.doubtful and reading.extra_points != "drop":
        raise ValueError(
            f"line {dialect.doubtful[-1]} may be a faulty point; mend it, or say drop with "
            f"{option('extra_points')} if it is a title"
        )
    names = reading.columns
    header = list(map(unguard, _header_of(dialect, names)))
    columns = [_narrow(values[:num_rows]) for values in columns]
    # A delimiter at either end of every row gives a column without a name or a value.
    kept = [
        place
        for place, values in enumerate(columns)
        if header[place] or values.dtype.kind != "f" or not np.isnan(values).all()
    ]
    if names is None and dialect.names:
        names = [header[place] or f"column{place + 1}" for place in kept]
    if names is None and (suffix, len(kept)) in _IMPLIED:
        names = _IMPLIED[suffix, len(kept)].split()
    table = Table()
    given = dict(zip(kept, name_columns([columns[p] for p in kept], names, table), strict=True))
    table.metadata = {
        "format": suffix,
        "text": _style_of(
            decoded, dialect, [given.get(p, "_") for p in range(len(columns))], decimal
        ),
        "lines": Lines(split, columns, np.arange(num_rows)),
    }
    return table
