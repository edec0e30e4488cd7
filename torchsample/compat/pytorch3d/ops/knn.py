"""Nearest neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import checks
from ...._core.segment import arange_like
from ...._kernels.fused_interface import Rule
from ....dense.searches import clear_padding, mark_real, measure_neighbors
from ..._arguments import at_least_float32, check_shape, checked_count, checked_index, require
from ..._gathers import gather_rows, gather_rows_or_zeros
from ..._searches import search
from .._lengths import NAMES, checked_lengths, checked_pair

_BUDGET = 2**22  # The distances of norm 1 that are ranked at a time.


class _KNN(NamedTuple):
    dists: Tensor
    idx: Tensor
    knn: Tensor | None


def compute_offsets(p1: Tensor, found: Tensor, index: Tensor) -> Tensor:
    """Return ``p1`` minus its neighbours ``found`` (B, P1, K, D), and 0 where the index is -1."""
    return (at_least_float32(p1)[:, :, None] - found).masked_fill_(index[..., None] < 0, 0)


def _rank_by_norm_1(
    p1: Tensor, p2: Tensor, k: int, lengths1: Tensor | None, lengths2: Tensor | None
) -> Tensor:
    """Compare all pairs, since our searches are Euclidean. A short row ends in -1."""
    clouds, size, _ = p2.shape
    lengths1 = checked_lengths(lengths1, "lengths1", p1)
    lengths2 = checked_lengths(lengths2, "lengths2", p2)
    dtype = torch.promote_types(torch.promote_types(p1.dtype, p2.dtype), torch.float32)
    queries = clear_padding(p1.detach(), lengths1).to(dtype)
    points = clear_padding(p2.detach(), lengths2).to(dtype)
    require(queries.isfinite().all() & points.isfinite().all(), "p1 and p2 must be finite")
    parts = []
    for some in queries.split(max(_BUDGET // max(clouds * size, 1), 1), 1):
        distance = torch.cdist(some, points, p=1)
        if lengths2 is not None:
            distance.masked_fill_(~mark_real(lengths2, size)[:, None], torch.inf)
        if k == 1 and size > 0:
            parts.append(distance.argmin(2, keepdim=True))
        else:
            parts.append(distance.argsort(dim=2, stable=True)[..., :k].clone())
    index = pad(torch.cat(parts, 1), (0, max(k - size, 0)), value=-1)
    if lengths2 is not None:
        index = index.where(mark_real(lengths2, k)[:, None], -1)
    if lengths1 is not None:
        index = index.where(mark_real(lengths1, p1.shape[1])[..., None], -1)
    return index


def knn_points(
    p1: Tensor,
    p2: Tensor,
    lengths1: Tensor | None = None,
    lengths2: Tensor | None = None,
    norm: int = 2,
    K: int = 1,
    version: int = -1,
    return_nn: bool = False,
    return_sorted: bool = True,
) -> _KNN:
    """Find, for each point of ``p1``, the ``K`` nearest of ``p2``, always nearest first.

    The distances are squared for ``norm`` 2, and differentiable. Padding is 0 in them and in the
    indices. ``version`` only chooses among the extension's kernels.
    """
    clouds = checked_pair(p1, p2, lengths1, lengths2)
    checks.check_choice(norm, "norm", (1, 2))
    k = checked_count(K, "K")
    if norm == 2:
        index, _ = search(*clouds, Rule(k), NAMES)
        distance = measure_neighbors(p2, p1, index)
    else:
        index = _rank_by_norm_1(p1, p2, k, lengths1, lengths2)
        distance = compute_offsets(p1, gather_rows_or_zeros(p2, index), index).abs().sum(3)
    index = index.clamp(min=0)
    if not return_nn:
        return _KNN(distance, index, None)
    is_full = lengths2 is None and k <= p2.shape[1]
    found = gather_rows(p2, index) if is_full else knn_gather(p2, index, lengths2)
    return _KNN(distance, index, found)


def knn_gather(x: Tensor, idx: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Gather (B, M, U) at ``idx`` (B, L, K). The columns beyond a cloud's length are zeros."""
    check_shape(x, "x", "B", "M", "U")
    index = checked_index(idx, "idx", x.shape[0], "L", "K")
    lengths = checked_lengths(lengths, "lengths", x)
    require(index >= 0, "idx must be non-negative; masked_gather takes -1")
    available = x.shape[1] if lengths is None else lengths[:, None, None]
    return gather_rows_or_zeros(x, index.where(arange_like(index.shape[2], x) < available, -1))
