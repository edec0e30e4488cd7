"""The faces of a mesh, and whatever else a file has beside its vertices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_CORNERS = ("vertex_indices", "vertex_index")
_VERTEX_REFERENCES = (*_CORNERS, "vertex1", "vertex2")


@dataclass(eq=False)
class Lists:
    """One list for each row, laid end to end."""

    lengths: Array
    items: Array

    @classmethod
    def of(cls, rows: Array, length_type: Any = np.uint8) -> "Lists":
        return cls(np.full(len(rows), rows.shape[1], length_type), rows.reshape(-1))

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, mask: Array) -> "Lists":
        return Lists(self.lengths[mask], self.items[mask[self.owners()]])

    def owners(self) -> Array:
        return np.repeat(np.arange(len(self)), self.lengths.astype(np.int64))

    def starts(self) -> Array:
        return np.cumsum(self.lengths, dtype=np.int64) - self.lengths.astype(np.int64)

    def rectangular(self) -> Array | None:
        """``(rows, length)``, if all lists have one length above 0."""
        if len(self.items) == 0 or (self.lengths != self.lengths[0]).any():
            return None
        return self.items.reshape(len(self), -1)


Element = dict[str, Array | Lists]  # Columns by name.


def size_of(element: Element) -> int:
    return len(next(iter(element.values())))


def _items(column: Array | Lists) -> Array:
    return column.items if isinstance(column, Lists) else column


def _renumbered(element: Element, place: Array) -> Element:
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


@dataclass(eq=False, repr=False)
class Mesh:
    """Elements as PLY has them, on a cloud of ``vertices`` points."""

    vertices: int
    elements: dict[str, Element]

    @classmethod
    def of_faces(cls, vertices: int, faces: Lists) -> "Mesh":
        narrow = np.uint8 if faces.lengths.max(initial=0) < 256 else np.int32
        corners = Lists(faces.lengths.astype(narrow), faces.items.clip(-1, vertices).astype("i4"))
        return cls(vertices, {"face": {_CORNERS[0]: corners}})

    def __repr__(self) -> str:
        """As messages name it: ``"12 faces, 1 camera"``."""
        sizes = {name: size_of(element) for name, element in self.elements.items()}
        return ", ".join(
            f"{n} {name.removesuffix('s')}{'s' * (n > 1)}" for name, n in sizes.items()
        )

    def is_sound(self) -> bool:
        return all(
            items.dtype.kind in "iu"
            and (items < self.vertices).all()
            and (items >= (-1 if kind == "tristrips" else 0)).all()
            for kind, element in self.elements.items()
            for items in (_items(element[n]) for n in element if n in _VERTEX_REFERENCES)
        )

    def subset(self, rows: Any) -> "Mesh":
        """On the vertices ``rows``, with the faces that have all their corners among them."""
        rows = np.arange(self.vertices)[rows]
        place = np.full(self.vertices, -1)
        place[rows] = np.arange(len(rows))
        elements = {name: _renumbered(element, place) for name, element in self.elements.items()}
        return Mesh(len(rows), {name: e for name, e in elements.items() if size_of(e)})

    def triangles(self) -> Array:
        """``(T, 3)``: each face as a fan around its first corner."""
        face = self.elements.get("face", {})
        corners = next((face[name] for name in _CORNERS if name in face), None)
        if not isinstance(corners, Lists):
            return np.empty((0, 3), np.int64)
        first = corners.starts()[corners.owners()]
        last = np.flatnonzero(np.arange(len(first)) - first >= 2)
        return corners.items[np.stack([first[last], last - 1, last], 1)].astype(np.int64)


def metadata_of_rows(metadata: dict[str, Any], points: int, rows: Any) -> dict[str, Any]:
    """The metadata of a subset of ``points`` points."""
    metadata = dict(metadata)
    if "mesh" in metadata and metadata["mesh"].vertices == points:
        mesh = metadata.pop("mesh").subset(rows)
        metadata |= {"mesh": mesh} if mesh.elements else {}
    return metadata
