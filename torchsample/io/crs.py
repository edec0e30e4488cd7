"""Coordinate systems, as ``metadata["crs"]`` has them.

That is a dictionary of text and lists, with any of: ``wkt``; the GeoTIFF ``keys`` of LAS, with
their ``doubles`` and ``ascii``; and the ``axes`` of a file whose columns are named as degrees.
"""

import re
from typing import Any

import numpy as np

Crs = dict[str, Any]
USER_ID = "LASF_Projection"
_RECORDS = {
    "wkt": (2112, None),
    "keys": (34735, "<u2"),
    "doubles": (34736, "<f8"),
    "ascii": (34737, None),
}
_MODEL, _GEOGRAPHIC, _PROJECTED, _VERTICAL_UNIT = 1024, 2048, 3072, 4099
_FEET = {9002: 0.3048, 9003: 1200 / 3937}


def from_records(records: list[Any]) -> Crs:
    """From the variable-length records of LAS."""
    found = {r.record_id: r for r in records if r.user_id == USER_ID}
    crs: Crs = {}
    for key, (number, dtype) in _RECORDS.items():
        data = found[number].record_data_bytes() if number in found else b""
        if dtype:
            value = np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize).tolist()
        else:
            value = data.rstrip(b"\0").decode("utf-8", "replace")
        crs |= {key: value} if value else {}
    return crs


def as_records(crs: Crs) -> dict[int, bytes]:
    """The inverse of :func:`from_records`, by record number."""
    return {
        number: np.array(crs[key], dtype).tobytes() if dtype else crs[key].encode() + b"\0"
        for key, (number, dtype) in _RECORDS.items()
        if key in crs
    }


def is_sound(crs: Crs) -> bool:
    def all_are(key: str, kind: type) -> bool:
        values = crs.get(key, [])
        return isinstance(values, list) and all(isinstance(value, kind) for value in values)

    return (
        all(isinstance(crs.get(key, ""), str) for key in ("wkt", "ascii"))
        and all(map(all_are, ("keys", "doubles", "axes"), (int, float, str)))
        and all(0 <= key < 2**16 for key in crs.get("keys", []))
        and len(crs.get("axes", "xyz")) == 3
    )


def _geo_keys(crs: Crs) -> dict[int, int]:
    keys = crs.get("keys", [])
    return {keys[n]: keys[n + 3] for n in range(4, len(keys) - 3, 4) if keys[n + 1] == 0}


def in_degrees(crs: Crs) -> bool | None:
    """Whether x and y are longitude and latitude; None if ``crs`` does not say."""
    wkt = crs.get("wkt", "").upper()
    keys = _geo_keys(crs)
    if re.search(r"PROJ(ECTED)?CR?S\s*[\[(]", wkt):
        return False
    if re.search(r"GEOG(RAPHIC)?CR?S\s*[\[(]|CS\s*[\[(]\s*ELLIPSOIDAL", wkt) or "axes" in crs:
        return True
    if keys.get(_MODEL) in (1, 2, 3):
        return keys[_MODEL] == 2
    if wkt or _PROJECTED in keys:
        return False
    return True if _GEOGRAPHIC in keys else None


def metres_per_height(crs: Crs) -> float:
    unit = re.search(r'VERT(?:_CS|CRS).*?UNIT\s*\["[^"]*",\s*(\d+\.?\d*)', crs.get("wkt", ""), re.S)
    return float(unit[1]) if unit else _FEET.get(_geo_keys(crs).get(_VERTICAL_UNIT, 0), 1.0)


def epsg(crs: Crs) -> int | None:
    """The code of the horizontal system, where one is given."""
    horizontal = re.split(r"VERT_CS|VERTCRS", crs.get("wkt", ""))[0]
    if found := re.search(r'(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\]\s*,?\s*$', horizontal):
        return int(found[1])
    code = _geo_keys(crs).get(_GEOGRAPHIC if in_degrees(crs) else _PROJECTED, 0)
    return code if 0 < code < 32767 else None


def name_of(crs: Crs) -> str:
    named = re.search(r'"([^"]+)"', crs.get("wkt", ""))
    code = epsg(crs)
    name = (
        named[1] if named else f"EPSG:{code}" if code else ", ".join(crs.get("axes", ["unnamed"]))
    )
    return name + ", in degrees" * bool(in_degrees(crs))
