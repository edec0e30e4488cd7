"""E57, through pye57. All scans of a file become one cloud, each moved by its pose."""

import struct
from typing import Any, BinaryIO

import numpy as np

from .streams import MAX_FIELDS, optional_module, plain_errors, remaining, require_bytes
from .table import AXES, CHANNELS, NORMALS, Array, Table

_MOST_POINTS_PER_BYTE = 8
_VALUES_AT_ONCE = 2**20
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_NAMES = {
    **dict(zip(("colorRed", "colorGreen", "colorBlue"), CHANNELS, strict=True)),
    **dict(zip(("nor:normalX", "nor:normalY", "nor:normalZ"), NORMALS, strict=True)),
}
_FLAGS = {"isIntensityInvalid": ["intensity"], "isTimeStampInvalid": ["timeStamp"]}


def _number(node: Any, *path: str, default: float) -> float:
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


def _records(library: Any, image: Any, points: Any, notes: list[str]) -> dict[str, Array]:
    """The library's own reader takes only some fields, and colour only in eight bits."""
    prototype = library.StructureNode(points.prototype())
    types: dict[str, Any] = {}
    for name in (prototype.get(n).elementName() for n in range(prototype.childCount())):
        if hasattr(prototype[name], "minimum") and len(types) < MAX_FIELDS:
            types[name] = _stored_type(library, prototype[name])
        else:
            notes.append(f"the field {name!r} is no number, and is left out")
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


def _positions(columns: dict[str, Array]) -> Array:
    """In the scanner's frame, and NaN where there was no return."""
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


def _scan(scan: Any, records: dict[str, Array]) -> dict[str, Array]:
    from scipy.spatial.transform import Rotation

    quaternion = [_number(scan, "pose", "rotation", part, default=part == "w") for part in "xyzw"]
    turn = Rotation.from_quat(quaternion if any(quaternion) else [0, 0, 0, 1]).as_matrix()
    shift = [_number(scan, "pose", "translation", axis, default=0) for axis in AXES]
    pos = _positions(records) @ turn.T + shift
    columns = {_NAMES.get(name, name): values for name, values in records.items()}
    if set(NORMALS) <= set(columns):
        turned = turn @ np.stack([columns[name] for name in NORMALS])
        columns |= zip(NORMALS, turned.astype(np.float32), strict=True)
    for name in set(CHANNELS) & set(columns):
        white = _number(scan, "colorLimits", f"color{name.title()}Maximum", default=0)
        if white > 255:  # Scans may differ in depth, so all come to one scale.
            columns[name] = columns[name] * (255 / white)
        elif 0 < white <= 1:
            columns[name] = columns[name] * 255.0
    for flag, names in _FLAGS.items():
        for name in set(names) & set(columns) if flag in columns else ():
            columns[name] = np.where(columns.pop(flag) != 0, np.nan, columns[name])
    return {**dict(zip(AXES, pos.T, strict=True)), **columns}


def _joined(scans: list[dict[str, Array]], table: Table) -> None:
    sizes = [len(scan["x"]) for scan in scans]
    for name in dict.fromkeys(name for scan in scans for name in scan):
        if not all(name in scan for scan in scans):
            table.notes.append(f"the field {name!r} is NaN in the scans that lack it")
        parts = (s.get(name, np.full(n, np.nan)) for s, n in zip(scans, sizes, strict=True))
        table.add(name, np.concatenate(list(parts)))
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
    library = optional_module("pye57", "e57").libe57
    with plain_errors("read as E57"):
        image = library.ImageFile(file.name, "r")
        try:
            root = image.root()
            nodes = [root["data3D"][n] for n in range(len(root["data3D"]))]
            claimed = sum(node["points"].childCount() for node in nodes)
            if not nodes or claimed > _MOST_POINTS_PER_BYTE * size:
                raise ValueError(f"its {size} bytes claim {claimed} points in {len(nodes)} scans")
            _joined(
                [_scan(n, _records(library, image, n["points"], table.notes)) for n in nodes], table
            )
            if root.isDefined("images2D") and len(root["images2D"]):
                table.notes.append("its pictures are left out")
            if root.isDefined("coordinateMetadata") and "[" in root["coordinateMetadata"].value():
                table.metadata["crs"] = {"wkt": root["coordinateMetadata"].value()}
        finally:
            image.close()
    return table
