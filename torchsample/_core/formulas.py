"""Each formula once, in torch. Fused kernels have copies, which the tests compare with these."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .constants import (
    FADE_RADIUS,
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
    """Sum the squares along the last axis from left to right, never fused.

    This is the one distance formula, so that all back ends break ties alike.
    """
    squares = (offset * offset).unbind(-1)
    total = squares[0]
    for square in squares[1:]:
        total = total + square
    return total


def safe_root(squares: Tensor) -> Tensor:
    """Take a square root whose gradient at zero is zero."""
    positive = squares > 0
    return squares.where(positive, 1.0).sqrt().where(positive, 0.0)


def gaussian(
    squares: Tensor, width: Tensor, row: Tensor, col: Tensor, direction: Tensor, adaptive: bool
) -> Tensor:
    """Return the mean of each edge's two directed weights, from its squared length."""
    sharpness = 1 / width.clamp(min=MIN_WIDTH)
    weight = (-0.5 * squares * (sharpness[row] * sharpness[col])).exp()
    if adaptive:
        weight = weight + WEIGHT_OFFSET
    mutual = direction == OUTGOING + INCOMING
    share = torch.where(mutual, 1.0, 0.5).where(direction > 0, 0.0)
    return weight * share


def natural_widths(mean: Tensor, adaptive: bool, cloud_sum: Callable[[Tensor], Tensor]) -> Tensor:
    """Return each point's Gaussian width, from its ``mean`` distance to its neighbours.

    ``cloud_sum`` gives each row the sum over its cloud.
    """
    width = mean / 2 if adaptive else cloud_sum(mean) / cloud_sum(torch.ones_like(mean)) / 3
    positive = width > 0
    log_sum = cloud_sum(width.where(positive, 1.0).log())
    count = cloud_sum(positive.to(mean.dtype)).clamp(min=1)
    geometric_mean = (log_sum / count).exp()
    return torch.maximum(width, WIDTH_FLOOR * geometric_mean)


def low_pass_entries(degree: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each row of Z = (I + D^-1 A) / 2, the factor of its weights and its diagonal."""
    linked = degree > MIN_DEGREE
    factor = (0.5 / degree.where(linked, 1.0)).where(linked, 0.0)
    diagonal = torch.ones_like(degree).masked_fill(linked, 0.5)
    return factor, diagonal


def sample_count(ratio: Any, size: Any, slack: Any = 1e-9) -> Any:
    """Return max(1, floor(ratio * size)), but at most ``size``, for numbers or for tensors."""
    if isinstance(size, Tensor):
        return torch.minimum((ratio * size + slack).long().clamp(min=1), size)
    return min(max(1, math.floor(ratio * size + slack)), size)


def hops_for_rate(rate: float, rule: str = "uniform") -> int:
    """Return the paper's p. A slack lets a rate that was rounded to float32 count as meant."""
    if rate >= 1:
        return 1
    density = rate if rule == "uniform" else -math.log1p(-rate)
    return max(math.ceil(0.5 / density - 1e-6), 1)


def _fade_to_sources(weight: Tensor, distance: Tensor, present: Tensor) -> Tensor:
    """Move the weights of a target beside a source smoothly to that source alone.

    ``distance`` is in units of each row's mean, nearest first. Where several sources are within
    ``FADE_RADIUS``, they share the weight by inverse squared distance.
    """
    step = (distance / FADE_RADIUS).clamp(max=1)
    closeness = ((1 - step).square() * (1 + 2 * step)).where(present, 0.0)
    nearest = distance[:, :1]
    farther = distance > nearest
    ratio = (nearest / distance.where(farther, 1.0)).where(farther, 1.0)
    pull = closeness * ratio.square()
    total = pull.sum(1, keepdim=True)
    fade = closeness[:, :1]
    return (1 - fade) * weight + fade * pull / total.where(total > 0, 1.0)


def local_weights(offsets: Tensor, present: Tensor, variogram: Variogram) -> Tensor:
    """Return weights [N, k] that sum to 1, from the ``offsets`` [N, k, D] of the sources.

    The sources of a target come nearest first, and those that are not ``present`` last. With
    distances in units of the mean r of the offsets' lengths, kriging solves C u = 1 for
    C_ij = r_i^a + r_j^a - d_ij^a + nugget [i = j].
    """
    power, nugget, exact = variogram
    offsets = offsets.where(present[..., None], 0.0)
    if power == 0:
        weight = present / offsets.square().sum(2).clamp(min=MIN_SQUARED_DISTANCE)
        return weight / weight.sum(1, keepdim=True)
    largest = offsets.detach().abs().amax((1, 2), keepdim=True)
    offsets = offsets / largest.where(largest > 0, 1.0)
    length = safe_root(offsets.square().sum(2))
    unit = length.sum(1, keepdim=True) / present.sum(1, keepdim=True)
    unit = unit.where(unit > 0, 1.0)
    distance = length / unit
    between = safe_root(squared_norms(offsets[:, :, None] - offsets[:, None])) / unit[..., None]
    to_target = distance.pow(power)
    matrix = to_target[:, :, None] + to_target[:, None] - between.pow(power)
    matrix = matrix.where(present[:, :, None] & present[:, None], 0.0)
    matrix = matrix + torch.diag_embed(torch.full_like(distance, nugget))
    ones = present[..., None].to(distance.dtype)
    weight = torch.linalg.solve_ex(matrix, ones).result[..., 0]
    weight = weight / weight.sum(1, keepdim=True)
    return _fade_to_sources(weight, distance, present) if exact else weight
