"""torch-cluster's functions, with its signatures, counts and errors.

Replace ``import torch_cluster`` by ``from torchsample.compat import torch_cluster``. Where it
leaves a choice open, ties go to the lower index, and a full ball keeps the lowest indices as its
CUDA kernel does. ``num_workers`` is ignored: torch's thread count applies.
"""

import torch
from torch import Tensor

from .. import graph, sampling
from .._core.ops import detached
from ..graph.neighbors import FLOWS
from ..graph.voxels import grid_cells

__all__ = ["fps", "grid_cluster", "knn", "knn_graph", "nearest", "radius", "radius_graph"]


class _ArgumentError(AssertionError, ValueError):
    """torch-cluster asserts where this package raises ValueError; either can be caught."""


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise _ArgumentError(message)


def _rows(x: Tensor) -> Tensor:
    return x[:, None] if x.ndim == 1 else x.flatten(1)


def _batches(
    x: Tensor, y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    for points, batch in ((x, batch_x), (y, batch_y)):
        _require(
            batch is None or points.shape[0] == batch.numel(),
            "batch must have one id for each point",
        )
    if (batch_x is None) == (batch_y is None):
        return batch_x, batch_y
    given = batch_y if batch_x is None else batch_x
    _require(given is None or not given.any(), "batch_x and batch_y must be given together")
    return None, None


def _directions(x: Tensor, cosine: bool) -> Tensor:
    return torch.nn.functional.normalize(_rows(x).detach().double(), eps=1e-300) if cosine else x


def fps(
    src: Tensor,
    batch: Tensor | None = None,
    ratio: Tensor | float | None = None,
    random_start: bool = True,
    batch_size: int | None = None,
    ptr: Tensor | list[int] | None = None,
) -> Tensor:
    """:func:`torchsample.fps` with ``ceil(ratio * n)`` picks, half of the points by default.

    With ``random_start`` the first pick follows ``torch.manual_seed``. ``ptr`` holds the bounds
    of the clouds, and replaces ``batch``.

    Args:
        src: Positions ``(N, ...)``.
        ratio: A number, or one for each cloud.

    Returns:
        Indices, cloud by cloud in the order of picking.

    Raises:
        AssertionError: If a batch has the wrong length, or an option is out of range.

    Example:
        >>> fps(torch.tensor([0.0, 1.0, 3.0]), random_start=False)
        tensor([0, 2])
    """
    if not isinstance(ratio, Tensor):
        dtype = src.dtype if src.is_floating_point() else torch.float32
        ratio = torch.tensor(0.5 if ratio is None else ratio, dtype=dtype, device=src.device)
    if ptr is not None:
        sizes = torch.as_tensor(ptr, device=src.device).diff()
        batch = torch.repeat_interleave(sizes)
    elif batch is None:
        sizes = torch.full((1,), src.shape[0], device=src.device)
    else:
        sizes = torch.bincount(batch, minlength=batch_size or 0)
    _require(batch is None or src.shape[0] == batch.numel(), "batch and ptr must cover all points")
    if not torch.compiler.is_compiling():
        _require(bool(((ratio > 0) & (ratio <= 1)).all()), "ratio must be in (0, 1]")
    counts = (sizes.float() * ratio.to(src.device)).ceil().long().clamp(min=1)
    generator = torch.default_generator if random_start else None
    return sampling.fps(_rows(src), batch, num_samples=counts, generator=generator)


def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """:func:`torchsample.knn`. ``cosine`` ranks by angle, on any device.

    Args:
        x: The points to search.
        y: The queries.

    Returns:
        int64 ``(2, E)``.

    Raises:
        AssertionError: If a batch has the wrong length, or an option is out of range.

    Example:
        >>> knn(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([2.5]), 2).tolist()
        [[0, 0], [2, 1]]
    """
    if x.numel() == 0 or y.numel() == 0:
        return x.new_empty(2, 0, dtype=torch.int64)
    batches = _batches(x, y, batch_x, batch_y)
    return graph.knn(
        _directions(x, cosine), _directions(y, cosine), k, *batches, batch_size=batch_size
    )


def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """:func:`torchsample.knn_graph`. ``cosine`` ranks by angle, on any device.

    Args:
        x: The points.
        k: The neighbours of each.

    Returns:
        int64 ``(2, E)``.

    Raises:
        AssertionError: If a batch has the wrong length, or an option is out of range.

    Example:
        >>> knn_graph(torch.tensor([0.0, 1.0, 3.0]), 1).tolist()
        [[1, 0, 1], [0, 1, 2]]
    """
    _require(flow in FLOWS, f"flow must be one of {FLOWS}, got {flow!r}")
    if x.numel() == 0:
        return x.new_empty(2, 0, dtype=torch.int64)
    batch = _batches(x, x, batch, batch)[0]
    return graph.knn_graph(_directions(x, cosine), k, batch, loop, flow, batch_size=batch_size)


def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int = 32,
    num_workers: int = 1,
    batch_size: int | None = None,
    ignore_same_index: bool = False,
) -> Tensor:
    """:func:`torchsample.radius` with ``keep="first"``.

    Args:
        x: The points to search.
        y: The queries.

    Returns:
        int64 ``(2, E)``.

    Raises:
        AssertionError: If a batch has the wrong length, or an option is out of range.

    Example:
        >>> radius(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([2.5]), 2.0).tolist()
        [[0, 0], [1, 2]]
    """
    if x.numel() == 0 or y.numel() == 0:
        return x.new_empty(2, 0, dtype=torch.int64)
    sets = x, y, float(r), *_batches(x, y, batch_x, batch_y), max_num_neighbors
    return graph.radius(
        *sets, keep="first", ignore_same_index=ignore_same_index, batch_size=batch_size
    )


