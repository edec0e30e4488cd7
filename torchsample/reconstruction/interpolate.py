"""Reconstruction from one point set to another."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.formulas import local_weights
from .._core.functional import needs_derivative
from .._core.ops import indices_like, operation, unknown_size, widest_float
from .._core.segment import arange_like
from .._kernels import kernels_for
from ..graph.backends import search
from ..graph.build import build_graph
from ..graph.neighbors import checked_pair
from .gather import weighted_sums
from .glr import check_order, reconstruct
from .kriging import NO_SOURCE, VARIOGRAMS, local_interpolation
from .problem import as_columns, shaped_like

_NEIGHBORS = 8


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
        checks.require(served, NO_SOURCE)
    return torch.searchsorted(kept, first), kept, (kept < sources).nonzero()[:, 0]


@operation(
    "sources_apart", fake=lambda node_x, node_y, *_: torch.empty_like(node_y, dtype=torch.bool)
)
def _sources_apart(
    node_x: Tensor, node_y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None
) -> Tensor:
    """For each target, whether its cloud has a source that lies on no target."""
    is_target = node_x.new_zeros(len(node_x) + len(node_y), dtype=torch.bool).index_fill_(
        0, node_y, True
    )
    apart = ~is_target[node_x]
    if batch_x is None or batch_y is None:
        return apart.any().repeat(len(node_y))
    return torch.isin(batch_y, batch_x[apart])


def _kriged(
    columns: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    batch_size: int | None,
) -> Tensor:
    """:func:`upsample`, with derivatives in the positions too."""
    variogram = VARIOGRAMS["kriging"]
    sets = pos_x, pos_y, batch_x, batch_y
    index, weight = local_interpolation(*sets, _NEIGHBORS, [variogram], columns.dtype, batch_size)
    if not needs_derivative(pos_x, pos_y):
        return weighted_sums(columns, index, weight)
    present = (index != index[:, :1]) | (arange_like(_NEIGHBORS, index) == 0)
    traced = local_weights(
        pos_x.to(widest_float(columns))[index] - pos_y.to(widest_float(columns))[:, None],
        present,
        variogram,
    )
    weight = weight + (traced - traced.detach()).to(weight.dtype)
    return (columns[index] * weight[..., None]).sum(1)


def interpolate(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    order: int | str = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Carry ``x`` from the points ``pos_x`` to ``pos_y``, by a solve where that suits.

    In a cloud whose sources all lie on targets, this is :func:`reconstruct` on the adaptive graph
    of the targets, with coincident points merged and their values averaged. Sources that lie
    apart would join each other and not the targets, so such a cloud gets :func:`upsample`.

    Args:
        x: Floating point, shape ``(S,)`` or ``(S, C)``.
        pos_x: The sources, shape ``(S, D)``.
        pos_y: The targets, shape ``(N, D)``.
        batch_x: The cloud of each source.
        batch_y: The cloud of each target.
        order: As for :func:`reconstruct`.
        batch_size: As for :func:`build_graph`.

    Returns:
        One row for each point of ``pos_y``; differentiable in ``x`` and the positions.

    Raises:
        ValueError: If shapes disagree, or a cloud has targets and no source.

    Example:
        >>> ends = torch.tensor([[0.0], [2.0]])
        >>> interpolate(torch.tensor([0.0, 4.0]), ends, torch.tensor([[1.0], [2.0]]))
        tensor([2., 4.])
    """
    pos_x, pos_y, batch_x, batch_y = checked_pair(
        pos_x, pos_y, batch_x, batch_y, ("pos_x", "pos_y")
    )
    sources = pos_x.shape[0]
    pos = torch.cat([pos_x, pos_y])
    checks.check_signal(x, "x", sources, pos.device)
    check_order(order)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    batch = None if batch_x is None or batch_y is None else torch.cat([batch_x, batch_y])
    node, kept, index = _merge(pos.detach(), batch, sources, batch_size)
    node_x, node_y = node.split([sources, pos_y.shape[0]])
    columns = as_columns(x, torch.promote_types(x.dtype, torch.float32))

    def solved() -> Tensor:
        graph = build_graph(
            pos[kept], None if batch is None else batch[kept], batch_size=batch_size
        )
        totals = columns.new_zeros(index.shape[0], columns.shape[1]).index_add(0, node_x, columns)
        repeats = torch.zeros_like(index).index_add(0, node_x, torch.ones_like(node_x))
        return reconstruct(totals / repeats[:, None], index, graph, order=order).index_select(
            0, node_y
        )

    apart = _sources_apart(node_x, node_y, batch_x, batch_y)
    known = not torch.compiler.is_compiling()  # Then one of the two ways can be left out.
    if known and not apart.any():
        return shaped_like(solved(), x)
    kriged = _kriged(columns, pos_x, pos_y, batch_x, batch_y, batch_size)
    return shaped_like(
        kriged if known and apart.all() else kriged.where(apart[:, None], solved()), x
    )
