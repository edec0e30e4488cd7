"""How a text file writes its rows: the delimiter, the decimal mark and the header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from ..table import AXIS_NAMES, DEGREE_NAMES, KNOWN_NAMES, find_names, plain_name
from .cells import is_missing, is_number, without_thousands_spaces

LONGEST_TEXT = 1000
_DELIMITERS = (";", "\t", "|", ",", None)  # None is any run of white space.
_SAMPLE = 300  # The dialect is judged from this many lines.
_HEADER_WORDS = KNOWN_NAMES | {north for _, north, _ in DEGREE_NAMES}
_COMMENT = ("#", "//", "%", "```")
_MARK = "\ufeff"  # Of the byte order. It also hides line breaks from the csv module.
_HASHED_NAME = re.compile(r"#[^\W_][\w.-]*")


class Dialect(NamedTuple):
    delimiter: str | None
    start: int  # The first line of data.
    width: int
    header: int | None  # Its line.
    names: list[str] | None  # Those in the header, which may be more or fewer than ``width``.
    sample: list[list[str]]  # The cells of the first rows.
    doubtful: tuple[int, ...] = ()  # Lines that are skipped as titles, but are mostly digits.


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Split a line into its cells, without their quotes and the space around them."""
    line = line.replace(_MARK, "")
    if whole := re.fullmatch(r'\s*"([^"]*)"\s*', line):  # A spreadsheet saw one column.
        line = whole[1]
    line = line if delimiter else without_thousands_spaces(line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    line = line if delimiter else re.sub(r'("[^"]*")|\t', lambda m: m[1] or " ", line.strip())
    try:
        cells = next(
            csv.reader(
                [line.replace("\n", _MARK)], delimiter=delimiter or " ", skipinitialspace=True
            )
        )
    except csv.Error as error:
        raise ValueError(f"has a bad quoted cell: {error}") from None
    return [cell.replace(_MARK, "\n").strip() for cell in cells]


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(_COMMENT) and not is_missing(cells[0])


def may_be_named_point(cells: list[str]) -> bool:
    """Tell whether a comment could be a point with a name such as #12."""
    return bool(_HASHED_NAME.fullmatch(cells[0])) and _count_numbers(cells) >= 3


def join_quoted_lines(lines: list[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """Yield each row from ``start`` on after the number of its line, counted from 0.

    A row goes on across the line breaks within quotes.
    """
    numbered = enumerate(islice(lines, start, None), start)
    for number, line in numbered:
        while line.count('"') % 2 and re.search(r'(^|[,;|\s])"([^"]|"")*\Z', line):
            following = next(numbered, None)
            if following is None or len(line) > 64 * LONGEST_TEXT:
                raise ValueError(f"line {number + 1} has a quote that is never closed")
            line = f"{line}\n{following[1]}"
        yield number, line


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _is_data(cells: list[str]) -> bool:
    return may_be_named_point(cells) if is_comment(cells) else _count_numbers(cells) >= 2


def without_comment_mark(line: str) -> str:
    return line.strip(" ").lstrip("#/%").strip(" ")


def _names_axes(names: list[str]) -> bool:
    return find_names(names, AXIS_NAMES + DEGREE_NAMES) is not None


def _parse_names(line: str, delimiter: str | None, width: int) -> list[str] | None:
    """Return the names if the line is a header. It may be a comment, with its own delimiter."""
    line = without_comment_mark(line)
    if not _HEADER_WORDS & {plain_name(word) for word in re.split(r"[\s,;|\"']+", line)}:
        return None
    attempts = [cells_of(line, other) for other in (delimiter, *_DELIMITERS)]
    for names in attempts:
        names = [name.strip("'") if name.endswith("'") else name for name in names]
        if len(names) >= width and not any(names[width:]):
            return names[:width]
    # A sentence may mention the axes too, but it has more words.
    near = (names for names in attempts if _names_axes(names))
    return next((n for n in near if len(n) < width or all(len(w) < 3 for w in n[:3])), None)


def _count_plain_numbers(line: str, delimiter: str | None) -> int:
    """Count the numbers in a line, or give 0 if the delimiter leaves some of them in one cell."""
    cells = cells_of(line, delimiter)
    for cell in cells:
        words = cell.split()
        # 1,5 250,5 has no cell "5 250", though other delimiters allow spaces between thousands.
        is_one = is_number(cell) and (delimiter != "," or '"' in line or " " not in cell)
        if len(words) > 1 and not is_one and all(map(is_number, words)):
            return 0
    return _count_numbers(cells)


def _detect_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter that gives the rows the width of a header, or else the most numbers.

    White space comes last, as it would also split a name such as "GCP 1".
    """
    last = lines[-50:]
    for delimiter in _DELIMITERS:
        rows = [cells for line in last if _count_numbers(cells := cells_of(line, delimiter)) >= 3]
        if 2 * len(rows) >= len(last) and len(widths := set(map(len, rows))) == 1:
            headers = (cells_of(without_comment_mark(line), delimiter) for line in lines[:50])
            if any(len(names) in widths and _names_axes(names) for names in headers):
                return delimiter
    counts = {d: [_count_plain_numbers(line, d) for line in last] for d in _DELIMITERS}
    with_rows = [d for d in _DELIMITERS if d and 2 * sum(n >= 3 for n in counts[d]) >= len(last)]
    return max(with_rows or _DELIMITERS, key=lambda delimiter: sum(counts[delimiter]))


def _is_faulty_row(cells: list[str], width: int) -> bool:
    """Tell whether a line above the first sound row of a file without a header is no title."""
    if len(cells) < 2 or abs(len(cells) - width) > 1 or not is_number(cells[0]):
        return False
    return not cells[0].isdigit() or 2 * _count_numbers(cells) > len(cells)


def _is_doubtful(cells: list[str]) -> bool:
    """Tell whether a line that is skipped as a title is mostly three or more numbers."""
    text = " ".join(cells)
    numbers = re.findall(r"\d+(?:[-./:]\d+)*", text)  # A date or a time counts as one.
    mostly_digits = sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))
    return mostly_digits and len(numbers) > 2 and not is_comment(cells)


def _leading_lines(lines: list[str]) -> list[tuple[int, str]]:
    """Return the first lines that hold more than delimiters, each after its number."""

    def take(numbered: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
        return list(islice((pair for pair in numbered if pair[1].strip(' \t,;|"\xa0')), _SAMPLE))

    try:
        return take(join_quoted_lines(lines))
    except ValueError:  # A title may have an odd quote.
        return take(enumerate(lines))


def _dialect_without_rows(number: int, last_line: str) -> Dialect:
    """Describe a file that has only a header."""
    for delimiter in _DELIMITERS:
        if _names_axes(names := cells_of(without_comment_mark(last_line), delimiter)):
            return Dialect(delimiter, number + 1, len(names), number, names, [])
    raise ValueError("has no rows of numbers")


def _find_header(
    lines: list[tuple[int, str]], delimiter: str | None, width: int
) -> tuple[int, list[str] | None]:
    """Return the number and the names of the last of ``lines`` that is a header, if any is."""
    for number, line in reversed(lines):
        if names := _parse_names(line, delimiter, width):
            return number, names
    for number, line in lines[-1:] if delimiter and width > 3 else ():
        names = cells_of(line, delimiter)  # A header may have no word that we know.
        if len(names) == width and all(names) and not any(map(is_number, names)):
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
    delimiter = _detect_delimiter([line for _, line in numbered])
    rows = [(number, cells_of(line, delimiter)) for number, line in numbered]
    data = [(number, cells) for number, cells in rows if _is_data(cells)]
    if not data:
        return _dialect_without_rows(*numbered[-1])
    # A title may hold numbers too, but not in the columns where the rows have them.
    patterns = Counter(tuple(map(is_number, cells)) for _, cells in reversed(data))
    usual = patterns.most_common(1)[0][0]
    start = next(number for number, cells in data if tuple(map(is_number, cells)) == usual)
    if delimiter and any(c[-1] and tuple(map(is_number, c)) == (*usual, False) for _, c in data):
        usual = (*usual, False)  # Only some points have a description.
    above = [(number, line) for number, line in numbered if number < start]
    header, names = _find_header(above, delimiter, len(usual))
    # Rows with a fault are rows too, and must not pass for titles.
    start = next(n for n, cells in data if n > header and (names or _resembles(cells, usual)))
    skipped = [] if names else [(n, cells) for n, cells in rows if n < start]
    start = next((n for n, cells in skipped if _is_faulty_row(cells, len(usual))), start)
    doubtful = tuple(n + 1 for n, cells in skipped if n < start and _is_doubtful(cells))
    sample = [cells for number, cells in data if number >= start and len(cells) == len(usual)]
    return Dialect(delimiter, start, len(usual), header if names else None, names, sample, doubtful)
