"""Coordinate systems, as ``metadata["crs"]`` has them.

That is a dictionary of the file's raw text and lists, with any of: ``wkt``; the GeoTIFF ``keys`` of
LAS, with their ``doubles`` and ``ascii``; the ``axes`` of a file whose columns are named as
degrees; and the ``units`` that such names give, as the metres in one of x and of z, or 0. Files get
these back unchanged. pyproj reads them only to answer questions.
"""

import math
import re
from functools import lru_cache
from typing import Any

import numpy as np

from .table import DEGREE_NAMES, plain_name

Crs = dict[str, Any]
USER_ID = "LASF_Projection"
# For each entry, the number of its LAS record and the type of its values, or None for text.
_RECORDS = {
    "wkt": (2112, None),
    "keys": (34735, "<u2"),
    "doubles": (34736, "<f8"),
    "ascii": (34737, None),
}
_MODEL_KEY = 1024
_GEOGRAPHIC_KEY = 2048
_PROJECTED_KEY = 3072
_LINEAR_UNIT_KEY = 3076
_VERTICAL_KEY = 4096
_VERTICAL_UNIT_KEY = 4099
_PROJECTED_MODEL, _GEOGRAPHIC_MODEL, _GEOCENTRIC_MODEL = 1, 2, 3
_USER_DEFINED = 32767
_UNITS = {"metres": 1.0, "feet": 0.3048, "US survey feet": 1200 / 3937}
# The units that the name of a column may give in brackets. The first that fits counts.
_UNIT_NAMES = {
    r"(us|survey).*(ft|feet|foot)|ft.?us|sft": 1200 / 3937,
    r"i?ft|feet|foot": 0.3048,
    r"in|inch|inches": 0.0254,
    r"yd|yards?": 0.9144,
    r"mm|millimet\w+": 0.001,
    r"cm|centimet\w+": 0.01,
    r"km|kilomet\w+": 1000.0,
    r"m|met(re|er)s?": 1.0,
}


def from_records(records: dict[int, bytes]) -> Crs:
    """Take the coordinate system from the contents of LAS records, by record number."""
    crs: Crs = {}
    for key, (number, dtype) in _RECORDS.items():
        data = records.get(number, b"")
        if dtype:
            value = np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize).tolist()
        else:
            value = data.rstrip(b"\0").decode("utf-8", "replace")
        if value:
            crs[key] = value
    return crs


def _unit_in_name(name: str) -> float:
    unit = re.split(r"[(\[]", name.lower().replace("in ", ""), maxsplit=1)[1:]
    fitting = (m for text, m in _UNIT_NAMES.items() if re.search(rf"\b({text})\b", "".join(unit)))
    return next(fitting, 0.0)


def from_axes(names: list[str]) -> Crs:
    """Return what the names of the three axes declare, as in ``lon`` or ``z (ft)``."""
    crs: Crs = {"axes": names} if tuple(map(plain_name, names)) in DEGREE_NAMES else {}
    east, north, up = map(_unit_in_name, names)
    if east and north and east != north:
        raise ValueError(f"{names[0]!r} and {names[1]!r} have different units; convert one")
    return crs | {"units": [east or north, up]} if east or north or up else crs


def as_records(crs: Crs) -> dict[int, bytes]:
    """Return the contents of the LAS records that hold ``crs``, by record number."""
    return {
        number: np.array(crs[key], dtype).tobytes() if dtype else crs[key].encode() + b"\0"
        for key, (number, dtype) in _RECORDS.items()
        if key in crs
    }


def is_sound(crs: Crs) -> bool:
    """Tell whether entries that came from a PLY comment have the types that they should."""

    def is_list_of(key: str, kind: type) -> bool:
        values = crs.get(key, [])
        return isinstance(values, list) and all(isinstance(value, kind) for value in values)

    return (
        isinstance(crs.get("wkt", ""), str)
        and isinstance(crs.get("ascii", ""), str)
        and is_list_of("keys", int)
        and is_list_of("doubles", float)
        and is_list_of("axes", str)
        and is_list_of("units", float)
        and len(crs.get("units", "xz")) == 2
        and all(0 <= unit < math.inf for unit in crs.get("units", []))
        and all(0 <= key < 2**16 for key in crs.get("keys", []))
        and len(crs.get("axes", "xyz")) == 3
    )


def _geo_keys(crs: Crs) -> dict[int, int]:
    """Return the GeoTIFF keys that hold a number. Each is (key, location, count, value)."""
    keys = crs.get("keys", [])
    return {keys[n]: keys[n + 3] for n in range(4, len(keys) - 3, 4) if keys[n + 1] == 0}


