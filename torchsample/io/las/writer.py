"""Writing LAS and LAZ, through laspy."""

import copy
from typing import Any, BinaryIO

import numpy as np

from ..._core.notices import warn
from .. import crs
from ..errors import plain_errors
from ..table import AXES, CHANNELS, Array, Chunks, Table, declared_nodata, safe_name
from . import records as las_records
from . import times

_WITH_COLOR = {0: 2, 1: 3, 4: 5, 6: 7, 9: 10}  # The point format that adds colour to another.
_WKT = 16  # A bit of the global encoding.
_ACTION = "written as LAS"


def _fit_grid(header: Any, table: Table, is_new: bool) -> None:
    """Give a new offset to each axis that the header's grid misses, and if need be a new scale.

    In a new file, each axis gets the finest decimal scale that its 32-bit coordinates can span.
    """
    if len(table) == 0:
        return
    scales = np.array(header.scales, float)
    offsets = np.array(header.offsets, float)
    for number, axis in enumerate(AXES):
        low = float(table.columns[axis].min())
        high = float(table.columns[axis].max())
        scale = scales[number]
        offset = offsets[number]
        if not is_new and max(high - offset, offset - low) < (2**31 - 2) * abs(scale):
            continue
        if not is_new and high - low < 4.2e9 * abs(scale):
            offsets[number] += round(((low + high) / 2 - offset) / scale) * scale
            continue
        offsets[number] = np.floor(low)
        scales[number] = 10.0 ** np.ceil(np.log10(max(high - offsets[number], 1.0) / 2.1e9))
    header.scales, header.offsets = scales, offsets


def _add_crs(header: Any, table: Table) -> None:
    """Add the table's coordinate system to a header that has none."""
    import laspy

    system = table.metadata.get("crs", {})
    if crs.from_records(las_records.all_records(header)):
        return
    records = crs.as_records(system)
    header.vlrs.extend(laspy.VLR(crs.USER_ID, number, "", data) for number, data in records.items())
    if "wkt" in system and header.version.minor >= 4:
        header.global_encoding.value |= _WKT
    elif records:
        header.global_encoding.value &= ~_WKT
    elif system:
        warn("LAS cannot declare degrees without their datum; that is left out")


def _prepare_header(table: Table) -> Any:
    """Copy the header that was read, or make one, and fit it to the table."""
    import laspy

    is_new = "las" not in table.metadata
    if is_new:
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.global_encoding.value |= _WKT
    else:
        header = copy.deepcopy(table.metadata["las"])
    header.point_count = 0
    _fit_grid(header, table, is_new)
    _add_crs(header, table)
    times.declare_gps_time(header, table)
    # These index the chunks of the file that was read.
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [record for record in records if record.user_id != "copc"]
    form = header.point_format
    least = laspy.header.Version(1, 1)  # laspy writes no older one.
    if "color" in table.metadata and form.id in _WITH_COLOR:
        form = laspy.PointFormat(_WITH_COLOR[form.id])
        least = laspy.header.Version(1, 2)
        form.dimensions.extend(header.point_format.extra_dimensions)
    if form is not header.point_format or header.version < least:
        header.set_version_and_point_format(max(header.version, least), form)
    extra = {dimension.name: dimension for dimension in form.extra_dimensions}
    header.remove_extra_dims(
        [n for n in extra if n not in table.columns or not _fits(table.columns[n], extra[n])]
    )
    if las_records.has_waveforms(header) and not las_records.holds_waveforms(header):
        las_records.forget_waveforms(header)
        warn("the waveforms are not copied; only the fields that point to them are")
    return header


def _fits(values: Array, dimension: Any) -> bool:
    """Tell whether a dimension of LAS holds these values exactly."""
    if values.dtype.kind == "U" or int(np.prod(values.shape[1:])) != dimension.num_elements:
        return False
    if dimension.kind.name == "FloatingPoint":
        return True
    if dimension.scales is not None:
        values = np.round((values - dimension.offsets) / dimension.scales)
    bits = dimension.num_bits // dimension.num_elements
    low = -(2 ** (bits - 1)) if dimension.kind.name == "SignedInteger" else 0
    inside = (values >= low) & (values <= low + 2**bits - 1)
    return bool((inside & (values == np.round(values + 0))).all())


