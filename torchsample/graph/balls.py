"""The points within a distance."""

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import SortedPoints
from .._core.ops import operation
from .._core.segment import arange_like
from .._kernels import kernels_for
from .backends import match_clouds
from .neighbors import FLOWS, as_pairs, checked_pair, some_pairs, sorted_checked

_FIRST_TRY, _GROWTH = 32, 4


def _within(
    among: SortedPoints, batch_x: Tensor | None, y: Tensor, batch_y: Tensor | None,
    queries: SortedPoints, r: float, max_neighbors: int, by_index: bool,
) -> Tensor:  # fmt: skip
    """Only the queries whose lists are full search again, so memory follows the result."""
    kernels = kernels_for(y)
    k = min(max_neighbors, _FIRST_TRY)
    waiting = arange_like(len(y), y)
    parts = list[Tensor]()
    while True:
        ids = None if batch_y is None else batch_y[waiting]
        queries = kernels.morton_sort(y[waiting], ids) if parts else queries
        rows = kernels.knn(
            among, queries, match_clouds(among, batch_x, queries, ids), k, False, r * r, by_index
        )
        full = (rows[:, -1] >= 0) & (k < max_neighbors)
        query, source = as_pairs(among, queries, rows.masked_fill_(full[:, None], -1))
        parts.append(torch.stack([waiting[query], source]))
        waiting = waiting[queries.perm[full]]
        k = min(_GROWTH * k, max_neighbors)
        if len(waiting) == 0:
            pairs = torch.cat(parts, 1)
            return pairs if len(parts) == 1 else pairs[:, pairs[0].argsort(stable=True)]


def _without_same_index(pairs: Tensor, max_neighbors: int) -> Tensor:
    pairs = pairs[:, pairs[0] != pairs[1]]
    rank = arange_like(pairs.shape[1], pairs) - torch.searchsorted(pairs[0], pairs[0])
    return pairs[:, rank < max_neighbors].contiguous()


@operation("radius", fake=some_pairs)
def _radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    most: int,
    batch_size: int | None,
    by_index: bool = False,
    ignore_same_index: bool = False,
) -> Tensor:
    among = sorted_checked(x, batch_x, batch_size, ("x", "batch_x"))
    queries = sorted_checked(y, batch_y, batch_size, ("y", "batch_y"))
    wanted = min(most + ignore_same_index, max(len(x), 1))
    pairs = _within(among, batch_x, y, batch_y, queries, r, wanted, by_index).contiguous()
    return _without_same_index(pairs, most) if ignore_same_index else pairs


def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int = 32,
    *,
    keep: str = "nearest",
    ignore_same_index: bool = False,
    batch_size: int | None = None,
) -> Tensor:
    """For each point of ``y``, the points of ``x`` in its cloud that are closer than ``r``.

    The other arguments are those of :func:`knn`.

    Args:
        r: The radius; a point at exactly this distance is outside.
        max_num_neighbors: The most points for each point of ``y``.
        keep: Which of too many to keep, and their order. ``"nearest"`` makes a full ball the
            same at any radius. ``"first"`` keeps the lowest indices, as PointNet++ does, and so
            samples the whole ball of a shuffled cloud.
        ignore_same_index: Leave out the pairs of equal indices.

    Returns:
        Shape ``(2, E)``: indices into ``y``, ascending, and into ``x``.

    Raises:
        ValueError: If ``r`` is negative, or as :func:`knn` does.

    Example:
        >>> radius(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([0.9]), 2.0, max_num_neighbors=1)
        tensor([[0],
                [1]])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    checks.check_number(r, "r", zero=True)
    checks.check_count(max_num_neighbors, "max_num_neighbors")
    checks.check_choice(keep, "keep", ("nearest", "first"))
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    options = int(max_num_neighbors), batch_size, keep == "first", bool(ignore_same_index)
    return _radius(x.detach(), y.detach(), float(r), batch_x, batch_y, *options)


def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int = 32,
    flow: str = "source_to_target",
    *,
    keep: str = "nearest",
    batch_size: int | None = None,
) -> Tensor:
    """Directed edges between each point and those of its cloud that are closer than ``r``.

    Args:
        x: Positions, shape ``(N, D)``.
        loop: Let a point be its own neighbour.
        flow: As for :func:`knn_graph`. The other arguments are those of :func:`radius`.

    Returns:
        Shape ``(2, E)``, with at most ``max_num_neighbors`` edges for each point.

    Raises:
        ValueError: As :func:`radius` does.

    Example:
        >>> radius_graph(torch.tensor([0.0, 1.0, 3.0]), 1.5)
        tensor([[1, 0],
                [0, 1]])
    """
    checks.check_choice(flow, "flow", FLOWS)
    sets = x, x, r, batch, batch, max_num_neighbors
    pairs = radius(*sets, keep=keep, ignore_same_index=not loop, batch_size=batch_size)
    return pairs.flip(0) if flow == "source_to_target" else pairs
