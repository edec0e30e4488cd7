"""A cloud in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .mesh import metadata_of_rows

_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


@dataclass(eq=False, repr=False)
class PointCloud:
    """Points with their colour and other fields.

    Attributes:
        pos: Shape ``(N, 3)``.
        color: float32 ``(N, 3)`` on a 0..255 scale, or None.
        attributes: The other fields by name: tensors ``(N,)`` or ``(N, K)`` of the type
            that the file gave them, or NumPy arrays of strings for columns of text.
        metadata: What :func:`io.write` needs to restore the rest of the file, such as the
            colour depth, the coordinate system and a mesh's faces. Pass it on as it is.

    Example:
        >>> PointCloud(torch.rand(5, 3), attributes={"label": torch.arange(5)})[:2]
        PointCloud(2 points, fields=['label'])
    """

    pos: Tensor
    color: Tensor | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check()
        if self.color is not None:
            self.color = self.color.float()

    def _check(self) -> None:
        checks.check_positions(self.pos)
        if self.pos.shape[1] != 3:
            raise ValueError(f"pos must have shape (N, 3), got {tuple(self.pos.shape)}")
        if self.color is not None:
            checks.check_tensor(self.color, "color")
            if self.color.shape != self.pos.shape:
                raise ValueError(f"color must have the shape of pos, got {tuple(self.color.shape)}")
        for name, values in self.attributes.items():
            if not isinstance(name, str) or not isinstance(values, (Tensor, np.ndarray)):
                raise TypeError(f"attributes must map names to tensors, got {name!r}")
            if values.ndim not in (1, 2) or len(values) != len(self):
                raise ValueError(
                    f"attribute {name!r} must have shape (N,) or (N, K) with N={len(self)}, "
                    f"got {tuple(values.shape)}"
                )

    def __len__(self) -> int:
        return len(self.pos)

    def __getitem__(self, rows: Tensor | slice) -> "PointCloud":
        """The points of an index tensor, a mask or a slice, and the faces among them."""
        on_host = rows.cpu().numpy() if isinstance(rows, Tensor) else rows

        def pick(values: Any) -> Any:
            if not isinstance(values, Tensor):
                return values[on_host]
            if values.dtype in _SIGNED:  # Older releases of torch cannot index these.
                return values.view(_SIGNED[values.dtype])[rows].view(values.dtype)
            return values[rows]

        color = None if self.color is None else pick(self.color)
        attributes = {name: pick(values) for name, values in self.attributes.items()}
        metadata = metadata_of_rows(self.metadata, len(self), on_host)
        return PointCloud(pick(self.pos), color, attributes, metadata)

    def __repr__(self) -> str:
        names = ["color"] * (self.color is not None) + list(self.attributes)
        return f"PointCloud({len(self)} points, fields={names})"

    def to_data(self, *, faces: bool = False) -> Any:
        """A PyG ``Data`` with ``pos``, ``color`` and each attribute under its name.

        Unsigned fields of 16 bits or more become signed ones. Where PyG would misread a word in a
        name, such as edge or index, the key has it capitalised, and the name works too. With
        ``faces``, a mesh's triangles are ``face``.
        """
        from . import pyg

        mesh = self.metadata.get("mesh")
        content = dict(self.metadata)
        triangles = mesh.triangles() if faces and mesh and mesh.vertices == len(self) else None
        data, changed = pyg.to_data(self.pos, self.color, self.attributes, triangles)
        content |= {"changed_fields": changed} if changed else {}
        content |= {"mesh_pos": self.pos} if mesh else {}
        if content:
            data.file_metadata = _Opaque(content)
        return data

    @classmethod
    def from_data(cls, data: Any) -> "PointCloud":
        """The inverse of :meth:`to_data`. Node attributes and ``face`` are taken."""
        from . import pyg

        if getattr(data, "pos", None) is None:
            raise ValueError("data must have pos")
        kept = getattr(data, "file_metadata", None)
        metadata = dict(kept.content) if isinstance(kept, _Opaque) else {}
        changed = metadata.pop("changed_fields", {})
        for part in kept if isinstance(kept, list) else ():  # Of a batch.
            changed = {**changed, **part.content.get("changed_fields", {})}
        if mesh := pyg.mesh_of(data, metadata.pop("mesh", None), metadata.pop("mesh_pos", None)):
            metadata["mesh"] = mesh
        fields = pyg.fields_of(data, changed)
        return cls(fields.pop("pos"), fields.pop("color", None), fields, metadata)


@dataclass
class _Opaque:
    """PyG would try to batch the entries of a plain dictionary."""

    content: dict[str, Any]


PointCloud.__module__ = "torchsample"
