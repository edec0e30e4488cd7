"""E57, through pye57. All scans of a file become one cloud, each moved by its pose."""

import struct
from typing import Any, BinaryIO

import numpy as np

from .._core.notices import warn
from .errors import import_optional, plain_errors
from .streams import MAX_FIELDS, remaining, require_bytes
from .table import AXES, CHANNELS, NORMALS, Array, Table

_MOST_POINTS_PER_BYTE = 8
_VALUES_AT_ONCE = 2**20
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_NAMES = {
    **dict(zip(("colorRed", "colorGreen", "colorBlue"), CHANNELS, strict=True)),
    **dict(zip(("nor:normalX", "nor:normalY", "nor:normalZ"), NORMALS, strict=True)),
}
_INVALID_FLAGS = {"isIntensityInvalid": "intensity", "isTimeStampInvalid": "timeStamp"}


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


def _read_records(library: Any, image: Any, points: Any) -> dict[str, Array]:
    """Read all fields of a scan. pye57's own reader takes only some, and colour in eight bits."""
    prototype = library.StructureNode(points.prototype())
    types: dict[str, Any] = {}
    for name in (prototype.get(n).elementName() for n in range(prototype.childCount())):
        if hasattr(prototype[name], "minimum") and len(types) < MAX_FIELDS:
            types[name] = _stored_type(library, prototype[name])
        else:
            warn(f"the field {name!r} is no number, and is left out")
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
    for name in ("cartesianInvalidState", "sphericalInvalidState"):
        columns.pop(name, None)
    pos[np.broadcast_to(invalid != 0, len(pos))] = np.nan
    return pos


def _place_scan(scan: Any, records: dict[str, Array]) -> dict[str, Array]:
    """Move a scan by its pose, and give its fields our names and scales."""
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
    for name in set(CHANNELS) & set(columns):
        white = _read_number(scan, "colorLimits", f"color{name.title()}Maximum", default=0)
        if white > 255:  # Scans may differ in depth, so all come to one scale.
            columns[name] = columns[name] * (255 / white)
        elif 0 < white <= 1:
            columns[name] = columns[name] * 255.0
    for flag, name in _INVALID_FLAGS.items():
        if flag in columns and name in columns:
            columns[name] = np.where(columns.pop(flag) != 0, np.nan, columns[name])
    return {**dict(zip(AXES, pos.T, strict=True)), **columns}


def _join_scans(scans: list[dict[str, Array]], table: Table) -> None:
    """Add the scans to ``table`` one after another, with ``scan_id`` if there are several."""
    sizes = [len(scan["x"]) for scan in scans]
    for name in dict.fromkeys(name for scan in scans for name in scan):
        if not all(name in scan for scan in scans):
            warn(f"the field {name!r} is NaN in the scans that lack it")
        parts = [scan.get(name, np.full(len(scan["x"]), np.nan)) for scan in scans]
        table.add(name, np.concatenate(parts))
    if len(scans) > 1:
        table.add("scan_id", np.arange(len(scans), dtype=np.int32).repeat(sizes))


def read(file: BinaryIO) -> Table:
    size = remaining(file)
    start = file.read(48)
    table = Table()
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
                records = _read_records(library, image, node["points"])
                scans.append(_place_scan(node, records))
            _join_scans(scans, table)
            if root.isDefined("images2D") and len(root["images2D"]):
                warn("its pictures are left out")
            if root.isDefined("coordinateMetadata") and "[" in root["coordinateMetadata"].value():
                table.metadata["crs"] = {"wkt": root["coordinateMetadata"].value()}
        finally:
            image.close()
    return table
