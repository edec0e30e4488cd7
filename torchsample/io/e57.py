"""E57, through pye57. All scans of a file become one cloud, each moved by its pose."""

import struct
from typing import Any, BinaryIO

import numpy as np

from .._core.notices import warn
from . import crs
from .errors import import_optional, plain_errors
from .streams import MAX_FIELDS, Reading, remaining, require_bytes
from .table import AXES, CHANNELS, NORMALS, Array, Table

_MOST_POINTS_PER_BYTE = 8
_VALUES_AT_ONCE = 2**20
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_COLORS = ("colorRed", "colorGreen", "colorBlue")
_NAMES = {
    **dict(zip(_COLORS, CHANNELS, strict=True)),
    **dict(zip(("nor:normalX", "nor:normalY", "nor:normalZ"), NORMALS, strict=True)),
}
_INVALID_FLAGS = {"isIntensityInvalid": "intensity", "isTimeStampInvalid": "timeStamp"}
_INVALID_COLOR = "isColorInvalid"

Limits = tuple[float, float]  # The least and the greatest value that a sensor can give.


def _read_number(node: Any, *path: str, default: float) -> float:
    """Return the number at ``path`` below a node, or ``default`` if there is none."""
    for name in path:
        if not node.isDefined(name):
            return default
        node = node[name]
    return float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())


def _stored_type(library: Any, node: Any) -> Any:
    if isinstance(node, library.IntegerNode):
        return np.int32 if -(2**31) <= node.minimum() <= node.maximum() < 2**31 else np.int64
    single = isinstance(node, library.FloatNode) and node.precision() == library.E57_SINGLE
    return np.float32 if single else np.float64