@lru_cache(maxsize=16)
def _parse(definition: str | int | None) -> Any:
    """Return the ``pyproj.CRS`` of WKT or of an EPSG code, or None if there is no such system."""
    if not definition:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        if isinstance(definition, int):
            return CRS.from_epsg(definition)
        return CRS.from_wkt(definition.lstrip("\ufeff"))
    except CRSError:
        return None


def has_unreadable_wkt(crs: Crs) -> bool:
    return bool(crs.get("wkt")) and _parse(crs["wkt"]) is None


def in_degrees(crs: Crs) -> bool | None:
    """Tell whether x and y are longitude and latitude, or return None if ``crs`` does not say."""
    system = _parse(crs.get("wkt"))
    if system is not None and (system.is_projected or system.is_geographic):
        return not system.is_projected
    if "axes" in crs:
        return True
    keys = _geo_keys(crs)
    if keys.get(_MODEL_KEY) in (_PROJECTED_MODEL, _GEOGRAPHIC_MODEL, _GEOCENTRIC_MODEL):
        return keys[_MODEL_KEY] == _GEOGRAPHIC_MODEL
    if system is not None or _PROJECTED_KEY in keys or crs.get("units", [0])[0]:
        return False
    return True if _GEOGRAPHIC_KEY in keys else None


def _metres_per_vertical_unit(system: Any) -> float | None:
    axes = [] if system is None else system.axis_info
    vertical = (axis for axis in axes if axis.direction in ("up", "down"))
    return next((axis.unit_conversion_factor for axis in vertical), None)


def _metres_per_horizontal_unit(system: Any) -> float | None:
    axes = [] if system is None else system.axis_info
    level = (axis for axis in axes if axis.direction not in ("up", "down"))
    return next((axis.unit_conversion_factor for axis in level), None)


def _metres_per_epsg_unit(code: int | None) -> float | None:
    if code is None:
        return None
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def horizontal_unit(crs: Crs) -> float | None:
    """Return the metres in a unit of x and y, or None if they are degrees or nothing says."""
    if in_degrees(crs):
        return None
    keys = _geo_keys(crs)
    return (
        _metres_per_horizontal_unit(_parse(crs.get("wkt")))
        or _metres_per_epsg_unit(keys.get(_LINEAR_UNIT_KEY))
        or _metres_per_horizontal_unit(_parse(keys.get(_PROJECTED_KEY)))
        or crs.get("units", [0, 0])[0]
        or None
    )


def vertical_unit(crs: Crs) -> float | None:
    """Return the metres in a unit of z, or None if ``crs`` does not say."""
    keys = _geo_keys(crs)
    wkt = crs.get("wkt", "")
    # Some programs put the vertical system beside or inside the other, where pyproj passes over it.
    _, keyword, rest = wkt.partition("VERT_CS")
    return (
        _metres_per_vertical_unit(_parse(wkt))
        or _metres_per_vertical_unit(_parse(keyword + rest))
        or _metres_per_epsg_unit(keys.get(_VERTICAL_UNIT_KEY))
        or _metres_per_vertical_unit(_parse(keys.get(_VERTICAL_KEY)))
        or crs.get("units", [0, 0])[1]
        or None
    )


def metres_per_height(crs: Crs) -> float:
    """Return the metres in a unit of z, which is 1 unless ``crs`` says otherwise."""
    return vertical_unit(crs) or 1.0


def describe_unit(metres: float) -> str:
    """Return the name of the unit that is so many metres long, in the plural."""
    names = (name for name, size in _UNITS.items() if math.isclose(metres, size, rel_tol=1e-7))
    return next(names, f"units of {metres:.9g} m")


def describe_units(crs: Crs) -> str | None:
    """Say what the units of length are, unless all that ``crs`` declares are metres."""
    units = {"x and y are": horizontal_unit(crs), "z is": vertical_unit(crs)}
    declared = {axes: unit for axes, unit in units.items() if unit}
    if set(declared.values()) <= {1}:
        return None
    return " and ".join(f"{axes} in {describe_unit(unit)}" for axes, unit in declared.items())


def from_name(name: str) -> Crs:
    """Return the system that WKT or a name such as EPSG:25832 stands for, or else nothing."""
    if "[" in name:
        return {"wkt": name}
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if not re.fullmatch(r"(?i)epsg:\d+(\+\d+)?", name.strip()):
        return {}
    try:
        return {"wkt": CRS.from_string(name.strip()).to_wkt("WKT1_GDAL")}
    except CRSError:
        return {}


