"""The baselines that need no graph."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.layout import Array
from .._core.segment import counts2ptr
from .._core.torch_private import in_one_piece
from .._core.views import view_as_array
from ..graph import Graph, knn_graph
from ..sampling.budgets import Count, Ratio, budgets_for
from ..sampling.checkpointing import sampler_operation
from ..sampling.farthest import farthest_points
from ..sampling.inputs import checked_without_graph, draw_seed
from .draws import arg_lowest, make_generator


def _pick_in_each_cloud(
    pos: Tensor, batch: Tensor | None, budget: Tensor, pick: Callable[[Array, int, float], Array]
) -> Tensor:
    """Call ``pick(positions, count, rate)`` on each cloud, and return all picks, ascending."""
    checks.check_cloud_values(pos, batch)
    batch = None if batch is None else batch.cpu()
    ids = torch.zeros(len(pos), dtype=torch.int64, device="cpu") if batch is None else batch
    ids, perm = ids.sort(stable=True)
    ptr = counts2ptr(ids.unique_consecutive(return_counts=True)[1])
    sizes, counts, rates = budgets_for(budget, perm, ptr, batch)
    if not budget.is_floating_point():
        rates = counts.double() / sizes
    points = view_as_array(pos.cpu().double())
    picks = [np.empty(0, np.int64)]
    clouds = np.split(perm.numpy(), ptr[1:-1].numpy())
    for rows, count, rate in zip(clouds, counts.tolist(), rates.tolist(), strict=False):
        chosen = pick(points.take(rows, 0), count, rate)
        picks.append(rows[chosen])
    return torch.from_numpy(np.sort(np.concatenate(picks))).to(pos.device)


@sampler_operation("random")
def _random(pos: Tensor, batch: Tensor | None, amount: Tensor, seed: Tensor | None) -> Tensor:
    def pick(points: Array, count: int, _: float) -> Array:
        draws = make_generator(seed).random(len(points))
        return arg_lowest(draws, count)

    return _pick_in_each_cloud(pos, batch, amount, pick)


@sampler_operation("fps")
def _fps(pos: Tensor, batch: Tensor | None, amount: Tensor) -> Tensor:
    index = farthest_points(pos, batch, amount, 0.0, None, None, None)
    return index.sort().values


def _on_lattice(points: Array, _: int, rate: float) -> Array:
    """Return a mask of the points whose voxel lies on the lattice of this rate."""
    if (points != np.floor(points)).any():
        neighbor, point = knn_graph(torch.from_numpy(points), 1).numpy()
        lengths = np.linalg.norm(points[neighbor] - points[point], axis=1)
        spacing = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        points = np.round((points - points.min(0)) / spacing)
    modulus = math.floor(min(1 / rate, 2**31) + 0.5)
    cells = (points % modulus).astype(np.int64)
    return (cells[:, :-1].sum(1) - cells[:, -1]) % modulus == 0


@sampler_operation("uniform")
def _uniform(pos: Tensor, batch: Tensor | None, amount: Tensor) -> Tensor:
    return _pick_in_each_cloud(pos, batch, amount, _on_lattice)


@in_one_piece
def random(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw points with equal chances, without replacement.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Only its ``batch`` is used, if none is given.
        generator: Varies the set from call to call. Without it, the set is fixed.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.random(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    pos, batch, budget = checked_without_graph(pos, batch, ratio, num_samples, graph)
    return _random(pos, batch, budget, draw_seed(generator))


@in_one_piece
def fps(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
) -> Tensor:
    """Pick the farthest points, as :func:`torchsample.fps` does, and sort their indices.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Only its ``batch`` is used, if none is given.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.fps(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    pos, batch, budget = checked_without_graph(pos, batch, ratio, num_samples, graph)
    return _fps(pos, batch, budget)


@in_one_piece
def uniform(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
) -> Tensor:
    """Keep the voxels on a regular lattice (Sridhara et al., 2022).

    They have ``(x + y) % m == z % m``, for ``m = round(1 / ratio)``. The count follows from the
    geometry, and may be zero. Positions that are not whole numbers are first rounded to a grid
    of their median distance to the nearest neighbour.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: The rate to aim for, in (0, 1]: a number, or one for each cloud id. Without it or
            ``num_samples``, 0.25.
        num_samples: A count to aim for, in place of ``ratio``.
        graph: A graph of these points. Only its ``batch`` is used, if none is given.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.uniform(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    pos, batch, budget = checked_without_graph(pos, batch, ratio, num_samples, graph)
    return _uniform(pos, batch, budget)
