"""Bring the result of a search from rows into the caller's numbering."""

import triton
import triton.language as tl
from torch import Tensor

from ...._core.layout import SortedPoints
from ...aten import fused as plain
from ..helpers import own_items
from ..launch import Value, falls_back_on, launch

_BLOCK = 512


@triton.jit(do_not_specialize=["entries", "found", "k"])
def _renumber(
    neighbors: Value, perm: Value, query_perm: Value, out: Value, entries: Value, found: Value,
    k: Value, size: tl.constexpr,
) -> None:  # fmt: skip
    """``neighbors`` has ``found`` columns, and ``out`` has ``k``."""
    entry = own_items(size)
    query, column, on = entry // k, entry % k, entry < entries
    row = tl.load(neighbors + query * found + column, on & (column < found), other=-1)
    index = tl.load(perm + row, row >= 0, other=-1)
    tl.store(out + tl.load(query_perm + query, on, other=0) * k + column, index, on)


@falls_back_on(plain.list_table)
def list_table(x: SortedPoints, y: SortedPoints, neighbors: Tensor, k: int) -> Tensor:
    out = x.perm.new_empty(len(neighbors), k)
    launch(
        _renumber, (triton.cdiv(out.numel(), _BLOCK),), neighbors.contiguous(), x.perm, y.perm, out,
        out.numel(), neighbors.shape[1], k, size=_BLOCK,
    )  # fmt: skip
    return out
