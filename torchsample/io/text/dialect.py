"""How a text file writes its rows: the delimiter, the decimal mark and the header."""

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from ..table import DEGREE_NAMES, KNOWN_NAMES, plain_name
from .cells import is_missing, is_number, without_thousands_spaces

_DELIMITERS = (";", "\t", "|", ",", None)  # None is any run of white space.
_SAMPLE = 300  # The dialect is judged from this many lines.
_HEADER_WORDS = KNOWN_NAMES | {north for _, north, _ in DEGREE_NAMES}
_COMMENT = ("#", "//", "%", "```")


class Dialect(NamedTuple):
    delimiter: str | None
    start: int  # The first line of data.
    width: int
    names: list[str] | None
    sample: list[list[str]]  # The cells of the first rows.
    doubtful: tuple[int, ...] = ()  # Lines that are skipped as titles, but are mostly digits.


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Split a line into its cells, without their quotes and the space around them."""
    line = line.replace("\ufeff", "")
    if whole := re.fullmatch(r'\s*"([^"]*)"\s*', line):  # A spreadsheet saw one column.
        line = whole[1]
    line = line if delimiter else without_thousands_spaces(line)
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


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _is_data(cells: list[str]) -> bool:
    return _count_numbers(cells) >= 2 and not is_comment(cells)


def _parse_names(line: str, delimiter: str | None, width: int) -> list[str] | None:
    """Return the names if the line is a header. It may be a comment, with its own delimiter."""
    line = line.strip(" ").lstrip("#/%").strip(" ")
    if not _HEADER_WORDS & {plain_name(word) for word in re.split(r"[\s,;|\"']+", line)}:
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


def _detect_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter that yields the most numbers."""
    numbers = {d: sum(_count_numbers(cells_of(line, d)) for line in lines) for d in _DELIMITERS}
    tabbed = [cells for line in lines if _is_data(cells := cells_of(line, "\t"))]
    if len(tabbed) > len(lines) / 2 and all(3 <= _count_numbers(c) == len(c) for c in tabbed):
        return "\t"  # Any spaces within the cells separate thousands.
    return max(numbers, key=numbers.__getitem__)


def _is_faulty_row(cells: list[str], width: int) -> bool:
    """Tell whether a line above the first sound row of a file without a header is no title."""
    if len(cells) < 2 or abs(len(cells) - width) > 1 or not is_number(cells[0]):
        return False
    return not cells[0].isdigit() or 2 * _count_numbers(cells) > len(cells)


def _is_doubtful(cells: list[str]) -> bool:
    """Tell whether a line that is skipped as a title consists mostly of digits."""
    text = "".join(cells)
    mostly_digits = sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))
    return mostly_digits and not text.isdigit() and not is_comment(cells)


def _leading_lines(lines: list[str]) -> list[tuple[int, str]]:
    """Return the first lines that hold more than delimiters, each after its number."""
    filled = ((number, line) for number, line in enumerate(lines) if line.strip(' \t,;|"\xa0'))
    return list(islice(filled, _SAMPLE))


def _dialect_without_rows(last_line: str, delimiter: str | None, num_lines: int) -> Dialect:
    """Describe a file that has only a header."""
    width = len(re.split("[,;\t ]+", last_line.strip()))
    names = _parse_names(last_line, delimiter, width)
    if names is None:
        raise ValueError("has no rows of numbers")
    return Dialect(delimiter, num_lines, len(names), names, [])


def _find_header(
    lines: list[tuple[int, str]], delimiter: str | None, width: int
) -> tuple[int, list[str] | None]:
    """Return the number and the names of the last of ``lines`` that is a header, if any is."""
    for number, line in reversed(lines):
        if names := _parse_names(line, delimiter, width):
            return number, names
    return -1, None


def _resembles(cells: list[str], usual: tuple[bool, ...]) -> bool:
    """Tell whether a line is a row, perhaps a faulty one. ``usual`` marks columns of numbers."""
    if all(is_number(cell) or is_missing(cell) for cell in cells):
        return True
    return len(cells) == len(usual) and 2 * _count_numbers(cells) > sum(usual)


def sniff(lines: list[str]) -> Dialect:
    """Judge the dialect of a file from its first lines."""
    numbered = _leading_lines(lines)
    if not numbered:
        raise ValueError("has no rows of numbers")
    delimiter = _detect_delimiter([line for _, line in numbered[-50:]])
    rows = [(number, cells_of(line, delimiter)) for number, line in numbered]
    data = [(number, cells) for number, cells in rows if _is_data(cells)]
    if not data:
        return _dialect_without_rows(numbered[-1][1], delimiter, len(lines))
    # A title may hold numbers too, but not in the columns where the rows have them.
    patterns = Counter(tuple(map(is_number, cells)) for _, cells in reversed(data))
    usual = patterns.most_common(1)[0][0]
    start = next(number for number, cells in data if tuple(map(is_number, cells)) == usual)
    above = [(number, line) for number, line in numbered if number < start]
    header, names = _find_header(above, delimiter, len(usual))
    # Rows with a fault are rows too, and must not pass for titles.
    start = next(n for n, cells in data if n > header and (names or _resembles(cells, usual)))
    skipped = [] if names else [(n, cells) for n, cells in rows if n < start]
    start = next((n for n, cells in skipped if _is_faulty_row(cells, len(usual))), start)
    doubtful = tuple(n + 1 for n, cells in skipped if n < start and _is_doubtful(cells))
    sample = [cells for number, cells in data if number >= start and len(cells) == len(usual)]
    return Dialect(delimiter, start, len(usual), names, sample, doubtful)
