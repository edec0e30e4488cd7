"""A point's value from its nearest sources: a mean, a vote or a copy, as the field's kind asks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array
from ...reconstruction.kriging import VARIOGRAMS, local_interpolation
from .kinds import CATEGORICAL, CONTINUOUS, TIME
from .nodata import finished, gaps_of
from .schema import Columns, Field, groups_of, side_by_side, taken_apart

NEIGHBORS = 8
_BLOCK = 2**14  # Targets whose neighbours' values stay in the cache.


class Neighbors(NamedTuple):
    """``(targets, k)``, nearest first, with the weights of ``upsample``."""

    sources: Array
    weight: Array


def neighbors_of(sources: Tensor, targets: Tensor) -> Neighbors:
    options = NEIGHBORS, [VARIOGRAMS["kriging"]], torch.float32
    index, weight = local_interpolation(sources, targets, None, None, *options)
    return Neighbors(index.numpy(), weight.numpy())


def _weighted(weight: Array, values: Array) -> Array:
    return np.asarray((weight[:, None].astype(np.float64) @ values)[:, 0])


def _mean(values: Array, weight: Array) -> Array:
    """Of the differences from the nearest, which lose no digits to the weights."""
    return values[:, 0] + _weighted(weight, values - values[:, :1])


def _aligned_mean(vectors: Array, weight: Array) -> Array:
    """Each is first turned to the side of the nearest, whose length the result has."""
    lengths = np.sqrt(np.einsum("nkc,nkc->nk", vectors, vectors))
    sides = np.where(np.einsum("nkc,nc->nk", vectors, vectors[:, 0]) < 0, -1, 1)
    mean = _weighted(weight * sides / np.where(lengths > 0, lengths, 1), vectors)
    size = np.linalg.norm(mean, axis=1, keepdims=True)
    usable = (size > 0.1) & (weight[:, :1] != 1)
    return np.where(usable, mean * lengths[:, :1] / size.clip(0.1), vectors[:, 0])


def _elected(values: Array, near: Neighbors) -> Array:
    """The source whose value has the most weight; ties go to the nearest."""
    winners = near.sources[:, 0].copy()
    for start in range(0, len(winners), _BLOCK):
        votes = values.take(near.sources[start : start + _BLOCK], 0)
        rows = np.flatnonzero((votes != votes[:, :1]).any((1, 2)))
        a, b = votes[rows, :, None], votes[rows, None]
        same = (a == b) | ((a != a) & (b != b)) if values.dtype.kind == "f" else a == b
        scores = np.einsum("nij,nj->ni", same.all(3), near.weight[start + rows].clip(0))
        winners[start + rows] = near.sources[start + rows, scores.argmax(1)]
    return winners


def _averaged(group: Sequence[Field], columns: Columns, near: Neighbors) -> Columns:
    """A source without data counts as the nearest does, and if that is one, it is copied."""
    gaps = gaps_of(group, columns)
    average = _mean if group[0].kind == CONTINUOUS else _aligned_mean
    values = np.where(gaps[:, None], 0.0, side_by_side(group, columns).astype(np.float64))
    estimates = np.empty((len(near.sources), values.shape[1]))
    any_gaps = gaps.any()
    for start in range(0, len(estimates), _BLOCK):
        sources, weight = (part[start : start + _BLOCK] for part in near)
        sources = np.where(gaps[sources], sources[:, :1], sources) if any_gaps else sources
        estimates[start : start + _BLOCK] = average(values.take(sources, 0), weight)
    result = finished(group, taken_apart(group, columns, estimates))
    missing = gaps[near.sources[:, 0]]
    for name, found in result.items():
        found[missing] = columns[name][near.sources[missing, 0]]
    return result


def carried(fields: Sequence[Field], columns: Columns, near: Neighbors) -> Columns:
    """The fields at the targets, in their own types."""
    result: Columns = {}
    for group in groups_of(fields):
        if group[0].kind in (CATEGORICAL, TIME):
            voted = group[0].kind == CATEGORICAL
            rows = _elected(side_by_side(group, columns), near) if voted else near.sources[:, 0]
            result |= {field.name: columns[field.name][rows] for field in group}
        else:
            result |= _averaged(group, columns, near)
    return {field.name: result[field.name] for field in fields}
