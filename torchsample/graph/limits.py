"""Limits on the size of a search: no more neighbours than a cloud has, nor than memory holds."""

import math
import os
from functools import cache

from torch import Tensor

from .._core import checks
from .._core.constants import MAX_POINTS
from .._core.layout import SortedPoints
from .._kernels import kernels_for, may_synchronize

PAIR_BYTES = 16  # Two int64 indices.
SLOT_BYTES = 8  # An entry of a kernel's table of neighbours, and of one copy of it.
_FEW_NEIGHBORS = 64  # Up to here, spare columns cost a device less than a synchronisation.


def checked_neighbor_count(k: int, name: str = "k") -> int:
    """Check a number of neighbours, and return it as an integer that an operation can take."""
    checks.check_count(k, name)
    return min(int(k), MAX_POINTS)


def cap_by_largest_cloud(k: int, ordered: SortedPoints, skip_self: bool = False) -> int:
    """Lower ``k`` to the most neighbours that a query can have, and to no less than 1."""
    largest = len(ordered.perm)
    if len(ordered.ptr) > 2 and may_synchronize(ordered.ptr):  # noqa: SIM102
        if k > _FEW_NEIGHBORS or kernels_for(ordered.ptr).ON_HOST:
            ptr = checks.host_view(ordered.ptr)
            largest = int((ptr[1:] - ptr[:-1]).max())
    available = largest - 1 if skip_self else largest
    return max(min(k, available), 1)


@cache
def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):  # Windows refuses an oversized allocation by itself.
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def memory_of(like: Tensor) -> float:
    """Return the bytes that a result may take on the device of ``like``.

    Only the host needs a limit: it grants memory that it does not have, and kills the process
    that goes on to use it. A GPU refuses at once.
    """
    return _physical_memory() if like.is_cpu else math.inf


def check_fits(size: float, like: Tensor, remedy: str) -> None:
    """Raise MemoryError if ``size`` bytes cannot fit on the device of ``like``."""
    memory = memory_of(like)
    if size > memory:
        raise MemoryError(
            f"the neighbours need at least {size / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB; {remedy}"
        )


def check_pairs_fit(among: SortedPoints, queries: SortedPoints, cloud_map: Tensor, k: int) -> None:
    """Raise MemoryError if the ``k`` nearest points of every query cannot fit."""
    slots = len(queries.perm) * k
    if slots * (SLOT_BYTES + PAIR_BYTES) <= memory_of(cloud_map):
        return
    found = among.ptr.diff().clamp(max=k)[cloud_map].masked_fill(cloud_map < 0, 0)
    pairs = int((found * queries.ptr.diff()).sum())
    check_fits(slots * SLOT_BYTES + pairs * PAIR_BYTES, cloud_map, "lower k")
