"""Every field of a cloud or a tile from its samples, each as its kind asks."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph import Graph, knn
from ...io.table import Array
from ...reconstruction import assign
from ..fields.interpolation import Neighbors, carried, neighbors_of
from ..fields.kinds import COMPONENTS
from ..fields.nodata import finished, gaps_of
from ..fields.scaling import owners, unscaled
from ..fields.schema import Columns, Field, continuous_fields, groups_of
from .weights import Parts, Shares, share_matrix


class Known(NamedTuple):
    """What the samples hold. ``x`` is the signal of the continuous fields, patched or fitted."""

    fields: list[Field]
    blends: dict[str, Shares]
    values: Columns
    x: Tensor

    def at(self, places: Array) -> "Known":
        values = {name: column[places] for name, column in self.values.items()}
        return self._replace(values=values, x=self.x[torch.from_numpy(places)])

    @property
    def needs_nearest(self) -> bool:
        groups = (group for group in groups_of(self.fields) if group[0].kind not in COMPONENTS)
        return any(not group[0].span or gaps_of(group, self.values).any() for group in groups)


def _assembled(known: Known, x: Tensor, nearest: Array, rounded: bool) -> Columns:
    """A point copies its nearest sample's value, unless that is a quantity and no gap."""
    smooth = continuous_fields(known.fields)
    columns = unscaled(smooth, known.values, x if rounded else x.clamp(0, 255))
    for group in groups_of(smooth):
        columns |= finished(group, columns) if rounded else {}
        if (gaps := gaps_of(group, known.values)).any():
            rows = gaps[nearest]
            for field in group:
                columns[field.name][rows] = known.values[field.name][nearest[rows]]
    copied = (f.name for f in known.fields if not f.span and f.kind not in COMPONENTS)
    return columns | {name: known.values[name][nearest] for name in copied}


def rebuild_whole(
    known: Known, pos: Tensor, index: Tensor, graph: Graph, rounded: bool = True
) -> Columns:
    """Unless ``rounded``, the continuous fields are float64."""
    shares = share_matrix(known.blends, owners(continuous_fields(known.fields), known.values))
    nearest = assign(index, graph) if known.needs_nearest else index[:0]
    x = Parts(pos, index, graph).matvec(known.x, shares)
    columns = _assembled(known, x, nearest.numpy(), rounded)
    if vectors := [field for field in known.fields if field.kind in COMPONENTS]:
        columns |= carried(vectors, known.values, neighbors_of(pos[index], pos))
    return columns


def three_neighbors(known: Known, pos: Tensor, index: Tensor) -> Columns:
    """The usual interpolation by inverse squared distances, not rounded."""
    nearest = knn(pos[index], pos, 3)[1].view(len(pos), -1)
    squares = (pos[index][nearest] - pos[:, None]).double().square().sum(2)
    weight = 1 / squares.clamp(min=1e-16)
    weight = (weight / weight.sum(1, keepdim=True)).float()
    x = torch.einsum("nk,nkc->nc", weight, known.x[nearest])
    vectors = [field for field in known.fields if field.kind in COMPONENTS]
    columns = carried(vectors, known.values, Neighbors(nearest.numpy(), weight.numpy()))
    x[index] = known.x
    nearest[index, 0] = torch.arange(len(index))
    return columns | _assembled(known, x, nearest[:, 0].numpy(), False)


def restore_samples(columns: Columns, known: Known, index: Array, fitted: Collection[str]) -> None:
    """Make the samples exact, whatever float32 has rounded. A fitted one keeps its estimate."""
    for name in set(columns) - set(fitted):
        columns[name][index] = known.values[name]