def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int = 32,
    flow: str = "source_to_target",
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """:func:`torchsample.radius_graph` with ``keep="first"``. It never exceeds the limit.

    Args:
        x: The points.
        r: The radius.

    Returns:
        int64 ``(2, E)``.

    Raises:
        AssertionError: If a batch has the wrong length, or an option is out of range.

    Example:
        >>> radius_graph(torch.tensor([0.0, 1.0, 3.0]), 1.5).tolist()
        [[1, 0], [0, 1]]
    """
    _require(flow in FLOWS, f"flow must be one of {FLOWS}, got {flow!r}")
    pairs = radius(x, x, r, batch, batch, max_num_neighbors, num_workers, batch_size, not loop)
    return pairs.flip(0) if flow == "source_to_target" else pairs


def nearest(
    x: Tensor, y: Tensor, batch_x: Tensor | None = None, batch_y: Tensor | None = None
) -> Tensor:
    """:func:`torchsample.nearest`. Both batches must be sorted, and hold the same ids.

    Args:
        x: The queries.
        y: The points to search.

    Returns:
        An index into ``y`` for each query.

    Raises:
        ValueError: If the batches are unsorted, or hold other ids.

    Example:
        >>> nearest(torch.tensor([2.5]), torch.tensor([0.0, 1.0, 3.0]))
        tensor([2])
    """
    x = _rows(x)
    y = _rows(y)
    _require(x.shape[1] == y.shape[1], "x and y must have the same number of columns")
    ids_x, ids_y = (
        points.new_zeros(len(points), dtype=torch.int64) if batch is None else batch
        for points, batch in ((x, batch_x), (y, batch_y))
    )
    _batches(x, y, ids_x, ids_y)
    for name, ids in (("batch_x", ids_x), ("batch_y", ids_y)):
        _require(not (ids.diff() < 0).any(), f"'{name}' is not sorted")
    same = torch.equal(ids_x.unique_consecutive(), ids_y.unique_consecutive())
    _require(same, "batch_x and batch_y must hold the same batch indices")
    return graph.nearest(x, y, ids_x, ids_y)


def grid_cluster(
    pos: Tensor, size: Tensor, start: Tensor | None = None, end: Tensor | None = None
) -> Tensor:
    """:func:`torchsample.voxel_grid`, with tensors of one entry for each axis.

    Args:
        pos: Positions ``(N, D)``.
        size: The sides of a cell, ``(D,)``.

    Returns:
        The number of each point's cell.

    Raises:
        RuntimeError: If ``size``, ``start`` or ``end`` has not ``D`` entries.

    Example:
        >>> grid_cluster(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([2.0]))
        tensor([0, 0, 1])
    """
    pos = _rows(pos).detach()
    for name, given in (("size", size), ("start", start), ("end", end)):
        if given is not None and given.numel() != pos.shape[1]:
            raise RuntimeError(f"{name} must have one entry for each of the {pos.shape[1]} axes")
    return grid_cells(pos, None, size.flatten(), detached(start), detached(end))
