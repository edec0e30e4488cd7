"""The plan of coverage sampling without a graph, which every back end follows.

A *tile* is a largest node of the Morton tree that has at most ``TILE`` rows. Its share of the
cloud's samples follows its number of rows, so the samples follow the density. It looks only at
samples within a distance R of its box, its *reach*, which is a few sample spacings.

A sample s adds ``(density_i * d_is**2 / R**2 + SOFTENING) ** -3`` to the coverage of the point i,
and a tile always picks its least covered point. The density makes distances count for more where
the tile is crowded: ``density_i = sum_j (1 + SHARPNESS * d_ij**2 / R**2) ** -2`` over the tile.

The tiles of a cloud take the ``COLOURS`` in turn, and spend their shares in ``PASSES`` equal parts.
A *step* is one colour in one pass. In it, a tile sees its own picks and those of earlier steps, so
all tiles of a step can work at once, on threads or on a GPU, with the same result.

Last comes one Lloyd step. Each point joins the nearest sample within its tile's reach, and each
sample moves to the point of its cell that is nearest to the cell's mean.
"""

from typing import NamedTuple

import numpy as np

from .._core.layout import Array, hash31

TILE = 64  # One vector of float32 for each axis on the CPU, and two warps on a GPU.
COLOURS = 4
PASSES = 4
REACH = 0.75  # R**2 over the squared diagonal of the tile's box for each of its samples.
SHARPNESS = 30.0
SOFTENING = 1e-3  # It keeps the coverage finite at a sample's own position.
# A sample stays unless another point's squared distance to the mean is below this share of its
# own. Otherwise rounding would decide in a cell of two points.
STAY = 1 - 1e-5


class TilePlan(NamedTuple):
    """What each of the T tiles does. Samples are numbered tile after tile, and pass after pass."""

    bounds: Array  # [T + 1]: the rows of each tile.
    cloud: Array  # [T]
    samples: Array  # [T, PASSES + 1]: the samples that it picks in each pass.
    colour: Array  # [T]
    tie_mask: Array  # [T]: among equals, the row with the least `lane ^ tie_mask` is picked.
    reach_share: Array  # [T]: R**2 over the squared diagonal of its box.


def plan_tile_coverage(bounds: Array, ptr: Array, counts: Array, seed: int) -> TilePlan:
    """Plan ``counts`` samples in the clouds ``ptr``. A ``seed`` other than 0 varies the plan."""
    cloud = np.searchsorted(ptr, bounds[:-1], side="right") - 1
    cloud_start = ptr[cloud]
    cloud_size = ptr[cloud + 1] - cloud_start
    cloud_count = counts[cloud]
    # Rounding the running share down makes the shares of a cloud's tiles add up exactly.
    phase = seed % cloud_size
    first = ((bounds[:-1] - cloud_start) * cloud_count + phase) // cloud_size
    share = ((bounds[1:] - cloud_start) * cloud_count + phase) // cloud_size - first
    first += (np.cumsum(counts) - counts)[cloud]
    spent = (share[:, None] * np.arange(PASSES + 1) + PASSES // 2) // PASSES
    number = np.arange(len(cloud)) - np.searchsorted(bounds, ptr)[cloud]
    colour = (number + seed) % COLOURS
    tie_mask = hash31(number ^ seed) % TILE
    expected = np.maximum(np.diff(bounds) * (cloud_count / cloud_size), 1)
    return TilePlan(bounds, cloud, first[:, None] + spent, colour, tie_mask, REACH / expected)
