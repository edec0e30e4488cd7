"""Whether a column holds numbers or text. An identifier may look like a number, and not be one."""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._core.notices import warn
from ..errors import option
from ..las.fields import standard_name
from ..table import (
    AXIS_NAMES,
    DEGREE_NAMES,
    KNOWN_NAMES,
    QUANTITY_WORDS,
    Array,
    find_names,
    plain_name,
)
from .cells import as_literal, is_integer, is_missing, is_number, unguard
from .dialect import LONGEST_TEXT, Dialect

# The whole names of identifiers, and the last words of such names.
_IDENTIFIERS = re.compile(r"(point|punkt|pt|pkt|pnt|p)?(id|name|code|no|nr|num|number|nummer|#)?")
_LAST_WORDS = re.compile(
    r"(f|u|uu|gu|object)?id|identifier|name|code|no|nr|num|number|nummer|tag|serial|marker|station"
)
# The last words of the names of numbers that programs compute with.
_NUMBER_WORDS = QUANTITY_WORDS | {"batch", "class", "count", "index", "instance", "ring"}
_GUESSED_NAME = re.compile(r"column\d+")
_LEADING_ZERO = re.compile(r"[-+]?0\d", re.A)
_PADDED = re.compile(r"^0\d+$", re.M | re.A)
_NOT_WHOLE = re.compile(r"\d[.,]\d*[1-9]\d*$", re.M | re.A)
_IDLE_ZERO = re.compile(r"^0\d|\d[.,]\d*0$", re.M | re.A)
_LIKE_A_POWER = re.compile(r"^\d+e\d+$", re.M | re.A | re.I)  # Programs print 1e+05.
_STAMP = re.compile(r"\d{9,10}\.(\d{7,9})", re.A)  # Seconds since 1970, finer than float64.
_EXACT_INTEGERS = 2**53  # float64 holds all up to this one.
_BLOCK = 2**17  # This many characters stay in the cache.


class Role(Enum):
    COORDINATE = auto()  # It must hold numbers.
    MEASURE = auto()  # It is a colour or a standard field of LAS, which need numbers.
    NUMBER = auto()  # Its name or its file suggests that leading zeros mean nothing.
    IDENTIFIER = auto()
    OTHER = auto()


class Column(NamedTuple):
    name: str
    role: Role


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|#", plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def is_identifier(name: str) -> bool:
    """Tell whether a column's name says that it names or numbers things."""
    words = _words(name)
    if not words or words == ["p"] or standard_name(name):
        return False
    return bool(_LAST_WORDS.fullmatch(words[-1]) or _IDENTIFIERS.fullmatch("".join(words)))


def assign_roles(names: list[str], sample: list[list[str]]) -> list[Column]:
    """Judge the columns by their names, and by the cells of the first rows in ``sample``."""
    axes = find_names(names, AXIS_NAMES + DEGREE_NAMES) or []
    cells = dict(zip(names, zip(*sample, strict=True), strict=False))
    padded = [name for name in cells if any(map(_LEADING_ZERO.match, cells[name]))]
    # Zeros say nothing about a column if the program that wrote the file pads every number.
    pads_all = set(padded) & set(axes) or len(list(filter(_GUESSED_NAME.fullmatch, padded))) > 1

    def role_of(name: str) -> Role:
        if name in axes:
            return Role.COORDINATE
        if name == "_" or plain_name(name) in KNOWN_NAMES or standard_name(name):
            return Role.MEASURE
        if is_identifier(name):
            return Role.IDENTIFIER
        is_counted = _is_number_by_name(name, cells.get(name, ()))
        return Role.NUMBER if pads_all or is_counted else Role.OTHER

    return [Column(name, role_of(name)) for name in names]


def _is_number_by_name(name: str, cells: Sequence[str]) -> bool:
    """Tell whether a name is that of a quantity or a class. Labels that all differ name points."""
    last_word = "".join(_words(name)[-1:])
    return last_word in _NUMBER_WORDS or (last_word == "label" and len(set(cells)) < len(cells))


def _is_too_fine(cell: str) -> bool:
    """Tell whether a cell is a time stamp whose last digits float64 would change."""
    stamp = _STAMP.fullmatch(cell)
    if stamp is None:
        return False
    return cell != f"{float(cell):.{len(stamp[1])}f}" and cell.rstrip("0") != repr(float(cell))


def _has_padded_number(text: str, delimiter: str | None) -> bool:
    """Tell whether some cell begins with a zero and a digit, faster than a pattern would."""
    for start in range(0, len(text), _BLOCK):
        block = "\n" + text[: _BLOCK + 1] if start == 0 else text[start - 1 : start + _BLOCK + 1]
        codes = np.frombuffer(block.encode("ascii", "replace"), np.uint8)
        begins = (codes[:-2] <= ord(" ")) | (codes[:-2] == ord(delimiter or " "))
        if (begins & (codes[1:-1] == ord("0")) & (codes[2:] - np.uint8(ord("0")) < 10)).any():
            return True
    return False


def _has_huge_values(values: Array) -> bool:
    return values.dtype.kind == "f" and bool((abs(values) >= _EXACT_INTEGERS).any())


