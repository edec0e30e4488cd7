"""Kernels that do in one launch what takes many operations of torch, which saves the host's time.

Only Triton has its own. The CPU takes those of plain torch. The rules of ``interface`` hold here.
"""

from typing import Protocol

from torch import Tensor

from .._core.layout import CSR, SortedPoints


class FusedKernels(Protocol):
    def list_table(self, x: SortedPoints, y: SortedPoints, neighbors: Tensor, k: int) -> Tensor:
        """Turn the result of ``knn`` into int64 [M, k] in the caller's numbering, padded by -1."""

    def swap_repeats(
        self, pos: Tensor, layout: CSR | SortedPoints, picked: Tensor, largest: int
    ) -> Tensor:
        """Turn the mask ``picked`` by row into one by point that holds no position twice.

        In each cloud, picks that repeat an earlier pick give way to positions without a pick, for
        as long as there are any. These are taken at even steps along the rows. No cloud has more
        than ``largest`` points, and nothing waits.
        """

    def mark_winners(self, x: Tensor, cell: Tensor, maximum: Tensor) -> Tensor:
        """A mask of the entries of ``x`` [N, C] that are NaN, or the ``maximum`` of their cell."""

    def share_among_winners(self, gradient: Tensor, cell: Tensor, winners: Tensor) -> Tensor:
        """[N, C]: each cell's ``gradient``, in equal shares at its ``winners``, and else 0."""
