"""Searches and gathers in one call, and the conversions between ends and cloud ids."""

from typing import Any

import torch
from torch import Tensor

from ..._core import checks
from ..._core.segment import arange_like
from .._arguments import checked_count
from ._offsets import offset2ptr
from .grouping import grouping
from .query import ball_query, knn_query


def knn_query_and_group(
    feat: Tensor,
    xyz: Tensor,
    offset: Any = None,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
    idx: Tensor | None = None,
    nsample: Any = None,
    with_xyz: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return :func:`grouping` and its indices. Without ``idx``, :func:`knn_query` finds them."""
    if idx is None:
        idx, _ = knn_query(nsample, xyz, offset, new_xyz, new_offset)
    return grouping(idx, feat, xyz, new_xyz, with_xyz), idx


def ball_query_and_group(
    feat: Tensor,
    xyz: Tensor,
    offset: Any = None,
    new_xyz: Tensor | None = None,
    new_offset: Tensor | None = None,
    idx: Tensor | None = None,
    max_radio: Any = None,
    min_radio: float = 0,
    nsample: Any = None,
    with_xyz: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return :func:`grouping` and its indices. Without ``idx``, :func:`ball_query` finds them."""
    if idx is None:
        idx, _ = ball_query(nsample, max_radio, min_radio, xyz, offset, new_xyz, new_offset)
    return grouping(idx, feat, xyz, new_xyz, with_xyz), idx


def query_and_group(
    nsample: int,
    xyz: Tensor,
    new_xyz: Tensor | None,
    feat: Tensor,
    idx: Tensor | None,
    offset: Tensor,
    new_offset: Tensor | None,
    dilation: int = 0,
    with_feat: bool = True,
    with_xyz: bool = True,
) -> Tensor | tuple[Tensor, Tensor]:
    """Group the nearest points, skipping ``dilation`` after each, or fewer in a small cloud.

    Return the groups and their indices, or without ``with_feat`` the indices alone.
    """
    if idx is None:
        gaps = checked_count(nsample, "nsample") - 1
        last = gaps * (checked_count(dilation, "dilation", 0) + 1)
        nearest, _ = knn_query(last + 1, xyz, offset, new_xyz, new_offset)
        last_columns = ((nearest >= 0).sum(1, keepdim=True) - 1).clamp(min=0)
        idx = nearest.gather(1, arange_like(gaps + 1, nearest) * last_columns // max(gaps, 1))
    if not with_feat:
        return idx
    return grouping(idx, feat, xyz, new_xyz, with_xyz), idx


def offset2batch(offset: Tensor) -> Tensor:
    """Return the cloud of each point, as int64."""
    return torch.repeat_interleave(offset2ptr(offset, "offset").diff())


def batch2offset(batch: Tensor) -> Tensor:
    """Return the end of each cloud, as int32."""
    checks.check_integers(batch, "batch")
    return batch.bincount().cumsum(0).int()
