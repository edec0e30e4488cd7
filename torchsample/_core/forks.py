"""Locks that a forked child, such as a loader's worker, finds free."""

import os
import threading
from typing import Any, TypeVar

Lock = TypeVar("Lock", bound=Any)

_locks: list[Any] = []
_taken: list[Any] = []


def guard_forks(lock: Lock) -> Lock:
    """Make a fork wait for ``lock``, so that the child has neither its holder nor half of the work.

    A fork takes the locks in the order of these calls, and so must any thread that holds two.
    """
    _locks.append(lock)
    return lock


# Held for a late import, since a child would wait for a half-imported module.
importing = guard_forks(threading.RLock())


def _take_all() -> None:
    for lock in _locks:
        lock.acquire()
        _taken.append(lock)


def _release_all() -> None:
    for _ in range(len(_taken)):
        _taken.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
