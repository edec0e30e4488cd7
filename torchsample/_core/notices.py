"""Warnings that must not be missed."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str] | None] = ContextVar("torchsample_notes", default=None)


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance, so its values or gradients may be wrong.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
    """


ConvergenceWarning.__module__ = "torchsample"


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn each time, at the line that called into this package or into torch.

    ``warnings.warn`` would name a line inside the dispatcher, and only once.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__", ""))
        if frame.f_back is None or module.partition(".")[0] not in ("torch", "torchsample"):
            warnings.warn_explicit(
                message, category, frame.f_code.co_filename, frame.f_lineno, module
            )
            return
        frame = frame.f_back


def note(message: str) -> None:
    """A warning about the user's data."""
    if (notes := _notes.get()) is None:
        warn_at_caller(message, UserWarning)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Keep the notes in a list, which a worker can send back."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)
