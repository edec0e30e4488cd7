"""Searches for the nearest neighbours, as lists of edges and as tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.functional import is_transformed
from .._core.layout import SortedPoints
from .._core.ops import indices_like, operation, unknown_size, widest_float
from .._core.segment import arange_like, invert_perm
from .._core.sync import count_up
from .._core.torch_private import in_one_piece, register_named_tuple
from .._kernels import fused_kernels_for, kernels_for
from .backends import BACKENDS, match_clouds, own_clouds, search
from .clouds import match_sizes
from .features import feature_distances
from .limits import (
    PAIR_BYTES,
    SLOT_BYTES,
    cap_by_largest_cloud,
    check_fits,
    check_pairs_fit,
    checked_neighbor_count,
)
from .sorting import is_same_view, sorted_checked

FLOWS = ("source_to_target", "target_to_source")
_FEW_DIMENSIONS = 4  # A CPU is slow along so short an axis, so distances go axis by axis.


class NeighborTable(NamedTuple):
    """The result of :func:`knn_table`."""

    index: Tensor  # type: ignore[assignment]
    squared_distance: Tensor


register_named_tuple(NeighborTable, "torchsample.NeighborTable")


def as_points(x: Tensor, name: str) -> Tensor:
    """Check a point set and return it as (N, D). A set of shape (N,) lies on a line."""
    checks.check_tensor(x, name)
    if x.ndim == 1:
        x = x[:, None]
    checks.check_positions(x, name)
    return x


def checked_pair(
    x: Tensor,
    y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    names: tuple[str, str] = ("x", "y"),
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """Check the shapes of two point sets and their batches, and return all four."""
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
    batch_y = checks.checked_batch(batch_y, y.shape[0], y.device, "batch_y")
    return x, y, batch_x, batch_y


def sort_pair(
    x: Tensor,
    y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    batch_size: int | None,
    names: str = "x batch_x y batch_y",
) -> tuple[SortedPoints, SortedPoints]:
    """Check the values of two point sets and sort them; only once if they are the same.

    ``names`` holds the caller's names for ``x``, ``batch_x``, ``y`` and ``batch_y``. It is one
    string, because an operation cannot have a list of strings as a default.
    """
    name_x, name_batch_x, name_y, name_batch_y = names.split()
    among = sorted_checked(x, batch_x, batch_size, (name_x, name_batch_x))
    if is_same_view(x, y) and is_same_view(batch_x, batch_y):
        return among, among
    return among, sorted_checked(y, batch_y, batch_size, (name_y, name_batch_y))


def as_pairs(x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
    """Turn the result of the kernel ``knn`` into pairs (2, E) of the caller's indices."""
    return kernels_for(neighbors).list_pairs(x, y, neighbors)


def _as_table(x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
    """Turn rows of ``x`` [M, k], none of them missing, into a table in the caller's numbering."""
    neighbors = neighbors.index_select(0, invert_perm(y.perm))
    return x.perm.index_select(0, neighbors.flatten()).view(neighbors.shape)


def some_pairs(x: Tensor, *_: Any) -> Tensor:
    """The fake of each operation that returns pairs."""
    return indices_like(x, 2, unknown_size())


def _fake_table(x: Tensor, y: Tensor, k: int, *_: Any) -> Tensor:
    return indices_like(y, y.shape[0], k)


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
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size)
    cloud_map = match_clouds(among, batch_x, queries, batch_y)
    k = cap_by_largest_cloud(k, among)
    check_pairs_fit(among, queries, cloud_map, k)
    neighbors = search(among, queries, cloud_map, k, backend=backend)
    return as_pairs(among, queries, neighbors)


@operation("knn_graph", fake=some_pairs)
def _knn_graph(
    x: Tensor, k: int, batch: Tensor | None, loop: bool, backend: str, batch_size: int | None
) -> Tensor:
    ordered = sorted_checked(x, batch, batch_size, ("x", "batch"))
    cloud_map = own_clouds(ordered)
    others = cap_by_largest_cloud(k - 1 if loop else k, ordered, skip_self=True)
    check_pairs_fit(ordered, ordered, cloud_map, others)
    neighbors = search(ordered, ordered, cloud_map, others, skip_self=True, backend=backend)
    if loop:  # A point is its own first neighbour, also among duplicates.
        itself = arange_like(len(x), x).int()
        neighbors = torch.cat([itself[:, None], neighbors[:, : k - 1]], 1)
    return as_pairs(ordered, ordered, neighbors)


def _check_table_fits(y: Tensor, k: int) -> None:
    check_fits(len(y) * k * (SLOT_BYTES + PAIR_BYTES), y, "lower k")


@operation("knn_table", fake=_fake_table)
def nearest_table(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    batch_size: int | None,
    names: str = "x batch_x y batch_y",
) -> Tensor:
    """Find the ``k`` nearest points of each query in ``y``. A short row ends in -1."""
    _check_table_fits(y, k)
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size, names)
    if len(x) == 0 or len(y) == 0:
        return among.perm.new_full((len(y), k), -1)
    cloud_map = match_clouds(among, batch_x, queries, batch_y, batch_size)
    rows = kernels_for(x).knn(among, queries, cloud_map, cap_by_largest_cloud(k, among))
    return fused_kernels_for(x).list_table(among, queries, rows, k)


