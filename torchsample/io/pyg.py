"""Clouds as PyG's ``Data``, and back."""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from .._core.notices import warn
from .mesh import Array, Lists, Mesh

# PyG treats a key with one of these words in it as edges, or as numbers of nodes.
_SPECIAL = re.compile("edge|index|adj|batch(?=.)|(?<=.)batch|^face$|^ptr$|^num_nodes$|^pyramid_")
_WIDER = {torch.uint16: torch.int32, torch.uint32: torch.int64, torch.uint64: torch.int64}


def _escape(name: str) -> str:
    """Capitalise each word of a name that PyG would misread."""
    return _SPECIAL.sub(lambda word: word[0].capitalize(), name)


class FieldData(Data):
    """``Data`` in which a field such as ``Edge_of_flight_line`` also has its name from the file."""

    def _key(self, name: Any) -> Any:
        store = self.__dict__.get("_store", ())
        known = isinstance(name, str) and name not in store and _escape(name) in store
        return _escape(name) if known else name

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(self._key(name))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(self._key(name), value)

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__(self._key(name))

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(self._key(name), value)

    def __contains__(self, name: str) -> bool:
        return bool(super().__contains__(self._key(name)))


torch.serialization.add_safe_globals([FieldData])


def to_data(
    pos: Tensor, color: Tensor | None, attributes: dict[str, Any], faces: Array | None
) -> tuple[Data, dict[str, tuple[str, Any]]]:
    """Make a ``Data``, and list the original name and type of each field that had to change."""
    data = Data(pos=pos, color=color)
    changed = {}
    for name, values in attributes.items():
        key = _escape(name)
        if key in data:
            raise ValueError(f"the attribute {name!r} has a name that Data needs; rename it")
        widened = isinstance(values, Tensor) and values.dtype in _WIDER
        data[key] = values.to(_WIDER[values.dtype]) if widened else values
        if widened or key != name:
            changed[key] = name, values.dtype
    if faces is not None and len(faces):
        data.face = torch.from_numpy(faces.T.copy())
    renamed = any(key != name for key, (name, _) in changed.items())
    return FieldData.from_dict(data.to_dict()) if renamed else data, changed


def _restore_type(values: Any, dtype: Any) -> Any:
    """Undo the widening of an unsigned field, if its values still fit."""
    if not isinstance(values, Tensor) or values.dtype != _WIDER.get(dtype):
        return values
    narrow = values.to(dtype)
    return narrow if torch.equal(narrow.to(values.dtype), values) else values


def fields_of(data: Data, changed: dict[str, tuple[str, Any]]) -> dict[str, Any]:
    """Return the attributes of the nodes, with the changes of :func:`to_data` undone."""
    fields = {}
    for key, values in data:
        if key in ("face", "ptr") or key.startswith(("edge_", "pyramid_")):
            continue
        if isinstance(values, list) and values and all(isinstance(v, np.ndarray) for v in values):
            values = np.concatenate(values)  # PyG does not join text in a batch.
        elif isinstance(values, list) and values and all(isinstance(v, np.str_) for v in values):
            values = np.array(values)
        if isinstance(values, (Tensor, np.ndarray)) and values.ndim in (1, 2):
            name, dtype = changed.get(key, (key, None))
            if len(values) == len(data.pos):
                fields[name] = _restore_type(values, dtype)
    return fields


def mesh_of(data: Data, mesh: Mesh | None, pos: Tensor | None) -> Mesh | None:
    """Return the faces of ``data``, or else ``mesh`` if its vertices ``pos`` have not changed."""
    face = data.face if "face" in data else None
    if isinstance(face, Tensor) and face.ndim == 2 and not face.is_floating_point():
        corners = face.T.cpu().numpy()
        if mesh and mesh.vertices == len(data.pos) and np.array_equal(mesh.triangles(), corners):
            return mesh
        return Mesh.of_faces(len(data.pos), Lists.of(corners)) if len(corners) else None
    if mesh is None or (pos is not None and torch.equal(pos.cpu(), data.pos.cpu())):
        return mesh
    warn(f"the points have changed, so {mesh} are left out; to_data(faces=True) lets faces follow")
    return None