def doubtful_columns(
    roles: list[Column], columns: list[Array], dialect: Dialect, text: str
) -> list[int]:
    """Return the places of the columns of plain numbers that :func:`keeps_spelling` must see."""
    doubtful = []
    perhaps_padded = []
    for place, ((_, role), values) in enumerate(zip(roles, columns, strict=True)):
        if role is Role.COORDINATE or (role is Role.MEASURE and not _has_huge_values(values)):
            continue
        if values.dtype.kind == "i":
            perhaps_padded.append(place)
            continue
        cells = [row[place] for row in dialect.sample]
        are_integers = all(is_integer(cell) or cell.lower() == "nan" for cell in cells)
        if role is Role.IDENTIFIER or are_integers or any(map(_is_too_fine, cells)):
            doubtful.append(place)
    if perhaps_padded and _has_padded_number(text, dialect.delimiter):
        doubtful += perhaps_padded
    return doubtful


def _loses_digits(cells: Sequence[str]) -> bool:
    """Tell whether no type of number holds all the digits of a column."""
    long = [cell for cell in cells if len(cell) > 15]
    if any(map(_is_too_fine, long)):
        return True
    large = [cell for cell in long if re.fullmatch(r"[-+]?\d+", cell, re.A)]
    if all(abs(int(cell)) <= _EXACT_INTEGERS for cell in large):
        return False
    return _are_whole(cells) and _to_integers(cells) is None


def _are_whole(cells: Sequence[str]) -> bool:
    """Tell whether each cell is all digits, or says that its value is missing."""
    others = (cell for cell in cells if not cell.lstrip("+-").isdigit())
    return all(is_missing(cell) or cell.lower() == "nan" for cell in others)


def _is_filled_out(column: Column, cells: Sequence[str], width: int) -> bool:
    """Tell whether leading zeros only bring the numbers of a column to one ``width``."""
    if column.role is Role.NUMBER:
        return all(len(cell) >= width for cell in cells if cell.isdigit())
    return column.role is Role.MEASURE


def keeps_spelling(column: Column, cells: Sequence[str]) -> bool:
    """Tell whether a column of numbers must stay text. Warn if its name gives no hint of that."""
    if column.role is Role.COORDINATE or column.name == "_":
        return False
    if column.role is Role.MEASURE and not _are_whole(cells):
        return False
    lines = "\n".join(cells)
    padded = _PADDED.search(lines)
    if column.role is Role.IDENTIFIER:
        # 12.10 is not 12.1, but 12.000 is how some programs print every whole number.
        has_parts = _NOT_WHOLE.search(lines) and _IDLE_ZERO.search(lines)
        return bool(padded or has_parts or _LIKE_A_POWER.search(lines) or _loses_digits(cells))
    if padded and _are_whole(cells) and not _is_filled_out(column, cells, len(padded[0])):
        warn(f"the column {column.name!r} is kept as text, for the leading zero of {padded[0]}")
        return True
    if _loses_digits(cells):
        warn(f"the column {column.name!r} is kept as text, as a float would lose its last digits")
        return True
    return False


def _to_integers(cells: Sequence[str]) -> Array | None:
    """Parse the cells as integers, or return None if 64 bits do not hold them all."""
    if all(map(is_integer, cells)):
        integers = list(map(int, cells))
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(integers) <= max(integers) <= np.iinfo(dtype).max:
                return np.array(integers, dtype)
    return None


def _to_literal(cell: str, marks: set[str]) -> str:
    """Return a cell as ``float`` takes it, or "" if it is a word."""
    if is_number(cell):
        return as_literal(cell, marks)
    return "nan" if is_missing(cell) else ""


def as_text(cells: Sequence[str]) -> Array:
    if max(map(len, cells)) > LONGEST_TEXT:
        raise ValueError(f"has a cell of more than {LONGEST_TEXT} characters")
    # An accent may be a character of its own, which must not make another category.
    return np.array([unicodedata.normalize("NFC", unguard(cell)) for cell in cells])


def as_numbers(text: Array) -> Array | None:
    """Return the numbers that a field of text spells, or None if it has words."""
    literals = [_to_literal(cell, set()) for cell in text.ravel().tolist()]
    return _to_numbers(literals).reshape(text.shape) if literals and all(literals) else None


def _to_numbers(literals: list[str]) -> Array:
    integers = _to_integers(literals)
    return np.array(list(map(float, literals))) if integers is None else integers


def parse_column(column: Column, cells: Sequence[str], lines: list[int], marks: set[str]) -> Array:
    """Parse a column as numbers, or keep it as text. ``lines`` has the line of each cell."""
    literals = [_to_literal(cell, marks) for cell in cells]
    if not all(literals):
        place = literals.index("")
        fault = f"line {lines[place]}: {cells[place][:30]!r} is not a number"
        if column.role is Role.COORDINATE:
            raise ValueError(
                f"{fault}, but its column is read as the coordinate {column.name!r}; "
                f"if it is none, name the columns with {option('columns')}"
            )
        if column.name != "_" and any(map(is_number, cells)):
            warn(f"{fault}, so the column {column.name!r} is kept as text")
        return as_text(cells)
    if keeps_spelling(column, cells):
        return as_text(cells)
    return _to_numbers(literals)
