"""Bounded reading and atomic writing."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from .._core.termination import unwinding_on_termination

MAX_HEADER = 2**22  # Bytes.
MAX_LINE = 2**20  # Characters.
MAX_FIELDS = 2**16  # Numbers for each point.


def remaining(file: BinaryIO) -> int:
    here = file.tell()
    end = file.seek(0, os.SEEK_END)
    file.seek(here)
    return end - here


def require_bytes(promised: int, held: int) -> None:
    if promised > held:
        raise ValueError(f"is truncated: its header promises {promised} bytes, and {held} follow")


def whole_number(token: str, what: str) -> int:
    if not (token.isascii() and token.isdigit() and len(token) < 20):
        raise ValueError(f"{what} must be a whole number, got {token[:30]!r}")
    return int(token)


def encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, zeros, others in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if len(start) >= 4 and not any(start[zeros:4:2]) and all(start[others:4:2]):
            return name
    return "utf-8-sig"


def _decoded(file: BinaryIO, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    while block := file.read(MAX_LINE // 2):
        yield decoder.decode(block)
    yield decoder.decode(b"", final=True)


def _split(blocks: Iterator[str]) -> list[str]:
    lines, rest = [], ""
    for block in blocks:
        if "\0" in block:
            raise ValueError("holds binary data where text is expected")
        block = rest + block
        held = "\r" * block.endswith("\r")  # Its line feed may open the next block.
        if "\r" in block:
            block = block.removesuffix("\r").replace("\r\n", "\n").replace("\r", "\n")
        *whole, rest = block.split("\n")
        if max(len(rest), len(whole[0]) if whole else 0) > MAX_LINE:
            raise ValueError(f"has a line of more than {MAX_LINE} characters")
        lines += whole
        rest += held
    return [*lines, rest.rstrip("\r\x1a")]


def read_lines(file: BinaryIO) -> list[str]:
    """The rest of a text file, in any usual encoding and with any line ends."""
    here = file.tell()
    encoding = encoding_of(file.read(4))
    try:
        file.seek(here)
        return _split(_decoded(file, encoding))
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"is not valid {encoding} text") from None
        file.seek(here)
        return _split(_decoded(file, "latin-1"))


def head_if_plain(file: BinaryIO) -> list[str] | None:
    """The first lines of a long file that is ASCII in short lines throughout; else None."""
    head = block = file.read(MAX_LINE // 2)
    while block.isascii() and b"\0" not in block and b"\n" in block:
        block = file.read(MAX_LINE // 2)
    file.seek(0)
    if block or len(head) < MAX_LINE // 2:
        return None
    return _split(iter([head[: head.rindex(b"\n") + 1].decode()]))


def read_header(file: BinaryIO, last: str) -> list[str]:
    """The lines up to the one whose first word is ``last``; ``file`` is left after it."""
    start = file.read(4096)
    if encoding_of(start) != "utf-8-sig":
        raise ValueError("has no header in ASCII")
    for more in (0, MAX_HEADER - len(start)):
        start += file.read(more)
        # With bare CR line ends, an LF after the last one is data.
        ending = b"\n" if b"\n" in start[: start.find(b"\r") + 2] or b"\r" not in start else b"\r"
        lines, size = [], 0
        *whole, rest = start.split(ending)
        for raw in [*whole, rest] if remaining(file) == 0 else whole:
            size += len(raw) + 1
            lines.append(raw.decode("utf-8", "replace").lstrip("\ufeff").strip())
            if lines[-1].lower().split()[:1] == [last]:
                file.seek(min(size, len(start)))
                return lines
    raise ValueError(f"has no {last} line within its first {len(start)} bytes")


def as_utf8(file: BinaryIO) -> BinaryIO:
    """``file``, or a copy in UTF-8 if an editor saved it in a wider encoding."""
    wide = encoding_of(file.read(4)) != "utf-8-sig"
    file.seek(0)
    return BytesIO("\n".join(read_lines(file)).encode()) if wide else file


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"this format needs {name}: pip install {name}, or '.[{extra}]' in a clone"
        ) from None


@contextmanager
def plain_errors(action: str, *also: type[Exception]) -> Iterator[None]:
    """Make a ValueError of what another library raises. An OSError stays, unless in ``also``."""
    try:
        yield
    except BaseException as error:  # A panic of lazrs is no Exception.
        passing = (KeyboardInterrupt, SystemExit, OSError, MemoryError, ImportError)
        if isinstance(error, passing) and not isinstance(error, also):
            raise
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"cannot be {action}: {type(error).__name__}: {cause}") from None


@contextmanager
def blaming(path: Path, *stand_ins: Path) -> Iterator[None]:
    """Name ``path`` in an OSError that names no file, as that of a full disk does not."""
    try:
        yield
    except OSError as error:
        if error.filename is None or str(error.filename) in map(str, stand_ins):
            error.strerror = error.strerror or str(error)
            error.filename = str(path)
        raise


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that appears at ``path`` whole, or not at all."""
    real = Path(os.path.realpath(path))
    if real.exists() and not real.is_file():
        raise IsADirectoryError(f"{real}: is not a regular file")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"{real}: its folder does not exist")
    partial = real.with_name(f".{real.name[:100]}.{secrets.token_hex(4)}.part")
    with unwinding_on_termination(), blaming(path, partial):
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
