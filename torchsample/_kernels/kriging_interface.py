"""What a back end provides for kriging. The rules of ``interface`` hold here too."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._core.layout import SortedPoints, Variogram
from .._core.splines import Spline


class KrigingKernels(Protocol):
    def interpolation_weights(
        self,
        x: SortedPoints,
        y: SortedPoints,
        neighbors: Tensor,
        variogram: Variogram,
        dtype: torch.dtype,
    ) -> tuple[Tensor, Tensor]:
        """Sources int64 [M, k] and ``formulas.local_weights``, both in the caller's numbering.

        ``neighbors`` is from ``knn``, with one in each row. A missing one becomes the first,
        with the weight 0.
        """

    def spline_tables(
        self,
        x: SortedPoints,
        y: SortedPoints,
        neighbors: Tensor,
        splines: Sequence[Spline],
        dtype: torch.dtype,
    ) -> tuple[Tensor, Tensor]:
        """Sources int64 [M, k + 1], and ``splines.spline_weights`` [len(splines), M, k + 1].

        All else is as in ``interpolation_weights``.
        """

    def spline_pullback(
        self, x: Tensor, y: Tensor, sources: Tensor, spline: Spline, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of ``x`` and ``y`` from that of the weights, summed in a fixed order.

        The points and their gradients are float64, with at least three coordinates. ``sources`` is
        from ``spline_tables``. The systems are built and solved again, in the precision of
        ``gradient`` or better.
        """
