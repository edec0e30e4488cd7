"""Farthest-point sampling."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.layout import SortedPoints, hash31
from .._core.segment import cloud_ids, invert_perm
from .._core.sync import uploaded
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for, may_synchronize
from ..graph.graph import Graph
from ..graph.sorting import sorted_checked
from .budgets import Count, Ratio, budgets_for, for_each_cloud
from .checkpointing import sampler_operation
from .inputs import Seed, checked_without_graph, draw_seed, seed_for_kernels


def _select_starts(start: Tensor, ids: Tensor, alone: bool) -> Tensor:
    """Do as :func:`for_each_cloud` does, on the device of ``ids``, and wait only where allowed."""
    start = uploaded(start, ids.device) if start.is_cpu and not ids.is_cpu else start.to(ids.device)
    if start.ndim == 0 or may_synchronize(ids):
        return for_each_cloud(start, "start", ids, alone)
    wrong = "start must have one entry for each of the cloud ids"
    checks.require(len(start) == 1 if alone else len(start) > 0, wrong)
    checks.require((ids < len(start)).all(), wrong)
    return start[ids.clamp(max=len(start) - 1)]


def draw_places(ids: Tensor, sizes: Tensor, seed: Seed) -> Tensor:
    """Return a place in each cloud, which depends only on the seed and the cloud's id and size."""
    return hash31(hash31(ids & 2**31 - 1) ^ seed) % sizes.clamp(min=1)


def _first_rows(
    ordered: SortedPoints, batch: Tensor | None, start: Tensor | None, seed: Tensor | None
) -> Tensor:
    """Return each cloud's first pick as a row: drawn from ``seed``, or else given by ``start``."""
    perm = ordered.perm
    ptr = ordered.ptr
    sizes = ptr.diff()
    ids = cloud_ids(perm, ptr, batch)
    if seed is not None:
        place = draw_places(ids, sizes, seed_for_kernels(seed, perm))
    else:
        assert start is not None
        place = _select_starts(start, ids, batch is None)
        inside = ((place >= 0) & (place < sizes)) | (sizes == 0)
        checks.require(inside.all(), "start must be a place within its cloud")
    index = (ptr[:-1] + place).clamp(0, len(perm) - 1)
    if batch is not None:
        index = torch.argsort(batch, stable=True)[index]
    return invert_perm(perm)[index]


@sampler_operation("farthest_points")
def farthest_points(
    pos: Tensor,
    batch: Tensor | None,
    budget: Tensor,
    spacing: float,
    start: Tensor | None,
    seed: Tensor | None,
    batch_size: int | None,
    sizes: list[int] | None = None,
) -> Tensor:
    ordered = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    budgets = budgets_for(budget, ordered.perm, ordered.ptr, batch, sizes)
    if len(pos) == 0:
        return ordered.perm.clone()
    first = None if start is None and seed is None else _first_rows(ordered, batch, start, seed)
    return kernels_for(pos).fps(ordered, first, budgets.sizes, budgets.counts, spacing)


def checked_start(start: int | Sequence[int] | Tensor | None, generator: object) -> Tensor | None:
    """Check the first picks that the caller gave, and return them as int64."""
    if start is None:
        return None
    if generator is not None:
        raise ValueError("give start or generator, not both")
    if isinstance(start, (np.ndarray, np.generic)):
        start = start.tolist()
    if not isinstance(start, Tensor):
        start = torch.tensor(start, device="cpu")
    checks.check_integers(start, "start")
    if start.ndim > 1:
        raise ValueError(f"start must be a number or one per cloud, got {tuple(start.shape)}")
    return start.long()


@in_one_piece
def fps(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    spacing: float | None = None,
    start: int | Sequence[int] | Tensor | None = None,
    generator: torch.Generator | None = None,
    graph: Graph | None = None,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Sample by repeatedly picking the point that is farthest from the samples so far.

    It spreads samples evenly in space, where :func:`coverage_sample` follows the density of the
    points. It is exact: distances are in float64, and ties go to the lower index.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: The share of each cloud to keep: a number, or one for each cloud id. Without it,
            ``num_samples`` or ``spacing``, 0.25.
        num_samples: A count in place of ``ratio``: a number, or one for each cloud id.
        spacing: End when no point is this far from a sample; no two samples are then closer.
            ``ratio`` or ``num_samples`` beside it is an upper bound.
        start: The first pick, as a place among the points of its cloud: a number, or one for
            each cloud id. Unless given, each cloud's first point.
        generator: Draws the first picks at random.
        graph: Only its ``batch`` is used, so that this can stand in for the other samplers.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of points of each cloud id, on the host. It saves all others.

    Returns:
        Distinct int64 indices into ``pos``: cloud by cloud, in the order of picking. So a
        cloud's first picks are its sample of that size.

    Raises:
        ValueError: If ``start`` lies outside its cloud, or as :func:`rags` does.

    Example:
        >>> fps(torch.tensor([[0.0], [1.0], [2.0], [9.0]]), num_samples=3)
        tensor([0, 3, 2])
    """
    spacing = checks.checked_optional_number(spacing, "spacing")
    if spacing is not None and ratio is None and num_samples is None:
        ratio = 1.0
    pos, batch, budget = checked_without_graph(pos, batch, ratio, num_samples, graph)
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    first = checked_start(start, generator)
    seed = draw_seed(generator)
    return farthest_points(pos, batch, budget, spacing or 0.0, first, seed, batch_size, sizes)
