"""The faces of a mesh, and whatever else a file has beside its vertices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.layout import Array

_CORNERS = ("vertex_indices", "vertex_index")
_VERTEX_REFERENCES = (*_CORNERS, "vertex1", "vertex2")
_VIEWPORT = ("viewportx", "viewporty")


@dataclass(eq=False)
class Lists:
    """One list for each row, laid end to end."""

    lengths: Array
    items: Array

    @classmethod
    def of(cls, rows: Array, length_type: Any = np.uint8) -> "Lists":
        """Make one list of each row of a matrix."""
        return cls(np.full(len(rows), rows.shape[1], length_type), rows.reshape(-1))

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, mask: Array) -> "Lists":
        return Lists(self.lengths[mask], self.items[mask[self.owners()]])

    def owners(self) -> Array:
        """Return the row that each item belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths.astype(np.int64))

    def starts(self) -> Array:
        """Return the place in ``items`` at which each list begins."""
        return np.cumsum(self.lengths, dtype=np.int64) - self.lengths.astype(np.int64)

    def rectangular(self) -> Array | None:
        """Return the items as ``(rows, length)``, if all lists have one length above 0."""
        if len(self.items) == 0 or (self.lengths != self.lengths[0]).any():
            return None
        return self.items.reshape(len(self), -1)


Element = dict[str, Array | Lists]  # Columns by name.


def size_of(element: Element) -> int:
    return len(next(iter(element.values())))


def _items(column: Array | Lists) -> Array:
    return column.items if isinstance(column, Lists) else column


def _renumber(element: Element, place: Array) -> Element:
    """Give each vertex its new number ``place``, and drop the rows that name one with -1."""
    kept = np.ones(size_of(element), bool)
    element = dict(element)
    for name in set(element) & set(_VERTEX_REFERENCES):
        column = element[name]
        old = _items(element[name])
        new = np.where(old < 0, old, place[old.clip(0)])  # -1 ends a strip of triangles.
        lost = (old >= 0) & (new < 0)
        kept[column.owners()[lost] if isinstance(column, Lists) else lost] = False
        new = new.astype(old.dtype if len(place) <= np.iinfo(old.dtype).max else np.int32)
        element[name] = Lists(column.lengths, new) if isinstance(column, Lists) else new
    return {name: column[kept] for name, column in element.items()}


def _recount(camera: Element, before: int, after: int) -> Element:
    """Keep true the viewport of PCL's camera, from which PCL takes the number of points."""
    width, height = (_items(camera.get(name, np.zeros(1))) for name in _VIEWPORT)
    if len(width) != 1 or len(height) != 1 or width.item() * height.item() != before:
        return camera
    return camera | dict(zip(_VIEWPORT, np.array([[after], [1]], np.int32), strict=True))


@dataclass(eq=False, repr=False)
class Mesh:
    """The faces and other elements of a cloud of ``vertices`` points, as PLY has them."""

    vertices: int
    elements: dict[str, Element]

    @classmethod
    def of_faces(cls, vertices: int, faces: Lists, **properties: Array | Lists) -> "Mesh":
        narrow = np.uint8 if faces.lengths.max(initial=0) < 256 else np.int32
        corners = Lists(faces.lengths.astype(narrow), faces.items.clip(-1, vertices).astype("i4"))
        return cls(vertices, {"face": {_CORNERS[0]: corners, **properties}})

    def __repr__(self) -> str:
        """Count the elements for a message: ``"12 faces, 1 camera"``."""
        sizes = {name: size_of(element) for name, element in self.elements.items()}
        counted = []
        for name, size in sizes.items():
            singular = name.removesuffix("s")
            counted.append(f"{size} {singular}s" if size > 1 else f"{size} {singular}")
        return ", ".join(counted)

    def is_sound(self) -> bool:
        """Tell whether every reference names a vertex that exists."""
        return all(
            items.dtype.kind in "iu"
            and (items < self.vertices).all()
            and (items >= (-1 if kind == "tristrips" else 0)).all()
            for kind, element in self.elements.items()
            for items in (_items(element[n]) for n in element if n in _VERTEX_REFERENCES)
        )

    def subset(self, rows: Any) -> "Mesh":
        """Return the mesh on the vertices ``rows``, with the faces whose corners all stay."""
        rows = np.arange(self.vertices)[rows]
        place = np.full(self.vertices, -1)
        place[rows] = np.arange(len(rows))
        elements = {name: _renumber(element, place) for name, element in self.elements.items()}
        elements.pop("range_grid", None)  # It has a row for each pixel, with or without a point.
        if "camera" in elements:
            elements["camera"] = _recount(elements["camera"], self.vertices, len(rows))
        return Mesh(len(rows), {name: e for name, e in elements.items() if size_of(e)})

    def triangles(self) -> Array:
        """Cut each face into a fan around its first corner, and return the ``(T, 3)`` corners."""
        face = self.elements.get("face", {})
        corners = next((face[name] for name in _CORNERS if name in face), None)
        if not isinstance(corners, Lists):
            return np.empty((0, 3), np.int64)
        first = corners.starts()[corners.owners()]
        last = np.flatnonzero(np.arange(len(first)) - first >= 2)
        return corners.items[np.stack([first[last], last - 1, last], 1)].astype(np.int64)
