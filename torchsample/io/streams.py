"""The limits on what a file may claim, and opening files to read or to write atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .._core.termination import unwinding_on_termination
from .errors import option, os_errors_at

MAX_HEADER = 2**22  # Bytes.
MAX_LINE = 2**20  # Characters.
MAX_FIELDS = 2**16  # Numbers for each point.


class Reading(NamedTuple):
    """The options of :func:`io.read`, each of which settles a file that has two readings."""

    columns: list[str] | None = None
    color_max: int | None = None
    axes: list[str] | None = None
    extra_points: str | None = None

    def keeps_extra_points(self, doubt: str) -> bool:
        """Tell whether to read points that the file seems to disown, as ``doubt`` describes."""
        if self.extra_points is None:
            raise ValueError(f"{doubt}; say keep or drop with {option('extra_points')}")
        return self.extra_points == "keep"

    def settle_count(self, counted: int, held: int) -> int:
        """Return the number of points to read, of a file whose header has ``counted`` them."""
        doubt = f"its header counts {counted} points, and it holds {held}"
        return held if held > counted and self.keeps_extra_points(doubt) else counted


def count_rows(file: BinaryIO, counted: int, width: int, end: int | None = None) -> int:
    """Count the rows of ``width`` bytes from the file's position to ``end``.

    Zeros or white space after the first ``counted`` rows are padding.
    """
    start = file.tell()
    held = (remaining(file) if end is None else end - start) // max(width, 1)
    if held <= counted:
        return counted
    file.seek(start + counted * width)
    is_padding = not file.read(min(held - counted, 4096) * width).strip(b"\0\x1a \t\r\n")
    file.seek(start)
    return counted if is_padding else held


def remaining(file: BinaryIO) -> int:
    """Return the number of bytes from the file's position to its end."""
    here = file.tell()
    end = file.seek(0, os.SEEK_END)
    file.seek(here)
    return end - here


def open_input(path: Path) -> BinaryIO:
    """Open a file to read, but refuse a folder, or a pipe on which that would hang."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: is not a regular file")
    return open(path, "rb")


def require_bytes(promised: int, held: int) -> None:
    """Refuse a header that promises more bytes than the file holds."""
    if promised > held:
        raise ValueError(f"is truncated: its header promises {promised} bytes, and {held} follow")


def whole_number(token: str, what: str) -> int:
    """Parse a count from a header. ``what`` names it in the error."""
    if not (token.isascii() and token.isdigit() and len(token) < 20):
        raise ValueError(f"{what} must be a whole number, got {token[:30]!r}")
    return int(token)


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a file to write that appears at ``path`` whole, or not at all."""
    real = Path(os.path.realpath(path))
    if real.exists() and not real.is_file():
        raise IsADirectoryError(f"{real}: is not a regular file")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"{real}: its folder does not exist")
    partial = real.with_name(f".{real.name[:100]}.{secrets.token_hex(4)}.part")
    with unwinding_on_termination(), os_errors_at(path, partial):
        try:
            with open(partial, "x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if real.exists():
                partial.chmod(real.stat().st_mode)
            partial.replace(real)
        finally:
            partial.unlink(missing_ok=True)
