"""The gather for indices that are padded with -1."""

from torch import Tensor

from ..._arguments import check_shape, checked_index
from ..._gathers import gather_rows_or_zeros


def masked_gather(points: Tensor, idx: Tensor) -> Tensor:
    """Gather (B, P, D) at ``idx`` (B, K) or (B, M, K). An index of -1 gives zeros."""
    check_shape(points, "points", "B", "P", "D")
    sizes = ("K",) if idx.ndim == 2 else ("M", "K")
    return gather_rows_or_zeros(points, checked_index(idx, "idx", points.shape[0], *sizes))