def _assign_dimensions(table: Table, header: Any) -> dict[str, str]:
    """Return the dimension of each column. Those that no standard one holds become extra bytes."""
    import laspy

    form = header.point_format
    dimensions = {}
    known = set(form.dimension_names) - {"X", "Y", "Z"}
    for name, values in list(table.columns.items())[3:]:
        width = int(np.prod(values.shape[1:]))
        if values.dtype.kind == "U" or (width > 3 and (values.dtype != np.uint8 or width > 255)):
            warn(f"LAS cannot hold the field {name!r}; it is left out")
        elif name in known and _fits(values, form.dimension_by_name(name)):
            dimensions[name] = name
        else:
            token = safe_name(name, {*form.dimension_names, *form.dtype().names, *AXES}, 28)
            dtype = {"bool": "uint8", "float16": "float32"}.get(
                values.dtype.name, values.dtype.name
            )
            header.add_extra_dim(
                laspy.ExtraBytesParams(token, f"{width}{dtype}" if width > 1 else dtype)
            )
            dimensions[name] = token
            if (token, dtype) != (name, values.dtype.name):
                warn(f"LAS holds the field {name!r} as {token!r} of type {dtype}")
    return dimensions


def _widen_color(table: Table) -> Table:
    """Convert the colour to the 16 bits of LAS."""
    dtype, white = table.metadata.get("color", ("uint16", 0))
    if dtype == "uint16":
        return table
    columns = dict(table.columns)
    for name in CHANNELS:
        if np.isnan(columns[name]).any():
            warn("LAS holds colour that is NaN as black")
        scaled = np.nan_to_num(columns[name]) * np.float64(65535 / white)
        columns[name] = scaled.round().clip(0, 65535).astype(np.uint16)
    return Table(columns, table.metadata)


def _make_points(table: Table, header: Any, dimensions: dict[str, str]) -> Any:
    import laspy

    points = laspy.ScaleAwarePointRecord.zeros(len(table), header=header)
    for axis, scale, offset in zip(AXES, header.scales, header.offsets, strict=True):
        exact = (table.columns[axis].astype(np.float64) - offset) / scale
        points[axis.upper()] = exact.round().astype(np.int32)
        if "las" in table.metadata and abs(exact - exact.round()).max(initial=0) > 0.01:
            warn(f"{axis} is rounded to the scale of the LAS header, {scale:g}")
    for name, token in dimensions.items():
        dimension = header.point_format.dimension_by_name(token)
        values = table.columns[name]
        values = values if dimension.num_elements > 1 else values.ravel()
        if dimension.scales is not None:
            values = (values - dimension.offsets) / dimension.scales
            whole = dimension.dtype.base.kind != "f"
            points.array[token] = values.round() if whole else values
        else:
            points[token] = values.astype(
                np.uint8 if dimension.dtype is None else dimension.dtype.base
            )
    if dimensions.get("return_number") != "return_number":
        points["return_number"] = np.ones(len(table), np.uint8)
    if dimensions.get("number_of_returns") != "number_of_returns":
        points["number_of_returns"] = np.maximum(np.asarray(points["return_number"]), 1)
    return points


def _declare_nodata(header: Any, table: Table, dimensions: dict[str, str]) -> None:
    nodata = declared_nodata(table)
    stored = {dimensions[name]: value for name, value in nodata.items() if name in dimensions}
    declared = las_records.declare_nodata(header, stored)
    for name, value in nodata.items():
        if dimensions.get(name) not in declared:
            warn(f"LAS cannot declare that {value} means no data in {name!r}")


def write(
    file: BinaryIO, table: Table, chunks: Chunks | None = None, compress: bool = False
) -> None:
    """Write ``table``, or ``chunks`` with the header that suits ``table``."""
    import laspy

    if not all(np.isfinite(table.columns[axis]).all() for axis in AXES):
        raise ValueError("LAS cannot hold non-finite positions")
    wide = _widen_color(table)
    backend = laspy.LazBackend.Lazrs
    with plain_errors(_ACTION):
        header = _prepare_header(wide)
        dimensions = _assign_dimensions(wide, header)
        _declare_nodata(header, wide, dimensions)
        writer = laspy.LasWriter(file, header, compress, backend, closefd=False)
    for part in map(_widen_color, chunks.tables) if chunks else [wide]:
        with plain_errors(_ACTION):
            writer.write_points(_make_points(part, header, dimensions))
    with plain_errors(_ACTION):
        if header.version.minor >= 4 and header.evlrs:
            writer.write_evlrs(header.evlrs)
        writer.close()
    if las_records.holds_waveforms(header):
        las_records.point_to_waveforms(file, header)
