"""Longitude and latitude as local metres, in which distances mean something."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.notices import warn
from ...io import crs
from ...io.conversion import positions
from ...io.table import AXES, Array, Table

# The ellipsoid of WGS 84.
_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_BLOCK = 2**16  # This many points are converted at once.


class MetricCloud(NamedTuple):
    """A canonical table, with positions ``pos`` between which distances mean something.

    They are the table's own, unless those are degrees. Then they are metres in a :class:`Frame`,
    and ``height_unit`` is the metres in a unit of the table's z.
    """

    pos: Tensor
    table: Table
    height_unit: float | None = None

    @property
    def original_pos(self) -> Tensor:
        """The positions as the table has them."""
        return self.pos if self.height_unit is None else torch.from_numpy(positions(self.table))


def _bounds(table: Table) -> Array:
    axes = [table.columns[axis] for axis in AXES]
    return np.array([[axis.min() for axis in axes], [axis.max() for axis in axes]], np.float64)


def could_be_degrees(table: Table) -> bool:
    """Tell whether x and y are within the range of longitude and latitude."""
    return bool((abs(_bounds(table)[:, :2]) <= (360, 90)).all())


def _looks_like_degrees(table: Table) -> bool:
    """Tell whether the cloud is a speck far from the origin, and flat or much higher than wide."""
    bounds = _bounds(table)
    low, high = bounds
    width = (high - low)[:2].max()
    height = (high - low)[2]
    is_speck = 0 < width < min(2, abs(bounds[:, :2]).max() / 20)
    return bool(is_speck and (height > 10 * width or (height == 0 and width < 0.1)))


def height_unit_of(table: Table, degrees: bool | None, role: str = "the cloud") -> float | None:
    """Return the metres in a unit of z if x and y are degrees, and otherwise None.

    ``degrees`` overrules what the table declares. Warnings call it by its ``role``.
    """
    system: dict[str, Any] = table.metadata.get("crs", {})
    declared = crs.in_degrees(system) if degrees is None else bool(degrees)
    if declared is False:
        return None
    if not could_be_degrees(table):
        if degrees:
            raise ValueError(
                "degrees is set, but x and y are beyond the range of longitude and latitude"
            )
        if declared:
            warn(
                f"{role} declares degrees, but x and y are beyond their range, so count as lengths"
            )
        return None
    if declared is None and crs.has_unreadable_wkt(system):
        warn(
            f"{role}'s coordinate system cannot be read, so x and y count as lengths; --degrees "
            "or --no-degrees (degrees= in Python) settles it"
        )
    elif not declared and _looks_like_degrees(table):
        warn(
            f"{role}'s x and y look like longitude and latitude, but are not declared so, and "
            "count as lengths; --degrees or --no-degrees (degrees= in Python) settles it"
        )
    if not declared:
        return None
    if degrees and crs.has_unreadable_wkt(system):
        warn("its coordinate system cannot be read, so z may not be in the unit that it declares")
    return crs.metres_per_height(system)


def _to_geocentric(pos: Array, height_unit: float) -> Array:
    """Convert longitude, latitude and height to metres from the centre of the Earth."""
    longitude, latitude = np.radians(pos[:, :2].astype(np.float64)).T
    height = pos[:, 2].astype(np.float64) * height_unit
    sine = np.sin(latitude)
    curvature_radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    from_axis = (curvature_radius + height) * np.cos(latitude)
    from_equator = (curvature_radius * (1 - _ECCENTRICITY_SQUARED) + height) * sine
    return np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), from_equator], 1)


class Frame(NamedTuple):
    """Metres east, north and up from the longitude and latitude ``origin``.

    The frame is rigid, so the poles and the date line need no care. Without a ``height_unit``,
    positions are lengths already, and stay as they are.
    """

    origin: tuple[float, float]
    height_unit: float | None

    @classmethod
    def at_first_point(cls, table: Table, height_unit: float | None) -> "Frame":
        return cls((float(table.columns["x"][0]), float(table.columns["y"][0])), height_unit)

    def positions(self, table: Table) -> Array:
        """Return the positions of a canonical table in this frame, as a new array."""
        pos = positions(table)
        if self.height_unit is None:
            return pos
        sin_lon, sin_lat = np.sin(np.radians(self.origin))
        cos_lon, cos_lat = np.cos(np.radians(self.origin))
        east = [-sin_lon, cos_lon, 0]
        north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
        up = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
        axes = np.array([east, north, up])
        centre = _to_geocentric(np.array([[*self.origin, 0]]), 1)
        local = np.empty(pos.shape)
        for start in range(0, len(pos), _BLOCK):
            block = slice(start, start + _BLOCK)
            offsets = _to_geocentric(pos[block], self.height_unit) - centre
            local[block] = np.einsum("nj,ij->ni", offsets, axes)
        return local


def to_metric(table: Table, height_unit: float | None, pos: Tensor | None = None) -> MetricCloud:
    """Give a table its metric positions. ``pos`` are its own, if they are at hand."""
    if pos is None or height_unit is not None:
        pos = torch.from_numpy(Frame.at_first_point(table, height_unit).positions(table))
    return MetricCloud(pos, table, height_unit)


def common_frames(source: Table, target: Table, degrees: bool | None) -> tuple[Frame, Frame]:
    """Return frames with one origin for two clouds. One that declares nothing follows the other."""
    source_crs = source.metadata.get("crs", {})
    target_crs = target.metadata.get("crs", {})
    source_declares = crs.in_degrees(source_crs)
    target_declares = crs.in_degrees(target_crs)
    if degrees is None and (
        (source_declares and could_be_degrees(source))
        or (target_declares and could_be_degrees(target))
    ):
        one_denies = False in (source_declares, target_declares)
        if one_denies or not (could_be_degrees(source) and could_be_degrees(target)):
            raise ValueError("one cloud is in degrees and the other is not; reproject one first")
        degrees = True
    source_code = crs.epsg(source_crs)
    target_code = crs.epsg(target_crs)
    if source_code and target_code and source_code != target_code:
        warn(
            f"the source is in EPSG:{source_code} and the target in EPSG:{target_code}; "
            "neither is reprojected"
        )
    source_unit = height_unit_of(source, degrees, "the source")
    target_unit = height_unit_of(target, degrees, "the target")
    source_frame = Frame.at_first_point(source, source_unit if source_crs else target_unit)
    target_frame = Frame.at_first_point(source, target_unit if target_crs else source_unit)
    return source_frame, target_frame
