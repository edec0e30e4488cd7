"""Each formula once, in torch. Fused kernels have copies, which the tests compare with these."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .constants import (
    INCOMING,
    MIN_DEGREE,
    MIN_SQUARED_DISTANCE,
    MIN_WIDTH,
    OUTGOING,
    WEIGHT_OFFSET,
    WIDTH_FLOOR,
)
from .layout import Variogram


def squared_norms(offset: Tensor) -> Tensor:
    """The one distance formula: a sum of squares from left to right, never fused."""
    squares = (offset * offset).unbind(-1)
    total = squares[0]
    for square in squares[1:]:
        total = total + square
    return total


def safe_root(squares: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    return squares.where(squares > 0, 1.0).sqrt() * (squares > 0)


def gaussian(
    squares: Tensor, width: Tensor, row: Tensor, col: Tensor, direction: Tensor, adaptive: bool
) -> Tensor:
    """The average of an edge's two directed weights, from its squared length."""
    sharpness = 1 / width.clamp(min=MIN_WIDTH)
    weight = (-0.5 * squares * (sharpness[row] * sharpness[col])).exp() + WEIGHT_OFFSET * adaptive
    return weight * torch.where(direction == OUTGOING + INCOMING, 1.0, 0.5) * (direction > 0)


def natural_widths(mean: Tensor, adaptive: bool, cloud_sum: Callable[[Tensor], Tensor]) -> Tensor:
    """The widths, from each point's mean distance to its neighbours.

    ``cloud_sum`` gives each row the sum over its cloud.
    """
    width = mean / 2 if adaptive else cloud_sum(mean) / cloud_sum(torch.ones_like(mean)) / 3
    positive = width > 0
    logs = cloud_sum(width.where(positive, 1.0).log())
    typical = (logs / cloud_sum(positive.to(mean.dtype)).clamp(min=1)).exp()
    return torch.maximum(width, WIDTH_FLOOR * typical)


def low_pass_entries(degree: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of Z = (I + D^-1 A) / 2: the factor of its weights, and its diagonal."""
    linked = degree > MIN_DEGREE
    return (0.5 / degree.where(linked, 1.0)).where(linked, 0.0), 1 - linked.to(degree.dtype) / 2


def sample_count(ratio: Any, size: Any, slack: Any = 1e-9) -> Any:
    """max(1, floor(ratio * size)) and at most ``size``, for numbers or for tensors."""
    if isinstance(size, Tensor):
        return torch.minimum((ratio * size + slack).long().clamp(min=1), size)
    return min(max(1, math.floor(ratio * size + slack)), size)


def hops_for_rate(rate: float, rule: str = "uniform") -> int:
    """The paper's p. The slack lets a rate that was rounded to float32 count as it was meant."""
    if rate >= 1:
        return 1
    density = rate if rule == "uniform" else -math.log1p(-rate)
    return max(math.ceil(0.5 / density - 1e-6), 1)


def local_weights(offsets: Tensor, present: Tensor, variogram: Variogram) -> Tensor:
    """Weights [N, k] that sum to 1, from the ``offsets`` [N, k, D] of each target's sources.

    With distances in units of the mean r of the offsets' lengths, kriging solves C u = 1 for
    C_ij = r_i^a + r_j^a - d_ij^a + nugget [i = j].
    """
    power, nugget, exact = variogram
    offsets = offsets * present[..., None]
    if power == 0:
        weight = present / offsets.square().sum(2).clamp(min=MIN_SQUARED_DISTANCE)
        return weight / weight.sum(1, keepdim=True)
    largest = offsets.detach().abs().amax((1, 2), keepdim=True)
    offsets = offsets / largest.where(largest > 0, 1.0)
    length = safe_root(offsets.square().sum(2))
    unit = length.sum(1, keepdim=True) / present.sum(1, keepdim=True)
    unit = unit.where(unit > 0, 1.0)
    apart = safe_root(squared_norms(offsets[:, :, None] - offsets[:, None])) / unit[..., None]
    own = (length / unit).pow(power)
    matrix = own[:, :, None] + own[:, None] - apart.pow(power)
    matrix = matrix * (present[:, :, None] & present[:, None])
    matrix = matrix + torch.diag_embed(torch.full_like(own, nugget))
    weight = torch.linalg.solve_ex(matrix, present[..., None].to(own.dtype)).result[..., 0]
    coincident = present & (length == 0) & exact
    weight = coincident.to(own.dtype).where(coincident.any(1, keepdim=True), weight)
    return weight / weight.sum(1, keepdim=True)
