"""Farthest-point sampling."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import SortedPoints, hash31
from .._core.ops import operation
from .._core.segment import cloud_ids, invert_perm
from .._kernels import kernels_for
from ..graph.graph import Graph
from ..graph.neighbors import sorted_checked
from .budgets import Count, Ratio, budgets_for, for_each_cloud, some_indices
from .inputs import checked_without_graph, draw_seed


def _first_rows(
    ordered: SortedPoints, batch: Tensor | None, start: Tensor | None, seed: Tensor | None
) -> Tensor:
    """The row that each cloud begins with."""
    perm, ptr = ordered.perm, ordered.ptr
    sizes = ptr.diff()
    if seed is not None:
        ids = cloud_ids(perm, ptr, batch)
        place = hash31(hash31(ids & 2**31 - 1) ^ int(seed)) % sizes.clamp(min=1)
    else:
        assert start is not None
        place = for_each_cloud(
            start.to(ptr.device), "start", cloud_ids(perm, ptr, batch), batch is None
        )
        inside = ((place >= 0) & (place < sizes)) | (sizes == 0)
        checks.require(inside.all(), "start must be a place within its cloud")
    place = (ptr[:-1] + place).clamp(0, len(perm) - 1)
    if batch is not None:
        place = torch.argsort(batch, stable=True)[place]
    return invert_perm(perm)[place]


@operation("farthest_points", fake=some_indices)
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
    counts = budgets_for(budget, ordered.perm, ordered.ptr, batch, sizes).counts
    if len(pos) == 0:
        return ordered.perm.clone()
    first = None if start is None and seed is None else _first_rows(ordered, batch, start, seed)
    return kernels_for(pos).fps(ordered, first, counts, spacing)


def checked_start(start: int | Sequence[int] | Tensor | None, generator: object) -> Tensor | None:
    if start is None:
        return None
    if generator is not None:
        raise ValueError("give start or generator, not both")
    start = start if isinstance(start, Tensor) else torch.tensor(start, device="cpu")
    checks.check_integers(start, "start")
    if start.ndim > 1:
        raise ValueError(f"start must be a number or one per cloud, got {tuple(start.shape)}")
    return start.long()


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
    """Exact farthest-point sampling: keep picking the point that is farthest from the samples.

    It spreads samples evenly in space, where :func:`coverage_sample` follows the density of the
    points. Distances are in float64, and ties go to the lower index. The other arguments are
    those of :func:`rags`.

    Args:
        spacing: End when no point is this far from a sample; no two samples are then closer.
            ``ratio`` or ``num_samples`` beside it is an upper bound.
        start: The first pick, as a place among the points of its cloud: a number, or one for
            each cloud id. Unless given, each cloud's first point.
        generator: Draws the first picks at random.
        graph: Only its ``batch`` is used, so that this can stand in for the other samplers.
        sizes: As for :func:`coverage_sample`.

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
    first = checked_start(start, generator), draw_seed(generator)
    return farthest_points(pos, batch, budget, spacing or 0.0, *first, batch_size, sizes)
