"""Which sample holds each point: before a solve, and for pooling."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import checks, kernels_for, quiet, runs_compiled
from .._kernels.device.search import squared_norms
from .._kernels.device.segments import count_to, offsets, owners
from .._kernels.layout import WEAK_DEGREE, Topology
from .._kernels.registry import detached, indices_like, operation
from ..graph.backends import partners, search
from ..graph.graph import Graph, check_graph

_WINDOW = 16
_NO_SAMPLE = "index must name at least one point of each cloud"


def checked_index(index: Tensor, graph: Graph) -> Tensor:
    check_graph(graph)
    checks.check_integers(index, "index")
    if index.ndim != 1:
        raise ValueError(f"index must have shape (S,), got {tuple(index.shape)}")
    checks.check_device(index, "index", graph.device)
    return index.long()


def places_by_slot(index: Tensor, topology: Topology, wait: bool = True) -> Tensor:
    """Check ``index``, and give each slot its place in it, or -1."""
    count, samples = len(topology.order), len(index)
    outside = f"index must lie in [0, {count})"
    if count == 0 or samples == 0:
        if count or samples:
            raise ValueError(_NO_SAMPLE if count else outside)
        return index.new_empty(0)
    places, numbers = index.new_empty(count), count_to(samples, index)
    view, points, ptr = quiet(places), quiet(index), quiet(topology.ptr)
    checks.require((points.min() >= 0) & (points.max() < count), outside, wait=wait)
    view[:] = -1
    view[points] = quiet(numbers)
    known = view[quiet(topology.order)]
    running = (known >= 0).cumsum(0)
    checks.require(running[-1] == samples, "index must not repeat a point", wait=wait)
    before = running[ptr - 1] * (ptr > 0)
    served = (before[1:] > before[:-1]) | (ptr[1:] == ptr[:-1])
    checks.require(served.all(), _NO_SAMPLE, wait=wait)
    return torch.as_tensor(known)


def _nearest_samples(topology: Topology, pos: Tensor, known: Tensor, slots: Tensor) -> Tensor:
    """For some slots, the place in ``index`` of the nearest sample of their cloud."""
    kernels, order, ends = kernels_for(pos), topology.order, topology.ptr[1:].contiguous()
    sampled = (known >= 0).nonzero()[:, 0]
    sampled = sampled[known[sampled].argsort()]
    cloud_x, cloud_y = (torch.searchsorted(ends, part, right=True) for part in (sampled, slots))
    x, y = (
        kernels.arrange(pos[order[sampled]], cloud_x),
        kernels.arrange(pos[order[slots]], cloud_y),
    )
    found = search(x, y, partners(x, cloud_x, y, cloud_y), 1)[:, 0]
    return torch.empty_like(slots).scatter_(0, y.order, x.order[found.long()])


def _nearby_samples(topology: Topology, pos: Tensor, known: Tensor) -> Tensor:
    """The nearest among the samples next on the curve, which needs no wait for the device."""
    count, sampled = len(known), known >= 0
    slots, before = (~sampled).byte().argsort(stable=True), offsets(sampled)
    cloud = owners(topology.ptr, count)[:, None]
    window = before[:-1, None] + count_to(2 * _WINDOW, known) - _WINDOW
    near = slots[window.clamp(before[topology.ptr[cloud]], before[topology.ptr[cloud + 1]] - 1)]
    points = pos.double()[topology.order]
    best = squared_norms(points[:, None] - points[near]).argmin(1, keepdim=True)
    return known[near.gather(1, best)[:, 0]]


def _fake_anchors(index: Tensor, topology: list[Tensor], *_: Any) -> list[Tensor]:
    dtypes = torch.int64, torch.bool, torch.bool, torch.float64
    return [torch.empty_like(topology[0], dtype=dtype) for dtype in dtypes]


@operation(_fake_anchors)
def anchor(
    index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None, hops: int | None
) -> list[Tensor]:
    """Per slot: the fields of Anchors, whether it is a sample, and its degree.

    With ``hops``, the device path looks no farther for a sample, and never waits.
    """
    graph, kernels = Topology(*topology), kernels_for(weight)
    wait = hops is None or runs_compiled(weight)
    known, degree = places_by_slot(index, graph, wait), kernels.degrees(graph, weight)
    if len(known) == 0:
        return [known, known >= 0, known >= 0, degree]
    source = kernels.reach(graph, weight, degree, known, WEAK_DEGREE[weight.element_size()], hops)
    sampled, lost = quiet(known) >= 0, quiet(source) < 0
    if pos is not None and not wait:
        source = _nearby_samples(graph, pos, known).where(lost, source)
    elif pos is not None and lost.any():
        slots = torch.as_tensor(lost).nonzero()[:, 0]
        source = source.index_copy(0, slots, _nearest_samples(graph, pos, known, slots))
    return [source, torch.as_tensor(sampled | lost), torch.as_tensor(sampled), degree]


@operation(lambda index, topology, *_: indices_like(index, topology[0].shape[0]))
def _assign(index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None) -> Tensor:
    graph, kernels = Topology(*topology), kernels_for(weight)
    known = places_by_slot(index, graph)
    if len(known) and pos is None:
        source = kernels.reach(graph, weight, kernels.degrees(graph, weight), known, 0.0, None)
        cloud = owners(graph.ptr, len(known))
        first = torch.full_like(graph.ptr, len(index))
        first.scatter_reduce_(0, cloud, known.masked_fill(known < 0, len(index)), "amin")
        known = source.where(source >= 0, first[cloud])
    elif len(known) and pos is not None:
        slots = (known < 0).nonzero()[:, 0]
        known = known.index_copy(0, slots, _nearest_samples(graph, pos, known, slots))
    return torch.empty_like(known).scatter_(0, graph.order, known)


def assign(index: Tensor, graph: Graph) -> Tensor:
    """For each point, the place in ``index`` of the sample that serves it.

    A sample serves itself, and any other point is served by the nearest sample of its
    cloud, ties to the lower place. On a graph without positions it is one of the fewest
    hops away, or the cloud's first where no path leads to one.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]))
        >>> assign(torch.tensor([0, 3]), graph)
        tensor([0, 0, 1, 1])
    """
    index = checked_index(index, graph)
    return _assign(index, list(graph._topology), graph._weight.detach(), detached(graph.pos))
