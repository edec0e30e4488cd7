"""From the bytes of a file to its text, its lines and its header."""

import re
from typing import BinaryIO, NamedTuple

from ..streams import MAX_HEADER, MAX_LINE

# A file of numbers has too few letters for statistics, by which "Höhe" would pass as Big5. So a
# byte order mark decides, or else the first of these that fits.
_ENCODINGS = ("utf-8", "cp1252", "latin-1")
# The line of a PLY or PCD header that says how the rows are stored.
_STORAGE_LINE = re.compile(rb"(?:^|[\r\n])[ \t]*(?:format|data)[ \t]+(\S+)", re.I)
_NO_TEXT = "holds binary data, or UTF-16 without a byte order mark; save it in the encoding UTF-8"


class Decoded(NamedTuple):
    text: str
    encoding: str
    has_mark: bool
    newline: str = "\n"


class Header(NamedTuple):
    """The lines of a header, and the ``rows`` after it if they are text."""

    lines: list[str]
    rows: list[str]
    encoding: str


def decode(data: bytes) -> Decoded:
    from bs4 import UnicodeDammit

    found = UnicodeDammit(data, user_encodings=_ENCODINGS)
    has_mark = len(found.markup) < len(data)
    return Decoded(found.unicode_markup or "", found.original_encoding or "utf-8", has_mark)


def read_text(file: BinaryIO, allow_nul: bool = False) -> Decoded:
    """Read the rest of a text file, with every line end as a line feed."""
    text, encoding, has_mark, newline = decode(file.read())
    if not allow_nul and "\0" in text:
        raise ValueError(_NO_TEXT)
    if "\r" in text:
        newline = "\r\n" if "\r\n" in text else "\r"
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    start = 0
    while len(text) - start > MAX_LINE:
        start = text.rfind("\n", start, start + MAX_LINE + 1) + 1
        if start == 0:
            raise ValueError(f"has a line of more than {MAX_LINE} characters")
    text = text.rstrip("\x1a")  # DOS ends a file with this character.
    return Decoded(text, encoding, has_mark, newline)


def read_lines(file: BinaryIO) -> list[str]:
    """Read the rest of a text file as a list of lines."""
    return read_text(file).text.split("\n")


def without_blank_lines(lines: list[str]) -> list[str]:
    return [line for line in lines if line and not line.isspace()]


def declares_binary_rows(file: BinaryIO) -> bool:
    """Tell whether the header of a PLY or PCD file announces rows that are not text."""
    file.seek(0)
    declared = _STORAGE_LINE.search(file.read(MAX_HEADER))
    file.seek(0)
    return declared is not None and declared[1].lower() != b"ascii"


def _read_binary_header(file: BinaryIO, last: str) -> Header:
    """Read the lines up to the one whose first word is ``last``, and leave ``file`` after it."""
    head = file.read(MAX_HEADER)
    # If lines end in a bare CR, an LF after the last one is data.
    has_bare_returns = b"\r" in head and b"\n" not in head[: head.find(b"\r") + 2]
    end = r"\r" if has_bare_returns else r"\n"
    pattern = rf"{end}[ \t]*{last}(?!\S)[^{end}]*(?:{end}|\Z)"
    last_line = re.search(pattern.encode(), head, re.I)
    if last_line is None or last_line.end() == MAX_HEADER:
        raise ValueError(f"has no {last} line within its first {len(head)} bytes")
    file.seek(last_line.end())
    text, encoding, *_ = decode(head[: last_line.end()])
    return Header([line.strip(" \t\r\n\0") for line in re.split(end, text.strip())], [], encoding)


def read_header(file: BinaryIO, last: str) -> Header:
    """Read a PLY or PCD header, up to the line whose first word is ``last``.

    A binary file is left at its first row.
    """
    if declares_binary_rows(file):
        return _read_binary_header(file, last)
    # A comment may be padded with NUL. In a row, that is refused like any other word.
    text, encoding, *_ = read_text(file, allow_nul=True)
    last_line = re.search(rf"^[^\S\n]*{last}(?!\S).*$", text[:MAX_HEADER], re.I | re.M)
    if last_line is None and "\0" in text[:2]:
        raise ValueError(_NO_TEXT)
    if last_line is None:
        raise ValueError(f"has no {last} line within its first {min(len(text), MAX_HEADER)} bytes")
    header = [line.strip() for line in text[: last_line.end()].split("\n")]
    return Header(header, without_blank_lines(text.split("\n")[len(header) :]), encoding)
