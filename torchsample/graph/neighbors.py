"""Neighbour queries with the signatures of torch-cluster."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.layout import SortedPoints
from .._core.ops import indices_like, operation, unknown_size
from .._core.segment import arange_like, invert_perm
from .._kernels import kernels_for
from .backends import BACKENDS, match_clouds, search

_NO_PARTNER = "each cloud of queries needs a point with its batch id to search among"
FLOWS = ("source_to_target", "target_to_source")


def some_pairs(x: Tensor, *_: Any) -> Tensor:
    return indices_like(x, 2, unknown_size())


def sorted_checked(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
) -> SortedPoints:
    return kernels_for(pos).checked_sort(pos, batch, batch_size, names)


def as_pairs(x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
    neighbors = neighbors.index_select(0, invert_perm(y.perm))
    if len(neighbors) and checks.extremes(neighbors[:, -1])[0] >= 0:
        pairs = x.perm.new_empty(2, *neighbors.shape)
        pairs[0] = arange_like(len(neighbors), pairs)[:, None]
        torch.index_select(x.perm, 0, neighbors.flatten(), out=pairs[1].view(-1))
        return pairs.flatten(1)
    query, rank = (neighbors >= 0).nonzero().unbind(1)
    return torch.stack([query, x.perm[neighbors[query, rank].long()]])


@operation("knn", fake=some_pairs)
def _knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    backend: str,
    batch_size: int | None,
) -> Tensor:
    among = sorted_checked(x, batch_x, batch_size, ("x", "batch_x"))
    queries = sorted_checked(y, batch_y, batch_size, ("y", "batch_y"))
    cloud_map = match_clouds(among, batch_x, queries, batch_y)
    neighbors = search(among, queries, cloud_map, min(k, max(len(x), 1)), backend=backend)
    return as_pairs(among, queries, neighbors)


@operation("knn_graph", fake=some_pairs)
def _knn_graph(
    x: Tensor, k: int, batch: Tensor | None, loop: bool, backend: str, batch_size: int | None
) -> Tensor:
    ordered = sorted_checked(x, batch, batch_size, ("x", "batch"))
    others = max(min(k - loop, len(x)), 1)
    neighbors = search(
        ordered, ordered, arange_like(len(ordered.ptr) - 1, x), others, True, backend
    )
    if loop:  # A point is its own first neighbour, also among duplicates.
        neighbors = torch.cat([arange_like(len(x), x).int()[:, None], neighbors], 1)[:, :k]
    return as_pairs(ordered, ordered, neighbors)


def checked_pair(
    x: Tensor,
    y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    names: tuple[str, str] = ("x", "y"),
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """Two point sets and their batches. A set of shape (N,) lies on a line."""
    x = as_points(x, names[0])
    y = as_points(y, names[1])
    checks.check_device(y, names[1], x.device)
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same number of columns, "
            f"got {x.shape[1]} and {y.shape[1]}"
        )
    if (batch_x is None) != (batch_y is None):
        raise ValueError("batch_x and batch_y must be given together")
    batch_x = checks.checked_batch(batch_x, x.shape[0], x.device, "batch_x")
    return x, y, batch_x, checks.checked_batch(batch_y, y.shape[0], y.device, "batch_y")


def as_points(x: Tensor, name: str) -> Tensor:
    checks.check_tensor(x, name)
    x = x[:, None] if x.ndim == 1 else x
    checks.check_positions(x, name)
    return x


def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    backend: str = "auto",
    batch_size: int | None = None,
) -> Tensor:
    """For each point of ``y``, the ``k`` nearest points of ``x`` in the same cloud.

    Args:
        x: The points to search, shape ``(N, D)``.
        y: The queries, shape ``(M, D)``.
        k: The neighbours of each query.
        batch_x: The cloud of each point, in any order.
        batch_y: The cloud of each query.
        backend: As for :func:`build_graph`.
        batch_size: As for :func:`build_graph`.

    Returns:
        Shape ``(2, E)``: indices into ``y``, ascending, and into ``x``, nearest first
        with ties to the lower index. A cloud of fewer than ``k`` points gives them all.

    Raises:
        ValueError: If shapes disagree, a position is not finite, or only one batch is given.

    Example:
        >>> knn(torch.tensor([[0.0], [1.0], [3.0]]), torch.tensor([[2.5]]), 2)
        tensor([[0, 0],
                [2, 1]])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    checks.check_count(k, "k")
    checks.check_choice(backend, "backend", BACKENDS)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    return _knn(x.detach(), y.detach(), int(k), batch_x, batch_y, backend, batch_size)


