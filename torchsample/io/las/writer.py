"""Writing LAS and LAZ, through laspy."""

import copy
from typing import Any, BinaryIO

import numpy as np

from ..._core.notices import warn
from .. import crs
from ..errors import lose, plain_errors
from ..table import AXES, CHANNELS, Array, Chunks, Table, column_width, declared_nodata, safe_name
from . import fields, times
from . import records as las_records
from .extra_bytes import describe_extra_bytes
from .fields import Placement
from .records import WKT

# For the fields that a point format may lack: the format that adds the field to it.
_WIDER_FORMATS = {
    "color": {0: 2, 1: 3, 4: 5, 6: 7, 9: 10},
    "gps_time": {0: 1, 2: 3},
    "nir": {7: 8},
}
_FIRST_MODERN_FORMAT = 6  # From this one on, the coordinate system must be WKT.
_MOST_STEPS = 4.2e9  # Of a 32-bit coordinate.
_MOST_SHIFT = 5e-5  # Rounding may move a point this far, and by no more than...
_MOST_SHARE = 1e-5  # ...this share of the size of the cloud.
_ACTION = "written as LAS"


def _rounding_error(values: Array, scale: float, offset: float) -> float:
    steps = (values.astype(np.float64) - offset) / scale
    return float(abs(steps - steps.round()).max(initial=0) * abs(scale))


def _fit_grid(header: Any, table: Table, is_new: bool) -> None:
    """Keep the scale of each axis whose points lie on it, with a new offset if they have left it.

    Any other axis gets the finest decimal scale that its 32-bit coordinates can span.
    """
    if len(table) == 0:
        return
    scales = np.array(header.scales, float)
    offsets = np.array(header.offsets, float)
    for number, axis in enumerate(AXES):
        values = table.columns[axis]
        low = float(values.min())
        high = float(values.max())
        scale = scales[number]
        offset = offsets[number]
        is_on_grid = not is_new and _rounding_error(values, scale, offset) <= 0.01 * abs(scale)
        if is_on_grid and max(high - offset, offset - low) < (2**31 - 2) * abs(scale):
            continue
        if is_on_grid and high - low < _MOST_STEPS * abs(scale):
            offsets[number] += round(((low + high) / 2 - offset) / scale) * scale
            continue
        offsets[number] = np.round((low + high) / 2)
        reach = max(high - offsets[number], offsets[number] - low, 1.0)
        scales[number] = 10.0 ** np.ceil(np.log10(2 * reach / _MOST_STEPS))
    header.scales, header.offsets = scales, offsets


def _inner_extent(values: Array) -> float:
    """Return the range of the values without the least and the greatest, which may be strays."""
    inner = values[(values > values.min()) & (values < values.max())] if len(values) else values
    return float(np.ptp(inner.astype(np.float64))) if len(inner) else 0.0


def _float32_spacing(values: Array) -> float:
    """Return the precision of the largest value, if all have no more digits than float32."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return float(np.spacing(abs(single).max(initial=0))) if (single == values).all() else 0.0


def _tolerances(table: Table) -> list[float]:
    """Return how far each coordinate may be rounded without a loss."""
    columns = [table.columns[axis] for axis in AXES]
    x, y, z = map(_inner_extent, columns)
    # x and y may be degrees, and so are not measured against z.
    sizes = max(x, y), max(x, y), max(x, y, z)
    noise = map(_float32_spacing, columns)
    shifts = (min(_MOST_SHIFT, _MOST_SHARE * size or np.inf) for size in sizes)
    return [1.001 * max(pair) for pair in zip(shifts, noise, strict=True)]


def _add_crs(header: Any, table: Table) -> None:
    """Add the table's coordinate system to a header that has none."""
    import laspy

    system = table.metadata.get("crs", {})
    if las_records.crs_of(header):
        return
    if "keys" in system and "wkt" not in system and header.point_format.id >= _FIRST_MODERN_FORMAT:
        wkt = crs.keys_as_wkt(system)
        system = {"wkt": wkt} if wkt else {}
        if not wkt:
            lose(f"point format {header.point_format.id} needs WKT, and the GeoTIFF keys give none")
    records = crs.as_records(system)
    header.vlrs.extend(laspy.VLR(crs.USER_ID, number, "", data) for number, data in records.items())
    if "wkt" in system and header.version.minor >= 4:
        header.global_encoding.value |= WKT
    elif records:
        header.global_encoding.value &= ~WKT
    elif "axes" in system or crs.describe_units(system):
        warn(f"LAS cannot declare this without a datum, so it is left out: {crs.describe(system)}")


