"""A point's value from its nearest sources: a mean, a vote or a copy, as the field's kind asks."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array
from ...reconstruction.kriging import VARIOGRAMS, Clouds, local_interpolation
from .categories import copied_together, elect_sources
from .kinds import CONTINUOUS, TIME, wrap
from .nodata import cast_to_fields, gaps_of
from .schema import Columns, Field, groups_of, split_columns, stack_columns

NEIGHBORS = 8
_BLOCK = 2**14  # Targets whose neighbours' values stay in the cache.
_MIN_MEAN_LENGTH = 0.1  # Unit vectors with a shorter mean have no common direction.


class Neighbors(NamedTuple):
    """Each target's sources and their weights, as ``(targets, k)`` with the nearest first."""

    sources: Array
    weight: Array


def find_neighbors(
    sources: Tensor,
    targets: Tensor,
    source_batch: Tensor | None = None,
    target_batch: Tensor | None = None,
) -> Neighbors:
    """Find each target's nearest sources in its cloud, and weigh them as ``upsample`` does."""
    clouds = Clouds(sources, targets, source_batch, target_batch)
    index, weight = local_interpolation(clouds, NEIGHBORS, [VARIOGRAMS["kriging"]], torch.float32)
    return Neighbors(index.numpy(), weight.numpy())


def _weighted_sum(weight: Array, values: Array) -> Array:
    """Sum ``values`` of shape ``(targets, k, C)`` over the neighbours, in float64."""
    return np.asarray((weight[:, None].astype(np.float64) @ values)[:, 0])


def _mean(values: Array, weight: Array) -> Array:
    """Average the differences from the nearest value, so that float32 weights cost no digits."""
    return values[:, 0] + _weighted_sum(weight, values - values[:, :1])


def _circular_mean(turn: tuple[float, float], angles: Array, weight: Array) -> Array:
    """Average the differences from the nearest angle, each taken the short way round."""
    start, length = turn
    differences = wrap(angles - angles[:, :1], -length / 2, length)
    return wrap(angles[:, 0] + _weighted_sum(weight, differences), start, length)


def _aligned_mean(vectors: Array, weight: Array) -> Array:
    """Average the directions of ``vectors``, each turned to the side of the nearest one.

    The result has the nearest one's length. Where the directions cancel, it is the nearest one.
    """
    nearest = vectors[:, 0]
    lengths = np.sqrt(np.einsum("nkc,nkc->nk", vectors, vectors))
    signs = np.where(np.einsum("nkc,nc->nk", vectors, nearest) < 0, -1, 1)
    mean = _weighted_sum(weight * signs / np.where(lengths > 0, lengths, 1), vectors)
    mean_length = np.linalg.norm(mean, axis=1, keepdims=True)
    is_on_source = weight[:, :1] == 1
    usable = (mean_length > _MIN_MEAN_LENGTH) & ~is_on_source
    return np.where(usable, mean * lengths[:, :1] / mean_length.clip(_MIN_MEAN_LENGTH), nearest)


def _average_group(group: Sequence[Field], columns: Columns, neighbors: Neighbors) -> Columns:
    """Average a quantity, an angle or a vector over the neighbours, without letting a gap in.

    A neighbour without data takes the nearest one's value. If the nearest has no data, the target
    copies its gap.
    """
    gaps = gaps_of(group, columns)
    average = _mean if group[0].kind == CONTINUOUS else _aligned_mean
    if group[0].turn:
        average = partial(_circular_mean, group[0].turn)
    values = np.where(gaps[:, None], 0.0, stack_columns(group, columns).astype(np.float64))
    estimates = np.empty((len(neighbors.sources), values.shape[1]))
    any_gaps = gaps.any()
    for start in range(0, len(estimates), _BLOCK):
        block = slice(start, start + _BLOCK)
        sources = neighbors.sources[block]
        if any_gaps:
            sources = np.where(gaps[sources], sources[:, :1], sources)
        estimates[block] = average(values.take(sources, 0), neighbors.weight[block])
    result = cast_to_fields(group, split_columns(group, columns, estimates))
    missing = gaps[neighbors.sources[:, 0]]
    for name, found in result.items():
        found[missing] = columns[name][neighbors.sources[missing, 0]]
    return result


def interpolate_fields(fields: Sequence[Field], columns: Columns, neighbors: Neighbors) -> Columns:
    """Return the sources' ``columns`` at the targets, each field in its own type."""
    result: Columns = {}
    together = copied_together(fields)
    if together:
        elected = elect_sources(together, columns, neighbors.sources, neighbors.weight)
        result |= {field.name: columns[field.name][elected] for field in together}
    for group in groups_of([field for field in fields if field not in together]):
        if group[0].kind == TIME:
            nearest = neighbors.sources[:, 0]
            result |= {field.name: columns[field.name][nearest] for field in group}
        else:
            result |= _average_group(group, columns, neighbors)
    return {field.name: result[field.name] for field in fields}
