"""Tell the user, and the benchmarks, when plain torch stands in for a GPU kernel."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._core.notices import warn

_reported: set[str] = set()
_records: dict[int, list[str]] = {}


def report_fallback(message: str) -> None:
    """Warn the first time that ``message`` comes in this process, and record it every time.

    It must hold the words "plain torch", by which users filter it, and no size that varies from
    call to call.
    """
    for record in list(_records.values()):
        record.append(message)
    if message not in _reported:
        warn(message, RuntimeWarning)
        _reported.add(message)


@contextmanager
def record_fallbacks() -> Iterator[list[str]]:
    """List the message of each fallback that runs during the block, in any thread."""
    record: list[str] = []
    _records[id(record)] = record
    try:
        yield record
    finally:
        del _records[id(record)]
