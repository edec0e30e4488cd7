"""PLY, in binary or in text, with its faces and other elements."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import BinaryIO

import numpy as np

from ..mesh import Element, Lists, Mesh, size_of
from ..streams import Reading, count_rows, remaining, require_bytes
from ..table import Array, Chunks, Table, concatenate, safe_name
from ..text.decoding import declares_binary_rows
from ..text.rows import count_text_rows
from .elements import Column, read_binary, read_text, write_binary, write_text
from .fields import declarations, fit_to_ply, restore_declarations, restore_fields
from .header import TYPE_NAMES, Declared, Header, parse_header

_NAME_OF_TYPE = {dtype: name for name, dtype in TYPE_NAMES.items()}
_GRID_SIZE = re.compile(r"num_(?:cols|rows)\s+(\d{1,18})")


def _read_binary_elements(file: BinaryIO, elements: list[Declared]) -> Iterator[list[Column]]:
    require_bytes(
        sum(element.size * element.min_row_bytes for element in elements), remaining(file)
    )
    data = np.fromfile(file, np.uint8)
    start = 0
    for element in elements:
        columns, start = read_binary(data, start, element)
        yield columns


def _read_text_elements(header: Header) -> Iterator[list[Column]]:
    """Yield the columns of each element, or none for a damaged one other than the vertices."""
    lines = header.text_rows
    rows = sum(element.size for element in header.elements)
    if len(lines) < rows:
        raise ValueError(f"is truncated: its header promises {rows} rows, and {len(lines)} follow")
    start = 0
    for element in header.elements:
        try:
            yield read_text(lines[start : start + element.size], element.properties)
        except ValueError:
            if element is header.vertex:
                raise
            yield []
        start += element.size


def _read_settled_header(file: BinaryIO, reading: Reading) -> Header:
    """Parse the header. If the vertices end the file, their count may be stale."""
    header = parse_header(file)
    vertex = header.vertex
    is_alone = not any(element.size for element in header.elements if element is not vertex)
    if is_alone and header.is_text:
        held = count_text_rows(header.text_rows, vertex.size)
        vertex.size = reading.settle_count(vertex.size, held)
    elif is_alone and all(p.length is None for p in vertex.properties):
        held = count_rows(file, vertex.size, vertex.min_row_bytes)
        vertex.size = reading.settle_count(vertex.size, held)
    return header


def _vertex_table(vertex: Declared, columns: list[Column], header: Header) -> Table:
    table = Table(metadata={"format": ".ply"})
    for (name, _, _), column in zip(vertex.properties, columns, strict=True):
        values = column.rectangular() if isinstance(column, Lists) else column
        if values is None:
            table.leave_out(f"the list {name!r}, which has no fixed length,")
        else:
            table.add(name, values)
    comments = restore_fields(table, header.comments)
    comments = restore_declarations(table, comments)
    remarks = {"comments": comments, "obj_info": header.obj_info}
    table.metadata |= {key: lines for key, lines in remarks.items() if lines}
    if not header.encoding.startswith("utf"):
        table.metadata["encoding"] = header.encoding
    return table


def read(file: BinaryIO, reading: Reading) -> Table:
    """Read the vertices as a table, and the other elements as its mesh."""
    header = _read_settled_header(file, reading)
    elements = header.elements
    vertex = header.vertex
    reader = (
        _read_text_elements(header) if header.is_text else _read_binary_elements(file, elements)
    )
    found = []
    try:
        for columns in reader:
            found.append(columns)
    except ValueError:
        if len(found) <= elements.index(vertex):
            raise
    table = _vertex_table(vertex, found[elements.index(vertex)], header)
    others: dict[str, Element] = {}
    for element, columns in zip_longest(elements, found):
        if element is vertex or element.size == 0:
            continue
        if columns and element.name not in ("vertex", *others):
            names = [property.name for property in element.properties]
            others[element.name] = dict(zip(names, map(_detach, columns), strict=True))
        else:
            table.leave_out(f"the damaged element {element.name!r}")
    if others:
        table.add_mesh(Mesh(vertex.size, others))
    return table


def _detach(column: Column) -> Column:
    """Copy a column, so that it does not keep the whole file in memory."""
    return column if isinstance(column, Lists) else column.copy()


def read_chunks(file: BinaryIO, rows: int, reading: Reading) -> Chunks | None:
    """Read in chunks, or return None unless the file has only binary vertices of one size."""
    if not declares_binary_rows(file):
        return None
    header = _read_settled_header(file, reading)
    vertex = header.vertex
    if header.is_text or any(p.length is not None for p in vertex.properties):
        return None
    if any(element.size for element in header.elements if element is not vertex):
        return None
    require_bytes(vertex.size * vertex.min_row_bytes, remaining(file))

    def tables() -> Iterator[Table]:
        for start in range(0, vertex.size, rows):
            part = replace(vertex, size=min(rows, vertex.size - start))
            data = np.frombuffer(file.read(part.size * part.min_row_bytes), np.uint8)
            yield _vertex_table(part, read_binary(data, 0, part)[0], header)

    return Chunks(vertex.size, tables())


def _in_standard_type(values: Array) -> Array:
    if values.dtype.name in _NAME_OF_TYPE:
        return values
    small = values.dtype.kind != "f" and (abs(values) < 2**31).all()
    return values.astype(np.int32 if small else np.float64)


def _other_elements(table: Table) -> dict[str, Element]:
    """Return the elements of the mesh, under names and in types that any reader takes."""
    elements: dict[str, Element] = {}
    if "mesh" not in table.metadata or table.metadata["mesh"].vertices != len(table):
        return elements
    for kind, element in table.metadata["mesh"].elements.items():
        columns = elements[safe_name(kind.replace("end_header", "end-header"), elements)] = {}
        for name, column in element.items():
            token = safe_name(re.sub("(?i)end_header", "end-header", name), columns)
            if isinstance(column, Lists):
                columns[token] = Lists(
                    _in_standard_type(column.lengths), _in_standard_type(column.items)
                )
            else:
                columns[token] = _in_standard_type(column)
    return elements


def _declare(name: str, rows: int, element: Element) -> Iterator[str]:
    """Yield the header lines of one element."""
    yield f"element {name} {rows}"
    for token, column in element.items():
        if isinstance(column, Lists):
            length_type = _NAME_OF_TYPE[column.lengths.dtype.name]
            yield f"property list {length_type} {_NAME_OF_TYPE[column.items.dtype.name]} {token}"
        else:
            yield f"property {_NAME_OF_TYPE[column.dtype.name]} {token}"


def _remarks(table: Table, rows: int) -> Iterator[str]:
    """Yield the header lines of the comments that were read, unless they count other points."""
    info = table.metadata.get("obj_info", [])
    sizes = {line: int(match[1]) for line in info if (match := _GRID_SIZE.fullmatch(line))}
    has_grid = "range_grid" in _other_elements(table) or math.prod(sizes.values()) == rows
    lines = [f"comment {text}" for text in table.metadata.get("comments", [])]
    lines += [f"obj_info {text}" for text in info if has_grid or text not in sizes]
    for line in lines:  # Some readers end the header at this word anywhere.
        yield re.sub("(?i)end_header", "end header", re.sub(r"[\x00-\x08\n-\x1f\x7f]", "?", line))


def write(file: BinaryIO, table: Table, chunks: Chunks | None = None, ascii: bool = False) -> None:
    """Write ``table``, or ``chunks`` in the types that suit ``table``."""
    columns, descriptions = fit_to_ply(table)
    others = _other_elements(table)
    write_element = write_text if ascii else write_binary
    rows = chunks.rows if chunks else len(table)
    header = [
        "ply",
        f"format {'ascii' if ascii else 'binary_little_endian'} 1.0",
        *_remarks(table, rows),
        *(f"comment {text}" for text in descriptions + declarations(table)),
        *_declare("vertex", rows, {**columns}),
        *(line for name, e in others.items() for line in _declare(name, size_of(e), e)),
        "end_header\n",
    ]
    file.write("\n".join(header).encode(table.metadata.get("encoding", "utf-8"), "replace"))
    if chunks is None:
        write_element(file, {**columns})
    for chunk in chunks.tables if chunks else ():
        # Beside the sample, a chunk is stored in the same types.
        stored = fit_to_ply(concatenate([Table(table.columns, table.metadata), chunk]))[0]
        write_element(file, {name: values[len(table) :] for name, values in stored.items()})
    for element in others.values():
        write_element(file, element)
