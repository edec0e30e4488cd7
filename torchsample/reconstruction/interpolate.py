"""Reconstruction from one point set to another."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.ops import indices_like, operation, unknown_size
from .._core.segment import arange_like
from .._kernels import kernels_for
from ..graph.backends import search
from ..graph.build import build_graph
from ..graph.neighbors import checked_pair
from .glr import reconstruct
from .problem import as_columns, shaped_like


def _fake_merge(pos: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    sizes = pos.shape[0], unknown_size(), unknown_size()
    node, kept, index = (indices_like(pos, size) for size in sizes)
    return node, kept, index


@operation("merge", fake=_fake_merge)
def _merge(
    pos: Tensor, batch: Tensor | None, sources: int, batch_size: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's node, each node's first point, and the nodes of the first ``sources``."""
    checks.check_cloud_values(pos, batch, batch_size, ("pos_x and pos_y", "batch_x and batch_y"))
    ordered = kernels_for(pos).morton_sort(pos, batch, batch_size)
    neighbors = search(ordered, ordered, arange_like(len(ordered.ptr) - 1, pos), 1)[:, 0].long()
    first = torch.empty_like(neighbors).scatter_(0, ordered.perm, ordered.perm[neighbors])
    kept = (first == arange_like(len(pos), pos)).nonzero()[:, 0]
    if len(pos) > sources:
        ids = torch.zeros_like(first) if batch is None else batch
        served = torch.isin(ids[sources:], ids[:sources]).all()
        checks.require(served, "pos_x must have at least one point in each cloud of pos_y")
    return torch.searchsorted(kept, first), kept, (kept < sources).nonzero()[:, 0]


def interpolate(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    order: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Carry ``x`` from the points ``pos_x`` to ``pos_y``, like PyG's ``knn_interpolate``.

    This is :func:`reconstruct` on the adaptive graph of both point sets. Coincident
    points are merged, and their values averaged.

    Returns:
        One row for each point of ``pos_y``; differentiable in ``x`` and the positions.

    Example:
        >>> ends = torch.tensor([[0.0], [2.0]])
        >>> interpolate(torch.tensor([0.0, 4.0]), ends, torch.tensor([[1.0], [2.0]]))
        tensor([2., 4.])
    """
    pos_x, pos_y, batch_x, batch_y = checked_pair(
        pos_x, pos_y, batch_x, batch_y, ("pos_x", "pos_y")
    )
    sources, pos = pos_x.shape[0], torch.cat([pos_x, pos_y])
    checks.check_signal(x, "x", sources, pos.device)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    batch = None if batch_x is None or batch_y is None else torch.cat([batch_x, batch_y])
    node, kept, index = _merge(pos.detach(), batch, sources, batch_size)
    graph = build_graph(pos[kept], None if batch is None else batch[kept], batch_size=batch_size)
    node_x, node_y = node.split([sources, pos_y.shape[0]])
    columns = as_columns(x, torch.promote_types(x.dtype, torch.float32))
    totals = columns.new_zeros(index.shape[0], columns.shape[1]).index_add(0, node_x, columns)
    repeats = torch.zeros_like(index).index_add(0, node_x, torch.ones_like(node_x))
    rebuilt = reconstruct(totals / repeats[:, None], index, graph, order=order)
    return shaped_like(rebuilt.index_select(0, node_y), x)
