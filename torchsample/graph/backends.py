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
    """The ``cloud_map`` of a search among the queries themselves."""
    clouds = len(x.ptr) - 1
    return constant(("clouds", clouds), x.ptr.device, lambda: arange_like(clouds, x.ptr))


def match_clouds(
    x: SortedPoints,
    batch_x: Tensor | None,
    y: SortedPoints,
    batch_y: Tensor | None,
    batch_size: int | None = None,
) -> Tensor:
    """For each cloud of ``y``, the cloud of ``x`` with the same id, or -1; or an empty one."""
    if batch_size is not None and len(x.ptr) == len(y.ptr) == batch_size + 1 and len(x.perm):
        return own_clouds(y)
    if len(x.perm) == 0 or len(y.perm) == 0:
        return torch.full_like(y.ptr[1:], -1)
    have = cloud_ids(x.perm, x.ptr, batch_x)
    want = cloud_ids(y.perm, y.ptr, batch_y)
    # An empty cloud repeats the id before it, so the first of equal ids is the real one.
    place = torch.searchsorted(have, want).clamp(max=len(have) - 1)
    return place.where(have[place] == want, -1)


def search(
    x: SortedPoints,
    y: SortedPoints,
    cloud_map: Tensor,
    k: int,
    skip_self: bool = False,
    backend: str = "auto",
) -> Tensor:
    """The kernel ``knn``, by the caller's choice of ``backend``."""
    if backend == "torch_cluster" or (backend == "auto" and cluster_suits(x, k)):
        return cluster_knn(x, y, cloud_map, k, skip_self)
    if backend == "auto":
        return kernels_for(x.points).knn(x, y, cloud_map, k, skip_self)
    return back_end("numba" if backend == "kdtree" else "torch").knn(x, y, cloud_map, k, skip_self)
