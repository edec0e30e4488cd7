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
from ..graph.graph import check_graph
from ..sampling.budgets import Count, Ratio, budgets_for, checked_budget, some_indices
from ..sampling.coverage import draw_seed
from .draws import generator_for, lowest

_TREE_HEIGHT, _TREE_DIMENSIONS = 9, 8  # Of QuickFPS, and the most that it takes.


def _checked(
    pos: Tensor, batch: Tensor | None, ratio: Ratio, num_samples: Count, graph: Graph | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    checks.check_positions(pos)
    if graph is not None:
        check_graph(graph)
        checks.check_rows(pos, "pos", graph.num_nodes, graph.device)
        batch = graph.batch if batch is None else batch
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    return pos.detach(), batch, checked_budget(ratio, num_samples)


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
    points, picks = pos.cpu().double().numpy(), [np.empty(0, np.int64)]
    clouds = np.split(perm.numpy(), ptr[1:-1].numpy())
    for rows, count, rate in zip(clouds, counts.tolist(), rates.tolist(), strict=False):
        picks.append(rows[pick(points.take(rows, 0), count, rate)])
    return torch.from_numpy(np.sort(np.concatenate(picks))).to(pos.device)


@operation("random", fake=some_indices)
def _random(pos: Tensor, batch: Tensor | None, amount: Tensor, seed: Tensor | None) -> Tensor:
    def pick(points: Array, count: int, _: float) -> Array:
        return lowest(generator_for(seed).random(len(points)), count)

    return _in_each_cloud(pos, batch, amount, pick)


def _farthest(points: Array, count: int, _: float) -> Array:
    import fpsample

    points = points - points.min(0)
    points = np.ldexp(points, -math.frexp(points.max())[1]).astype(np.float32)
    height = min(len(points).bit_length() - 6, _TREE_HEIGHT)
    if height > 0 and points.shape[1] <= _TREE_DIMENSIONS:
        picks = fpsample.bucket_fps_kdline_sampling(points, count, h=height, start_idx=0)
    else:
        picks = fpsample.fps_sampling(points, count, start_idx=0)
    # Once the distinct positions run out, fpsample repeats points.
    chosen = np.zeros(len(points), bool)
    chosen[picks] = True
    chosen[np.flatnonzero(~chosen)[: count - chosen.sum()]] = True
    return chosen


@operation("fps", fake=some_indices)
def _fps(pos: Tensor, batch: Tensor | None, amount: Tensor) -> Tensor:
    return _in_each_cloud(pos, batch, amount, _farthest)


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
    """Points drawn with equal chances, without replacement."""
    return _random(*_checked(pos, batch, ratio, num_samples, graph), draw_seed(generator))


def fps(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
) -> Tensor:
    """Farthest-point sampling by the fpsample package, in float32."""
    return _fps(*_checked(pos, batch, ratio, num_samples, graph))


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
    """
    return _uniform(*_checked(pos, batch, ratio, num_samples, graph))
