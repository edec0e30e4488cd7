"""The cells of a regular grid, numbered as torch-cluster and PyG number them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.ops import indices_like, operation, widest_float
from .._core.torch_private import in_one_piece
from .neighbors import as_points

Extent = float | Sequence[float] | Tensor


def _widen(values: Tensor) -> Tensor:
    """Return integers as int64 and half floats as float32, in which a grid cannot overflow."""
    if values.is_floating_point():
        return values.to(torch.promote_types(values.dtype, torch.float32))
    return values.long()


def _in_cells(points: Tensor, start: Tensor, size: Tensor) -> Tensor:
    """Measure the offsets of ``points`` from ``start`` in cells.

    Floats keep their precision, so that a point on a border falls as it does in torch-cluster.
    Integers count in float64.
    """
    if start.is_floating_point() and not points.is_floating_point():
        points = points.double()
    offset = points - start
    return (offset if offset.is_floating_point() else offset.double()) / size


@operation("grid_cells", fake=lambda pos, *_: indices_like(pos, pos.shape[0]))
def grid_cells(
    pos: Tensor, batch: Tensor | None, size: Tensor, start: Tensor | None, end: Tensor | None
) -> Tensor:
    """Number each point's cell. The first axis runs fastest, and the cloud slowest."""
    checks.check_cloud_values(pos, batch)
    size = _widen(size)
    checks.require(((size > 0) & size.isfinite()).all(), "size must be finite and positive")
    for name, corner in (("start", start), ("end", end)):
        if corner is not None:
            checks.require(corner.isfinite().all(), f"{name} must be finite")
    if len(pos) == 0:
        return indices_like(pos, 0)
    pos = _widen(pos)
    start = pos.amin(0) if start is None else _widen(start)
    end = pos.amax(0) if end is None else _widen(end)
    last_cell = _in_cells(end, start, size)
    clouds = 1 if batch is None else batch.max() + 1
    total = (last_cell.double().abs() + 1).prod() * clouds
    checks.require(total < 2.0**63, "size is too small: the grid has more than 2**63 cells")
    strides = pad((last_cell.long() + 1).cumprod(0), (1, 0), value=1)
    number = (_in_cells(pos, start, size).long() * strides[:-1]).sum(1)
    return number if batch is None else number + batch * strides[-1]


def _per_axis(value: Extent, name: str, pos: Tensor) -> Tensor:
    """Check a number or a list of numbers, and return it with one entry for each axis."""
    if not isinstance(value, Tensor):
        if pos.is_floating_point():
            dtype = torch.promote_types(pos.dtype, torch.float32)
        else:
            dtype = widest_float(pos)
        value = pos.new_tensor(value, dtype=dtype)
    if value.ndim > 1 or value.numel() not in (1, pos.shape[1]):
        raise ValueError(
            f"{name} must be a number or one for each axis, got shape {tuple(value.shape)}"
        )
    return value.detach().to(pos.device).expand(pos.shape[1])


@in_one_piece
def voxel_grid(
    pos: Tensor,
    size: Extent,
    batch: Tensor | None = None,
    start: Extent | None = None,
    end: Extent | None = None,
) -> Tensor:
    """Number the grid cell that each point lies in, as PyG's function does.

    Args:
        pos: Positions, shape ``(N, D)``.
        size: The side of a cell: a number, or one for each axis.
        batch: The cloud of each point. No two clouds share a number.
        start: The lower corner of the grid; that of all points unless given.
        end: Its upper corner. Points outside the two can share a number with others.

    Returns:
        int64, shape ``(N,)``. ``unique(return_inverse=True)`` makes the numbers consecutive.

    Raises:
        ValueError: If ``size`` is not positive, or the cells are too many for int64.

    Example:
        >>> voxel_grid(torch.tensor([[0.0, 0.0], [0.4, 0.1], [1.2, 1.1]]), 1.0)
        tensor([0, 0, 3])
    """
    pos = as_points(pos, "pos")
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    low = None if start is None else _per_axis(start, "start", pos)
    high = None if end is None else _per_axis(end, "end", pos)
    return grid_cells(pos.detach(), batch, _per_axis(size, "size", pos), low, high)
