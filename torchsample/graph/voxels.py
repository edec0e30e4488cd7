"""The cells of a regular grid, numbered as torch-cluster and PyG number them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.ops import indices_like, operation
from .neighbors import as_points

Extent = float | Sequence[float] | Tensor


@operation("grid_cells", fake=lambda pos, *_: indices_like(pos, pos.shape[0]))
def grid_cells(
    pos: Tensor, batch: Tensor | None, size: Tensor, start: Tensor | None, end: Tensor | None
) -> Tensor:
    """The first axis runs fastest, and the cloud slowest. The arithmetic is in the given types."""
    checks.check_cloud_values(pos, batch)
    checks.require(((size > 0) & size.isfinite()).all(), "size must be finite and positive")
    if len(pos) == 0:
        return indices_like(pos, 0)
    start = pos.amin(0) if start is None else start
    cells = ((pos.amax(0) if end is None else end) - start) / size
    clouds = 1 if batch is None else batch.max() + 1
    total = (cells.double().abs() + 1).prod() * clouds
    checks.require(total < 2.0**63, "size is too small: the grid has more than 2**63 cells")
    strides = pad((cells.long() + 1).cumprod(0), (1, 0), value=1)
    number = (((pos - start) / size).long() * strides[:-1]).sum(1)
    return number if batch is None else number + batch * strides[-1]


def _per_axis(value: Extent, name: str, pos: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        value = pos.new_tensor(value, dtype=pos.dtype if pos.is_floating_point() else torch.float64)
    if value.ndim > 1 or value.numel() not in (1, pos.shape[1]):
        raise ValueError(
            f"{name} must be a number or one for each axis, got shape {tuple(value.shape)}"
        )
    return value.detach().to(pos.device).expand(pos.shape[1])


def voxel_grid(
    pos: Tensor,
    size: Extent,
    batch: Tensor | None = None,
    start: Extent | None = None,
    end: Extent | None = None,
) -> Tensor:
    """The number of the grid cell that each point lies in, as PyG's function gives it.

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