def _read_records(library: Any, image: Any, points: Any, table: Table) -> dict[str, Array]:
    """Read all fields of a scan. pye57's own reader takes only some, and colour in eight bits."""
    prototype = library.StructureNode(points.prototype())
    types: dict[str, Any] = {}
    for name in (prototype.get(n).elementName() for n in range(prototype.childCount())):
        if hasattr(prototype[name], "minimum") and len(types) < MAX_FIELDS:
            types[name] = _stored_type(library, prototype[name])
        else:
            table.leave_out(f"the field {name!r}, which is no number,")
    rows = max(min(_VALUES_AT_ONCE // len(types), points.childCount()), 1)
    block = np.empty((len(types), rows))
    buffers = library.VectorSourceDestBuffer()
    parts = []
    for name, column in zip(types, block, strict=True):
        buffers.append(library.SourceDestBuffer(image, name, column, rows, True, True))
    if points.childCount():
        reader = points.reader(buffers)
        try:
            while count := reader.read():
                parts.append(block[:, :count].copy())
        finally:
            reader.close()
    columns = np.concatenate([block[:, :0], *parts], 1)
    return {n: column.astype(types[n]) for n, column in zip(types, columns, strict=True)}


def _pop_positions(columns: dict[str, Array]) -> Array:
    """Take the positions out of ``columns``: in the scanner's frame, and NaN without a return."""
    if set(_CARTESIAN) <= set(columns):
        pos = np.stack([columns.pop(name) for name in _CARTESIAN], 1).astype(np.float64)
        invalid = columns.get("cartesianInvalidState", 0)
    else:
        distance, azimuth, elevation = (columns.pop(name).astype("f8") for name in _SPHERICAL)
        level = np.cos(elevation)
        unit = level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)
        pos = np.stack(unit, 1) * distance[:, None]
        invalid = columns.get("sphericalInvalidState", 0)
    state = columns.get("sphericalInvalidState", np.zeros(len(pos)))
    for name, least in zip(_SPHERICAL, (1, 2, 2), strict=True):  # In state 1, the direction holds.
        if name in columns:
            columns[name] = np.where(state >= least, np.nan, columns[name])
    for name in ("cartesianInvalidState", "sphericalInvalidState"):
        columns.pop(name, None)
    pos[np.broadcast_to(invalid != 0, len(pos))] = np.nan
    return pos


def _declared_limits(scan: Any, group: str, field: str) -> Limits | None:
    low = _read_number(scan, group, f"{field}Minimum", default=0)
    high = _read_number(scan, group, f"{field}Maximum", default=low)
    return (low, high) if -np.inf < low < high < np.inf else None


def _integer_limits(library: Any, scan: Any, field: str) -> Limits | None:
    """Return the range of a field of at most 16 bits, which stands in for undeclared limits."""
    node = library.StructureNode(scan["points"].prototype())[field]
    if isinstance(node, library.IntegerNode) and 0 < node.maximum() - node.minimum() < 2**16:
        return float(node.minimum()), float(node.maximum())
    return None


def _scale_color(library: Any, scan: Any, records: dict[str, Array]) -> None:
    """Bring a scan's colour to 0..255, as scans may differ in depth. Invalid colour becomes NaN."""
    if not set(_COLORS) <= set(records):
        return
    invalid = records.get(_INVALID_COLOR, np.zeros(len(records[_COLORS[0]]))) != 0
    valid = {name: records[name][~invalid] for name in _COLORS}
    brightest = max(np.nanmax(values, initial=0) for values in valid.values())
    for name, values in valid.items():
        limits = _declared_limits(scan, "colorLimits", name)
        if limits and ((values < limits[0] - 1e-3) | (values > limits[1] + 1e-3)).any():
            warn("a scan's colour lies beyond its declared limits, so its values decide its depth")
            limits = None
        if limits is None and brightest > 255:
            limits = 0, (_integer_limits(library, scan, name) or (0, 65535))[1]
        elif limits is None:
            limits = 0, 1 if values.dtype.kind == "f" and brightest <= 1.001 else 255
        low, high = limits
        if limits != (0, 255):
            records[name] = ((records[name] - float(low)) * (255 / (high - low))).clip(0, 255)
        if invalid.any():
            records[name] = np.where(invalid, np.nan, records[name])


def _declare_missing_color(table: Table) -> None:
    """Give the points whose colour is NaN a grey that no other has, and declare that as nodata."""
    if not set(CHANNELS) <= set(table.columns):
        return
    red, green, blue = (table.columns[name] for name in CHANNELS)
    missing = np.isnan(red) | np.isnan(green) | np.isnan(blue)
    if not missing.any():
        return
    is_grey = (red.round() == green.round()) & (red.round() == blue.round())
    free = np.setdiff1d(np.arange(256), red[is_grey].round())
    if len(free) == 0:
        warn("black marks the points without colour, so points that are black get a blue of 1")
        blue[is_grey & (red.round() == 0)] = 1
    grey = int(free[0]) if len(free) else 0
    for channel in (red, green, blue):
        channel[missing] = grey
    table.metadata["nodata"] = {"color": grey}


def _level_intensities(
    library: Any, nodes: list[Any], scans: list[dict[str, Array]], table: Table
) -> None:
    """Bring the intensities to 0..1 if the scans have them on different scales."""
    measured = [
        pair for pair in zip(nodes, scans, strict=True) if len(pair[1].get("intensity", ()))
    ]
    limits = [
        _declared_limits(node, "intensityLimits", "intensity")
        or _integer_limits(library, node, "intensity")
        for node, _ in measured
    ]
    if len(set(limits)) <= 1:
        return
    # Without limits, only fractions have a known scale.
    fractions = [not ((s["intensity"] < 0) | (s["intensity"] > 1)).any() for _, s in measured]
    known = [each or (0, 1) for each, fits in zip(limits, fractions, strict=True) if each or fits]
    if len(known) < len(limits):
        table.leave_out("the intensity, whose scale only some of its scans declare,")
        for _, scan in measured:
            del scan["intensity"]
        return
    warn("its scans have different limits of intensity, so each scan's limits become 0 and 1")
    for (_, scan), (low, high) in zip(measured, known, strict=True):
        scan["intensity"] = (scan["intensity"] - low) / (high - low)


def _add_crs(table: Table, name: str) -> None:
    if system := crs.from_name(name):
        table.metadata["crs"] = system
    else:
        warn(f"its coordinate system {name[:60]!r} is not understood, and is left out")


def _place_scan(scan: Any, records: dict[str, Array]) -> dict[str, Array]:
    """Move a scan by its pose, and give its fields our names."""
    from scipy.spatial.transform import Rotation

    quaternion = [
        _read_number(scan, "pose", "rotation", part, default=part == "w") for part in "xyzw"
    ]
    rotation = Rotation.from_quat(quaternion if any(quaternion) else [0, 0, 0, 1]).as_matrix()
    shift = [_read_number(scan, "pose", "translation", axis, default=0) for axis in AXES]
    pos = _pop_positions(records) @ rotation.T + shift
    columns = {_NAMES.get(name, name): values for name, values in records.items()}
    if set(NORMALS) <= set(columns):
        rotated = rotation @ np.stack([columns[name] for name in NORMALS])
        columns |= zip(NORMALS, rotated.astype(np.float32), strict=True)
    for flag, name in _INVALID_FLAGS.items():
        if flag in columns and name in columns:
            columns[name] = np.where(columns.pop(flag) != 0, np.nan, columns[name])
    start = _read_number(scan, "acquisitionStart", "dateTimeValue", default=0)
    # Time stamps count from the start of their scan, though some writers have added it already.
    if start and "timeStamp" in columns and not (columns["timeStamp"] >= start).any():
        columns["timeStamp"] = columns["timeStamp"].astype(np.float64) + start
    return {**dict(zip(AXES, pos.T, strict=True)), **columns}


def _join_scans(scans: list[dict[str, Array]], table: Table) -> None:
    """Add the scans to ``table`` one after another, with ``scan_id`` if there are several."""
    sizes = [len(scan["x"]) for scan in scans]
    for name in dict.fromkeys(name for scan in scans for name in scan):
        if not all(name in scan for scan in scans):
            gap = "has no data" if name in CHANNELS else "is NaN"
            warn(f"the field {name!r} {gap} in the scans that lack it")
        parts = [scan.get(name, np.full(len(scan["x"]), np.nan)) for scan in scans]
        table.add(name, np.concatenate(parts))
    if len(scans) > 1:
        table.add("scan_id", np.arange(len(scans), dtype=np.int32).repeat(sizes))


def read(file: BinaryIO, reading: Reading) -> Table:
    size = remaining(file)
    start = file.read(48)
    table = Table(metadata={"color_max": 255})
    if len(start) < 48 or not start.startswith(b"ASTM-E57"):
        raise ValueError("is not an E57 file: it does not begin with 'ASTM-E57'")
    length, place, described, page = struct.unpack("<4Q", start[16:])
    require_bytes(max(length, place + described, page), size)
    library = import_optional("pye57", "e57").libe57
    with plain_errors("read as E57"):
        image = library.ImageFile(file.name, "r")
        try:
            root = image.root()
            nodes = [root["data3D"][n] for n in range(len(root["data3D"]))]
            claimed = sum(node["points"].childCount() for node in nodes)
            if not nodes or claimed > _MOST_POINTS_PER_BYTE * size:
                raise ValueError(f"its {size} bytes claim {claimed} points in {len(nodes)} scans")
            scans = []
            for node in nodes:
                records = _read_records(library, image, node["points"], table)
                _scale_color(library, node, records)
                scans.append(_place_scan(node, records))
            _level_intensities(library, nodes, scans, table)
            _join_scans(scans, table)
            _declare_missing_color(table)
            if root.isDefined("images2D") and len(root["images2D"]):
                warn("its pictures are left out")
            if root.isDefined("coordinateMetadata") and root["coordinateMetadata"].value().strip():
                _add_crs(table, root["coordinateMetadata"].value())
        finally:
            image.close()
    return table
