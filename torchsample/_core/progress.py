"""Progress reports from long calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], object]

_listener: ContextVar[Listener | None] = ContextVar("torchsample_progress", default=None)


@contextmanager
def progress(callback: Listener) -> Iterator[None]:
    """Call ``callback(stage, fraction)`` from the calling thread as work advances.

    ``fraction`` runs from 0 to 1 within a stage, and a call may pass through a stage
    more than once. An exception raised by ``callback`` ends the call.

    Args:
        callback: Takes the name of a stage, and the fraction of it that is done.

    Returns:
        A context manager.

    Raises:
        TypeError: If ``callback`` is not callable.

    Example:
        >>> stages = set()
        >>> with progress(lambda stage, fraction: stages.add(stage)):
        ...     index = fps(torch.rand(99, 3))
        >>> stages
        {'samples'}
    """
    if not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    token = _listener.set(callback)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str, fraction: float) -> None:
    listener = _listener.get()
    if listener is not None:
        listener(stage, min(max(fraction, 0.0), 1.0))
