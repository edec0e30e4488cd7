"""Writing text: in the style of the file that was read, or else as plain CSV or XYZ."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ..._core.notices import warn
from ..errors import lose
from ..table import AXES, Array, Chunks, Table, in_file_order
from .cells import guard, unguard
from .columns import is_identifier
from .dialect import LONGEST_TEXT, cells_of, without_comment_mark
from .typed import Lines, Style

_ROWS_AT_ONCE = 65536
_CONTROL = re.compile(r"[\x00\r\x1a\ufeff]")  # The reader would not give these back.


def _quote(cell: str, style: Style, is_text: bool = False) -> str:
    """Keep a cell in one piece. Text stays so whichever delimiter its reader assumes."""
    if is_text:
        needs_quotes = re.search(r'[,;"|\s]', cell) is not None
    else:
        needs_quotes = (style.delimiter or " ") in cell
    return (
        '"' + cell.replace('"', '""') + '"'
        if needs_quotes or not (cell or style.delimiter)
        else cell
    )


def _format_text(name: str, text: str, style: Style) -> str:
    plain = _CONTROL.sub(" ", text).strip()[:LONGEST_TEXT]
    if plain != text:
        lose(f"the field {name!r} has text that is too long or padded, or has NUL or CR in it")
    return _quote(guard(plain), style, is_text=True)


def _format_cells(name: str, values: Array, style: Style) -> list[str]:
    if values.dtype.kind == "U":
        return [_format_text(name, text, style) for text in values.tolist()]
    cells = list(map(repr, (values.astype(np.uint8) if values.dtype == bool else values).tolist()))
    if values.dtype.kind == "f" and is_identifier(name):  # An empty cell has made floats of them.
        cells = [_quote("", style) if cell == "nan" else cell.removesuffix(".0") for cell in cells]
    if values.dtype.kind == "f" and style.decimal != ".":
        cells = [_quote(cell.replace(".", style.decimal), style) for cell in cells]
    return cells


def _flatten(table: Table) -> dict[str, Array]:
    """Give each component a column, and each field the name that it was read with."""
    axes = dict(zip(AXES, table.metadata.get("crs", {}).get("axes", AXES), strict=True))
    flat = Table()
    for key, name in in_file_order(table).items():
        values = table.columns[key]
        if values.ndim == 1:
            flat.add(axes.get(name, name), values)
            continue
        warn(f"text holds the field {name!r} as one column for each component")
        for number, part in enumerate(values.T):
            flat.add(f"{name}_{number}", part)
    return flat.columns


def _format_name(name: str, style: Style) -> str:
    plain = " ".join(_CONTROL.sub(" ", name).split())
    if plain != name:
        warn(f"text holds the field {name!r} as {plain!r}")
    return _quote(guard(plain), style, is_text=True)


def _make_preamble(names: list[str], style: Style, num_rows: int) -> list[str]:
    """Return the lines above the rows, with a true count and a header for these ``names``."""
    delimiter = style.delimiter or " "
    lines = [guard(unguard(line)) for line in style.preamble]
    if style.count_line is not None:
        lines[style.count_line] = re.sub(r"\d+", str(num_rows), lines[style.count_line], count=1)
    has_rows_or_header = num_rows > 0 or style.header is not None
    is_bare = not style.names and not style.delimiter and tuple(names) == AXES
    if has_rows_or_header and (tuple(names) == style.names or is_bare):
        return lines
    width = len(style.names)
    header = "" if style.header is None else lines[style.header]
    is_aligned = len(cells_of(without_comment_mark(header), style.delimiter)) == width
    cells = [_format_name(name, style) for name in names]
    if style.header is not None and is_aligned and tuple(names[:width]) == style.names:
        lines[style.header] = delimiter.join([header, *cells[width:]])
        return lines
    mark = "" if style.delimiter else "# "  # Between spaces, other programs expect only numbers.
    return [*lines[: style.header], mark + delimiter.join(cells)]


def _format_rows(columns: dict[str, Array], style: Style) -> Iterator[tuple[str, ...]]:
    return zip(*(_format_cells(*column, style) for column in columns.items()), strict=True)


def _needs_new_cell(values: Array, old: Array) -> Array:
    """Mark the values that the job has changed, and the text that a spreadsheet would run."""
    if "U" not in (values.dtype.kind, old.dtype.kind):
        return np.asarray((values != old) & ((values == values) | (old == old)))
    pairs = zip(values.tolist(), old.tolist(), strict=True)
    return np.array([new != text or guard(text) != text for new, text in pairs], bool)


def _retype_rows(
    lines: list[str], old: list[Array], columns: dict[str, Array], style: Style
) -> list[str]:
    """Return the ``lines``, whose values were ``old``, with the values of ``columns``."""
    delimiter = style.delimiter or " "
    width = len(style.names)
    new_cells: dict[int, dict[int, str]] = {}
    for place, name in enumerate(style.names):
        values = old[place] if name == "_" else columns[name]
        rows = np.flatnonzero(_needs_new_cell(values, old[place]))
        for row, cell in zip(rows.tolist(), _format_cells(name, values[rows], style), strict=True):
            new_cells.setdefault(row, {})[place] = cell
    added = {name: values for name, values in columns.items() if name not in style.names}
    for row, line in enumerate(lines):
        is_even = '"' not in line and (not style.delimiter or line.count(delimiter) == width - 1)
        if row in new_cells or (added and not is_even):
            typed = [*cells_of(line, style.delimiter), ""][:width]
            cells = [_quote(c, style, v.dtype.kind == "U") for c, v in zip(typed, old, strict=True)]
            new = new_cells.get(row, {})
            lines[row] = delimiter.join(new.get(place, cell) for place, cell in enumerate(cells))
    if not added:
        return lines
    more = _format_rows(added, style)
    return [delimiter.join([line, *cells]) for line, cells in zip(lines, more, strict=True)]


def _make_blocks(
    columns: dict[str, Array], style: Style, typed: Lines | None
) -> Iterator[list[str]]:
    """Yield the lines of the rows, some thousands at a time."""
    lines = typed.split() if typed else []
    for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        block = {name: values[start : start + _ROWS_AT_ONCE] for name, values in columns.items()}
        if typed is None:
            yield list(map((style.delimiter or " ").join, _format_rows(block, style)))
        else:
            rows = typed.rows[start : start + _ROWS_AT_ONCE]
            old = [values[rows] for values in typed.columns]
            yield _retype_rows([lines[row] for row in rows.tolist()], old, block, style)


def _encode(lines: list[str], style: Style) -> bytes:
    text = "\n".join([*lines, ""]).replace("\n", style.newline)
    try:
        return text.encode(style.encoding)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"the input's encoding, {style.encoding}, has no {text[error.start]!r}; "
            "save the input as UTF-8, or choose another suffix"
        ) from None


def write(
    file: BinaryIO, table: Table, chunks: Chunks | None = None, delimiter: str | None = ","
) -> None:
    """Write rows of text. A ``delimiter`` of None is a space, and the input's own comes first."""
    style: Style = table.metadata.get("text", Style(delimiter))
    typed: Lines | None = table.metadata.get("lines")
    columns = _flatten(table)
    if typed and not set(style.names) <= {"_", *columns}:
        typed = None
    own = [name for name in style.names if typed or name in columns]
    names = [*own, *(name for name in columns if name not in own)]
    if style.has_mark and style.encoding.startswith("utf"):
        file.write("\ufeff".encode(style.encoding))
    file.write(_encode(_make_preamble(names, style, chunks.rows if chunks else len(table)), style))
    for part in map(_flatten, chunks.tables) if chunks else [columns]:
        ordered = {name: part[name] for name in names if name in part}
        for lines in _make_blocks(ordered, style, typed):
            file.write(_encode(lines, style))
