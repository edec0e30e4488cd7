"""Sort points into rows, once for all the steps of a network's level."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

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


def _is_same(one: Tensor | None, other: Tensor | None) -> bool:
    if one is None or other is None:
        return one is other
    if one.dtype != other.dtype:
        return False
    return one.is_set_to(other) or (one.is_cpu and torch.equal(one, other))


def sorted_checked(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    """Check the values of a point set, and sort it into rows."""
    kernels = kernels_for(pos)
    known = _known.get()
    for sort in known or ():
        alike = sort.kernels is kernels and sort.batch_size == batch_size
        if alike and _is_same(sort.pos, pos) and _is_same(sort.batch, batch):
            return sort.ordered
    ordered = kernels.checked_sort(pos, batch, batch_size, names)
    if known is not None and len(known) < _MOST_SORTS:
        known.append(Sort(pos, batch, batch_size, kernels, ordered))
    return ordered
