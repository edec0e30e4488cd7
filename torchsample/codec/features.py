"""The terms from which a node's mean is predicted, and afterwards refined.

The encoder fits a weight for each term, on each level and channel, and sends it.

In the prediction, terms 0 and 1 are two interpolations of the parents. Terms 2 to 7 sum, ring by
ring, how the decoded neighbours differ from the node's guess and from their own. Terms 8 and 9 sum
how the guesses of the other neighbours differ from the node's.

In the refinement, terms 0 and 1 are the node's residual and its change from the guess. Terms 2 to 7
sum, ring by ring, the differences to the neighbours, whole and clipped. Terms 8 and 9 sum the
residuals of the earlier and of the later neighbours.

In both, each earlier channel adds three terms: its residual, and two estimates that follow it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, helper, kernel
from .octree import Level

TERMS = 16
# The terms of the prediction, by where they come from. The refinement's are split alike.
FROM_PARENTS = slice(0, 2)
FROM_GRAPH = slice(2, 10)
FROM_LUMA = slice(10, 16)


class Planes(NamedTuple):
    """One level's values, each of shape [3, n]."""

    guess: Array  # Interpolated from the parents alone, with each block's mean kept.
    wide: Array  # A smoother interpolation.
    value: Array  # Decoded; until then the guess.
    residual: Array  # What the coefficients added to the prediction.
    activity: Array  # The magnitudes of a block's coefficients, by parent.


@kernel
def interpolate(
    first: int, last: int, parents: Level, level: Level, means: Array, planes: Planes
) -> None:
    """Fill ``guess`` and ``wide`` for the children of the parents ``first`` to ``last``."""
    for parent in range(first, last):
        start, stop = level.blocks[parent], level.blocks[parent + 1]
        for i in range(start, stop):
            near_total = far_total = 0.0
            for link in range(parents.rowptr[parent], parents.rowptr[parent + 1]):
                j = parents.col[link]
                square = 0.0
                for axis in range(3):
                    gap = level.centre[i, axis] / 2 - parents.centre[j, axis]
                    square += gap * gap
                near = max(1 - square / 3.1, 0.0)
                far = max(1 - square / 5, 0.0)
                confidence = math.sqrt(parents.voxels[j])
                near = near * near * near * near * near * confidence
                far = far * far * far * confidence
                near_total += near
                far_total += far
                for channel in range(3):
                    planes.guess[channel, i] += near * means[channel, j]
                    planes.wide[channel, i] += far * means[channel, j]
            for channel in range(3):
                planes.guess[channel, i] /= near_total
                planes.wide[channel, i] /= far_total
        # Give the children their parent's mean, and sharpen what they add to it.
        for channel in range(3):
            mean = 0.0
            for i in range(start, stop):
                mean += planes.guess[channel, i] * level.voxels[i] / parents.voxels[parent]
            for i in range(start, stop):
                detail = planes.guess[channel, i] - mean
                planes.guess[channel, i] = means[channel, parent] + 1.25 * detail


@helper
def _follow_guide(
    level: Level, planes: Planes, i: int, channel: int, guide: int, known: int, noise: float
) -> tuple[float, float]:
    """Estimate ``channel`` from ``guide`` around a node, in two ways.

    Returns the slope of a regression, and the mean difference to the neighbours, weighted by how
    alike they are in the guide.

    For nodes from ``known`` on, whose ``channel`` is still a guess, so is the guide.
    """
    own = planes.value[channel]
    guiding = planes.value[guide]
    count = sum_x = sum_y = sum_xx = sum_xy = alike = total = 0.0
    for edge in range(level.rowptr[i], level.rowptr[i + 1]):
        j = level.col[np.uint64(edge)]
        x = (guiding[j] if j < known else planes.guess[guide, j]) - guiding[i]
        y = own[j] - own[i]
        count += 1
        sum_x += x
        sum_y += y
        sum_xx += x * x
        sum_xy += x * y
        likeness = (2.0 if j < known else 1.0) / (x * x + 2 * noise)
        alike += likeness * y
        total += likeness
    spread = sum_xx - sum_x * sum_x / count + count * noise
    return (sum_xy - sum_x * sum_y / count) / spread, alike / total


@helper
def fill_prediction_terms(
    level: Level, planes: Planes, i: int, channel: int, known: int, step: float, terms: Array
) -> float:
    """Fill ``terms`` for a node of the block that starts at ``known``.

    Returns the weighted sum of the magnitudes of the residuals of its decoded neighbours.
    """
    guess = planes.guess[channel]
    value = planes.value[channel]
    for term in range(TERMS):
        terms[term] = 0.0
    terms[0] = guess[i]
    terms[1] = planes.wide[channel, i]
    nearby = 0.0
    for edge in range(level.rowptr[i], level.rowptr[i + 1]):
        place = np.uint64(edge)
        j = level.col[place]
        ring = level.ring[place]
        weight = level.weight[place] / 4
        if j < known:
            terms[2 + ring] += weight * (value[j] - guess[i])
            terms[5 + ring] += weight * (value[j] - guess[j])
            nearby += weight * abs(planes.residual[channel, j])
        else:
            terms[8 + (ring > 0)] += weight * (guess[j] - guess[i])
    for guide in range(channel):
        slope, alike = _follow_guide(
            level, planes, i, channel, guide, known, _noise_floor(level, i, step)
        )
        surprise = planes.value[guide, i] - planes.guess[guide, i]
        terms[10 + 3 * guide] = planes.residual[guide, i]
        terms[11 + 3 * guide] = slope * surprise
        terms[12 + 3 * guide] = alike
    return nearby


@helper
def _noise_floor(level: Level, i: int, step: float) -> float:
    """Return the variance below which a guide's differences count as noise."""
    return 4 + 0.02 * step * step / level.voxels[i]


@kernel
def fill_refinement_terms(
    first: int, last: int, level: Level, planes: Planes, channel: int, step: float, out: Array
) -> None:
    """Fill a row of ``out`` for each of the nodes ``first`` to ``last``."""
    value = planes.value[channel]
    residual = planes.residual[channel]
    for i in range(first, last):
        terms = out[i - first]
        limit = 0.25 * step / math.sqrt(level.voxels[i])
        for term in range(TERMS):
            terms[term] = 0.0
        terms[0] = residual[i]
        terms[1] = value[i] - planes.guess[channel, i]
        for edge in range(level.rowptr[i], level.rowptr[i + 1]):
            place = np.uint64(edge)
            j = level.col[place]
            ring = level.ring[place]
            weight = level.weight[place] / 4
            difference = value[j] - value[i]
            terms[2 + ring] += weight * difference
            terms[5 + ring] += weight * min(max(difference, -limit), limit)
            terms[8 + (j > i)] += weight * residual[j] / (1 + ring)
        for guide in range(channel):
            noise = _noise_floor(level, i, step)
            num_nodes = len(value)
            slope, alike = _follow_guide(level, planes, i, channel, guide, num_nodes, noise)
            terms[10 + 3 * guide] = planes.residual[guide, i]
            terms[11 + 3 * guide] = slope * planes.residual[guide, i]
            terms[12 + 3 * guide] = alike


@kernel
def add_weighted(terms: Array, weights: Array, out: Array) -> None:
    """Add the weighted terms to ``out`` in a fixed order, which a matrix product does not keep."""
    for i in range(len(out)):
        for term in range(TERMS):
            out[i] += weights[term] * terms[i, term]
