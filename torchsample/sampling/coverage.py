"""Coverage sampling: the public function and its two operations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.ops import detached
from .._core.torch_private import in_one_piece
from ..graph.clouds import decline_offer
from ..graph.graph import Graph, has_given_edges
from ..graph.sorting import sorted_checked
from .budgets import Count, Ratio, budgets_for
from .checkpointing import sampler_operation
from .cover import Clouds, connect_clouds, cover, cover_distinct
from .inputs import (
    SamplerInputs,
    checked_inputs,
    checked_without_graph,
    draw_seed,
    seed_for_kernels,
)


def _sample(
    clouds: Clouds,
    batch: Tensor | None,
    counts: Tensor,
    seed: Tensor | None,
    importance: Tensor | None,
) -> Tensor:
    pos = clouds.pos
    if len(pos) == 0:
        return clouds.layout.perm.clone()
    number = seed_for_kernels(seed, pos)
    if importance is None:
        return cover(clouds, batch, counts, number)
    valid = (importance >= 0) & importance.isfinite()
    checks.require(valid.all(), "importance must be finite and non-negative")
    return cover_distinct(clouds, counts, importance, number)


@sampler_operation("coverage_sample")
def _sample_on_graph(
    pos: Tensor,
    job: list[Tensor],
    salt: Tensor | None,
    importance: Tensor | None = None,
    known: list[int] | None = None,
    given_edges: bool = False,
) -> Tensor:
    """Sample along a graph. Exported programs fix the names: ``salt`` is the seed of the
    generator, and ``known`` the clouds' sizes.
    """
    csr, weight, budgets, batch = SamplerInputs.unpack(pos, job, known)
    clouds = Clouds(pos, budgets.sizes, csr, weight, given_edges)
    return _sample(clouds, batch, budgets.counts, salt, importance)


def covers_without_graph(pos: Tensor) -> bool:
    """Return whether these points are covered in tiles when no graph is given."""
    return pos.shape[1] <= 3


@sampler_operation("tile_coverage")
def _sample_without_graph(
    pos: Tensor,
    batch: Tensor | None,
    budget: Tensor,
    seed: Tensor | None,
    importance: Tensor | None,
    batch_size: int | None,
    sizes: list[int] | None,
) -> Tensor:
    ordered = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    budgets = budgets_for(budget, ordered.perm, ordered.ptr, batch, sizes)
    if covers_without_graph(pos):
        clouds = Clouds(pos, budgets.sizes, ordered)
    else:
        dtype = torch.float64 if pos.dtype == torch.float64 else torch.float32
        clouds = connect_clouds(pos, budgets.sizes, ordered, dtype)
    return _sample(clouds, batch, budgets.counts, seed, importance)


def _check_importance(importance: Tensor | None, pos: Tensor) -> None:
    if importance is None:
        return
    checks.check_tensor(importance, "importance")
    if importance.ndim != 1 or importance.is_complex():
        raise ValueError(f"importance must be real, of shape (N,), got {tuple(importance.shape)}")
    checks.check_rows(importance, "importance", pos.shape[0], pos.device)


@in_one_piece
def coverage_sample(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
    importance: Tensor | None = None,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Pick, again and again, the point that the samples so far cover least.

    This is the recommended sampler. A sample covers the points near it, and the samples follow the
    density of the cloud. At the end each moves to the centre of the points that it serves, except
    on a graph whose edges you gave. A very low rate is reached in steps of 25%.

    Args:
        pos: The points, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: The share to keep, in (0, 1]: one number, or one for each cloud id. The default
            is 0.25.
        num_samples: The number to keep of each cloud, in place of ``ratio``.
        graph: A graph of these points. Coverage then spreads along its edges, as the columns of
            :func:`interpolators` do. Without it, coverage spreads through space, which is quicker.
        generator: Varies the set from call to call, for training.
        importance: Non-negative, shape ``(N,)``. A point's chance of being kept is in proportion
            to it, up to certainty. Points of importance 0 come last.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
        sizes: The number of points of each cloud id, which :func:`asynchronous` needs.

    Returns:
        Distinct, ascending int64 indices into ``pos``. Unless you gave the edges, a position is
        taken twice only when no other is left. With many repeated positions, with ``importance``
        and in the later steps to a low rate, only some points are in question. They follow
        :func:`coarsen` of a graph whose edges you gave, or else their adaptive graph.

    Raises:
        ValueError: If a position is not finite, shapes disagree, ``ratio`` is outside (0, 1], or
            ``importance`` is negative or not finite.

    Example:
        >>> coverage_sample(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=1)
        tensor([1])
    """
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    checks.check_positions(pos)
    _check_importance(importance, pos)
    importance = detached(importance)
    graph, batch = decline_offer(graph, batch)
    if graph is not None:
        inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
        seed = draw_seed(generator)
        given_edges = has_given_edges(graph)
        return _sample_on_graph(pos.detach(), inputs, seed, importance, sizes, given_edges)
    pos, batch, budget = checked_without_graph(pos, batch, ratio, num_samples, None)
    seed = draw_seed(generator)
    return _sample_without_graph(pos, batch, budget, seed, importance, batch_size, sizes)
