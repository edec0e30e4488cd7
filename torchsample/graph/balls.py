"""Searches for the points within a distance."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.constants import MAX_POINTS
from .._core.layout import SortedPoints
from .._core.ops import indices_like, operation
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from .._kernels import fused_kernels_for, kernels_for
from .backends import match_clouds
from .clouds import match_sizes
from .limits import (
    PAIR_BYTES,
    SLOT_BYTES,
    cap_by_largest_cloud,
    check_fits,
    checked_neighbor_count,
    memory_of,
)
from .neighbors import (
    FLOWS,
    as_pairs,
    as_points,
    checked_pair,
    some_pairs,
    sort_pair,
    table_distances,
)

_SMALL_LIMIT = 128  # Up to here, one search with full-length lists does.
_FIRST_TRY = 32
_GROWTH = 4
_MOST_SLOTS = 2**20  # In the lists of one search that may have to be repeated.
_PROBES = 64  # The queries from which the size of a huge result is estimated.
_REMEDY = "lower r or max_num_neighbors"


class _Balls(NamedTuple):
    """The points to search, and the rule for which of them a query keeps."""

    among: SortedPoints
    batch: Tensor | None
    r: float
    by_index: bool

    def search(
        self, queries: SortedPoints, batch: Tensor | None, k: int, skip_self: bool = False
    ) -> Tensor:
        """Return up to ``k`` rows for each query, as the kernel ``knn`` does."""
        cloud_map = match_clouds(self.among, self.batch, queries, batch)
        kernels = kernels_for(queries.points)
        return kernels.knn(
            self.among, queries, cloud_map, k, skip_self, self.r * self.r, self.by_index
        )


def _sort_some(y: Tensor, batch: Tensor | None, some: Tensor) -> tuple[SortedPoints, Tensor | None]:
    """Sort the queries ``some``; return them and their cloud ids."""
    ids = None if batch is None else batch[some]
    return kernels_for(y).morton_sort(y[some], ids), ids


def _check_balls_fit(
    balls: _Balls, y: Tensor, batch: Tensor | None, waiting: Tensor, limit: int
) -> None:
    """Raise MemoryError if a sample of the queries ``waiting`` shows that they find too much."""
    bytes_per_column = len(waiting) * (SLOT_BYTES + PAIR_BYTES)
    affordable = memory_of(y) / bytes_per_column
    if limit <= affordable:
        return
    probes = waiting[:: max(len(waiting) // _PROBES, 1)]
    queries, ids = _sort_some(y, batch, probes)
    rows = balls.search(queries, ids, min(limit, _GROWTH * int(affordable) + 1))
    mean_count = int((rows >= 0).sum()) / len(probes)
    check_fits(mean_count * bytes_per_column, y, _REMEDY)


def _find_whole_lists(
    balls: _Balls, y: Tensor, batch: Tensor | None, waiting: Tensor, k: int, limit: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the queries ``waiting`` in parts, each with its rows of up to ``limit`` points.

    The lists begin with ``k`` places. Only the queries whose lists are full search again.
    """
    k = min(k, limit)
    crowded = []
    for some in waiting.split(max(_MOST_SLOTS // k, 1)):
        queries, ids = _sort_some(y, batch, some)
        rows = balls.search(queries, ids, k)
        some = some[queries.perm]
        full = (rows[:, -1] >= 0) & (k < limit)
        crowded.append(some[full])
        yield some[~full], rows[~full]
    waiting = torch.cat(crowded)
    if len(waiting):
        yield from _find_whole_lists(balls, y, batch, waiting, _GROWTH * k, limit)


def _find_pairs(
    balls: _Balls, queries: SortedPoints, y: Tensor, batch: Tensor | None, limit: int
) -> Tensor:
    """List up to ``limit`` pairs for each query, in memory that follows the result."""
    if limit <= _SMALL_LIMIT:
        return as_pairs(balls.among, queries, balls.search(queries, batch, limit))
    rows = balls.search(queries, batch, _FIRST_TRY)
    full = rows[:, -1] >= 0
    parts = [as_pairs(balls.among, queries, rows.masked_fill_(full[:, None], -1))]
    waiting = queries.perm[full]
    if len(waiting) == 0:
        return parts[0]
    _check_balls_fit(balls, y, batch, waiting, limit)
    for some, rows in _find_whole_lists(balls, y, batch, waiting, _GROWTH * _FIRST_TRY, limit):
        query, place = (rows >= 0).nonzero().unbind(1)
        parts.append(torch.stack([some[query], balls.among.perm[rows[query, place]]]))
        check_fits(sum(part.shape[1] for part in parts) * 3 * PAIR_BYTES, y, _REMEDY)
    pairs = torch.cat(parts, 1)
    return pairs[:, pairs[0].argsort(stable=True)]


def _drop_same_index(pairs: Tensor, limit: int) -> Tensor:
    """Drop the pairs of equal indices, and then each query's pairs beyond ``limit``."""
    pairs = pairs[:, pairs[0] != pairs[1]]
    kept = torch.ones_like(pairs[0], dtype=torch.bool)
    kept[limit:] = pairs[0, limit:] != pairs[0, :-limit]
    return pairs[:, kept]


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
    names: str = "x batch_x y batch_y",
) -> Tensor:
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size, names)
    balls = _Balls(among, batch_x, r, by_index)
    if ignore_same_index and among is queries and most <= _SMALL_LIMIT:
        limit = cap_by_largest_cloud(most, among, skip_self=True)
        return as_pairs(among, queries, balls.search(queries, batch_y, limit, skip_self=True))
    limit = cap_by_largest_cloud(most + 1 if ignore_same_index else most, among)
    pairs = _find_pairs(balls, queries, y, batch_y, limit)
    if ignore_same_index:
        pairs = _drop_same_index(pairs, most)
    return pairs.contiguous()


