"""Reconstruction from one point set to another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.ops import indices_like, operation, unknown_size, widest_float
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.backends import own_clouds, search
from ..graph.build import build_graph
from .gather import weighted_sums
from .glr import check_order, reconstruct
from .kriging import NO_SOURCE, VARIOGRAMS, checked_clouds, local_interpolation, tie_to_positions
from .pooling import pool_mean
from .problem import as_columns, shaped_like

_NEIGHBORS = 8
_SOURCE_NAMES = ("pos_x", "batch_x")
_TARGET_NAMES = ("pos_y", "batch_y")


def _fake_merge(pos: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    node = indices_like(pos, pos.shape[0])
    kept = indices_like(pos, unknown_size())
    index = indices_like(pos, unknown_size())
    return node, kept, index


@operation("merge", fake=_fake_merge)
def _merge(
    pos: Tensor, batch: Tensor | None, sources: int, batch_size: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Merge coincident points into nodes. The first ``sources`` points are the sources.

    Returns:
        The node of each point, the first point of each node, and the nodes that hold a source.
    """
    for part, names in ((slice(sources), _SOURCE_NAMES), (slice(sources, None), _TARGET_NAMES)):
        checks.check_cloud_values(
            pos[part], None if batch is None else batch[part], batch_size, names
        )
    ordered = kernels_for(pos).morton_sort(pos, batch, batch_size)
    # Ties go to the lower index, so the nearest point is the first one at the same position.
    nearest = search(ordered, ordered, own_clouds(ordered), 1)[:, 0].long()
    first = torch.empty_like(nearest).scatter_(0, ordered.perm, ordered.perm[nearest])
    kept = (first == arange_like(len(pos), pos)).nonzero()[:, 0]
    if len(pos) > sources:
        ids = torch.zeros_like(first) if batch is None else batch
        checks.require(torch.isin(ids[sources:], ids[:sources]).all(), NO_SOURCE)
    node = torch.searchsorted(kept, first)
    return node, kept, (kept < sources).nonzero()[:, 0]


def _fake_sources_apart(node_x: Tensor, node_y: Tensor, *_: Any) -> Tensor:
    return torch.empty_like(node_y, dtype=torch.bool)


@operation("sources_apart", fake=_fake_sources_apart)
def _sources_apart(
    node_x: Tensor, node_y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None
) -> Tensor:
    """Return a mask of the targets whose cloud has a source that lies on no target."""
    is_target = node_x.new_zeros(len(node_x) + len(node_y), dtype=torch.bool)
    is_target.index_fill_(0, node_y, True)
    apart = ~is_target[node_x]
    if batch_x is None or batch_y is None:
        return apart.any().repeat(len(node_y))
    return torch.isin(batch_y, batch_x[apart])


def _join_positions(pos_x: Tensor, pos_y: Tensor) -> Tensor:
    """Concatenate two sets. Torch's own promotion would round integers beside narrow floats."""
    if pos_x.is_floating_point() == pos_y.is_floating_point():
        return torch.cat([pos_x, pos_y])
    wide = widest_float(pos_x)
    return torch.cat([pos_x.to(wide), pos_y.to(wide)])


@in_one_piece
def interpolate(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    order: int | str = 1,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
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
        order: 1, 2 or ``"auto"``, as for :func:`reconstruct`.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
        sizes: The number of targets of each cloud id. It is checked, and implies ``batch_size``.

    Returns:
        One row for each point of ``pos_y``; differentiable in ``x`` and the positions.

    Raises:
        ValueError: If shapes disagree, or a cloud has targets and no source.

    Example:
        >>> ends = torch.tensor([[0.0], [2.0]])
        >>> interpolate(torch.tensor([0.0, 4.0]), ends, torch.tensor([[1.0], [2.0]]))
        tensor([2., 4.])
    """
    clouds = checked_clouds(pos_x, pos_y, batch_x, batch_y, batch_size, sizes)
    pos_x, pos_y, batch_x, batch_y, batch_size, _ = clouds
    sources = pos_x.shape[0]
    pos = _join_positions(pos_x, pos_y)
    checks.check_signal(x, "x", sources, pos.device)
    check_order(order)
    batch = None if batch_x is None or batch_y is None else torch.cat([batch_x, batch_y])
    node, kept, index = _merge(pos.detach(), batch, sources, batch_size)
    node_x, node_y = node.split([sources, pos_y.shape[0]])
    columns = as_columns(x, torch.promote_types(x.dtype, torch.float32))

    def solve() -> Tensor:
        kept_batch = None if batch is None else batch[kept]
        graph = build_graph(pos[kept], kept_batch, batch_size=batch_size)
        means = pool_mean(columns, node_x, index.shape[0])
        return reconstruct(means, index, graph, order=order).index_select(0, node_y)

    apart = _sources_apart(node_x, node_y, batch_x, batch_y)
    eager = not torch.compiler.is_compiling()  # Only then can one of the two ways be left out.
    if eager and not apart.any():
        return shaped_like(solve(), x)
    variogram = VARIOGRAMS["kriging"]
    nearest, weight = local_interpolation(clouds, _NEIGHBORS, [variogram], columns.dtype)
    weight = tie_to_positions(weight, pos_x, pos_y, nearest, variogram)
    weight = weight.where(weight != 0, 0.0)  # An unused source's NaN stays out of the gradient too.
    result = weighted_sums(columns, nearest, weight)
    if not (eager and apart.all()):
        result = result.where(apart[:, None], solve())
    return shaped_like(result, x)
