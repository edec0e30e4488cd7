"""Checks of a graph that comes from a pickle. The kernels would crash on a damaged one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MAX_COORDINATE
from .._core.layout import Array, hash31

_INDICES = {"order": torch.int64, "ptr": torch.int64, "rowptr": torch.int64, "col": torch.int32}


def _require(holds: Any, fault: str) -> None:
    """Raise ValueError, naming the ``fault``, unless ``holds``."""
    if not holds:
        raise ValueError(f"the stored Graph is damaged: {fault}")


def _check_shapes(parts: dict[str, Tensor]) -> None:
    required = {*_INDICES, "weight"}
    _require(required <= set(parts) <= required | {"pos", "batch", "place"}, "it has other parts")
    _require(all(isinstance(part, Tensor) for part in parts.values()), "a part is no tensor")
    for name, part in parts.items():
        _require(part.ndim == (2 if name == "pos" else 1), f"{name} has shape {tuple(part.shape)}")
        if name == "weight":
            _require(part.dtype in (torch.float32, torch.float64), f"weight is {part.dtype}")
        elif name != "pos":
            _require(part.dtype == _INDICES.get(name, torch.int64), f"{name} is {part.dtype}")
    points = len(parts["order"])
    edges = len(parts["col"])
    rows = {"rowptr": points + 1, "pos": points, "batch": points, "weight": edges, "place": edges}
    for name, part in parts.items():
        _require(len(part) == rows.get(name, len(part)), f"{name} has {len(part)} rows")


def _is_permutation(values: Array) -> bool:
    inside = ((values >= 0) & (values < len(values))).all()
    return bool(inside and (np.bincount(values, minlength=len(values)) == 1).all())


def _are_bounds(ptr: Array, end: int) -> bool:
    inside = len(ptr) and ptr[0] == 0 and ptr[-1] == end
    return bool(inside and (ptr[1:] >= ptr[:-1]).all())


def check_stored_graph(parts: dict[str, Tensor]) -> None:
    """Raise ValueError unless the tensors of a graph are consistent."""
    _check_shapes(parts)
    if parts["order"].is_meta:
        return
    perm, ptr, rowptr, col, weight = (
        parts[name].detach().cpu().numpy() for name in (*_INDICES, "weight")
    )
    _require(_is_permutation(perm), "its order is no permutation")
    _require(_are_bounds(ptr, len(perm)), "its clouds are not ranges of its points")
    _require(_are_bounds(rowptr, len(col)), "its rows are not ranges of its edges")
    edges_per_cloud = np.diff(rowptr[ptr])
    low = np.repeat(ptr[:-1], edges_per_cloud)
    high = np.repeat(ptr[1:], edges_per_cloud)
    _require(((low <= col) & (col < high)).all(), "an edge leaves its cloud")
    _require(((weight >= 0) & (weight < np.inf)).all(), "a weight is negative or not finite")
    # The terms of an edge's two directions cancel, also where the integers wrap.
    row = np.repeat(np.arange(len(perm)), np.diff(rowptr))
    key = hash31(np.arange(len(perm)))
    _require(key[row] @ col == key[col] @ row, "an edge lacks its other direction")
    if "place" in parts:
        _require(_is_permutation(parts["place"].cpu().numpy()), "its edges are listed wrongly")
    if "pos" in parts and len(perm):
        least, most = checks.extremes(parts["pos"].detach())
        _require(-MAX_COORDINATE <= least <= most <= MAX_COORDINATE, "a position is not finite")
    if "batch" in parts:
        ids = parts["batch"].cpu().numpy()[perm]
        first = np.repeat(ptr[:-1], np.diff(ptr))
        _require(((ids == ids[first]) & (ids >= 0)).all(), "batch does not match its clouds")
