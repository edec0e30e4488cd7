"""Positions between which distances mean something: not in degrees, and with one unit."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.notices import warn
from ...io import crs
from ...io.conversion import positions
from ...io.errors import mix, option
from ...io.table import AXES, Array, Table
from .stack import batch_at, batch_of

# The ellipsoid of WGS 84.
_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_BLOCK = 2**16  # This many points are converted at once.
_SAME_HEIGHT_UNIT = 1e-5  # For heights, the two kinds of feet are as good as one.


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


def _height_unit_of(table: Table, degrees: bool | None, role: str = "the cloud") -> float | None:
    """Return the metres in a unit of z if x and y are degrees, and otherwise None.

    ``degrees`` overrules what the table declares. Messages call it by its ``role``.
    """
    system: dict[str, Any] = table.metadata.get("crs", {})
    declared = crs.in_degrees(system) if degrees is None else bool(degrees)
    if declared is False:
        return None
    if not could_be_degrees(table):
        if declared:
            raise ValueError(
                f"{role} is said to be in degrees, but x and y are beyond the range of longitude "
                f"and latitude; if they are swapped, name them with {option('columns')}, and if "
                "they are lengths, give --no-degrees (degrees=False in Python)"
            )
        return None
    advice = f"say whether they are with {option('degrees')} or --no-degrees"
    if declared is None and crs.has_unreadable_wkt(system):
        raise ValueError(
            f"{role}'s coordinate system cannot be read, and x and y may be degrees; {advice}"
        )
    if declared is None and _looks_like_degrees(table):
        raise ValueError(f"{role}'s x and y look like longitude and latitude; {advice}")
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
    positions are lengths already, and ``height_scale`` gives z the unit of x and y.
    """

    origin: tuple[float, float]
    height_unit: float | None = None
    height_scale: float = 1.0

    @classmethod
    def at_first_point(
        cls, table: Table, height_unit: float | None, height_scale: float = 1.0
    ) -> "Frame":
        origin = float(table.columns["x"][0]), float(table.columns["y"][0])
        return cls(origin, height_unit, height_scale)

    @property
    def keeps_positions(self) -> bool:
        return self.height_unit is None and self.height_scale == 1

    def positions(self, table: Table) -> Array:
        """Return the positions of a canonical table in this frame, as a new array."""
        pos = positions(table)
        if self.keeps_positions:
            return pos
        if self.height_unit is None:
            return pos * np.array([1, 1, self.height_scale])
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


class MetricCloud(NamedTuple):
    """A canonical table, its positions ``pos`` in a ``frame``, and the ``batch`` of a stack."""

    pos: Tensor
    table: Table
    frame: Frame = Frame((0.0, 0.0))
    batch: Tensor | None = None

    @property
    def original_pos(self) -> Tensor:
        """The positions as the table has them."""
        return self.pos if self.frame.keeps_positions else torch.from_numpy(positions(self.table))

    def subset(self, rows: Array) -> "MetricCloud":
        index = torch.from_numpy(rows)
        batch = batch_at(self.batch, index)
        return MetricCloud(self.pos[index], self.table[rows], self.frame, batch)

    def to_frame(self, frame: Frame) -> "MetricCloud":
        pos = self.original_pos
        if not frame.keeps_positions:
            pos = torch.from_numpy(frame.positions(self.table))
        return self._replace(pos=pos, frame=frame)


def _height_scale(vertical: float | None, horizontal: float | None) -> float:
    """Return the horizontal units in a vertical one, which is 1 unless both are known."""
    if (
        vertical
        and horizontal
        and not math.isclose(vertical, horizontal, rel_tol=_SAME_HEIGHT_UNIT)
    ):
        return vertical / horizontal
    return 1.0


def frame_of(table: Table, degrees: bool | None) -> Frame:
    """Return the frame that a table declares. ``degrees`` overrules what it says about x and y."""
    height_unit = _height_unit_of(table, degrees)
    if height_unit is not None:
        return Frame.at_first_point(table, height_unit)
    system = table.metadata.get("crs", {})
    scale = _height_scale(crs.vertical_unit(system), crs.horizontal_unit(system))
    return Frame.at_first_point(table, None, scale)


def to_metric(table: Table, degrees: bool | None, pos: Tensor | None = None) -> MetricCloud:
    """Measure a table as it declares. ``pos`` are its own positions, if they are at hand."""
    pos = torch.from_numpy(positions(table)) if pos is None else pos
    return MetricCloud(pos, table, batch=batch_of(table)).to_frame(frame_of(table, degrees))


def _unit_of_heights(system: crs.Crs) -> float | None:
    """Return the metres in a unit of z: as declared, or else as x and y suggest."""
    suggested = 1.0 if crs.in_degrees(system) else crs.horizontal_unit(system)
    return crs.vertical_unit(system) or suggested


def compare_systems(
    first: crs.Crs, second: crs.Crs, roles: tuple[str, str], allow_mixing: bool
) -> None:
    """Refuse two coordinate systems that differ. ``roles`` says whose they are."""
    if names := crs.difference(first, second):
        described = f"{roles[0]} is in {names[0]} and {roles[1]} in {names[1]}"
        mix(f"{described}, and neither is reprojected", allow_mixing)
    one, other = map(_unit_of_heights, (first, second))
    is_declared = crs.vertical_unit(first) or crs.vertical_unit(second)
    if is_declared and one and other and _height_scale(one, other) != 1:
        warn(
            f"{roles[0]} has heights in {crs.describe_unit(one)} and {roles[1]} in "
            f"{crs.describe_unit(other)}; the output has them as {roles[1]} does"
        )


def _common_height_scales(source: crs.Crs, target: crs.Crs) -> tuple[float, float]:
    """Return the ``height_scale`` of two clouds. One without any unit follows the other."""
    systems = (
        source if _unit_of_heights(source) else target,
        target if _unit_of_heights(target) else source,
    )
    common = crs.horizontal_unit(target) or crs.horizontal_unit(source) or crs.vertical_unit(target)
    source_scale, target_scale = (
        _height_scale(crs.vertical_unit(system), crs.horizontal_unit(system) or common)
        for system in systems
    )
    return source_scale, target_scale


def common_frames(
    source: Table, target: Table, degrees: bool | None, allow_mixing: bool
) -> tuple[Frame, Frame]:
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
    compare_systems(source_crs, target_crs, ("the source", "the target"), allow_mixing)
    source_unit = _height_unit_of(source, degrees, "the source")
    target_unit = _height_unit_of(target, degrees, "the target")
    source_scale, target_scale = _common_height_scales(source_crs, target_crs)
    return (
        Frame.at_first_point(source, source_unit if source_crs else target_unit, source_scale),
        Frame.at_first_point(source, target_unit if target_crs else source_unit, target_scale),
    )
