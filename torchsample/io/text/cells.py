"""Cells as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
# With separators of thousands. Group 1 is the separator, and group 3 the decimal part.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.A)
# With no-break or thin spaces between the thousands.
_SPACED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([\xa0\u2007\u2009\u202f]\d{3})+(?!\d)", re.A)
# Empty, a word for that, or the error of a spreadsheet, such as #DIV/0!.
_MISSING = re.compile(r"|na|n/a|null|none|#(n/a|[a-z/0]+[!?])", re.I)
# A spreadsheet may take any delimiter for the start of a cell, which it runs if it begins with one
# of four signs. A plain number is safe. Apostrophes before the sign get one more, to stay as typed.
_CELL_START = r'((?:^|[,;\t\n])[\s"]*)'
_FORMULA = r"(?='*(?:[=@]|[-+](?![\d.]*(?:[,;\t][-+]?[\d.]*)*\Z)))"
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARDED = re.compile(f"{_CELL_START}'{_FORMULA}")


def _normalize(cell: str) -> str:
    """Replace typographic digits, spaces and minus signs by those of ASCII."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def without_thousands_spaces(line: str) -> str:
    """Remove the no-break spaces within numbers, if the line has real spaces as its delimiter."""
    if line.isascii() or not re.search(r"\S[ \t]+\S", line):
        return line
    return _SPACED.sub(lambda number: "".join(number[0].split()), line)


def is_number(cell: str) -> bool:
    cell = _normalize(cell)
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_integer(cell: str) -> bool:
    digits = cell[1:] if cell.startswith(("+", "-")) else cell
    return cell.isascii() and digits.isdigit() and len(cell) < 22


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some number has in a place where they cannot separate thousands."""
    marks = set()
    for cell in filter(is_number, map(_normalize, cells)):
        grouped = _GROUPED.fullmatch(cell)
        if grouped and grouped[2] and grouped[1] in ".,":  # No number has two decimal marks.
            marks |= {".", ","} - {grouped[1]}
        marks |= set((grouped[3] or "") if grouped else cell) & {".", ","}
    return marks


def as_literal(cell: str, marks: set[str]) -> str:
    """Rewrite a number for ``float``. 1,234 is a fraction, unless the file has other ``marks``."""
    cell = _normalize(cell)
    grouped = _GROUPED.fullmatch(cell)
    if grouped and (not _NUMBER.fullmatch(cell) or (marks and grouped[1] not in marks)):
        cell = cell.replace(grouped[1], "")
    return cell.replace(",", ".")


def guard(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return _UNGUARDED.sub(r"\1'", text)


def unguard(text: str) -> str:
    return _GUARDED.sub(r"\1", text) if "'" in text else text
