"""torch-cluster as a source of candidates for the neighbour search."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

from .._core.constants import MIN_WIDTH
from .._core.formulas import squared_norms
from .._core.layout import MortonKeys, SortedPoints
from .._core.segment import arange_like, bounds_of_groups, cloud_ids, ptr2index
from .._core.sync import is_asynchronous
from .._kernels import kernels_for

_MAX_NEIGHBORS = 100  # The limit of its CUDA kernel.
_MAX_CLOUD = 32768  # Its CUDA search is brute force within a cloud.


def _import_torch_cluster() -> ModuleType:
    try:
        return import_module("torch_cluster")
    except (ImportError, OSError) as error:
        raise ImportError(
            "backend='torch_cluster' needs torch-cluster: with torch installed, run "
            "`pip install --no-build-isolation torch-cluster`"
        ) from error


@cache
def _cluster_runs_on_cuda() -> bool:
    try:
        return bool(find_spec("torch_cluster")) and _import_torch_cluster().cuda_version != -1
    except (ImportError, RuntimeError):
        return False


def cluster_suits(x: SortedPoints, k: int) -> bool:
    """Return whether ``backend="auto"`` should use torch-cluster for this search."""
    usable = (
        isinstance(x.tree, MortonKeys)
        and not is_asynchronous()
        and x.points.is_cuda
        and 2 * k + 2 <= _MAX_NEIGHBORS
        and _cluster_runs_on_cuda()
    )
    return usable and bool(x.ptr.diff().max() <= _MAX_CLOUD)


def cluster_knn(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, k: int, skip_self: bool
) -> Tensor:
    """Rank torch-cluster's candidates, and widen the search where ties are not settled."""
    knn = _import_torch_cluster().knn
    clouds = len(x.ptr) - 1
    if len(x.perm) == 0 or len(y.perm) == 0:
        return x.perm.new_full((len(y.perm), k), -1, dtype=torch.int32)
    cloud_x = ptr2index(x.ptr, len(x.perm))
    cloud_y = cloud_map[ptr2index(y.ptr, len(y.perm))]
    neighbors = cloud_y.new_full((len(cloud_y), k), -1)
    waiting = (cloud_y >= 0).nonzero()[:, 0]
    # Its CUDA kernel drops far neighbours, so each cloud is scaled into the unit cube.
    all_points = torch.cat([x.points, y.points[waiting]])
    all_clouds = torch.cat([cloud_x, cloud_y[waiting]])
    low, high = bounds_of_groups(all_points, all_clouds, clouds)
    extent = (high - low).amax(1, keepdim=True).clamp(min=MIN_WIDTH)
    scaled_x = (x.points - low[cloud_x]) / extent[cloud_x]
    width = k + int(skip_self) + max(k // 2, 2)
    while len(waiting) and width <= _MAX_NEIGHBORS:
        cloud = cloud_y[waiting]
        points = y.points[waiting]
        scaled = (points - low[cloud]) / extent[cloud]
        query, row = knn(scaled_x, scaled, width, cloud_x, cloud, batch_size=clouds)
        rows = query.new_full((len(waiting), width), -1)
        column = arange_like(len(query), query) - torch.searchsorted(query, query)
        rows[query, column] = row
        rows = rows.gather(1, x.perm[rows].argsort(dim=1))  # A stable sort then breaks the ties.
        distance = squared_norms(points[:, None] - x.points[rows]).masked_fill(rows < 0, torch.inf)
        farthest = distance.amax(1).sqrt()
        if skip_self:
            distance = distance.masked_fill(rows == waiting[:, None], torch.inf)
        distance, rank = distance.sort(dim=1, stable=True)
        distance = distance[:, :k]
        neighbors[waiting] = rows.gather(1, rank[:, :k]).masked_fill(distance.isinf(), -1)
        # The margin covers what centring and scaling have rounded.
        tied = distance[:, -1].sqrt() + 1e-12 * extent[cloud, 0] >= farthest
        waiting = waiting[tied & farthest.isfinite()]
        width = 2 * width
    if len(waiting):
        neighbors[waiting] = _search_some(x, y.points, cloud_y, waiting, k, skip_self)
    return neighbors.int()


def _search_some(
    x: SortedPoints, points: Tensor, cloud: Tensor, rows: Tensor, k: int, skip_self: bool
) -> Tensor:
    """Search with our own kernel for the queries ``rows``, whose ties torch-cluster left open."""
    kernels = kernels_for(points)
    some = kernels.morton_sort(points[rows], cloud[rows])
    cloud_map = cloud_ids(some.perm, some.ptr, cloud[rows])
    neighbors = kernels.knn(x, some, cloud_map, k + int(skip_self))
    neighbors = neighbors.long()[some.perm.argsort()]
    if skip_self:
        is_self = neighbors == rows[:, None]
        self_last = is_self.byte().argsort(dim=1, stable=True)
        neighbors = neighbors.gather(1, self_last)
    return neighbors[:, :k]
