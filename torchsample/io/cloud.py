"""A cloud in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from .._core import checks


@dataclass(eq=False, repr=False)
class PointCloud:
    """Points with their colour and other fields.

    Attributes:
        pos: Shape ``(N, 3)``.
        color: float32 ``(N, 3)`` on a 0..255 scale, or None.
        attributes: The other fields by name: tensors ``(N,)`` or ``(N, K)`` of the type
            that the file gave them, or NumPy arrays of strings for columns of text.
        metadata: What :func:`io.write` needs to restore the rest of the file, such as the
            colour depth and the coordinate system. Pass it on as it is.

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
        """The points of an index tensor, a mask or a slice."""

        def pick(values: Any) -> Any:
            if isinstance(values, Tensor) or isinstance(rows, slice):
                return values[rows]
            return values[rows.cpu().numpy()]

        color = None if self.color is None else pick(self.color)
        attributes = {name: pick(values) for name, values in self.attributes.items()}
        return PointCloud(pick(self.pos), color, attributes, dict(self.metadata))

    def __repr__(self) -> str:
        names = ["color"] * (self.color is not None) + list(self.attributes)
        return f"PointCloud({len(self)} points, fields={names})"

    def to_data(self) -> Any:
        """A PyG ``Data`` with ``pos``, ``color`` and each attribute under its name."""
        from torch_geometric.data import Data

        data = Data(pos=self.pos, color=self.color)
        for name, values in self.attributes.items():
            if name in data:
                raise ValueError(f"the attribute {name!r} has a name that Data needs; rename it")
            data[name] = values
        if self.metadata:
            data.file_metadata = _Opaque(dict(self.metadata))
        return data

    @classmethod
    def from_data(cls, data: Any) -> "PointCloud":
        """The inverse of :meth:`to_data`. Only node attributes are taken."""
        if getattr(data, "pos", None) is None:
            raise ValueError("data must have pos")
        fields: dict[str, Any] = {
            name: values
            for name, values in data
            if isinstance(values, (Tensor, np.ndarray))
            and values.ndim in (1, 2)
            and len(values) == len(data.pos)
            and name not in ("face", "ptr")
            and not name.startswith(("edge_", "pyramid_"))
        }
        kept = getattr(data, "file_metadata", None)
        metadata = dict(kept.content) if isinstance(kept, _Opaque) else {}
        return cls(fields.pop("pos"), fields.pop("color", None), fields, metadata)


@dataclass
class _Opaque:
    """PyG would try to batch the entries of a plain dictionary."""

    content: dict[str, Any]


PointCloud.__module__ = "torchsample"
