"""The neighbour backends. All give the same lists: by distance, ties to the lower index."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

from .._kernels import device, kernels_for, runs_compiled
from .._kernels.device.curve import bounds_of_groups
from .._kernels.device.search import squared_norms
from .._kernels.device.segments import count_to, owners
from .._kernels.layout import Curve

BACKENDS = ("auto", "torch_cluster", "kdtree", "torch")
_CLUSTER_MOST_NEIGHBOURS = 100
_CLUSTER_LARGEST_CLOUD = 32768  # Its CUDA search is brute force within a cloud.


def _torch_cluster() -> ModuleType:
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
        return bool(find_spec("torch_cluster")) and _torch_cluster().cuda_version != -1
    except (ImportError, RuntimeError):
        return False


def automatic_backend(x: Curve, k: int) -> str:
    if runs_compiled(x.points):
        return "kdtree"
    suits = x.points.is_cuda and 2 * k + 2 <= _CLUSTER_MOST_NEIGHBOURS and _cluster_runs_on_cuda()
    return "torch_cluster" if suits and x.ptr.diff().max() <= _CLUSTER_LARGEST_CLOUD else "torch"


def partners(x: Curve, batch_x: Tensor | None, y: Curve, batch_y: Tensor | None) -> Tensor:
    """For each cloud of ``y``, the cloud of ``x`` with the same id, or -1."""
    if len(x.order) == 0 or len(y.order) == 0:
        return torch.full_like(y.ptr[1:], -1)
    have, want = cloud_ids(x.order, x.ptr, batch_x), cloud_ids(y.order, y.ptr, batch_y)
    # An empty cloud repeats the id before it, so the first of equal ids is the real one.
    place = torch.searchsorted(have, want).clamp(max=len(have) - 1)
    return place.where(have[place] == want, -1)


def cloud_ids(order: Tensor, ptr: Tensor, batch: Tensor | None) -> Tensor:
    """The id of each cloud. An empty one repeats the id before it, or has -1."""
    if batch is None or len(order) == 0:
        return torch.zeros_like(ptr[1:])
    return batch[order[ptr[1:] - 1]].where(ptr[1:] > 0, -1)


def _proposed_by_cluster(x: Curve, y: Curve, partner: Tensor, k: int, skip_self: bool) -> Tensor:
    """Rank torch-cluster's candidates, and widen the search where ties are not settled."""
    knn, clouds = _torch_cluster().knn, len(x.ptr) - 1
    cloud_x, cloud_y = owners(x.ptr, len(x.order)), partner[owners(y.ptr, len(y.order))]
    found = cloud_y.new_full((len(cloud_y), k), -1)
    waiting = (cloud_y >= 0).nonzero()[:, 0]
    both = torch.cat([x.points, y.points[waiting]]), torch.cat([cloud_x, cloud_y[waiting]])
    low, high = bounds_of_groups(*both, clouds)
    extent = (high - low).amax(1, keepdim=True).clamp(min=1e-150)
    scaled_x = (x.points - low[cloud_x]) / extent[cloud_x]
    width = k + skip_self + max(k // 2, 2)
    while len(waiting) and width <= _CLUSTER_MOST_NEIGHBOURS:
        cloud, points = cloud_y[waiting], y.points[waiting]
        scaled = (points - low[cloud]) / extent[cloud]
        query, slot = knn(scaled_x, scaled, width, cloud_x, cloud, batch_size=clouds)
        slots = query.new_full((len(waiting), width), -1)
        slots[query, count_to(len(query), query) - torch.searchsorted(query, query)] = slot
        slots = slots.gather(1, x.order[slots].argsort(dim=1))
        distance = squared_norms(points[:, None] - x.points[slots]).masked_fill(
            slots < 0, torch.inf
        )
        farthest = distance.amax(1).sqrt()
        if skip_self:
            distance = distance.masked_fill(slots == waiting[:, None], torch.inf)
        distance, rank = (part[:, :k] for part in distance.sort(dim=1, stable=True))
        found[waiting] = slots.gather(1, rank).masked_fill(distance.isinf(), -1)
        # The margin covers what centring and scaling have rounded.
        tied = distance[:, -1].sqrt() + 1e-12 * extent[cloud, 0] >= farthest
        waiting, width = waiting[tied & farthest.isfinite()], 2 * width
    if len(waiting):
        found[waiting] = _search_some(x, y.points, cloud_y, waiting, k, skip_self)
    return found.int()


def _search_some(
    x: Curve, points: Tensor, cloud: Tensor, slots: Tensor, k: int, skip_self: bool
) -> Tensor:
    kernels = kernels_for(points)
    some = kernels.arrange(points[slots], cloud[slots])
    partner = cloud_ids(some.order, some.ptr, cloud[slots])
    found = kernels.search(x, some, partner, k + skip_self).long()[some.order.argsort()]
    if skip_self:
        found = found.gather(1, (found == slots[:, None]).byte().argsort(dim=1, stable=True))
    return found[:, :k]


def search(
    x: Curve, y: Curve, partner: Tensor, k: int, skip_self: bool = False, backend: str = "auto"
) -> Tensor:
    """For each slot of ``y``, its ``k`` nearest slots of ``x``; -1 where they run out."""
    if backend == "auto":
        backend = automatic_backend(x, k)
    if backend == "kdtree":
        return import_module("torchsample._kernels.cpu").search(x, y, partner, k, skip_self)
    if backend == "torch_cluster" and _torch_cluster() and len(x.order) and len(y.order):
        return _proposed_by_cluster(x, y, partner, k, skip_self)
    return device.search(x, y, partner, k, skip_self)