@operation("neighbor_table", fake=_fake_table)
def neighbor_table(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    r: float | None,
    batch_size: int | None,
    names: str = "x batch_x y batch_y",
) -> Tensor:
    """Find the ``k`` nearest points of each query in ``y``, or with ``r`` its first ``k`` in range.

    A row that runs out repeats its first, and an empty ball holds the nearest point.
    ``names`` is as for :func:`sort_pair`.
    """
    _check_table_fits(y, k)
    among, queries = sort_pair(x, y, batch_x, batch_y, batch_size, names)
    if len(y) == 0:
        return _fake_table(x, y, k)
    name_x, _, name_y, _ = names.split()
    no_partner = f"each cloud of {name_y} needs a point of {name_x} with its batch id"
    checks.require(len(x) > 0, no_partner)
    cloud_map = match_clouds(among, batch_x, queries, batch_y, batch_size)
    kernels = kernels_for(x)
    width = cap_by_largest_cloud(k, among)
    if r is None:
        rows = kernels.knn(among, queries, cloud_map, width)
    else:
        rows = kernels.knn(among, queries, cloud_map, width, False, r * r, True)
    if width == k and kernels.ON_HOST and checks.extremes(rows[:, -1])[0] >= 0:
        return _as_table(among, queries, rows)
    first = rows[:, :1]
    if r is not None and (not kernels.ON_HOST or checks.extremes(first)[0] < 0):
        first = first.where(first >= 0, kernels.knn(among, queries, cloud_map, 1))
    checks.require(checks.host_view(first).min() >= 0, no_partner)
    rows = pad(rows, (0, k - width), value=-1)
    return _as_table(among, queries, rows.where(rows >= 0, first))


def _fake_cells(index: Tensor, samples: Tensor, pos: Tensor, *_: Any) -> Tensor:
    return indices_like(pos, pos.shape[0])


@operation("nearest_samples", fake=_fake_cells)
def nearest_samples(
    index: Tensor,
    samples: Tensor,
    pos: Tensor,
    sample_batch: Tensor | None,
    batch: Tensor | None,
    batch_size: int | None,
) -> Tensor:
    """Find each point's nearest of the ``samples``, which are its points ``index``.

    A sample finds itself. Each cloud must have one, which is not checked.
    """
    queries = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    among = sorted_checked(samples, sample_batch, batch_size, None)
    if len(pos) == 0:
        return _fake_cells(index, samples, pos)
    cloud_map = match_clouds(among, sample_batch, queries, batch, batch_size)
    rows = kernels_for(pos).knn(among, queries, cloud_map, 1)
    cell = fused_kernels_for(pos).list_table(among, queries, rows, 1).view(-1)
    return cell.scatter_(0, index, count_up(len(index), index.device))


def distance_type(x: Tensor, y: Tensor) -> torch.dtype:
    """Half positions give float32, in which no square overflows, and integers give float64."""
    if x.is_floating_point() and y.is_floating_point():
        return torch.promote_types(torch.promote_types(x.dtype, y.dtype), torch.float32)
    return widest_float(x)


def table_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    """Compute the squared distance from each point of ``y`` to its row of ``x[index]``."""
    dtype = distance_type(x, y)
    x = x.to(dtype)
    y = y.to(dtype)
    rows = index.flatten()
    dims = x.shape[1]
    is_symbolic = not isinstance(y.shape[0], int)
    is_traced = torch.compiler.is_compiling() or is_transformed() or is_symbolic
    if dims > _FEW_DIMENSIONS and x.is_cpu and not is_traced:
        return feature_distances(x, y, index)
    if dims > _FEW_DIMENSIONS or not x.is_cpu:
        found = x.index_select(0, rows).view(*index.shape, dims)
        return (found - y[:, None]).square().sum(2)
    squares = y.new_zeros(())
    for axis in range(dims):
        offset = x[:, axis].contiguous().index_select(0, rows).view(index.shape) - y[:, axis, None]
        squares = squares.addcmul(offset, offset)
    return squares


@in_one_piece
def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    backend: str = "auto",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Find, for each point of ``y``, the ``k`` nearest points of ``x`` in the same cloud.

    Args:
        x: The points to search, shape ``(N, D)``.
        y: The queries, shape ``(M, D)``.
        k: The number of neighbours of each query.
        batch_x: The cloud of each point, shape ``(N,)``, in any order.
        batch_y: The cloud of each query, shape ``(M,)``.
        backend: The search to use, as for :func:`build_graph`.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of queries ``y`` of each cloud id. It implies ``batch_size``.

    Returns:
        Shape ``(2, E)``: indices into ``y``, ascending, and into ``x``, nearest first
        with ties to the lower index. A cloud of fewer than ``k`` points gives them all.

    Raises:
        ValueError: If shapes disagree, a position is not finite, or only one batch is given.
        MemoryError: If the result cannot fit in memory.

    Example:
        >>> knn(torch.tensor([[0.0], [1.0], [3.0]]), torch.tensor([[2.5]]), 2)
        tensor([[0, 0],
                [2, 1]])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    k = checked_neighbor_count(k)
    checks.check_choice(backend, "backend", BACKENDS)
    batch_y, batch_size = match_sizes(y, batch_y, batch_size, sizes)
    return _knn(x.detach(), y.detach(), k, batch_x, batch_y, backend, batch_size)