def _horizontal_system(crs: Crs) -> Any:
    system = _parse(crs.get("wkt"))
    while system is not None and (system.is_bound or system.sub_crs_list):
        system = system.source_crs if system.is_bound else system.sub_crs_list[0]
    return system


def epsg(crs: Crs) -> int | None:
    """Return the EPSG code of the horizontal system, if it has one."""
    system = _horizontal_system(crs)
    if system is not None and (identified := system.to_epsg()):
        return int(identified)
    code = _geo_keys(crs).get(_GEOGRAPHIC_KEY if in_degrees(crs) else _PROJECTED_KEY, 0)
    return code if 0 < code < _USER_DEFINED else None


def _projection(crs: Crs) -> Any:
    """Return the numbers that define a projection, which are the same in each dialect of WKT."""
    system = _horizontal_system(crs) or _parse(epsg(crs))
    if system is None or not system.is_projected:
        return None
    numbers = (p.value * p.unit_conversion_factor for p in system.coordinate_operation.params)
    return np.unique([0.0, 1.0, system.ellipsoid.semi_major_metre, *numbers])


def _vertical_datum(crs: Crs) -> str | None:
    """Return the surface that heights count from, if it is one with an EPSG code."""
    system = _parse(crs.get("wkt"))
    parts = [*(system.sub_crs_list if system else []), _parse(_geo_keys(crs).get(_VERTICAL_KEY))]
    codes = (part.to_epsg() for part in parts if part is not None and part.is_vertical)
    known = _parse(next(codes, None))
    return None if known is None or known.datum is None else str(known.datum.name)


def difference(first: Crs, second: Crs) -> tuple[str, str] | None:
    """Name both systems if they give a place other coordinates, the unit of heights aside."""
    if {in_degrees(first), in_degrees(second)} == {True, False}:
        return describe(first), describe(second)
    codes = epsg(first), epsg(second)
    if all(codes) and codes[0] != codes[1]:
        return f"EPSG:{codes[0]}", f"EPSG:{codes[1]}"
    one, other = map(horizontal_unit, (first, second))
    tolerance = 1e-5 if "units" in first | second else 1e-7  # A header's "ft" is either foot.
    if one and other and not math.isclose(one, other, rel_tol=tolerance):
        return describe_unit(one), describe_unit(other)
    ours, theirs = (None, None) if all(codes) else map(_projection, (first, second))
    if ours is not None and theirs is not None:
        is_shared = np.isclose(ours[:, None], theirs, rtol=1e-8, atol=1e-8)
        if not (is_shared.any(0).all() and is_shared.any(1).all()):
            return describe(first), f"another projection, {describe(second)}"
    datum, other_datum = map(_vertical_datum, (first, second))
    if datum and other_datum and datum != other_datum:
        return f"heights above {datum}", f"heights above {other_datum}"
    return None


def without_leftovers(crs: Crs, wkt_counts: bool) -> Crs:
    """Where WKT and GeoTIFF keys contradict each other, keep the one that counts."""
    if "wkt" not in crs or "keys" not in crs:
        return crs
    wkt = {"wkt": crs["wkt"]}
    keys = {key: value for key, value in crs.items() if key != "wkt"}
    heights = vertical_unit(wkt), vertical_unit(keys)
    other_heights = heights[0] and heights[1] and abs(heights[0] / heights[1] - 1) > 1e-5
    if difference(wkt, keys) or other_heights:
        return wkt if wkt_counts else keys
    return crs


def keys_as_wkt(crs: Crs) -> str | None:
    """Return WKT that says all that the GeoTIFF keys do, if they name EPSG systems."""
    vertical = _geo_keys(crs).get(_VERTICAL_KEY, 0)
    heights = f"+{vertical}" if 0 < vertical < _USER_DEFINED else ""
    wkt = from_name(f"EPSG:{epsg(crs)}{heights}")
    unit = vertical_unit(crs)
    implied = vertical_unit(wkt) or horizontal_unit(wkt) or 1.0
    if not wkt or difference(wkt, crs) or (unit and not math.isclose(unit, implied, rel_tol=1e-5)):
        return None
    return str(wkt["wkt"])


def describe(crs: Crs) -> str:
    """Return a short name of the system, for people."""
    system = _parse(crs.get("wkt"))
    if system is not None:
        name = str(system.name)
    elif code := epsg(crs):
        name = f"EPSG:{code}"
    elif has_unreadable_wkt(crs):
        name = "unreadable WKT"
    else:
        name = ", ".join(crs.get("axes", [describe_units(crs) or "unnamed"]))
    return f"{name}, in degrees" if in_degrees(crs) else name
