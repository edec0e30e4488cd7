"""From the bytes of a file to its text, its lines and its header."""

import math
import re
from typing import Any, BinaryIO, NamedTuple

from ..streams import MAX_HEADER, MAX_LINE

# In order of preference. A file of numbers has too few letters for statistics, by which "Höhe"
# would pass as Big5, and the UTF-8 of "Δz" as Windows-1252.
_ASCII_SUPERSETS = ("ascii", "utf_8", "cp1252", "latin_1")
_ENCODINGS = (*_ASCII_SUPERSETS, "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_LATIN_START = re.compile("[\x01-\u024f]{2}")  # Text in the wrong width or byte order lacks it.
# The line of a PLY or PCD header that says how the rows are stored.
_STORAGE_LINE = re.compile(rb"(?:^|[\r\n])[ \t]*(?:format|data)[ \t]+(\S+)", re.I)


class Decoded(NamedTuple):
    text: str
    encoding: str


def decode(data: bytes, encodings: tuple[str, ...] = _ENCODINGS) -> Decoded:
    """Turn bytes into text, in the first of ``encodings`` that charset-normalizer finds to fit."""
    from charset_normalizer import from_bytes

    def rank(match: Any) -> tuple[bool, int]:
        place = min(map(encodings.index, match.could_be_from_charset))
        return not _LATIN_START.match(str(match)), place

    matches = from_bytes(
        data, threshold=math.inf, cp_isolation=list(encodings), preemptive_behaviour=False
    )
    if not matches:
        raise ValueError("holds binary data where text is expected")
    match = min(matches, key=rank)
    return Decoded(str(match), match.encoding)


def read_text(file: BinaryIO, allow_nul: bool = False) -> Decoded:
    """Read the rest of a text file, with every line end as a line feed."""
    text, encoding = decode(file.read())
    if not allow_nul and "\0" in text:
        raise ValueError("holds binary data where text is expected")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    start = 0
    while len(text) - start > MAX_LINE:
        start = text.rfind("\n", start, start + MAX_LINE + 1) + 1
        if start == 0:
            raise ValueError(f"has a line of more than {MAX_LINE} characters")
    return Decoded(text.rstrip("\x1a"), encoding)  # DOS ends a file with this character.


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


def read_binary_header(file: BinaryIO, last: str) -> list[str]:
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
    text = decode(head[: last_line.end()], _ASCII_SUPERSETS).text
    return [line.strip() for line in re.split(end, text.strip())]


def read_header(file: BinaryIO, last: str) -> tuple[list[str], list[str]]:
    """Read a PLY or PCD header, up to the line whose first word is ``last``.

    Also return the rows of a text file. A binary file has none, and is left after its header.
    """
    if declares_binary_rows(file):
        return read_binary_header(file, last), []
    # A comment may be padded with NUL. In a row, that is refused like any other word.
    text = read_text(file, allow_nul=True).text
    last_line = re.search(rf"^[^\S\n]*{last}(?!\S).*$", text[:MAX_HEADER], re.I | re.M)
    if last_line is None:
        raise ValueError(f"has no {last} line within its first {min(len(text), MAX_HEADER)} bytes")
    header = [line.strip() for line in text[: last_line.end()].split("\n")]
    return header, without_blank_lines(text.split("\n")[len(header) :])