def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    *,
    backend: str = "auto",
    batch_size: int | None = None,
) -> Tensor:
    """Directed edges between each point and its ``k`` nearest in its cloud.

    The other arguments are those of :func:`knn`.

    Args:
        loop: Let the point itself be the first of the ``k``.
        flow: The neighbours are in row 0 for ``"source_to_target"``, and in row 1 for
            ``"target_to_source"``.

    Returns:
        Shape ``(2, E)``.

    Raises:
        ValueError: If ``flow`` is unknown, or as :func:`knn` does.

    Example:
        >>> knn_graph(torch.tensor([0.0, 1.0, 3.0]), 1).tolist()
        [[1, 0, 1], [0, 1, 2]]
    """
    x = as_points(x, "x")
    batch = checks.checked_batch(batch, x.shape[0], x.device)
    checks.check_count(k, "k")
    checks.check_choice(flow, "flow", FLOWS)
    checks.check_choice(backend, "backend", BACKENDS)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    pairs = _knn_graph(x.detach(), int(k), batch, bool(loop), backend, batch_size)
    return pairs.flip(0) if flow == "source_to_target" else pairs


def _fake_table(x: Tensor, y: Tensor, k: int, *_: Any) -> Tensor:
    return indices_like(y, y.shape[0], k)


@operation("neighbor_table", fake=_fake_table)
def neighbor_table(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    r: float | None,
    batch_size: int | None,
) -> Tensor:
    """For each point of ``y``, its ``k`` nearest; or with ``r``, its first ``k`` that near.

    A row that runs out repeats its first, and one without any has the nearest point.
    """
    among = sorted_checked(x, batch_x, batch_size, ("x", "batch_x"))
    queries = sorted_checked(y, batch_y, batch_size, ("y", "batch_y"))
    if len(y) == 0:
        return _fake_table(x, y, k)
    checks.require(len(x) > 0, _NO_PARTNER)
    cloud_map = match_clouds(among, batch_x, queries, batch_y, batch_size)
    kernels = kernels_for(x)
    search = partial(kernels.knn, among, queries, cloud_map)
    rows = search(min(k, len(x))) if r is None else search(min(k, len(x)), False, r * r, True)
    first = rows[:, :1]
    if r is not None and (not kernels.ON_HOST or checks.extremes(first)[0] < 0):
        first = first.where(first >= 0, search(1))
    checks.require(checks.host_view(first).min() >= 0, _NO_PARTNER)
    rows = pad(rows, (0, k - rows.shape[1]), value=-1)
    return among.perm[rows.where(rows >= 0, first).long()][invert_perm(queries.perm)]


def nearest(
    x: Tensor,
    y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    batch_size: int | None = None,
) -> Tensor:
    """For each point of ``x``, the nearest point of ``y`` in the same cloud.

    Args:
        x: The queries, shape ``(N, D)``. Unlike in :func:`knn`, they come first.
        y: The points to search, shape ``(M, D)``. The other arguments are those of :func:`knn`.

    Returns:
        Indices into ``y``, shape ``(N,)``. Ties go to the lower index.

    Raises:
        ValueError: If a cloud of ``x`` has no point in ``y``, or as :func:`knn` does.

    Example:
        >>> nearest(torch.tensor([[0.2], [2.6]]), torch.tensor([[3.0], [0.0]]))
        tensor([1, 0])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    return neighbor_table(y.detach(), x.detach(), 1, batch_y, batch_x, None, batch_size)[:, 0]
