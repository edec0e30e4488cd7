"""PCD, the format of the Point Cloud Library."""

import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core.notices import warn
from .color import WHITES, to_eight_bits
from .streams import (
    MAX_FIELDS,
    Reading,
    count_rows,
    remaining,
    require_bytes,
    whole_number,
)
from .table import (
    AXES,
    CHANNELS,
    EIGHT_BITS,
    NORMALS,
    Array,
    Table,
    declared_nodata,
    find_names,
    records,
    safe_name,
)
from .text.decoding import read_header
from .text.rows import count_text_rows, typed_rows

_TYPES = {"F4", "F8", "I1", "I2", "I4", "I8", "U1", "U2", "U4", "U8"}
_PACKED = ("rgb", "rgba")
_PCL_NORMALS = ("normal_x", "normal_y", "normal_z")
_NORMAL_NAMES = (_PCL_NORMALS, NORMALS, ("normalx", "normaly", "normalz"))
_NORMALS_COMMENT = "# torchsample normals "  # Their own names follow.
_COPIES_COMMENT = "# torchsample exact "  # The last fields are copies of the ones that follow.
_SLIGHT_SHIFT = 1e-5  # Of the size of a cloud.
_MAX_LZF_GROWTH = 88  # Three bytes of LZF give at most 264.
_VIEWPOINT = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)

Field = tuple[str, Any, tuple[int, ...]]  # Its name, its type, and its shape for one point.


class Grid(NamedTuple):
    """The pixels of an organised cloud. ``holes`` has the file's fields where there is no point."""

    width: int
    height: int
    has_point: Array
    holes: dict[str, Array]


def _parse_header(lines: list[str]) -> dict[str, list[str]]:
    statements = [line.split() for line in lines if line and line[0] != "#"]
    header = {words[0].upper(): words[1:] for words in statements}
    header.setdefault("FIELDS", header.get("COLUMNS", []))
    if not header["FIELDS"]:
        raise ValueError("is not a PCD file: it has no FIELDS line")
    return header


def _parse_fields(header: dict[str, list[str]]) -> list[Field]:
    names = header["FIELDS"]
    kinds = header.get("TYPE", ["F"] * len(names))
    sizes = header.get("SIZE", ["4"] * len(names))
    counts = header.get("COUNT", ["1"] * len(names))
    if not len(names) == len(kinds) == len(sizes) == len(counts):
        raise ValueError("its FIELDS, TYPE, SIZE and COUNT differ in length")
    fields: list[Field] = []
    widths = [whole_number(count, "COUNT") for count in counts]
    if sum(widths) > MAX_FIELDS or 0 in widths:
        raise ValueError(f"each COUNT must be positive, and their sum at most {MAX_FIELDS}")
    for name, kind, size, width in zip(names, kinds, sizes, widths, strict=True):
        if kind.upper() + size not in _TYPES:
            raise ValueError(f"the field {name!r} has the unknown type {kind[:9]}{size[:9]}")
        shape = (width,) if width > 1 else ()
        fields.append((name, np.dtype(f"<{kind.lower()}{size}"), shape))
    return fields


def _point_count(header: dict[str, list[str]]) -> int:
    numbers = {
        key: whole_number(" ".join(header[key]), key)
        for key in ("POINTS", "WIDTH", "HEIGHT")
        if key in header
    }
    if "POINTS" not in numbers and "WIDTH" not in numbers:
        raise ValueError("has neither POINTS nor WIDTH")
    return numbers.get("POINTS", numbers.get("WIDTH", 0) * numbers.get("HEIGHT", 1))


