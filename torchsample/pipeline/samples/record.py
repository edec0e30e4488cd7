"""The samples of a cloud, and whether they belong to a geometry."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array, Table
from ..fields.schema import Field
from ..fields.stack import BATCH, batch_of
from .select import GraphOptions
from .weights import DEFAULT_WEIGHTS, BlendWeights, weights_of_order

_MAX_LISTED_CLOUDS = 100_000


class Stack(NamedTuple):
    """Which cloud of a stack each point belongs to.

    If the clouds follow each other, their ``sizes`` say so. Otherwise there are none, and the
    geometry has to bring the ``batch`` that has this ``checksum``.
    """

    sizes: list[int]
    checksum: str

    @classmethod
    def of(cls, batch: Tensor) -> "Stack":
        is_sorted = bool((batch.diff() >= 0).all())
        sizes = batch.bincount().tolist() if is_sorted else []
        fits_header = len(sizes) <= _MAX_LISTED_CLOUDS
        return cls(sizes if fits_header else [], geometry_checksum(batch))


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The samples of a cloud, with all that is needed to rebuild it on its geometry.

    ``len(samples)`` is their number. :func:`sample` and :func:`read_samples` make them. Of the
    attributes, ``index``, ``pos`` and ``values`` are public, and the others may change.

    Args:
        index: Their rows in the cloud, as a NumPy array ``(S,)``.
        pos: Their positions, ``(S, 3)``.
        fields: The description of each field.
        values: Their true values, by the name of the field.
        fitted: The values that rebuild a continuous field best, if they were fitted.
        graph_options: How the graph of the cloud is built.
        order: The order of the solve, where there are no ``blends``.
        blends: The blend weights of each continuous field, or None.
        points: The number of points in the cloud.
        checksum: The SHA-256 of the cloud's positions.
        color: The type of the cloud's colour and its value for white, or None.
        crs: The cloud's coordinate system.
        height_unit: The metres in a unit of z if x and y are degrees, and otherwise None.
        height_scale: The units of x and y in a unit of z, if all three are lengths.
        gps_time: The kind of the field ``gps_time``, such as ``"standard"``, or None.
        stack: The cloud of each point if the samples are of a stack, and otherwise None.

    Example:
        >>> len(pipeline.sample(PointCloud(torch.rand(8, 3), 255 * torch.rand(8, 3))))
        2
    """

    index: Array
    pos: Array
    fields: list[Field]
    values: dict[str, Array]
    fitted: dict[str, Array]
    graph_options: GraphOptions
    order: int
    blends: dict[str, BlendWeights] | None
    points: int
    checksum: str
    color: tuple[str, int] | None
    crs: dict[str, Any]
    height_unit: float | None
    # Pickles of release 0.2.0 lack these, and find the defaults on the class.
    height_scale: float = 1.0
    gps_time: str | None = None
    stack: Stack | None = None

    def blend_of(self, name: str) -> BlendWeights:
        """Return the weights of order 1, order 2, sharp kriging and smooth kriging for a field.

        Args:
            name: The name of a continuous field.
        """
        if self.blends is None:
            return weights_of_order(self.order)
        return self.blends.get(name, DEFAULT_WEIGHTS)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"Samples({len(self)} of {self.points} points, fields={list(self.values)})"


def geometry_checksum(pos: Tensor) -> str:
    """Return the SHA-256 of the positions as little-endian doubles."""
    digest = hashlib.sha256()
    for part in pos.split(2**18):
        digest.update(np.ascontiguousarray(part.numpy(), "<f8") + 0.0)  # -0 becomes 0.
    return digest.hexdigest()


class OtherGeometryError(ValueError):
    """The samples were taken from another cloud."""


def sampled_batch(samples: Samples, geometry: Table) -> Tensor | None:
    """Return the cloud of each point as it was sampled, or None if there was only one."""
    if samples.stack is None:
        return None
    if samples.stack.sizes:
        return torch.repeat_interleave(torch.tensor(samples.stack.sizes))
    batch = batch_of(geometry)
    if batch is None or geometry_checksum(batch) != samples.stack.checksum:
        raise OtherGeometryError(
            f"the samples are of a stack, and the geometry needs the field {BATCH!r} that it had"
        )
    return batch


def check_belongs(samples: Samples, pos: Tensor) -> None:
    """Raise :class:`OtherGeometryError` unless the samples were taken from ``pos``."""
    if samples.points != len(pos):
        raise OtherGeometryError(
            f"the samples are of {samples.points} points, and the geometry has {len(pos)}"
        )
    if samples.checksum != geometry_checksum(pos):
        raise OtherGeometryError(
            "the geometry has other positions, or another order, than was sampled"
        )
    index = samples.index
    in_range = len(index) > 0 and index.min() >= 0 and index.max() < len(pos)
    distinct = in_range and np.bincount(index).max() == 1
    if not distinct or not np.array_equal(pos.numpy()[index], samples.pos):
        raise OtherGeometryError("the samples are not at the points that their index names")
