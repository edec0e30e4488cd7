"""The rows of one element of a PLY file, in binary or in text."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from ..mesh import Element, Lists, size_of
from ..streams import require_bytes, whole_number
from ..table import Array, records
from ..text.rows import typed_rows
from .header import Declared, Property

Column = Array | Lists


def _walk(data: Array, start: int, element: Declared, rows: int) -> tuple[Array, int]:
    """Return where each property of each row begins, and where the last row ends."""
    steps = [
        (dtype.itemsize, None if length is None else _as_struct(length))
        for _, dtype, length in element.properties
    ]
    places = []
    view = data.data
    for _ in range(rows):
        for size, length in steps:
            places.append(start)
            if length is None:
                start += size
                continue
            require_bytes(start + length.size, len(data))
            if (items := length.unpack_from(view, start)[0]) < 0:
                raise ValueError("has a list of negative length")
            start += length.size + items * size
    require_bytes(start, len(data))
    return np.array(places, np.int64).reshape(rows, len(steps)), start


def _as_struct(integer: np.dtype[Any]) -> struct.Struct:
    code = {1: "b", 2: "h", 4: "i", 8: "q"}[integer.itemsize]
    order = integer.str[0].replace("|", "<")
    return struct.Struct(order + (code.upper() if integer.kind == "u" else code))


def _places_of_items(begins: Array, lists: Lists, size: int) -> Array:
    owners = lists.owners()
    return begins[owners] + size * (np.arange(len(owners)) - lists.starts()[owners])


def _gather(data: Array, begins: Array, dtype: np.dtype[Any]) -> Array:
    """Read one value of ``dtype`` at each of the places ``begins``."""
    return data[begins[:, None] + np.arange(dtype.itemsize)].view(dtype)[:, 0]


def _uneven_column(data: Array, begins: Array, property: Property) -> Column:
    """Read one property of rows that differ in size, from where it ``begins`` in each."""
    _, dtype, length = property
    if length is None:
        return _gather(data, begins, dtype)
    lists = Lists(_gather(data, begins, length), data[:0])
    items = _places_of_items(begins + length.itemsize, lists, dtype.itemsize)
    return Lists(lists.lengths, _gather(data, items, dtype))


def read_binary(data: Array, start: int, element: Declared) -> tuple[list[Column], int]:
    """Return the columns of the element at ``start``, and its end.

    If each list is as long as in the first row, NumPy reads all rows at once. Otherwise they are
    walked one by one.
    """
    properties = element.properties
    first, end = _walk(data, start, element, min(element.size, 1))
    layout: list[Any] = []
    for number, (_, dtype, length) in enumerate(properties):
        shape: tuple[int, ...] = ()
        if length is not None:
            shape = (int(_gather(data, first[:, number], length).sum()),)
            layout.append((f"n{number}", length))
        layout.append((f"f{number}", dtype, shape))
    lists = [number for number, p in enumerate(properties) if p.length is not None]
    if start + (end - start) * element.size <= len(data):
        rows = np.frombuffer(data, np.dtype(layout), element.size, start)
        if all((rows[f"n{number}"] == rows[f"n{number}"][:1]).all() for number in lists):
            columns: list[Column] = [rows[f"f{n}"] for n in range(len(properties))]
            for number in lists:
                columns[number] = Lists(rows[f"n{number}"].copy(), rows[f"f{number}"].flatten())
            return columns, start + rows.nbytes
    places, end = _walk(data, start, element, element.size)
    pairs = zip(places.T, properties, strict=True)
    return [_uneven_column(data, begins, property) for begins, property in pairs], end


def _split_off_lists(line: str, properties: list[Property]) -> tuple[str, list[list[str]]]:
    """Return a row with only the length of each list, and the items of each property."""
    tokens = line.split()
    scalars = []
    lists = []
    place = 0
    for _, _, length in properties:
        if place >= len(tokens):
            raise ValueError("has a row with too few values")
        items = 0 if length is None else whole_number(tokens[place], "the length of a list")
        scalars.append(tokens[place])
        lists.append(tokens[place + 1 : place + 1 + items])
        place += 1 + items
    if place != len(tokens):
        raise ValueError(f"has a row with {len(tokens)} values in place of {place}")
    return " ".join(scalars), lists


def _parse_even_lists(lines: list[str], property: Property) -> Lists:
    """Parse the usual faces: one list a row, each as long as the first."""
    name, dtype, length = property
    items = len(lines[0].split()) - 1
    lengths, rows = typed_rows(lines, [(name, length, ()), (name, dtype, (items,))])
    if (lengths != items).any():
        raise ValueError("the lists are uneven")
    return Lists(lengths, rows.flatten())


def read_text(lines: list[str], properties: list[Property]) -> list[Column]:
    """Return the columns of an element that has one of ``lines`` for each row."""
    lists = []
    if lines and len(properties) == 1 and properties[0].length is not None:
        with suppress(ValueError):
            return [_parse_even_lists(lines, properties[0])]
    if any(p.length is not None for p in properties):
        split = [_split_off_lists(line, properties) for line in lines]
        lines = [pair[0] for pair in split]
        lists = [pair[1] for pair in split]
    fields = [(p.name, p.dtype if p.length is None else p.length, ()) for p in properties]
    columns: list[Any] = typed_rows(lines, list(fields))
    for number, (name, dtype, length) in enumerate(properties):
        if length is not None:
            items = [item for row in lists for item in row[number]]
            columns[number] = Lists(columns[number], typed_rows(items, [(name, dtype, ())])[0])
    return columns


def write_binary(file: BinaryIO, element: Element) -> None:
    even: dict[str, Any] = {}
    for number, column in enumerate(element.values()):
        if isinstance(column, Lists):
            even |= {f"n{number}": column.lengths, f"f{number}": column.rectangular()}
        else:
            even[f"f{number}"] = column
    if all(column is not None for column in even.values()):
        file.write(records(even).view(np.uint8).data)
        return
    # Lists of several lengths: lay out all bytes, and sort them by the row that they belong to.
    parts = []
    owners = []
    for column in element.values():
        rows = np.arange(size_of(element))
        pairs: list[tuple[Any, Array]] = [(column, rows)]
        if isinstance(column, Lists):
            pairs = [(column.lengths, rows), (column.items, column.owners())]
        for values, owner in pairs:
            parts.append(records({"values": values}).view(np.uint8))
            owners.append(owner.repeat(values.itemsize))
    file.write(np.concatenate(parts)[np.argsort(np.concatenate(owners), kind="stable")].data)


def _words(column: Column) -> Iterator[str]:
    """Yield the text of each row of a column."""
    if not isinstance(column, Lists):
        yield from map(repr, column.tolist())
        return
    items = list(map(repr, column.items.tolist()))
    for start, length in zip(column.starts().tolist(), column.lengths.tolist(), strict=True):
        yield " ".join([str(length), *items[start : start + length]])


def write_text(file: BinaryIO, element: Element) -> None:
    columns = {name: c for name, c in element.items() if not isinstance(c, Lists)}
    if len(columns) == len(element):
        digits = {"float32": "%.9g", "float64": "%.17g"}
        np.savetxt(
            file, records(columns), [digits.get(c.dtype.name, "%d") for c in columns.values()]
        )
    else:
        rows = zip(*map(_words, element.values()), strict=True)
        file.writelines(f"{' '.join(row)}\n".encode() for row in rows)