def _is_packed(name: str, dtype: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether a field holds a whole colour in its four bytes."""
    return name.lower() in _PACKED and dtype.itemsize == 4 and not shape


def _packed_bits(values: Array, declared_float: bool, in_digits: bool) -> Array:
    """Recover the four bytes of packed colours from their numbers in text.

    Some writers print the integer under TYPE F. That shows where no float has the value.
    """
    with np.errstate(all="ignore"):
        floats = values.astype("<f4")
        integers = values.astype(np.int64).astype("<u4")
    printed_integers = in_digits and (integers == values).all() and (floats != values).any()
    return floats if declared_float and not printed_integers else integers


def _parse_rows(lines: list[str], fields: list[Field], count: int) -> list[Array]:
    if len(lines) < count:
        raise ValueError(f"is truncated: its header promises {count} rows, and {len(lines)} follow")
    wide = [(f[0], np.float64, ()) if _is_packed(*f) else f for f in fields]
    columns = typed_rows(lines[:count], wide)
    for number, (name, dtype, shape) in enumerate(fields):
        if _is_packed(name, dtype, shape):
            place = sum(int(np.prod(field[2])) for field in fields[:number])
            in_digits = count > 0 and lines[0].split()[place].isdigit()
            columns[number] = _packed_bits(columns[number], dtype.kind == "f", in_digits)
    return columns


def _decompress(file: BinaryIO, layout: Any, count: int) -> list[Array]:
    """Read the LZF block of a compressed file, which holds one field after another."""
    import lzf

    if count == 0:
        return [np.empty(0, layout[number]) for number in range(len(layout))]
    require_bytes(8, remaining(file))
    packed, size = struct.unpack("<II", file.read(8))
    require_bytes(packed, remaining(file))
    if size != count * layout.itemsize or size > _MAX_LZF_GROWTH * packed:
        raise ValueError(f"its {packed} compressed bytes claim to be {size}, for {count} points")
    try:
        data = lzf.decompress(file.read(packed), size)
    except ValueError:
        data = None
    if data is None or len(data) != size:
        raise ValueError("its compressed block is corrupt")
    starts = np.cumsum([0, *(layout[n].itemsize * count for n in range(len(layout)))])
    return [np.frombuffer(data, layout[n], count, starts[n]) for n in range(len(layout))]


def _read_binary(
    file: BinaryIO, form: str, fields: list[Field], count: int, reading: Reading
) -> list[Array]:
    layout = np.dtype([(f"f{n}", dtype, shape) for n, (_, dtype, shape) in enumerate(fields)])
    if form == "binary_compressed":
        return _decompress(file, layout, count)
    if form != "binary":
        raise ValueError(f"has the unknown DATA form {form[:30]!r}")
    require_bytes(count * layout.itemsize, remaining(file))
    count = reading.settle_count(count, count_rows(file, count, layout.itemsize))
    rows = np.frombuffer(file.read(count * layout.itemsize), layout)
    return [rows[name] for name in layout.names or ()]


def _repeats_wide_color(fields: list[Field], columns: list[Array], name: str, part: Array) -> bool:
    """Tell whether a packed channel only repeats a field of the same name and of more bits."""
    wide = (c for field, c in zip(fields, columns, strict=True) if field[0] == name)
    return any(
        np.array_equal(to_eight_bits(values, white / 255), part)
        for values in wide
        for white in WHITES
    )


def _listed_in(header_lines: list[str], comment: str) -> list[str]:
    """Return the names that :func:`write` has put after ``comment``."""
    lists = (line.removeprefix(comment) for line in header_lines if line.startswith(comment))
    return next(lists, "").split()


def _to_single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32, copy=False)


def _restore_exact(
    fields: list[Field], columns: list[Array], narrowed: list[str]
) -> tuple[list[Field], list[Array]]:
    """Put the exact copies in the place of the ``narrowed`` fields, unless those were edited."""
    names = [name for name, _, _ in fields[: max(len(fields) - len(narrowed), 0)]]
    if not set(narrowed) <= set(names):
        return fields, columns
    restored = columns[: len(names)]
    for place, exact in zip(map(names.index, narrowed), columns[len(names) :], strict=True):
        if not np.array_equal(_to_single(exact), columns[place], equal_nan=True):
            return fields, columns
        restored[place] = exact
    return fields[: len(names)], restored


def _find_grid(header: dict[str, list[str]], columns: dict[str, Array]) -> Grid | None:
    width, height = (int(header.get(key, ["1"])[0]) for key in ("WIDTH", "HEIGHT"))
    if height < 2 or any(np.shape(columns.get(axis, 0)) != (width * height,) for axis in AXES):
        return None
    has_point = np.logical_and.reduce([np.isfinite(columns[axis]) for axis in AXES])
    is_hole = np.flatnonzero(~has_point)
    return Grid(width, height, has_point, {n: values[is_hole] for n, values in columns.items()})


def _spread_over_grid(columns: dict[str, Array], grid: Grid, table: Table) -> dict[str, Array]:
    """Put each point at its pixel. The other pixels get their old values, or else no data."""
    nodata = declared_nodata(table)
    spread = {}
    for name, values in columns.items():
        blank = nodata.get(name, np.nan if values.dtype.kind == "f" and name != "rgb" else 0)
        spread[name] = np.full((len(grid.has_point), *values.shape[1:]), blank, values.dtype)
        spread[name][grid.has_point] = values
        old = grid.holes.get(name)
        if old is not None and (name in _PACKED or old.dtype == values.dtype):
            is_alike = (old.itemsize, old.shape[1:]) == (values.itemsize, values.shape[1:])
            spread[name][~grid.has_point] = old.view(values.dtype) if is_alike else blank
    return spread


def read(file: BinaryIO, reading: Reading) -> Table:
    header_lines, text_rows, _ = read_header(file, "data")
    table = Table(metadata={"format": ".pcd"})
    header = _parse_header(header_lines)
    fields = _parse_fields(header)
    form = " ".join(header["DATA"]).lower()
    count = _point_count(header)
    own_names = dict(zip(_PCL_NORMALS, _listed_in(header_lines, _NORMALS_COMMENT), strict=False))
    if form == "ascii":
        count = reading.settle_count(count, count_text_rows(text_rows, count))
        columns = _parse_rows(text_rows, fields, count)
    else:
        columns = _read_binary(file, form, fields, count, reading)
    fields, columns = _restore_exact(fields, columns, _listed_in(header_lines, _COPIES_COMMENT))
    if grid := _find_grid(header, {f[0]: c for f, c in zip(fields, columns, strict=True)}):
        table.metadata["grid"] = grid
    for (name, dtype, shape), values in zip(fields, columns, strict=True):
        if _is_packed(name, dtype, shape):
            blue, green, red, alpha = np.ascontiguousarray(values).view(np.uint8).reshape(-1, 4).T
            for channel, part in zip(CHANNELS, (red, green, blue), strict=True):
                if not _repeats_wide_color(fields, columns, channel, part):
                    table.add(channel, part)
            if name.lower() == "rgba":
                table.add("alpha", alpha)
        elif name != "_":  # Padding
            table.add(own_names.get(name, name), values)
    viewpoint = tuple(float(word.replace(",", ".")) for word in header.get("VIEWPOINT", ()))
    if len(viewpoint) == 7 and viewpoint != _VIEWPOINT:
        table.metadata["viewpoint"] = viewpoint
    return table


def _pack_color(columns: dict[str, Array], storage: tuple[str, int]) -> dict[str, Array]:
    """Pack the colour as PCL has it: into a float ``rgb``, or with alpha into ``rgba``.

    Colour of more than eight bits also keeps its three fields.
    """
    alpha = columns.get("alpha")
    opaque = alpha is None or alpha.dtype != np.uint8 or alpha.ndim > 1
    red, green, blue = (to_eight_bits(columns[n], storage[1] / 255).astype("<u4") for n in CHANNELS)
    if storage == EIGHT_BITS:
        columns = {name: values for name, values in columns.items() if name not in CHANNELS}
    packed = red << 16 | green << 8 | blue
    axes = {axis: columns.pop(axis) for axis in "xyz"}
    if opaque:
        return {**axes, "rgb": packed.view("<f4"), **columns}
    return {**axes, "rgba": packed | columns.pop("alpha").astype("<u4") << 24, **columns}


def _keeps_decimals(exact: Array, single: Array, error: float) -> bool:
    """Tell whether the values have so few decimals that rounding gets them back from float32."""
    decimals = int(np.floor(-np.log10(2 * error)))
    restored = single.astype(np.float64).round(decimals)
    return bool(np.allclose(restored, exact, rtol=1e-14, atol=0))


def _positions_suit_float32(columns: dict[str, Array]) -> bool:
    """Tell whether float32 leaves the positions sharp. Warn of what other programs will see."""
    if all(columns[axis].dtype == np.float32 for axis in AXES):
        return True
    exact = np.stack([columns[axis] for axis in AXES]).astype(np.float64, copy=False)
    exact = exact[:, np.isfinite(exact).all(0)]
    single = _to_single(exact)
    errors = abs(single - exact).max(1, initial=0)
    error = float(errors.max())
    if error == 0:
        return True
    sizes = np.ptp(exact, axis=1)
    # x and y may be degrees, and so are not measured against z.
    is_slight = bool(
        errors[:2].max() <= _SLIGHT_SHIFT * sizes[:2].max() and error <= _SLIGHT_SHIFT * sizes.max()
    )
    keeps_decimals = bool(np.isfinite(error)) and _keeps_decimals(exact, single, error)
    if not (is_slight or keeps_decimals):
        warn(
            f"its positions keep 8 bytes, as float32 would move them by up to {error:.2g}; "
            "PCL and Open3D read them as zeros, so write PLY for those, or shift the cloud"
        )
        return False
    if not (is_slight and keeps_decimals):
        warn(
            f"its positions are rounded to float32 for PCL and Open3D, by up to {error:.2g}; "
            "torchsample reads their exact copies"
        )
    return True


def _narrow(columns: dict[str, Array], names: list[str]) -> dict[str, Array]:
    """Round the columns ``names`` to float32, and add their exact copies at the end."""
    narrowed = dict(columns)
    for name in names:
        narrowed[name] = _to_single(columns[name])
        narrowed[safe_name(f"exact_{name}", narrowed)] = columns[name]
    return narrowed


def _find_normals(columns: dict[str, Array]) -> list[str] | None:
    """Return the names of the normals, unless other fields have the names of PCL."""
    normals = find_names(columns, _NORMAL_NAMES)
    return normals if normals and set(_PCL_NORMALS) & set(columns) <= set(normals) else None


def _suit_other_programs(file: BinaryIO, columns: dict[str, Array]) -> dict[str, Array]:
    """Return the positions and normals as PCL and Open3D need them, and write how to undo that.

    Normals cannot keep their own names as well, as PDAL refuses a file with two sets of them.
    """
    singles = list(AXES) if _positions_suit_float32(columns) else []
    if normals := _find_normals(columns):
        names = dict(zip(normals, _PCL_NORMALS, strict=True))
        columns = {names.get(name, name): values for name, values in columns.items()}
        singles += _PCL_NORMALS
        if tuple(normals) != _PCL_NORMALS:
            file.write(f"{_NORMALS_COMMENT}{' '.join(normals)}\n".encode())
    wide = [name for name in singles if columns[name].dtype != np.float32]
    if wide:
        file.write(f"{_COPIES_COMMENT}{' '.join(wide)}\n".encode())
    return _narrow(columns, wide)


def write(file: BinaryIO, table: Table) -> None:
    columns: dict[str, Array] = {}
    for name, values in table.columns.items():
        dtype = {"bool": "uint8", "float16": "float32"}.get(values.dtype.name, values.dtype.name)
        token = safe_name(f"{name}_" if name.lower() in _PACKED else name, columns)
        columns[token] = values.astype(dtype, copy=False)
        if (token, dtype) != (name, values.dtype.name):
            warn(f"PCD holds the field {name!r} as {token!r} of type {dtype}")
    if "color" in table.metadata:
        columns = _pack_color(columns, table.metadata["color"])
    order = ["rgb" if key == "red" else key for key in table.metadata.get("layout", ())]
    order = ["rgba" if key == "rgb" and "rgba" in columns else key for key in order]
    columns = {name: columns[name] for name in [*order, *columns] if name in columns}
    columns = _suit_other_programs(file, columns)
    grid = table.metadata.get("grid")
    height = 1
    if grid and grid.has_point.sum() == len(table):
        columns = _spread_over_grid(columns, grid, table)
        height = grid.height
    count = len(columns["x"])
    arrays = columns.values()
    header: dict[str, Any] = {
        "VERSION": ["0.7"],
        "FIELDS": columns,
        "SIZE": [values.itemsize for values in arrays],
        "TYPE": [values.dtype.kind.upper() for values in arrays],
        "COUNT": [int(np.prod(values.shape[1:])) for values in arrays],
        "WIDTH": [count // height],
        "HEIGHT": [height],
        "VIEWPOINT": map(float, table.metadata.get("viewpoint", _VIEWPOINT)),
        "POINTS": [count],
        "DATA": ["binary"],
    }
    lines = (f"{key} {' '.join(map(str, words))}\n" for key, words in header.items())
    file.write("".join(lines).encode())
    file.write(records(columns).view(np.uint8).data)
