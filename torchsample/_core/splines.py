"""The weights of local splines, in torch. ``docs/splines.md`` has the method."""

from typing import NamedTuple

import torch
from torch import Tensor

from .formulas import safe_root, squared_norms


class Spline(NamedTuple):
    """Kriging with the variogram g(d) = (1 + bend) d^2 / (d + bend).

    That is a parabola up to about the distance ``bend``, and a straight line beyond it.
    """

    bend: float
    nugget: float


LEVELS = Spline(1e-6, 0.05), Spline(0.4, 0.02), Spline(2.0, 0.005), Spline(16.0, 0.0005)
"""From rough to smooth. Exported programs store places in this list."""

MIN_ROOM = 1e-5  # Bounds the nugget of a source that is about to leave the k nearest.
RIDGE = 1e-5  # Times g(r), on the diagonal. It tells repeated sources apart in float32.
TINY = 1e-20  # Keeps a divisor above zero where points coincide.
FAR = 1e6  # A last source that is so many times as far as the others is as good as none.


def _in_units(offsets: Tensor, present: Tensor) -> Tensor:
    """Divide by the mean length of all offsets but the last."""
    offsets = offsets.where(present[..., None], 0.0)
    largest = offsets[:, :-1].detach().abs().amax((1, 2), keepdim=True)
    offsets = (offsets / largest.where(largest > 0, 1.0)).clamp(-FAR, FAR)
    total = safe_root(squared_norms(offsets[:, :-1])).sum(1)
    unit = total.where(total > 0, 1.0) / present[:, :-1].sum(1)
    return offsets / unit[:, None, None]


def _covariances(near: Tensor, bend: float) -> Tensor:
    """Return g(r_i) + g(r_j) - g(d_ij), for sources that come nearest first.

    Where r_j is small, g(r_i) - g(d_ij) would cancel. So it is taken as a multiple of
    r_i^2 - d_ij^2, which an inner product gives to full precision.
    """
    squares = squared_norms(near)
    r = safe_root(squares)[:, :, None]
    d = safe_root(squared_norms(near[:, :, None] - near[:, None]))
    factor = (1 + bend) / (r + bend)
    gap = 2 * near @ near.mT - squares[:, None]
    rise = gap * factor * (r * (d + bend) + bend * d) / ((r + d + TINY) * (d + bend))
    lower = (factor.mT * squares[:, None] + rise).tril(-1)
    return lower + lower.mT + torch.diag_embed(2 * factor[..., 0] * squares)


def spline_weights(offsets: Tensor, present: Tensor, spline: Spline) -> Tensor:
    """Return weights [N, k + 1] that sum to 1, from the ``offsets`` [N, k + 1, D] of the sources.

    The sources of a target come nearest first, and those that are not ``present`` last. The last
    one has the weight 0, and its distance R is where the others have faded out.

    The weights minimise w^T C w. The nearest source takes what the others leave of 1, so that the
    system for these stays regular, and differentiable, when the target lies on it.
    """
    offsets = _in_units(offsets, present)
    squares, reach = squared_norms(offsets).split([offsets.shape[1] - 1, 1], 1)
    room = (1 - squares / reach.where(reach > 0, torch.inf)).clamp(min=MIN_ROOM)
    own = (1 + spline.bend) * squares / (safe_root(squares) + spline.bend)
    noise = spline.nugget * squares / room.square() + RIDGE * own + TINY
    c = _covariances(offsets[:, :-1], spline.bend) + torch.diag_embed(noise)

    others = present[:, 1:-1]
    right = c[:, :1, :1] - c[:, 1:, :1]
    matrix = c[:, 1:, 1:] - c[:, :1, 1:] + right
    matrix = matrix.where(others[:, :, None] & others[:, None], torch.diag_embed(noise[:, 1:]))
    rest = torch.linalg.solve_ex(matrix, right.where(others[..., None], 0.0)).result[..., 0]
    weight = torch.cat([1 - rest.sum(1, keepdim=True), rest], 1)

    # On a source, that is the source's value but for TINY. Make it exact, and keep the slope.
    on = ((squares == 0) & present[:, :-1]).to(weight.dtype)
    exact = on / on.sum(1, keepdim=True).clamp(min=1) + (weight - weight.detach())
    return torch.cat([exact.where(squares[:, :1] == 0, weight), torch.zeros_like(reach)], 1)
