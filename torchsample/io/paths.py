"""Checks of an output's path, before any work."""

import os
from collections.abc import Iterable
from pathlib import Path

from .errors import option


def _identity(path: Path) -> object:
    """Return a key that is equal for all names of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else os.path.realpath(path)


def check_apart(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Check that no output is an input, under any name, and that no two outputs are one file."""
    read = set(map(_identity, inputs))
    written = set()
    for path in outputs:
        if _identity(path) in read:
            raise ValueError(f"{path}: is an input, and is never overwritten")
        if _identity(path) in written:
            raise ValueError(f"{path}: would be written twice")
        written.add(_identity(path))


def holds_anything(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def check_is_free(path: Path, force: bool) -> None:
    if not force and holds_anything(path):
        raise ValueError(f"{path}: exists; {option('force')} replaces it")


def check_output(path: Path, *inputs: Path, force: bool) -> None:
    """Check that ``path`` can be written, is none of ``inputs``, and may be replaced."""
    check_apart([path], inputs)
    if path.is_dir():
        raise ValueError(f"{path}: is a folder")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: its folder does not exist")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: its folder cannot be written")
    check_is_free(path, force)
