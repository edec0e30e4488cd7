"""Stand in for the operations that PyG takes from pyg-lib, or before 2.8 from torch-cluster."""

import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .. import graph
from .._core import checks
from .._core.forks import guard_forks
from .._core.segment import ptr2index
from . import torch_cluster
from ._inheritance import repeat_in_children
from ._samplers import SAMPLERS, chosen

_lock = guard_forks(threading.Lock())
_libraries: dict[str, Any] = {}  # An operation lasts as long as its library.


def _batch_from_ptr(points: Tensor, ptr: Tensor | None) -> Tensor:
    """Return the cloud of each point, from the bounds of the clouds."""
    if ptr is None:
        return points.new_zeros(points.shape[0], dtype=torch.int64)
    return ptr2index(ptr, points.shape[0])


def _fps(src: Tensor, ptr: Tensor, ratio: float = 0.5, random_start: bool = True) -> Tensor:
    return torch_cluster._sample("pyg", src, None, ratio, random_start, ptr=ptr)


def _knn(
    x: Tensor, y: Tensor, ptr_x: Tensor | None = None, ptr_y: Tensor | None = None, k: int = 1,
    cosine: bool = False, num_workers: int = 1,
) -> Tensor:  # fmt: skip
    batch_x = _batch_from_ptr(x, ptr_x)
    batch_y = _batch_from_ptr(y, ptr_y)
    return torch_cluster.knn(x, y, k, batch_x, batch_y, cosine)


def _radius(
    x: Tensor, y: Tensor, ptr_x: Tensor | None = None, ptr_y: Tensor | None = None, r: float = 1.0,
    max_num_neighbors: int = 32, num_workers: int = 1, ignore_same_index: bool = False,
) -> Tensor:  # fmt: skip
    batch_x = _batch_from_ptr(x, ptr_x)
    batch_y = _batch_from_ptr(y, ptr_y)
    return torch_cluster.radius(
        x, y, r, batch_x, batch_y, max_num_neighbors, ignore_same_index=ignore_same_index
    )


def _nearest(
    x: Tensor, y: Tensor, ptr_x: Tensor | None = None, ptr_y: Tensor | None = None
) -> Tensor:
    batch_x = _batch_from_ptr(x, ptr_x)
    batch_y = _batch_from_ptr(y, ptr_y)
    return graph.nearest(x, y, batch_x, batch_y)


_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "fps": _fps,
    "knn": _knn,
    "radius": _radius,
    "nearest": _nearest,
    "grid_cluster": torch_cluster.grid_cluster,
}
# Before 2.8: the modules of torch_geometric.nn that bind a function of torch-cluster.
_BOUND = {
    "conv.x_conv": "knn_graph",
    "conv.edge_conv": "knn",
    "conv.gravnet_conv": "knn",
    "pool.voxel_grid": "grid_cluster",
}


def _stand_in_for_pyg_lib(flags: Any) -> None:
    """Register each operation that pyg-lib has not, and tell PyG's ``flags`` that it is there."""
    for name, function in _OPERATIONS.items():
        if not hasattr(torch.ops.pyg, name):
            library = torch.library.Library("pyg", "FRAGMENT")
            library.define(name + torch.library.infer_schema(function, mutates_args=()))
            library.impl(name, function, "CompositeImplicitAutograd")
            _libraries[name] = library
        setattr(flags, f"WITH_{name.upper()}", True)


def _stand_in_for_torch_cluster(flags: Any) -> None:
    """Put our functions where the modules of a PyG before 2.8 expect those of torch-cluster."""
    # WITH_TORCH_CLUSTER stays off, since it also promises random walks and graclus.
    flags.WITH_TORCH_CLUSTER_BATCH_SIZE = True
    functions = {**vars(torch_cluster), "fps": partial(torch_cluster._sample, "pyg")}
    vars(import_module("torch_geometric.nn.pool"))["torch_cluster"] = SimpleNamespace(**functions)
    for module, name in _BOUND.items():
        vars(import_module(f"torch_geometric.nn.{module}"))[name] = getattr(torch_cluster, name)


def enable_pyg(*, sampler: str = "fps") -> None:
    """Let PyG's point cloud functions, layers and transforms run on this package.

    These then need neither pyg-lib nor torch-cluster: ``fps``, ``knn``, ``knn_graph``,
    ``radius``, ``radius_graph``, ``nearest``, ``voxel_grid``, ``knn_interpolate``,
    ``DynamicEdgeConv``, ``XConv``, ``GravNetConv``, ``KNNGraph``, ``RadiusGraph`` and
    ``GridSampling``. They behave as :mod:`torchsample.compat.torch_cluster` does.

    It can be called any number of times, and holds in loader workers too. An operation that a
    real pyg-lib provides is left alone, and no other operation is claimed.

    Args:
        sampler: What answers PyG's ``fps`` from now on: ``"fps"``, ``"coverage"`` or ``"rabs"``.
            The indices of the last two ascend, so a prefix of them is no coarser sample.

    Raises:
        ImportError: If PyG is not installed.
        ValueError: If the sampler is unknown, or an installed extension would override it.

    Example:
        >>> enable_pyg()
        >>> from torch_geometric.nn import fps
        >>> fps(torch.tensor([[0.0], [1.0], [5.0], [6.0]]), random_start=False)
        tensor([0, 3])
    """
    checks.check_choice(sampler, "sampler", SAMPLERS)
    flags = import_module("torch_geometric.typing")  # It loads a real pyg-lib first.
    with _lock:
        if hasattr(flags, "WITH_KNN"):
            _stand_in_for_pyg_lib(flags)
            has_our_fps = "fps" in _libraries
        else:
            has_our_fps = not flags.WITH_TORCH_CLUSTER or flags.torch_cluster is torch_cluster
            if has_our_fps:
                _stand_in_for_torch_cluster(flags)
    if sampler != "fps" and not has_our_fps:
        raise ValueError(f"sampler={sampler!r} cannot replace the FPS of PyG's installed extension")
    chosen["pyg"] = sampler
    repeat_in_children("pyg", partial(enable_pyg, sampler=sampler))
