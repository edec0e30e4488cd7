"""Clouds as PyG's ``Data``, and back."""

import hashlib
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from .._core.notices import warn
from .._core.views import view_as_array
from .datasets import metadata as plain_metadata
from .datasets.old import _Opaque
from .mesh import Lists, Mesh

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


torch.serialization.add_safe_globals([FieldData, Data])  # Older releases of PyG omit their own.


def _checksum(pos: Tensor) -> str:
    return hashlib.sha256(view_as_array(pos.detach().cpu().double().contiguous()).data).hexdigest()


def to_data(
    pos: Tensor,
    color: Tensor | None,
    attributes: dict[str, Any],
    metadata: dict[str, Any],
    faces: bool,
) -> Data:
    """Make a ``Data``, whose ``file_metadata`` also says how to undo the changes to its fields."""
    data = Data(pos=pos, color=color)
    changed = {}
    for name, values in attributes.items():
        key = _escape(name)
        if key in data:
            raise ValueError(f"the attribute {name!r} has a name that Data needs; rename it")
        widened = isinstance(values, Tensor) and values.dtype in _WIDER
        data[key] = values.to(_WIDER[values.dtype]) if widened else values
        if widened or key != name:
            changed[key] = name, str(values.dtype)
    metadata = {**metadata, "changed_fields": changed} if changed else dict(metadata)
    if mesh := metadata.get("mesh"):
        metadata["mesh_pos"] = _checksum(pos)
        if faces and mesh.vertices == len(pos) and len(triangles := mesh.triangles()):
            data.face = torch.from_numpy(triangles.T.copy())
    if text := plain_metadata.dumps(metadata):
        data.file_metadata = [text]  # PyG would print a bare string in full.
    renamed = any(key != name for key, (name, _) in changed.items())
    return FieldData.from_dict(data.to_dict()) if renamed else data


def _load_metadata(kept: Any) -> dict[str, Any]:
    """Read a ``file_metadata``. Of a batch's clouds, only the changes to the fields are kept."""
    if isinstance(kept, _Opaque):
        return kept.migrate(_checksum)
    if not kept:
        return {}
    if isinstance(kept[0], str):
        return plain_metadata.loads(kept[0])
    changes = (_load_metadata(part).get("changed_fields", {}) for part in kept)
    return {"changed_fields": {key: old for changed in changes for key, old in changed.items()}}


def from_data(data: Data) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes of the nodes and the metadata, with :func:`to_data` undone."""
    metadata = _load_metadata(getattr(data, "file_metadata", None))
    if mesh := _mesh_of(data, metadata.pop("mesh", None), metadata.pop("mesh_pos", None)):
        metadata["mesh"] = mesh
    return _fields_of(data, metadata.pop("changed_fields", {})), metadata


def _restore_type(values: Any, type_name: str | None) -> Any:
    """Undo the widening of an unsigned field, if its values still fit."""
    dtype = next((narrow for narrow in _WIDER if str(narrow) == type_name), None)
    if dtype is None or not isinstance(values, Tensor) or values.dtype != _WIDER[dtype]:
        return values
    narrow = values.to(dtype)
    return narrow if torch.equal(narrow.to(values.dtype), values) else values


def _fields_of(data: Data, changed: dict[str, tuple[str, str]]) -> dict[str, Any]:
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


def _mesh_of(data: Data, mesh: Mesh | None, checksum: str | None) -> Mesh | None:
    """Return the faces of ``data``, or else ``mesh`` if the positions still have ``checksum``."""
    face = data.face if "face" in data else None
    if isinstance(face, Tensor) and face.ndim == 2 and not face.is_floating_point():
        corners = view_as_array(face.T.cpu())
        if mesh and mesh.vertices == len(data.pos) and np.array_equal(mesh.triangles(), corners):
            return mesh
        return Mesh.of_faces(len(data.pos), Lists.of(corners)) if len(corners) else None
    if mesh is None or checksum == _checksum(data.pos):
        return mesh
    warn(f"the points have changed, so {mesh} are left out; to_data(faces=True) lets faces follow")
    return None
