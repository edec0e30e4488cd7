"""The header of a PLY file."""

from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..streams import MAX_FIELDS, whole_number
from ..text.decoding import read_header, without_blank_lines

TYPE_NAMES = {
    "char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16",
    "int": "int32", "uint": "uint32", "float": "float32", "double": "float64",
}  # fmt: skip
_TYPES = {name: name for name in (*TYPE_NAMES.values(), "int64", "uint64", "float16")}
_TYPES |= {**TYPE_NAMES, "bool": "uint8", "boolean": "uint8", "half": "float16"}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class Property(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    length: np.dtype[Any] | None  # The type of a list's length.


@dataclass
class Declared:
    """An element as the header declares it, with its number of rows."""

    name: str
    size: int
    properties: list[Property] = field(default_factory=list)

    @property
    def min_row_bytes(self) -> int:
        """The size of a binary row whose lists are all empty."""
        return sum((p.dtype if p.length is None else p.length).itemsize for p in self.properties)


def _parse_property(words: list[str], order: Any) -> Property:
    listed = words[1].lower() == "list"
    kinds, name = (words[2:4], words[4:]) if listed else (words[1:2], words[2:])
    if not name or not all(kind.lower() in _TYPES for kind in kinds):
        raise ValueError(f"has a bad property line: {' '.join(words)[:80]!r}")
    types = [np.dtype(_TYPES[kind.lower()]).newbyteorder(order) for kind in kinds]
    if listed and types[0].kind == "f":
        raise ValueError(f"the length of the list {name[0]!r} must have an integer type")
    return Property(" ".join(name), types[-1], types[0] if listed else None)


class Header(NamedTuple):
    """What a header declares. ``text_rows`` are the lines after it, if the file is text."""

    is_text: bool
    elements: list[Declared]
    comments: list[str]
    text_rows: list[str]
    obj_info: list[str]
    encoding: str

    @property
    def vertex(self) -> Declared:
        return next(element for element in self.elements if element.name == "vertex")


def parse_header(file: BinaryIO) -> Header:
    """Read the header, and leave a binary file at its first row."""
    letters = bytes(byte for byte in file.read(64) if ord(" ") < byte < 128)
    if not letters.lower().startswith(b"ply"):
        raise ValueError("is not a PLY file: it does not begin with 'ply'")
    file.seek(0)
    lines, text_rows, encoding = read_header(file, "end_header")
    order = ""
    elements: list[Declared] = []
    remarks: dict[str, list[str]] = {"comment": [], "obj_info": []}
    for line in without_blank_lines(lines)[1:-1]:
        words = line.split()
        keyword = words[0].lower()
        if keyword in remarks:
            remarks[keyword].append(line[len(keyword) :].strip())
        elif keyword == "format" and len(words) > 1 and words[1].lower() in _ORDERS:
            order = _ORDERS[words[1].lower()]
        elif keyword == "element" and len(words) == 3 and order:
            elements.append(
                Declared(words[1].lower(), whole_number(words[2], "an element's count"))
            )
        elif keyword == "property" and len(words) > 2 and elements:
            elements[-1].properties.append(_parse_property(words, order))
        else:
            raise ValueError(f"has a bad header line: {line[:80]!r}")
    if not any(element.name == "vertex" and element.properties for element in elements):
        raise ValueError("has no vertex element")
    if any(len(element.properties) > MAX_FIELDS for element in elements):
        raise ValueError(f"has more than {MAX_FIELDS} properties")
    elements = [element for element in elements if element.properties]
    is_text = order == _ORDERS["ascii"]
    return Header(is_text, elements, remarks["comment"], text_rows, remarks["obj_info"], encoding)