def _new_header(table: Table) -> Any:
    """Make a header of LAS 1.4. It has an older point format only for the sake of GeoTIFF keys."""
    import laspy

    form = laspy.PointFormat(_FIRST_MODERN_FORMAT)
    system = table.metadata.get("crs", {})
    if "keys" in system and "wkt" not in system:
        older = laspy.PointFormat(1)
        placements = fields.place_standard_fields(table, older)
        if all(fields.is_exact(p, table, older) for p in placements if p.dimension != "intensity"):
            form = older
    header = laspy.LasHeader(version="1.4", point_format=form)
    header.global_encoding.value |= WKT
    return header


def _widen_format(header: Any, table: Table) -> None:
    """Change to the point format that has the table's colour, GPS time and infrared."""
    import laspy

    form = header.point_format
    numeric = (n for n, c in table.columns.items() if c.ndim == 1)
    wanted = set(map(fields.standard_name, numeric))
    wanted -= set(map(fields.standard_name, form.extra_dimension_names))
    if "color" in table.metadata:
        wanted.add("color")
    number = form.id
    for field, wider in _WIDER_FORMATS.items():
        if field in wanted:
            number = wider.get(number, number)
    least = laspy.header.Version(1, 1)  # laspy writes no older one.
    if number != form.id:
        form = laspy.PointFormat(number)
        form.dimensions.extend(header.point_format.extra_dimensions)
        least = laspy.header.Version(1, 2)
    if form is not header.point_format or header.version < least:
        header.set_version_and_point_format(max(header.version, least), form)


def _prepare_header(table: Table) -> Any:
    """Copy the header that was read, or make one, and fit it to the table."""
    is_new = "las" not in table.metadata
    header = _new_header(table) if is_new else copy.deepcopy(table.metadata["las"])
    header.point_count = 0
    las_records.make_plain(header)
    _fit_grid(header, table, is_new)
    header.remove_extra_dims([
        dimension.name
        for dimension in header.point_format.extra_dimensions
        if dimension.name not in table.columns
        or not fields.fits(table.columns[dimension.name], dimension)
    ])  # fmt: skip
    _widen_format(header, table)
    _add_crs(header, table)
    if las_records.has_waveforms(header) and not las_records.holds_waveforms(header):
        report = lose if las_records.forget_waveforms(header) else warn
        report("the waveforms are not copied; only the fields that point to them are")
    return header


def _add_extra_bytes(header: Any, table: Table, name: str, is_copy: bool = False) -> Placement:
    """Add a dimension for a column, or for the exact copy of one that a standard field has."""
    import laspy

    form = header.point_format
    values = table.columns[name]
    taken = {*form.dimension_names, *form.dtype().names, *AXES}
    if is_copy and name.isalpha():  # PDAL would read a copy of that name into the standard field.
        taken.add(name)
    token = safe_name(name, taken, 28)
    dtype = {"bool": "uint8", "float16": "float32"}.get(values.dtype.name, values.dtype.name)
    width = column_width(values)
    header.add_extra_dim(laspy.ExtraBytesParams(token, f"{width}{dtype}" if width > 1 else dtype))
    if not is_copy and (token, dtype) != (name, values.dtype.name):
        warn(f"LAS holds the field {name!r} as {token!r} of type {dtype}")
    return Placement(name, token)


def _place_columns(table: Table, header: Any) -> list[Placement]:
    """Find the dimensions of each column. What no standard one holds exactly is in extra bytes."""
    form = header.point_format
    kept = set(form.extra_dimension_names)
    standard = {each.column: each for each in fields.place_standard_fields(table, form)}
    if "gps_time" in standard:
        standard["gps_time"] = standard["gps_time"]._replace(shift=times.shift_for(header, table))
    filled_by = {each.dimension: each.column for each in standard.values()}
    placements = list(standard.values())
    renamed = []
    for name, values in list(table.columns.items())[3:]:
        width = column_width(values)
        if name in kept:
            placements.append(Placement(name, name))
        elif name in standard and not fields.is_exact(standard[name], table, form):
            placements.append(_add_extra_bytes(header, table, name, is_copy=True))
            fields.warn_of_conversion(standard[name], form, placements[-1].dimension)
        elif name in standard:
            if standard[name].dimension != name:
                renamed.append(f"{name!r} as {standard[name].dimension}")
        elif name in filled_by and width == 1:
            continue  # It is unset, and a column of another name has its place.
        elif width > 3 and (values.dtype != np.uint8 or width > 255):
            lose(f"LAS cannot hold the field {name!r}, which has {width} components")
        else:
            placements.append(_add_extra_bytes(header, table, name))
            if (field := fields.standard_name(name)) in filled_by:
                warn(f"the standard field {field} has {filled_by[field]!r}, and not {name!r}")
    if renamed:
        warn(f"LAS holds these in its standard fields: {', '.join(renamed)}")
    return placements


