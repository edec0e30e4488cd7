"""What a back end provides for kriging. The rules of ``interface`` hold here too."""

from typing import Protocol

import torch
from torch import Tensor

from .._core.layout import SortedPoints, Variogram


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
