"""Rebuilding every field of a cloud or a tile from its samples, each as its kind asks."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph import Graph
from ...io.table import Array
from ...reconstruction import assign, upsampling_weights
from ...reconstruction.gather import weighted_sums
from ..fields.interpolation import Neighbors, find_neighbors, interpolate_fields
from ..fields.kinds import ON_A_SPHERE
from ..fields.nodata import cast_to_fields, gaps_of
from ..fields.scaling import channel_fields, from_signal
from ..fields.schema import Columns, Field, continuous_fields, groups_of
from ..fields.stack import batch_at
from .weights import BlendWeights, StoredBlend, weight_matrix


class SampleValues(NamedTuple):
    """What is known at the samples.

    Attributes:
        fields: The fields to rebuild.
        blends: The blend weights of each continuous field.
        values: The true values of all fields.
        signal: The continuous fields as the solves take them: without gaps, and perhaps fitted.
    """

    fields: list[Field]
    blends: dict[str, BlendWeights]
    values: Columns
    signal: Tensor

    def subset(self, samples: Array) -> "SampleValues":
        values = {name: column[samples] for name, column in self.values.items()}
        return self._replace(values=values, signal=self.signal[torch.from_numpy(samples)])

    @property
    def vector_fields(self) -> list[Field]:
        return [field for field in self.fields if field.kind in ON_A_SPHERE]

    @property
    def copied_fields(self) -> list[Field]:
        """The categories and the times, which each point takes from its nearest sample."""
        return [field for field in self.fields if not field.span and field.kind not in ON_A_SPHERE]

    @property
    def has_gaps(self) -> bool:
        """Whether a continuous field lacks a value at some sample."""
        groups = groups_of(continuous_fields(self.fields))
        return any(gaps_of(group, self.values).any() for group in groups)


def _scalar_columns(known: SampleValues, x: Tensor, nearest: Array, rounded: bool) -> Columns:
    """Make the columns of all fields but vectors, from the rebuilt signal ``x``.

    Each point copies from its ``nearest`` sample the categories, the times, and any gap.
    """
    continuous = continuous_fields(known.fields)
    columns = from_signal(continuous, known.values, x if rounded else x.clamp(0, 255))
    for group in groups_of(continuous):
        if rounded:
            columns |= cast_to_fields(group, columns)
        gaps = gaps_of(group, known.values)
        if gaps.any():
            rows = gaps[nearest]
            for field in group:
                columns[field.name][rows] = known.values[field.name][nearest[rows]]
    for field in known.copied_fields:
        columns[field.name] = known.values[field.name][nearest]
    return columns


def rebuild_whole(
    known: SampleValues, pos: Tensor, index: Tensor, graph: Graph, rounded: bool = True
) -> Columns:
    """Rebuild all fields in one piece. Unless ``rounded``, the continuous ones are float64."""
    channels = channel_fields(continuous_fields(known.fields), known.values)
    weights = weight_matrix(known.blends, channels)
    x = StoredBlend(pos, index, graph).rebuild(known.signal, weights)
    nearest = assign(index, graph) if known.copied_fields or known.has_gaps else index[:0]
    columns = _scalar_columns(known, x, nearest.numpy(), rounded)
    if known.vector_fields:
        neighbors = find_neighbors(pos[index], pos, batch_at(graph.batch, index), graph.batch)
        columns |= interpolate_fields(known.vector_fields, known.values, neighbors)
    return columns


def rebuild_locally(
    known: SampleValues, pos: Tensor, batch: Tensor | None, index: Tensor, k: int, weights: str
) -> Columns:
    """Rebuild all fields as ``upsample`` does with these options, without rounding."""
    sources, weight = upsampling_weights(
        pos[index], pos, batch_at(batch, index), batch, k=k, weights=weights
    )
    weight = weight.float()
    x = weighted_sums(known.signal, sources, weight)
    neighbors = Neighbors(sources.numpy(), weight.numpy())
    columns = interpolate_fields(known.vector_fields, known.values, neighbors)
    # A sample keeps its own value, even where another sample has the same position.
    x[index] = known.signal
    nearest = sources[:, 0].clone()
    nearest[index] = torch.arange(len(index))
    return columns | _scalar_columns(known, x, nearest.numpy(), rounded=False)


def restore_samples(
    columns: Columns, known: SampleValues, index: Array, fitted: Collection[str]
) -> None:
    """Put the samples' exact values back, which float32 may have rounded, unless ``fitted``."""
    for name in set(columns) - set(fitted):
        columns[name][index] = known.values[name]
