"""The neighbour backends. All give the same lists: by distance, ties to the lower index."""

import torch
from torch import Tensor

from .._core.layout import SortedPoints
from .._core.segment import arange_like, cloud_ids
from .._core.sync import constant
from .._kernels import back_end, kernels_for
from .torch_cluster import cluster_knn, cluster_suits

BACKENDS = ("auto", "torch_cluster", "kdtree", "torch")


def own_clouds(x: SortedPoints) -> Tensor:
    """Return the ``cloud_map`` of a search among the queries themselves. It must not be changed."""
    clouds = len(x.ptr) - 1
    return constant(("clouds", clouds), x.ptr.device, lambda: arange_like(clouds, x.ptr))


def match_clouds(
    x: SortedPoints,
    batch_x: Tensor | None,
    y: SortedPoints,
    batch_y: Tensor | None,
    batch_size: int | None = None,
) -> Tensor:
    """Find, for each cloud of ``y``, the cloud of ``x`` with the same id.

    Where ``x`` has no points of that id, the entry is -1 or names an empty cloud.
    """
    if batch_size is not None and len(x.ptr) == len(y.ptr) == batch_size + 1 and len(x.perm):
        return own_clouds(y)
    if len(x.perm) == 0 or len(y.perm) == 0:
        return torch.full_like(y.ptr[1:], -1)
    ids_x = cloud_ids(x.perm, x.ptr, batch_x)
    ids_y = cloud_ids(y.perm, y.ptr, batch_y)
    # An empty cloud repeats the id before it, so the first of equal ids is the real one.
    place = torch.searchsorted(ids_x, ids_y).clamp(max=len(ids_x) - 1)
    return place.where(ids_x[place] == ids_y, -1)


def search(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Run the kernel ``knn`` of the ``backend`` that the caller chose."""
    if backend == "torch_cluster" or (backend == "auto" and cluster_suits(x, k)):
        return cluster_knn(x, y, cloud_map, k, skip_self)
    if backend == "auto":
        kernels = kernels_for(x.points)
    else:
        kernels = back_end("numba" if backend == "kdtree" else "torch")
    return kernels.knn(x, y, cloud_map, k, skip_self)
