"""How a text file writes its rows: the delimiter, the decimal mark and the header."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from .cells import is_missing, is_number
from .table import KNOWN_NAMES, plain_name

_DELIMITERS = (";", "\t", "|", ",", None)  # None is any run of white space.
_SAMPLE = 300
_COMMENT = ("#", "//", "%", "```")


class Dialect(NamedTuple):
    delimiter: str | None
    start: int  # The first line of data.
    width: int
    names: list[str] | None
    sample: list[list[str]]


def cells_of(line: str, delimiter: str | None) -> list[str]:
    line = line.replace("\ufeff", "")
    if whole := re.fullmatch(r'\s*"([^"]*)"\s*', line):  # A spreadsheet saw one column.
        line = whole[1]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    line = line if delimiter else line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"has a bad quoted cell: {error}") from None
    return [cell.strip() for cell in cells]


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(_COMMENT) and not is_missing(cells[0])


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _is_data(cells: list[str]) -> bool:
    return _numbers(cells) >= 2 and not is_comment(cells)


def _names_in(line: str, delimiter: str | None, width: int) -> list[str] | None:
    """The names in a header, which may be a comment and have a delimiter of its own."""
    line = line.strip(" ").lstrip("#/%").strip(" ")
    if not KNOWN_NAMES & {plain_name(word) for word in re.split(r"[\s,;|\"']+", line)}:
        return None
    attempts = [cells_of(line, other) for other in (delimiter, *_DELIMITERS)]
    for names in attempts:
        names = [name.strip("'") if name.endswith("'") else name for name in names]
        if len(names) >= width and not any(names[width:]):
            return names[:width]
        if len(names) == width - 1 and len(KNOWN_NAMES & set(map(plain_name, names))) >= 3:
            return [*names, ""]  # The rows end with a delimiter.
    for names in attempts:
        if {"x", "y", "z"} <= set(map(plain_name, names)) and all(len(n) < 3 for n in names[:3]):
            raise ValueError(f"its header names {len(names)} columns, and its rows have {width}")
    return None


def sniff(lines: list[str]) -> Dialect:
    numbered = []
    for number, line in enumerate(lines):
        if line.strip(' \t,;|"\xa0'):
            numbered.append((number, line))
        if len(numbered) == _SAMPLE:
            break
    tail = [line for _, line in numbered[-50:]]
    delimiter = max(_DELIMITERS, key=lambda d: sum(_numbers(cells_of(line, d)) for line in tail))
    rows = [(number, cells_of(line, delimiter)) for number, line in numbered]
    data = [(number, cells) for number, cells in rows if _is_data(cells)]
    if not data:
        names = (
            _names_in(tail[-1], delimiter, len(re.split("[,;\t ]+", tail[-1].strip())))
            if tail
            else None
        )
        if names is None:
            raise ValueError("has no rows of numbers")
        return Dialect(delimiter, len(lines), len(names), names, [])
    # A title may hold numbers too, but not in the columns where the rows have them.
    patterns = Counter(tuple(map(is_number, cells)) for _, cells in reversed(data))
    usual = patterns.most_common(1)[0][0]
    start = next(number for number, cells in data if tuple(map(is_number, cells)) == usual)
    above = ((n, _names_in(line, delimiter, len(usual))) for n, line in numbered[::-1] if n < start)
    header, names = next(((n, names) for n, names in above if names), (-1, None))
    # Rows with a fault are rows too, and must not pass for titles.
    start = next(
        number
        for number, cells in data
        if number > header
        and (
            names
            or all(is_number(cell) or is_missing(cell) for cell in cells)
            or (len(cells) == len(usual) and 2 * _numbers(cells) > sum(usual))
        )
    )
    sample = [cells for number, cells in data if number >= start and len(cells) == len(usual)]
    return Dialect(delimiter, start, len(usual), names, sample)
