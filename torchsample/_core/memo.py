"""Keep what the solves of one problem share, such as its factor.

An operation can keep nothing. But a problem's ``degree`` is made once and lives as long as the
problem, so the cache is found by that tensor's memory. A copy of it, as ``vmap`` or a hook on
saved tensors makes, has no cache. Each solve then starts afresh, and gives the same result.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from .layout import Problem


@dataclass
class SolverCache:
    """Work that need not be repeated. None of it may refer to the problem's ``degree``."""

    cpu_plan: Any = None  # The CPU's `Plan`: listed rows, hitting times and factors.
    hitting_time: Tensor | None = None  # [B]: Triton's bound for each cloud.
    host_copy: Any = None  # The hard clouds of a device's problem, on the CPU.


_caches: WeakKeyDictionary[Any, SolverCache] = WeakKeyDictionary()


def attach_cache(degree: Tensor) -> None:
    """Give the problem with this new ``degree`` a cache, which is freed with it."""
    _caches[degree.untyped_storage()] = SolverCache()


def cache_of(problem: Problem) -> SolverCache:
    """Return the problem's cache, or an empty one that nothing keeps."""
    return _caches.get(problem.degree.untyped_storage(), SolverCache())
