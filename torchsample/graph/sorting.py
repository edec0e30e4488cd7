"""Sort points into rows, once for all the steps of a network's level."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torch import Tensor

from .._core import checks
from .._core.layout import SortedPoints
from .._kernels import kernels_for
from .._kernels.interface import Kernels


class Sort(NamedTuple):
    """One sort's arguments and its result."""

    pos: Tensor
    batch: Tensor | None
    batch_size: int | None
    kernels: Kernels
    ordered: SortedPoints


_known: ContextVar[list[Sort] | None] = ContextVar("torchsample_sorts", default=None)
_MOST_SORTS = 2  # A level's points, and its samples.


@contextmanager
def reuse_sorts(known: list[Sort]) -> Iterator[None]:
    """Keep the block's sorts in ``known``, and take those that it holds from there.

    The list refers to the tensors that were sorted, so nobody may be able to edit them.
    """
    token = _known.set(known)
    try:
        yield
    finally:
        _known.reset(token)


def is_same_view(one: Tensor | None, other: Tensor | None) -> bool:
    """Return whether two tensors show the same memory in the same way, or are both None."""
    if one is None or other is None:
        return one is other
    layouts = [(t.device, t.data_ptr(), t.dtype, t.shape, t.stride()) for t in (one, other)]
    return layouts[0] == layouts[1]


def _is_equal(one: Tensor | None, other: Tensor | None) -> bool:
    """Compare two tensors, without waiting for a device: there, a copy counts as different."""
    if is_same_view(one, other):
        return True
    if one is None or other is None or not (one.is_cpu and other.is_cpu):
        return False
    if one.dtype != other.dtype or one.shape != other.shape:
        return False
    return bool((checks.host_view(one) == checks.host_view(other)).all())


def _is_sort_of(sort: Sort, pos: Tensor, batch: Tensor | None, batch_size: int | None) -> bool:
    alike = sort.kernels is kernels_for(pos) and sort.batch_size == batch_size
    return alike and _is_equal(sort.pos, pos) and _is_equal(sort.batch, batch)


def sorted_checked(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str] | None
) -> SortedPoints:
    """Sort a point set into rows. Its values are checked first, unless it has no ``names``."""
    known = _known.get()
    for sort in known or ():
        if _is_sort_of(sort, pos, batch, batch_size):
            return sort.ordered
    kernels = kernels_for(pos)
    if names is None:
        ordered = kernels.morton_sort(pos, batch, batch_size)
    else:
        ordered = kernels.checked_sort(pos, batch, batch_size, names)
    if known is not None and len(known) < _MOST_SORTS:
        known.append(Sort(pos, batch, batch_size, kernels, ordered))
    return ordered
