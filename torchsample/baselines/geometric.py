"""The baselines that need no graph."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.layout import Array
from .._core.ops import operation
from .._core.segment import counts2ptr
from ..graph import Graph, knn_graph
from ..sampling.budgets import Count, Ratio, budgets_for, some_indices
from ..sampling.farthest import farthest_points
from ..sampling.inputs import checked_without_graph, draw_seed
from .draws import generator_for, lowest


def _in_each_cloud(
    pos: Tensor, batch: Tensor | None, budget: Tensor, pick: Callable[[Array, int, float], Array]
) -> Tensor:
    """The points that ``pick(positions, count, rate)`` names in each cloud."""
    checks.check_cloud_values(pos, batch)
    batch = None if batch is None else batch.cpu()
    ids = torch.zeros(len(pos), dtype=torch.int64, device="cpu") if batch is None else batch
    ids, perm = ids.sort(stable=True)
    ptr = counts2ptr(ids.unique_consecutive(return_counts=True)[1])
    sizes, counts, rates = budgets_for(budget, perm, ptr, batch)
    rates = rates if budget.is_floating_point() else counts.double() / sizes
    points = pos.cpu().double().numpy()
    picks = [np.empty(0, np.int64)]
    clouds = np.split(perm.numpy(), ptr[1:-1].numpy())
    for rows, count, rate in zip(clouds, counts.tolist(), rates.tolist(), strict=False):
        picks.append(rows[pick(points.take(rows, 0), count, rate)])
    return torch.from_numpy(np.sort(np.concatenate(picks))).to(pos.device)


@operation("random", fake=some_indices)
def _random(pos: Tensor, batch: Tensor | None, amount: Tensor, seed: Tensor | None) -> Tensor:
    def pick(points: Array, count: int, _: float) -> Array:
        return lowest(generator_for(seed).random(len(points)), count)

    return _in_each_cloud(pos, batch, amount, pick)


@operation("fps", fake=some_indices)
def _fps(pos: Tensor, batch: Tensor | None, amount: Tensor) -> Tensor:
    return farthest_points(pos, batch, amount, 0.0, None, None, None).sort().values


def _on_lattice(points: Array, _: int, rate: float) -> Array:
    if (points != np.floor(points)).any():
        ends = points[knn_graph(torch.from_numpy(points), 1).numpy()]
        lengths = np.linalg.norm(ends[0] - ends[1], axis=1)
        spacing = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        points = np.round((points - points.min(0)) / spacing)
    modulus = math.floor(min(1 / rate, 2**31) + 0.5)
    cells = (points % modulus).astype(np.int64)
    return (cells[:, :-1].sum(1) - cells[:, -1]) % modulus == 0


@operation("uniform", fake=some_indices)
def _uniform(pos: Tensor, batch: Tensor | None, amount: Tensor) -> Tensor:
    return _in_each_cloud(pos, batch, amount, _on_lattice)


def random(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Points drawn with equal chances, without replacement.

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.
        generator: Varies the set.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.random(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    return _random(
        *checked_without_graph(pos, batch, ratio, num_samples, graph), draw_seed(generator)
    )


def fps(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
) -> Tensor:
    """The set of :func:`torchsample.fps`, in ascending order.

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.fps(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    return _fps(*checked_without_graph(pos, batch, ratio, num_samples, graph))


def uniform(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
) -> Tensor:
    """The voxels with ``(x + y) % m == z % m``, for ``m = round(1 / ratio)`` (Sridhara, 2022).

    The count follows from the geometry, and may be zero. Positions that are not whole
    numbers are first rounded to a grid of their median distance to the nearest neighbour.

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.uniform(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    return _uniform(*checked_without_graph(pos, batch, ratio, num_samples, graph))
