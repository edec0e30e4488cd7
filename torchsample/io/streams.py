"""The limits on what a file may claim, and opening files to read or to write atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .._core.termination import unwinding_on_termination
from .errors import os_errors_at

MAX_HEADER = 2**22  # Bytes.
MAX_LINE = 2**20  # Characters.
MAX_FIELDS = 2**16  # Numbers for each point.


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
