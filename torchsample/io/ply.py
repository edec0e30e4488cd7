"""PLY: the vertices of any file are read, and binary or ASCII files are written."""

import re
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .ply_fields import fit_to_ply, restore_fields
from .rows import filled, typed_rows
from .streams import (
    MAX_FIELDS,
    as_utf8,
    read_header,
    read_lines,
    remaining,
    require_bytes,
    whole_number,
)
from .table import Array, Table, records

_NAMES = {
    "char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16",
    "int": "int32", "uint": "uint32", "float": "float32", "double": "float64",
}  # fmt: skip
_TYPES = {**_NAMES, **{name: name for name in (*_NAMES.values(), "int64", "uint64")}}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    length: np.dtype[Any] | None  # The type of a list's length.


@dataclass
class _Element:
    name: str
    size: int
    properties: list[_Property] = field(default_factory=list)

    @property
    def least_row(self) -> int:
        return sum((p.dtype if p.length is None else p.length).itemsize for p in self.properties)


def _property(words: list[str], order: Any) -> _Property:
    listed = words[1].lower() == "list"
    kinds, name = (words[2:4], words[4:]) if listed else (words[1:2], words[2:])
    if not name or not all(kind.lower() in _TYPES for kind in kinds):
        raise ValueError(f"has a bad property line: {' '.join(words)[:80]!r}")
    types = [np.dtype(_TYPES[kind.lower()]).newbyteorder(order) for kind in kinds]
    if listed and types[0].kind == "f":
        raise ValueError(f"the length of the list {name[0]!r} must have an integer type")
    return _Property(" ".join(name), types[-1], types[0] if listed else None)


def _header(file: BinaryIO) -> tuple[str, list[_Element], list[str]]:
    if file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n")[:3].lower() != b"ply":
        raise ValueError("is not a PLY file: it does not begin with 'ply'")
    file.seek(0)
    order, elements, comments = "", [], []
    for line in filled(read_header(file, "end_header"))[1:-1]:
        words = line.split()
        keyword = words[0].lower()
        if keyword in ("comment", "obj_info"):
            comments.append(line[len(keyword) :].strip())
        elif keyword == "format" and len(words) > 1 and words[1].lower() in _ORDERS:
            order = _ORDERS[words[1].lower()]
        elif keyword == "element" and len(words) == 3 and order:
            elements.append(
                _Element(words[1].lower(), whole_number(words[2], "an element's count"))
            )
        elif keyword == "property" and len(words) > 2 and elements:
            elements[-1].properties.append(_property(words, order))
        else:
            raise ValueError(f"has a bad header line: {line[:80]!r}")
    if not any(element.name == "vertex" and element.properties for element in elements):
        raise ValueError("has no vertex element")
    if any(len(element.properties) > MAX_FIELDS for element in elements):
        raise ValueError(f"has more than {MAX_FIELDS} properties")
    return order, elements, comments


def _walk(data: Any, start: int, element: _Element, rows: int) -> tuple[list[list[int]], int]:
    """Where each property of each row begins, and where the last row ends."""
    places = []
    for _ in range(rows):
        places.append(row := list[int]())
        for _, dtype, length in element.properties:
            row.append(start)
            items = 1
            if length is not None:
                require_bytes(start + length.itemsize, len(data))
                items = int(np.frombuffer(data, length, 1, start)[0])
                if items < 0:
                    raise ValueError("has a list of negative length")
                start += length.itemsize
            start += items * dtype.itemsize
    require_bytes(start, len(data))
    return places, start


def _binary_element(data: Array, start: int, element: _Element) -> tuple[list[Array | None], int]:
    """The columns, with None for a list whose length varies, and the element's end."""
    properties = element.properties
    first, end = _walk(data, start, element, min(element.size, 1))
    layout: list[Any] = []
    for number, (_, dtype, length) in enumerate(properties):
        shape: tuple[int, ...] = ()
        if length is not None:
            shape = (int(np.frombuffer(data, length, 1, first[0][number])[0]) if first else 0,)
            layout.append((f"n{number}", length))
        layout.append((f"f{number}", dtype, shape))
    lists = [number for number, p in enumerate(properties) if p.length is not None]
    if start + (end - start) * element.size <= len(data):
        rows = np.frombuffer(data, np.dtype(layout), element.size, start)
        if all((rows[f"n{number}"] == rows[f"n{number}"][:1]).all() for number in lists):
            return [rows[f"f{n}"] for n in range(len(properties))], start + rows.nbytes
    places, end = _walk(data, start, element, element.size)
    columns: list[Array | None] = []

    def gather(begins: Array, dtype: np.dtype[Any], items: int) -> Array:
        return data[begins[:, None] + np.arange(dtype.itemsize * items)].view(dtype)

    for begins, (_, dtype, length) in zip(np.array(places).T, properties, strict=True):
        if length is None:
            columns.append(gather(begins, dtype, 1)[:, 0])
        elif len(sizes := np.unique(gather(begins, length, 1))) == 1:
            columns.append(gather(begins + length.itemsize, dtype, int(sizes[0])))
        else:
            columns.append(None)
    return columns, end


