"""The one way to warn: every warning of the package goes through :func:`warn`."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import cast

_collected: ContextVar[list[Warning] | None] = ContextVar("torchsample_warnings", default=None)
_prefix = ContextVar("torchsample_warning_prefix", default="")


class ConvergenceWarning(RuntimeWarning):
    """A solve with the caller's ``tol`` or ``max_iter`` fell short, so its result may be wrong.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
    """


ConvergenceWarning.__module__ = "torchsample"


def _find_caller() -> FrameType:
    """Return the innermost frame that belongs neither to this package nor to torch."""
    frame = cast(FrameType, inspect.currentframe())
    while frame.f_back is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("torch", "torchsample", "contextlib"):
            break
        frame = frame.f_back
    return frame


def warn(message: str, category: type[Warning] = UserWarning, *, once: bool = False) -> None:
    """Issue a warning at the user's line, or add it to the list of :func:`collect_warnings`.

    ``warnings.warn`` would name a line inside torch's dispatcher, and hide every repeat. Here a
    repeat is hidden only with ``once``, which suits advice that a training loop would repeat.
    """
    message = _prefix.get() + message
    collected = _collected.get()
    if collected is not None:
        if message not in map(str, collected):
            collected.append(category(message))
        return
    caller = _find_caller()
    module = str(caller.f_globals.get("__name__"))
    registry = caller.f_globals.setdefault("__warningregistry__", {}) if once else None
    warnings.warn_explicit(
        message, category, caller.f_code.co_filename, caller.f_lineno, module, registry
    )


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Keep the distinct warnings of the block in a list, which a worker can send back.

    They get only the prefixes that are set within the block. :func:`reissue_warnings` adds those
    of the place where they are issued.
    """
    collected: list[Warning] = []
    token = _collected.set(collected)
    prefix_token = _prefix.set("")
    try:
        yield collected
    finally:
        _prefix.reset(prefix_token)
        _collected.reset(token)


def reissue_warnings(collected: Iterable[Warning]) -> None:
    """Issue the warnings that :func:`collect_warnings` kept."""
    for warning in collected:
        warn(str(warning), type(warning))


@contextmanager
def prefix_warnings(subject: object) -> Iterator[None]:
    """Begin each warning of the block with ``subject``, such as the path of a file."""
    token = _prefix.set(f"{subject}: ")
    try:
        yield
    finally:
        _prefix.reset(token)
