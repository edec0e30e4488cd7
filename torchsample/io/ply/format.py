"""PLY, in binary or in text, with its faces and other elements."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import BinaryIO

import numpy as np

from ..mesh import Element, Lists, Mesh, size_of
from ..streams import as_utf8, encoding_of, read_lines, remaining, require_bytes
from ..table import Array, Chunks, Table, joined, safe_name
from ..text.rows import filled
from .elements import Column, read_binary, read_text, write_binary, write_text
from .fields import declarations, fit_to_ply, restore_declarations, restore_fields
from .header import TYPE_NAMES, Declared, parse_header

_NAME_OF_TYPE = {dtype: name for name, dtype in TYPE_NAMES.items()}


def _binary(file: BinaryIO, elements: list[Declared]) -> Iterator[list[Column]]:
    require_bytes(sum(element.size * element.least_row for element in elements), remaining(file))
    data = np.fromfile(file, np.uint8)
    start = 0
    for element in elements:
        columns, start = read_binary(data, start, element)
        yield columns


def _ascii(file: BinaryIO, elements: list[Declared]) -> Iterator[list[Column]]:
    lines = filled(read_lines(file))
    start = 0
    if len(lines) < (rows := sum(element.size for element in elements)):
        raise ValueError(f"is truncated: its header promises {rows} rows, and {len(lines)} follow")
    for element in elements:
        try:
            yield read_text(lines[start : start + element.size], element.properties)
        except ValueError:
            if element is _vertices(elements):
                raise
            yield []
        start += element.size


def _vertices(elements: list[Declared]) -> Declared:
    return next(element for element in elements if element.name == "vertex")


def _table(vertex: Declared, columns: list[Column], comments: list[str]) -> Table:
    table = Table()
    for (name, _, _), column in zip(vertex.properties, columns, strict=True):
        if (values := column.rectangular() if isinstance(column, Lists) else column) is None:
            table.notes.append(f"the list {name!r} has no fixed length, and is left out")
        else:
            table.add(name, values)
    if comments := restore_declarations(table, restore_fields(table, comments)):
        table.metadata["comments"] = comments
    return table


def read(file: BinaryIO) -> Table:
    file = as_utf8(file)
    order, elements, comments = parse_header(file)
    elements = [element for element in elements if element.properties]
    vertex = _vertices(elements)
    found = []
    try:
        for columns in (_ascii if order == "=" else _binary)(file, elements):
            found.append(columns)
    except ValueError:
        if len(found) <= elements.index(vertex):
            raise
    table = _table(vertex, found[elements.index(vertex)], comments)
    others: dict[str, Element] = {}
    for element, columns in zip_longest(elements, found):
        if element is vertex or element.size == 0:
            continue
        if columns and element.name not in ("vertex", *others):
            names = [property.name for property in element.properties]
            others[element.name] = dict(zip(names, map(_detached, columns), strict=True))
        else:
            table.notes.append(f"its element {element.name!r} is damaged, and is left out")
    if others:
        table.add_mesh(Mesh(vertex.size, others))
    return table


def _detached(column: Column) -> Column:
    """A copy that does not keep the whole file in memory."""
    return column if isinstance(column, Lists) else column.copy()


def read_chunks(file: BinaryIO, rows: int) -> Chunks | None:
    """None unless the file is binary, and has vertices of one size and nothing else."""
    if encoding_of(file.read(4)) != "utf-8-sig":
        return None
    file.seek(0)
    order, elements, comments = parse_header(file)
    vertex = _vertices([element for element in elements if element.properties])
    if order == "=" or any(p.length is not None for p in vertex.properties):
        return None
    if any(element.size and element.properties for element in elements if element is not vertex):
        return None
    require_bytes(vertex.size * vertex.least_row, remaining(file))

    def tables() -> Iterator[Table]:
        for start in range(0, vertex.size, rows):
            part = replace(vertex, size=min(rows, vertex.size - start))
            data = np.frombuffer(file.read(part.size * part.least_row), np.uint8)
            yield _table(part, read_binary(data, 0, part)[0], comments)

    return Chunks(vertex.size, tables())


def _classic(values: Array) -> Array:
    if values.dtype.name in _NAME_OF_TYPE:
        return values
    small = values.dtype.kind != "f" and (abs(values) < 2**31).all()
    return values.astype(np.int32 if small else np.float64)


def _other_elements(table: Table) -> dict[str, Element]:
    """Under names and in types that any reader takes."""
    elements: dict[str, Element] = {}
    for kind, element in (
        table.metadata["mesh"].elements.items() if "mesh" in table.metadata else ()
    ):
        columns = elements[safe_name(kind.replace("end_header", "end-header"), elements)] = {}
        for name, column in element.items():
            token = safe_name(re.sub("(?i)end_header", "end-header", name), columns)
            if isinstance(column, Lists):
                columns[token] = Lists(_classic(column.lengths), _classic(column.items))
            else:
                columns[token] = _classic(column)
    return elements


def _declared(name: str, rows: int, element: Element) -> Iterator[str]:
    yield f"element {name} {rows}"
    for token, column in element.items():
        parts = [column.lengths, column.items] if isinstance(column, Lists) else [column]
        types = " ".join(_NAME_OF_TYPE[part.dtype.name] for part in parts)
        yield f"property {'list ' * (len(parts) - 1)}{types} {token}"


def write(file: BinaryIO, table: Table, chunks: Chunks | None = None, ascii: bool = False) -> None:
    """With ``chunks``, ``table`` is a sample of their rows that has all their extremes."""
    columns, descriptions = fit_to_ply(table)
    others = _other_elements(table)
    write_element = write_text if ascii else write_binary
    # Some readers take no other characters, and some end the header at this word anywhere.
    comments = [re.sub(r"[^ -~]", "?", text) for text in table.metadata.get("comments", [])]
    comments = [re.sub("(?i)end_header", "end header", text) for text in comments]
    header = [
        "ply",
        f"format {'ascii' if ascii else 'binary_little_endian'} 1.0",
        *(f"comment {text}" for text in comments + descriptions + declarations(table)),
        *_declared("vertex", chunks.rows if chunks else len(table), {**columns}),
        *(line for name, e in others.items() for line in _declared(name, size_of(e), e)),
        "end_header\n",
    ]
    file.write("\n".join(header).encode())
    if chunks is None:
        write_element(file, {**columns})
    for chunk in chunks.tables if chunks else ():
        # Beside the sample, a chunk is stored in the same types.
        stored = fit_to_ply(joined([Table(table.columns, table.metadata), chunk]))[0]
        write_element(file, {name: values[len(table) :] for name, values in stored.items()})
    for element in others.values():
        write_element(file, element)