def _binary(file: BinaryIO, elements: list[_Element], vertex: _Element) -> list[Array | None]:
    require_bytes(sum(element.size * element.least_row for element in elements), remaining(file))
    data, start = np.fromfile(file, np.uint8), 0
    for element in elements[: elements.index(vertex)]:
        start = _binary_element(data, start, element)[1] if element.properties else start
    return _binary_element(data, start, vertex)[0]


def _without_lists(line: str, properties: list[_Property]) -> tuple[str, list[list[str]]]:
    tokens, scalars, lists, place = line.split(), [], [], 0
    for _, _, length in properties:
        if place >= len(tokens):
            raise ValueError("has a point with too few values")
        items = 0 if length is None else whole_number(tokens[place], "the length of a list")
        scalars.append(tokens[place])
        lists.append(tokens[place + 1 : place + 1 + items])
        place += 1 + items
    if place != len(tokens):
        raise ValueError(f"has a point with {len(tokens)} values in place of {place}")
    return " ".join(scalars), lists


def _ascii(file: BinaryIO, elements: list[_Element], vertex: _Element) -> list[Array | None]:
    lines, sizes = filled(read_lines(file)), [e.size if e.properties else 0 for e in elements]
    if len(lines) < sum(sizes):
        raise ValueError(
            f"is truncated: its header promises {sum(sizes)} rows, and {len(lines)} follow"
        )
    start, properties = sum(sizes[: elements.index(vertex)]), vertex.properties
    lines, lists = lines[start : start + vertex.size], []
    if any(p.length is not None for p in properties):
        split = [_without_lists(line, properties) for line in lines]
        lines, lists = [pair[0] for pair in split], [pair[1] for pair in split]
    fields = [(p.name, p.dtype if p.length is None else p.length, ()) for p in properties]
    columns: list[Any] = typed_rows(lines, list(fields))
    for number, (name, dtype, length) in enumerate(properties):
        if length is not None:
            lengths, columns[number] = set(columns[number].tolist()), None
            if len(lengths) == 1 and 0 not in lengths:
                rows = [" ".join(row[number]) for row in lists]
                columns[number] = typed_rows(rows, [(name, dtype, (lengths.pop(),))])[0]
    return columns


def read(file: BinaryIO) -> Table:
    file = as_utf8(file)
    order, elements, comments = _header(file)
    vertex = next(e for e in elements if e.name == "vertex" and e.properties)
    columns, table = (_ascii if order == "=" else _binary)(file, elements, vertex), Table()
    for (name, _, _), values in zip(vertex.properties, columns, strict=True):
        if values is None or values.shape[1:] == (0,):
            table.notes.append(f"the list {name!r} has no fixed length, and is left out")
        else:
            table.add(name, values)
    if comments := restore_fields(table, comments):
        table.metadata["comments"] = comments
    return table


def write(file: BinaryIO, table: Table, ascii: bool = False) -> None:
    columns, descriptions = fit_to_ply(table)
    type_names = {dtype: name for name, dtype in _NAMES.items()}
    # Some readers take no other characters, and some end the header at this word anywhere.
    comments = [re.sub(r"[^ -~]", "?", text) for text in table.metadata.get("comments", [])]
    comments = [re.sub("(?i)end_header", "end header", text) for text in comments]
    header = [
        "ply",
        f"format {'ascii' if ascii else 'binary_little_endian'} 1.0",
        *(f"comment {text}" for text in comments + descriptions),
        f"element vertex {len(columns['x'])}",
        *(f"property {type_names[values.dtype.name]} {name}" for name, values in columns.items()),
        "end_header\n",
    ]
    file.write("\n".join(header).encode())
    if ascii:
        digits = {"float32": "%.9g", "float64": "%.17g"}
        np.savetxt(
            file, records(columns), [digits.get(c.dtype.name, "%d") for c in columns.values()]
        )
    else:
        file.write(records(columns).view(np.uint8).data)
