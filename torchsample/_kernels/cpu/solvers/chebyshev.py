"""Chebyshev's iteration for an adjoint on which conjugate gradients fail.

A group of points on ties of 1e-200 has multipliers of 1e200. They rule every inner product, and
their rounding drowns any residual that is computed from them. This iteration needs neither.

Whatever z is, the gradient that g sends to the samples is what M z sends there, plus the gradient
of the residual g - M z. So each step passes some of the residual on, with a rounding error in
proportion to what is left, and the last residual bounds the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._jit.compile import Array

# By order, the first guess at the range of the eigenvalues of F^-1 M. One below it only slows the
# iteration. One above it makes the residual grow, and the range is then doubled.
_SPECTRUM = {1: (0.1, 6.0), 2: (0.01, 12.0)}
_MAX_GROWTH = 1e3  # Of the sum of the residual's sizes, which an exact step never raises.


class Adjoint(NamedTuple):
    """[rows, lanes] each."""

    multiplier: Array
    remainder: Array  # g - (M + C) lambda: the residual of a free row, and the pull of a fixed one.
    steps: int


def solve_by_chebyshev(
    respond: Callable[[Array], tuple[Array, Array]],
    gradient: Array,
    free: Array,
    order: int,
    aim: float,
    max_steps: int,
) -> Adjoint:
    """Iterate until no residual of the rows ``free`` exceeds ``aim``.

    ``respond`` turns a residual into z = F^-1 r and (M + C) z, each on all rows.
    """
    low, high = _SPECTRUM[order]
    limit = _MAX_GROWTH * np.abs(gradient).sum(0)
    steps = 0
    while True:
        multiplier = np.zeros_like(gradient)
        remainder = gradient.copy()
        residual = remainder * free[:, None]
        centre = (high + low) / 2
        radius = (high - low) / 2
        damping = radius / centre
        direction = residual / centre
        while (np.abs(residual).sum(0) <= limit).all():
            if np.abs(residual).max() <= aim or steps == max_steps:
                return Adjoint(multiplier, remainder, steps)
            z, product = respond(direction)
            multiplier += z
            remainder -= product
            residual = remainder * free[:, None]
            following = 1 / (2 * centre / radius - damping)
            direction = following * (damping * direction + 2 / radius * residual)
            damping = following
            steps += 1
        high *= 2
