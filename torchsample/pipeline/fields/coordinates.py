"""Longitude and latitude as local metres, in which distances mean something."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.notices import warn
from ...io import crs
from ...io.conversion import positions
from ...io.table import AXES, Array, Table

_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84.


class Cloud(NamedTuple):
    """``pos`` are the table's positions, unless they are degrees with a ``height_unit``."""

    pos: Tensor
    table: Table
    height_unit: float | None = None

    @property
    def written_pos(self) -> Tensor:
        return self.pos if self.height_unit is None else torch.from_numpy(positions(self.table))


def _bounds(table: Table) -> Array:
    axes = [table.columns[axis] for axis in AXES]
    return np.array([[axis.min() for axis in axes], [axis.max() for axis in axes]], np.float64)


def could_be_degrees(table: Table) -> bool:
    return bool((abs(_bounds(table)[:, :2]) <= (360, 90)).all())


def _looks_like_degrees(table: Table) -> bool:
    """A speck far from the origin, which is much higher than it is wide, or has no height."""
    low, high = bounds = _bounds(table)
    width = (high - low)[:2].max()
    height = (high - low)[2]
    speck = 0 < width < min(2, abs(bounds[:, :2]).max() / 20)
    return bool(speck and (height > 10 * width or (height == 0 and width < 0.1)))


def height_unit_of(table: Table, degrees: bool | None) -> float | None:
    """The metres in a unit of z if x and y are degrees, and otherwise None."""
    system: dict[str, Any] = table.metadata.get("crs", {})
    declared = crs.in_degrees(system) if degrees is None else degrees
    if declared is False:
        return None
    if not could_be_degrees(table):
        if degrees:
            raise ValueError("its x and y are beyond the range of longitude and latitude")
        if declared:
            warn("it declares degrees, but x and y are beyond their range; they count as lengths")
        return None
    if not declared and _looks_like_degrees(table):
        warn(
            "x and y look like longitude and latitude, but are not declared so, and count as "
            "lengths; --degrees or --no-degrees (degrees= in Python) settles it"
        )
    return crs.metres_per_height(system) if declared else None


def _geocentric(pos: Array, height_unit: float) -> Array:
    east, north = np.radians(pos[:, :2].astype(np.float64)).T
    height = pos[:, 2].astype(np.float64) * height_unit
    sine = np.sin(north)
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    out = (normal + height) * np.cos(north)
    up = normal * (1 - _ECCENTRICITY_SQUARED) + height
    return np.stack([out * np.cos(east), out * np.sin(east), up * sine], 1)


class Frame(NamedTuple):
    """East, north and up at ``origin``: a rigid frame, so the poles and the date line are fine."""

    origin: tuple[float, float]
    height_unit: float | None

    @classmethod
    def at_first_point(cls, table: Table, height_unit: float | None) -> "Frame":
        return cls((float(table.columns["x"][0]), float(table.columns["y"][0])), height_unit)

    def positions(self, table: Table) -> Array:
        pos = positions(table)
        if self.height_unit is None:
            return pos
        se, sn = np.sin(np.radians(self.origin))
        ce, cn = np.cos(np.radians(self.origin))
        axes = np.array([[-se, ce, 0], [-sn * ce, -sn * se, cn], [cn * ce, cn * se, sn]])
        centre = _geocentric(np.array([[*self.origin, 0]]), 1)
        local = np.empty(pos.shape)
        for start in range(0, len(pos), 2**16):
            offsets = _geocentric(pos[start : start + 2**16], self.height_unit) - centre
            local[start : start + 2**16] = np.einsum("nj,ij->ni", offsets, axes)
        return local


def measured(table: Table, height_unit: float | None, pos: Tensor | None = None) -> Cloud:
    """``pos`` are the table's positions, if they are at hand."""
    if pos is None or height_unit is not None:
        pos = torch.from_numpy(Frame.at_first_point(table, height_unit).positions(table))
    return Cloud(pos, table, height_unit)


def common_frames(source: Table, target: Table, degrees: bool | None) -> tuple[Frame, Frame]:
    """For two clouds of one place. One that declares nothing follows the other."""
    tables = source, target
    systems = [table.metadata.get("crs", {}) for table in tables]
    declared = [crs.in_degrees(system) for system in systems]
    if degrees is None and any(declared):
        inside = [could_be_degrees(table) for table in tables]
        if any(d and i for d, i in zip(declared, inside, strict=True)):
            if False in declared or not all(inside):
                raise ValueError(
                    "one cloud is in degrees and the other is not; reproject one first"
                )
            degrees = True
    first, second = map(crs.epsg, systems)
    if first and second and first != second:
        warn(
            f"the source is in EPSG:{first} and the target in EPSG:{second}; neither is reprojected"
        )
    units = [height_unit_of(table, degrees) for table in tables]
    units = [
        unit if own else other for unit, other, own in zip(units, units[::-1], systems, strict=True)
    ]
    return Frame.at_first_point(source, units[0]), Frame.at_first_point(source, units[1])