def _fake_table(x: Tensor, y: Tensor, k: int, *_: Any) -> Tensor:
    return indices_like(y, y.shape[0], k)


@operation("ball_table", fake=_fake_table)
def ball_table(
    x: Tensor, y: Tensor, k: int, limit: float, batch_x: Tensor, batch_y: Tensor, batch_size: int
) -> Tensor:
    """Find each query's ``k`` lowest indices whose squared distance is below ``limit``.

    A short row ends in -1. Within ``asynchronous()``, the Triton kernels do not wait.
    """
    check_fits(len(y) * k * (SLOT_BYTES + PAIR_BYTES), y, "ask for fewer neighbours")
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size, "points batch queries batch")
    if len(x) == 0 or len(y) == 0:
        return among.perm.new_full((len(y), k), -1)
    cloud_map = match_clouds(among, batch_x, queries, batch_y, batch_size)
    width = cap_by_largest_cloud(k, among)
    rows = kernels_for(x).knn(among, queries, cloud_map, width, False, limit, True)
    return fused_kernels_for(x).list_table(among, queries, rows, k)


@operation("shell_table", fake=_fake_table)
def shell_table(
    x: Tensor,
    y: Tensor,
    k: int,
    hole: list[float],
    limit: float,
    spread: bool,
    batch_x: Tensor,
    batch_y: Tensor,
    batch_size: int,
) -> Tensor:
    """Find ``k`` points for each query, at squared distances below ``limit`` and not in ``hole``.

    They are the lowest indices, or with ``spread`` evenly spaced places in the order of distance.
    A short row ends in -1. Whole balls are listed, for a few queries at a time.
    """
    check_fits(len(y) * k * PAIR_BYTES, y, "ask for fewer neighbours")
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size, "points batch queries batch")
    table = among.perm.new_full((len(y), k), -1)
    if len(x) == 0 or len(y) == 0:
        return table
    balls = _Balls(among, batch_x, math.sqrt(limit), not spread)
    most = cap_by_largest_cloud(len(x), among)
    for some, rows in _find_whole_lists(balls, y, batch_y, queries.perm, _FIRST_TRY, most):
        index = among.perm[rows]
        is_hit = rows >= 0
        if hole[0] < hole[1]:
            squares = table_distances(x, y[some], index).double()
            is_hit &= (squares <= hole[0]) | (squares >= hole[1])
        hits_so_far = is_hit.cumsum(1)
        hits = hits_so_far[:, -1:]
        ranks = arange_like(k, hits) * (hits.clamp(min=k) if spread else torch.full_like(hits, k))
        places = torch.searchsorted(hits_so_far, ranks // k + 1)
        table[some] = pad(index, (0, 1), value=-1).gather(1, places)
    return table


def _search_balls(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    max_num_neighbors: int | None,
    keep: str,
    ignore_same_index: bool,
    batch_size: int | None,
    names: str,
) -> Tensor:
    """Check the options that both calls share, and search."""
    checks.check_number(r, "r", zero=True)
    limit = MAX_POINTS
    if max_num_neighbors is not None:
        limit = checked_neighbor_count(max_num_neighbors, "max_num_neighbors")
    checks.check_choice(keep, "keep", ("nearest", "first"))
    by_index = keep == "first"
    return _radius(
        x.detach(), y.detach(), float(r), batch_x, batch_y, limit, batch_size, by_index,
        bool(ignore_same_index), names,
    )  # fmt: skip


@in_one_piece
def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int | None = 32,
    *,
    keep: str = "nearest",
    ignore_same_index: bool = False,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Find, for each point of ``y``, the points of ``x`` in its cloud that are closer than ``r``.

    Args:
        x: The points to search, shape ``(N, D)``.
        y: The queries, shape ``(M, D)``.
        r: The radius. A point at exactly this distance is outside.
        batch_x: The cloud of each point, shape ``(N,)``, in any order.
        batch_y: The cloud of each query, shape ``(M,)``.
        max_num_neighbors: The most points for each query, or None for all that are in range.
        keep: Which points to keep if too many are in range, and their order. ``"nearest"`` gives
            the same points at any larger radius. ``"first"`` keeps the lowest indices, as
            PointNet++ does, and so samples the whole ball of a shuffled cloud.
        ignore_same_index: Leave out the pairs of equal indices.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of queries ``y`` of each cloud id. It implies ``batch_size``.

    Returns:
        Shape ``(2, E)``: indices into ``y``, ascending, and into ``x``.

    Raises:
        ValueError: If ``r`` is negative, or as :func:`knn` does.
        MemoryError: If the result cannot fit in memory.

    Example:
        >>> radius(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([0.9]), 2.0, max_num_neighbors=1)
        tensor([[0],
                [1]])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    batch_y, batch_size = match_sizes(y, batch_y, batch_size, sizes)
    names = "x batch_x y batch_y"
    return _search_balls(
        x, y, r, batch_x, batch_y, max_num_neighbors, keep, ignore_same_index, batch_size, names
    )


@in_one_piece
def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int | None = 32,
    flow: str = "source_to_target",
    *,
    keep: str = "nearest",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """List directed edges between each point and those of its cloud that are closer than ``r``.

    Args:
        x: Positions, shape ``(N, D)``.
        r: The radius. A point at exactly this distance is outside.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        loop: Let a point be its own neighbour.
        max_num_neighbors: The most neighbours of each point, or None for all that are in range.
        flow: The neighbours are in row 0 for ``"source_to_target"``, and in row 1 for
            ``"target_to_source"``.
        keep: ``"nearest"`` or ``"first"``, as for :func:`radius`.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of points of each cloud id. It is checked, and implies ``batch_size``.

    Returns:
        Shape ``(2, E)``, with at most ``max_num_neighbors`` edges for each point.

    Raises:
        ValueError: If ``flow`` is unknown, or as :func:`radius` does.
        MemoryError: If the result cannot fit in memory.

    Example:
        >>> radius_graph(torch.tensor([0.0, 1.0, 3.0]), 1.5)
        tensor([[1, 0],
                [0, 1]])
    """
    x = as_points(x, "x")
    batch = checks.checked_batch(batch, x.shape[0], x.device)
    checks.check_choice(flow, "flow", FLOWS)
    batch, batch_size = match_sizes(x, batch, batch_size, sizes)
    pairs = _search_balls(
        x, x, r, batch, batch, max_num_neighbors, keep, not loop, batch_size, "x batch x batch"
    )
    return pairs.flip(0) if flow == "source_to_target" else pairs