def knn_table(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> NeighborTable:
    """Find the neighbours that :func:`knn` finds, as a table with a row for each query.

    The shapes do not depend on the data. So with ``batch_size``, and within
    :func:`asynchronous`, the Triton kernels never synchronise with the device. They serve up to
    three dimensions.

    Args:
        x: The points to search, shape ``(N, D)``.
        y: The queries, shape ``(M, D)``.
        k: The number of neighbours of each query.
        batch_x: The cloud of each point, shape ``(N,)``, in any order.
        batch_y: The cloud of each query, shape ``(M,)``.
        batch_size: A bound on the cloud ids.
        sizes: The number of queries ``y`` of each cloud id. It implies ``batch_size``.

    Returns:
        A named tuple of ``index`` into ``x`` and ``squared_distance``, each ``(M, k)``, nearest
        first with ties to the lower index. A short row ends in -1 and infinity.
        The distances are differentiable in ``x`` and ``y``, also where they are 0. They are
        float64 for float64 or integer positions, and float32 otherwise. The order is decided
        before they are rounded, so two nearly equal ones may not ascend.

    Raises:
        ValueError: As :func:`knn` does.
        MemoryError: If the result cannot fit in memory.

    Example:
        >>> knn_table(torch.tensor([[0.0], [3.0]]), torch.tensor([[2.0]]), 3)
        NeighborTable(index=tensor([[ 1,  0, -1]]), squared_distance=tensor([[1., 4., inf]]))
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    k = checked_neighbor_count(k)
    batch_y, batch_size = match_sizes(y, batch_y, batch_size, sizes)
    index = nearest_table(x.detach(), y.detach(), k, batch_x, batch_y, batch_size)
    # A missing neighbour reads an extra first row, so that x may even be empty.
    squares = table_distances(pad(x, (0, 0, 1, 0)), y, index + 1)
    return NeighborTable(index, squares.masked_fill(index < 0, torch.inf))


@in_one_piece
def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    *,
    backend: str = "auto",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """List directed edges between each point and the ``k`` nearest points of its cloud.

    Args:
        x: Positions, shape ``(N, D)``.
        k: The number of neighbours of each point.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        loop: Let the point itself be the first of the ``k``.
        flow: The neighbours are in row 0 for ``"source_to_target"``, and in row 1 for
            ``"target_to_source"``.
        backend: The search to use, as for :func:`build_graph`.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of points of each cloud id. It is checked, and implies ``batch_size``.

    Returns:
        Shape ``(2, E)``.

    Raises:
        ValueError: If ``flow`` is unknown, or as :func:`knn` does.
        MemoryError: If the result cannot fit in memory.

    Example:
        >>> knn_graph(torch.tensor([0.0, 1.0, 3.0]), 1).tolist()
        [[1, 0, 1], [0, 1, 2]]
    """
    x = as_points(x, "x")
    batch = checks.checked_batch(batch, x.shape[0], x.device)
    k = checked_neighbor_count(k)
    checks.check_choice(flow, "flow", FLOWS)
    checks.check_choice(backend, "backend", BACKENDS)
    batch, batch_size = match_sizes(x, batch, batch_size, sizes)
    pairs = _knn_graph(x.detach(), k, batch, bool(loop), backend, batch_size)
    return pairs.flip(0) if flow == "source_to_target" else pairs


def nearest(
    x: Tensor,
    y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    *,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Find, for each point of ``x``, the nearest point of ``y`` in the same cloud.

    Args:
        x: The queries, shape ``(N, D)``. Unlike in :func:`knn`, they come first.
        y: The points to search, shape ``(M, D)``.
        batch_x: The cloud of each query, shape ``(N,)``, in any order.
        batch_y: The cloud of each point, shape ``(M,)``.
        batch_size: A bound on the cloud ids. It saves a synchronisation with the device.
        sizes: The number of queries ``x`` of each cloud id. It implies ``batch_size``.

    Returns:
        Indices into ``y``, shape ``(N,)``. Ties go to the lower index.

    Raises:
        ValueError: If a cloud of ``x`` has no point in ``y``, or as :func:`knn` does.

    Example:
        >>> nearest(torch.tensor([[0.2], [2.6]]), torch.tensor([[3.0], [0.0]]))
        tensor([1, 0])
    """
    x, y, batch_x, batch_y = checked_pair(x, y, batch_x, batch_y)
    batch_x, batch_size = match_sizes(x, batch_x, batch_size, sizes)
    names = "y batch_y x batch_x"
    table = neighbor_table(y.detach(), x.detach(), 1, batch_y, batch_x, None, batch_size, names)
    return table[:, 0]
