"""What the solves of one problem share, such as its factor.

An operation can keep nothing. But a problem's ``degree`` is made once, and lives as long as the
problem, so notes are kept by that tensor's memory. A copy of it, as ``vmap`` or a hook on saved
tensors makes, has no notes, and each solve then starts afresh.
"""

from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from .layout import Problem

_notes: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def keep_notes_for(degree: Tensor) -> dict[str, Any]:
    return _notes.setdefault(degree.untyped_storage(), {})


def notes_of(problem: Problem) -> dict[str, Any]:
    """The notes must not refer to ``problem.degree``, or they would never be freed."""
    return _notes.get(problem.degree.untyped_storage(), {})
