"""A cloud in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.views import view_as_array
from .datasets.old import _Opaque  # noqa: F401
from .table import metadata_of_rows

_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


@dataclass(eq=False, repr=False)
class PointCloud:
    """Points with their colour and other fields.

    The cloud holds the tensors that it is given, without a copy. Its methods return copies.

    Args:
        pos: The positions, shape ``(N, 3)``.
        color: Shape ``(N, 3)`` on a 0..255 scale, or None. It is kept as float32.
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
        """Copy the points of an index tensor, a mask or a slice, and the faces among them."""
        index = _as_index(rows, len(self))
        color = None if self.color is None else _take(self.color, index)
        attributes = {name: _take(values, index) for name, values in self.attributes.items()}
        metadata = metadata_of_rows(self.metadata, len(self), view_as_array(index.cpu()))
        return PointCloud(_take(self.pos, index), color, attributes, metadata)

    def __repr__(self) -> str:
        names = list(self.attributes) if self.color is None else ["color", *self.attributes]
        return f"PointCloud({len(self)} points, fields={names})"

    def to_data(self, *, faces: bool = False) -> Any:
        """Copy the cloud into a PyG ``Data`` with ``pos``, ``color`` and each attribute.

        Unsigned fields of 16 bits or more become signed ones. Where PyG would misread a word in a
        name, such as edge or index, the key has it capitalised, and the name works too.

        Args:
            faces: Also give a mesh's triangles, as ``face``.
        """
        from . import pyg

        cloud = copy_cloud(self)
        return pyg.to_data(cloud.pos, cloud.color, cloud.attributes, cloud.metadata, faces)

    @classmethod
    def from_data(cls, data: Any) -> "PointCloud":
        """Copy a PyG ``Data`` into a cloud, undoing the changes of :meth:`to_data`.

        Args:
            data: It needs ``pos``. Its node attributes and its ``face`` are taken too.
        """
        from . import pyg

        if getattr(data, "pos", None) is None:
            raise ValueError("data must have pos")
        fields, metadata = pyg.from_data(data)
        pos = fields.pop("pos")
        color = fields.pop("color", None)
        return copy_cloud(cls(pos, color, fields, metadata))


def _as_index(rows: Any, length: int) -> Tensor:
    """Return a mask, or int64 indices. torch would take uint8 for a mask, and refuse int16."""
    if isinstance(rows, slice):
        return torch.from_numpy(np.arange(*rows.indices(length)))
    index = rows if isinstance(rows, Tensor) else torch.from_numpy(np.array(rows))
    if index.is_floating_point() and index.numel():
        raise IndexError(f"a cloud's rows must be integers or a mask, got {index.dtype}")
    return index if index.dtype == torch.bool else index.long()


def _take(values: Any, index: Tensor) -> Any:
    if not isinstance(values, Tensor):
        return values[view_as_array(index.cpu())]
    index = index.to(values.device)
    if values.dtype in _SIGNED:  # Older releases of torch cannot index these.
        return values.view(_SIGNED[values.dtype])[index].view(values.dtype)
    return values[index]


def copy_cloud(cloud: PointCloud) -> PointCloud:
    """Return a cloud that shares no tensor and no array of its fields with ``cloud``."""
    color = None if cloud.color is None else cloud.color.clone()
    attributes = {
        name: values.clone() if isinstance(values, Tensor) else values.copy()
        for name, values in cloud.attributes.items()
    }
    return type(cloud)(cloud.pos.clone(), color, attributes, dict(cloud.metadata))


PointCloud.__module__ = "torchsample"
