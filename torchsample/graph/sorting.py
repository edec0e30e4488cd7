"""Sort points into rows, once for all the steps of a network's level."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import SortedPoints
from .._kernels import kernels_for, may_synchronize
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

# The sorts that samplers have left for `upsample`. Each is freed with the positions' memory.
_left: WeakKeyDictionary[Any, Sort] = WeakKeyDictionary()
_MOST_LEFT = 6  # The levels of a deep network.
_MOST_COORDINATES_LEFT = 3 * 2**19  # In one sort, which takes up to about 25 bytes for each.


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
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    """Check the values of a point set, and sort it into rows."""
    known = _known.get()
    for sort in known or ():
        if _is_sort_of(sort, pos, batch, batch_size):
            return sort.ordered
    kernels = kernels_for(pos)
    ordered = kernels.checked_sort(pos, batch, batch_size, names)
    if known is not None and len(known) < _MOST_SORTS:
        known.append(Sort(pos, batch, batch_size, kernels, ordered))
    return ordered


def sort_for_way_down(pos: Tensor, batch: Tensor | None, batch_size: int | None) -> SortedPoints:
    """Sort a sampler's points. On the CPU, leave the result for :func:`sort_for_way_up`.

    The caller may edit the tensors at any time, even through NumPy, so copies of them are sorted
    and kept.
    """
    names = "pos", "batch"
    coordinates = len(pos) * max(pos.shape[1], 3)  # A sort pads its points to three dimensions.
    can_compare = pos.is_cpu and may_synchronize(pos)
    if not can_compare or coordinates > _MOST_COORDINATES_LEFT or _known.get() is not None:
        return sorted_checked(pos, batch, batch_size, names)
    points = _copy(pos)
    ids = None if batch is None else _copy(batch)
    ordered = sorted_checked(points, ids, batch_size, names)
    if len(_left) >= _MOST_LEFT:
        _left.clear()
    _left[pos.untyped_storage()] = Sort(points, ids, batch_size, kernels_for(pos), ordered)
    return ordered


def _copy(tensor: Tensor) -> Tensor:
    """Copy with NumPy where it can, for the reason that ``checks.host_view`` gives."""
    view = checks.host_view(tensor)
    return view.clone() if isinstance(view, Tensor) else torch.from_numpy(view.copy())


def sort_for_way_up(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    """Take over the sort that a sampler has left of these points, or else sort them."""
    sort = _left.pop(pos.untyped_storage(), None)
    if sort is not None and _is_sort_of(sort, pos, batch, batch_size):
        return sort.ordered
    return sorted_checked(pos, batch, batch_size, names)
