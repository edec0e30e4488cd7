"""Errors and warnings that name the file they are about, and the option that settles them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

from .._core.notices import collect_warnings, prefix_warnings, reissue_warnings, warn

_allows_loss: ContextVar[bool | None] = ContextVar("torchsample_allows_loss", default=None)


class LossError(ValueError):
    """The output would lack something that the user has not agreed to lose."""


def option(keyword: str) -> str:
    """Name an option for the users of the commands and of Python alike."""
    return f"--{keyword.replace('_', '-')} ({keyword}= in Python)"


@contextmanager
def allowing_loss(is_allowed: bool) -> Iterator[None]:
    """Give :func:`lose` the user's ``allow_loss``, for the block."""
    token = _allows_loss.set(bool(is_allowed))
    try:
        yield
    finally:
        _allows_loss.reset(token)


def lose(what: str) -> None:
    """Refuse to lose what the message describes, or only warn if the user has allowed that."""
    is_allowed = _allows_loss.get()
    if not is_allowed:
        advice = "" if is_allowed is None else f"; {option('allow_loss')} accepts the loss"
        raise LossError(what + advice)
    warn(what)


def mix(what: str, is_allowed: bool) -> None:
    """Refuse to combine what the message keeps apart, or only warn if the user has allowed that."""
    if not is_allowed:
        raise ValueError(f"{what}; {option('allow_mixing')} goes on regardless")
    warn(what)


@contextmanager
def prefix_errors(subject: object) -> Iterator[None]:
    """Begin the message of a ValueError with ``subject``, such as the path of a file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


@contextmanager
def about_file(path: object) -> Iterator[None]:
    """Name ``path`` in the ValueError or the warnings of the block.

    Each distinct warning is issued once, when the block has succeeded. So a file that comes in
    chunks repeats none, and a file that is refused gives its error alone.
    """
    with prefix_errors(path), collect_warnings() as warnings:
        yield
    with prefix_warnings(path):
        reissue_warnings(warnings)


@contextmanager
def os_errors_at(path: Path, *stand_ins: Path) -> Iterator[None]:
    """Name ``path`` in an OSError that names one of ``stand_ins``, or no file (a full disk)."""
    try:
        yield
    except OSError as error:
        if error.filename is None or str(error.filename) in map(str, stand_ins):
            error.strerror = error.strerror or str(error)
            error.filename = str(path)
        raise


@contextmanager
def plain_errors(action: str, *also: type[Exception]) -> Iterator[None]:
    """Make a ValueError of what another library raises. An OSError stays, unless in ``also``."""
    try:
        yield
    except BaseException as error:  # A panic of lazrs is no Exception.
        passing = (KeyboardInterrupt, SystemExit, OSError, MemoryError, ImportError, LossError)
        if isinstance(error, passing) and not isinstance(error, also):
            raise
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"cannot be {action}: {type(error).__name__}: {cause}") from None


def import_optional(name: str, extra: str) -> Any:
    """Import a package that only one format needs, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"this format needs {name}: pip install {name}, or '.[{extra}]' in a clone"
        ) from None
