"""The samples of a cloud, and whether they belong to a geometry."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...io.table import Array
from ..fields.schema import Field
from .select import GraphOptions
from .weights import USUAL, Shares, of_order


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The samples of a cloud, with all that is needed to rebuild it on its geometry.

    ``len(samples)`` is their number. The attributes other than these three are private.

    Attributes:
        index: Their rows in the cloud, as a NumPy array ``(S,)``.
        pos: Their positions, ``(S, 3)``.
        values: Their true values, by the name of the field.

    Example:
        >>> len(pipeline.sample(PointCloud(torch.rand(8, 3), 255 * torch.rand(8, 3))))
        2
    """

    index: Array
    pos: Array
    fields: list[Field]
    values: dict[str, Array]
    fitted: dict[str, Array]  # For continuous fields.
    graph_options: GraphOptions
    order: int
    blends: dict[str, Shares] | None  # None if all fields are rebuilt at `order`.
    points: int
    checksum: str
    color: tuple[str, int] | None  # How the cloud stored its colour.
    crs: dict[str, Any]
    height_unit: float | None  # In metres, if x and y are degrees.

    def blend_of(self, name: str) -> Shares:
        return of_order(self.order) if self.blends is None else self.blends.get(name, USUAL)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"Samples({len(self)} of {self.points} points, fields={list(self.values)})"


def geometry_checksum(pos: Tensor) -> str:
    digest = hashlib.sha256()
    for part in pos.split(2**18):
        digest.update(np.ascontiguousarray(part.numpy(), "<f8") + 0.0)  # -0 becomes 0.
    return digest.hexdigest()


class OtherGeometryError(ValueError):
    """The samples were taken from another cloud."""


def check_belongs(samples: Samples, pos: Tensor) -> None:
    if samples.points != len(pos):
        raise OtherGeometryError(
            f"the samples are of {samples.points} points, and the geometry has {len(pos)}"
        )
    if samples.checksum != geometry_checksum(pos):
        raise OtherGeometryError(
            "the geometry has other positions, or another order, than was sampled"
        )
    index = samples.index
    inside = len(index) and index.min() >= 0 and index.max() < len(pos)
    if (
        not inside
        or not np.array_equal(pos.numpy()[index], samples.pos)
        or (np.bincount(index) > 1).any()
    ):
        raise OtherGeometryError("the samples are not at the points that their index names")