def _widen_color(table: Table) -> Table:
    """Convert the colour to the 16 bits of LAS."""
    dtype, white = table.metadata.get("color", ("uint16", 0))
    if dtype == "uint16":
        return table
    columns = dict(table.columns)
    for name in CHANNELS:
        if not (columns[name] <= 1.001 * white).all():
            lose("LAS cannot hold colour that is NaN, or brighter than white")
        scaled = np.nan_to_num(columns[name]) * np.float64(65535 / white)
        columns[name] = scaled.round().clip(0, 65535).astype(np.uint16)
    return Table(columns, table.metadata)


def _make_points(
    table: Table, header: Any, placements: list[Placement], tolerances: list[float]
) -> Any:
    import laspy

    points = laspy.ScaleAwarePointRecord.zeros(len(table), header=header)
    grids = zip(AXES, header.scales, header.offsets, tolerances, strict=True)
    for axis, scale, offset, tolerance in grids:
        exact = (table.columns[axis].astype(np.float64) - offset) / scale
        points[axis.upper()] = steps = exact.round().astype(np.int32)
        error = abs(exact - steps).max(initial=0)
        if error > 0.01 and error * abs(scale) > tolerance:
            lose(f"{axis} spans so much, perhaps to a stray point, that LAS rounds it to {scale:g}")
    for placement in placements:
        token = placement.dimension
        dimension = header.point_format.dimension_by_name(token)
        values = placement.scaled(table)
        if dimension.is_standard:
            values = fields.convert(values, dimension)
        elif not fields.fits(values, dimension):  # The summary of the chunks did not show it.
            lose(f"the extra bytes {token!r} round the values of {placement.column!r}")
        values = values if dimension.num_elements > 1 else values.ravel()
        if dimension.scales is not None:
            values = (values - dimension.offsets) / dimension.scales
            whole = dimension.dtype.base.kind != "f"
            points.array[token] = values.round() if whole else values
        else:
            points[token] = values.astype(
                np.uint8 if dimension.dtype is None else dimension.dtype.base
            )
    filled = {placement.dimension for placement in placements}
    if "return_number" not in filled:
        points["return_number"] = np.ones(len(table), np.uint8)
    if "number_of_returns" not in filled:
        points["number_of_returns"] = np.maximum(np.asarray(points["return_number"]), 1)
    return points


def _declare_fields(header: Any, table: Table, placements: list[Placement], kept: set[str]) -> None:
    """Declare the kind of GPS time, and describe the extra bytes, of which ``kept`` were read."""
    columns = {placement.dimension: placement.column for placement in placements}
    if "gps_time" in columns and "gps_time" not in kept:
        times.declare_gps_time(header, table, columns["gps_time"])
    nodata = declared_nodata(table)
    stored = {dimension: nodata[name] for dimension, name in columns.items() if name in nodata}
    declared = describe_extra_bytes(header, kept, table.columns, stored)
    for name, value in nodata.items():
        if name not in map(columns.get, declared):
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
        kept = set(header.point_format.extra_dimension_names)
        placements = _place_columns(wide, header)
        _declare_fields(header, wide, placements, kept)
        # Names that are not ASCII pass through as they were read.
        writer = laspy.LasWriter(
            file, header, compress, backend, closefd=False, encoding_errors="replace"
        )
    tolerances = _tolerances(wide)
    for part in map(_widen_color, chunks.tables) if chunks else [wide]:
        with plain_errors(_ACTION):
            writer.write_points(_make_points(part, header, placements, tolerances))
    with plain_errors(_ACTION):
        if header.version.minor >= 4 and header.evlrs:
            writer.write_evlrs(header.evlrs)
        writer.close()
    las_records.finish_records(file, header)
